"""How the rows lie, if that makes a random holdout flatter a model."""

import numpy as np

from daskrecon._fitting.job import Job
from daskrecon._fitting.sample import Sample
from daskrecon._maths.local.knots import Nearest
from daskrecon._types import Array

_ROWS, _PROBES = 20_000, 1000
#: An input with no more values than this has no points between them that users would ask for.
_FEW_VALUES = 20
#: Rows are clustered if the points among them are so many times as far from a row as the rows are
#: from each other. For evenly scattered rows it is about 1.
_CLUSTERED = 3.0


def arrangement(job: Job, sample: Sample) -> str:
    """One of "grid", "clusters" and "time" if near rows are alike for that reason; else ""."""
    if len(getattr(job.source, "shape", ())) > 1:
        return "grid"
    X = sample.inputs[:_ROWS][np.argsort(sample.numbers[:_ROWS])]
    columns = job.source.schema.inputs
    counts = np.array([len(np.unique(x)) for x in X.T])
    cells = np.prod(counts[:4], dtype=float)
    if 1 < X.shape[1] <= 4 and min(counts) > 3 and 0.5 < cells / job.source.n_rows < 2:
        return "grid"
    continuous = (counts > _FEW_VALUES) & [not column.levels for column in columns]
    if _is_clustered(X[:, continuous]):
        return "clusters"
    steps = np.diff(X, axis=0)
    rising = ((steps >= 0).all(axis=0) | (steps <= 0).all(axis=0)) & steps.any(axis=0)
    timed = any(column.kind == "time" for column in columns)
    return "time" if timed or (len(X) > 20 and rising.any()) else ""


def _is_clustered(X: Array) -> bool:
    """The points among the rows lie halfway between two, at values that each input does take."""
    X = X[np.isfinite(X).all(axis=1)]
    if X.shape[1] < 2 or len(X) <= _FEW_VALUES:
        return False
    ranks = np.column_stack([np.searchsorted(np.sort(x), x) for x in X.T])
    first, second = np.random.default_rng(0).integers(len(X), size=(2, _PROBES))
    middles = (ranks[first] + ranks[second]) // 2
    among = np.column_stack(
        [np.searchsorted(x, x[own]) for x, own in zip(np.sort(X.T), middles.T, strict=True)]
    )
    nearest = Nearest(ranks.astype(float), np.eye(X.shape[1]))
    apart = ranks[nearest.several(ranks[first], 2)[:, 1]] - ranks[first]
    away = ranks[nearest.several(among, 1)[:, 0]] - among
    return bool(
        np.linalg.norm(away, axis=1).mean() > _CLUSTERED * np.linalg.norm(apart, axis=1).mean()
    )
