"""Points for the levels of large categories, from a random-effects model fitted by backfitting.

Each level has a shrunken effect, and shrunken slopes on the other inputs. A level's point is the
leading principal components of these.
"""

from collections.abc import Mapping

import numpy as np

from daskrecon._maths.transform.levels import FOLDS, Levels, fold_of
from daskrecon._types import Array

_SWEEPS, _BINS = 8, 48
#: Levels may have their own slopes on this many other inputs: those with the largest effects.
_SLOPES = 8
#: A further component is kept if it explains this share of what the effects leave.
_WORTHWHILE, _MOST_FURTHER = 0.01, 3
#: A row has too little say in the effect of a level with this many to need leaving out.
_COMMON = 200


def _sums(codes: Array, values: Array, count: int) -> Array:
    return np.column_stack([np.bincount(codes, v, count) for v in values.T])


def _shrinkage(codes: Array, r: Array, w: Array, count: int) -> Array:
    """The noise's variance over the effects', for each column, by the method of moments."""
    weight = np.bincount(codes, w, count)
    sums = _sums(codes, w[:, None] * r, count)
    used = np.count_nonzero(weight)
    between = (np.square(sums) / np.maximum(weight, 1e-300)[:, None]).sum(axis=0)
    total = w @ np.square(r)
    # Drawn a little towards no effect at all, which settles levels of one row each.
    noise = (total - between + 4 * total / len(r)) / (len(r) - used + 4)
    effects = (between - used * noise) / weight.sum()
    return (noise + 1e-300) / np.maximum(effects, 1e-9 * noise + 1e-300)


def embed(
    X: Array, y: Array, w: Array, numbers: Array, counts: Mapping[int, int], expanded: int
) -> dict[int, Levels]:
    """`counts` has the levels of each category to embed. Those up to `expanded` have indicators."""
    w = w / w.mean()
    r = y - np.average(y, axis=0, weights=w)
    r /= np.sqrt(np.square(r).mean(axis=0)) + 1e-300
    codes, sizes = [], []
    for j, x in enumerate(X.T):
        if j in counts:
            code = np.where(x >= 0, x, counts[j])
            size = counts[j] + 1
        else:
            edges = np.unique(np.quantile(np.nan_to_num(x[:50_000]), np.arange(_BINS) / _BINS))
            code = np.searchsorted(edges, x, "right")
            size = len(edges) + 1
        codes.append(code.astype(np.int32))
        sizes.append(size)
    effects = [np.zeros((size, y.shape[1])) for size in sizes]
    for _ in range(_SWEEPS):
        for j, (own, size) in enumerate(zip(codes, sizes, strict=True)):
            r += effects[j][own]
            weight = np.bincount(own, w, size)[:, None] + _shrinkage(own, r, w, size)
            effects[j] = _sums(own, w[:, None] * r, size) / weight
            r -= effects[j][own]
    others = sorted(set(range(X.shape[1])) - set(counts), key=lambda j: -effects[j].var())
    shapes = []
    for j in others[:_SLOPES]:
        z = (codes[j] - codes[j].mean()) / (codes[j].std() or 1)
        bend = z * z - 1 - z * np.mean(z**3)
        shapes += [z, *[bend / bend.std()] * bool(bend.std() > 0.1)]
    folds = fold_of(numbers)
    result = {}
    for j, count in counts.items():
        columns = np.hstack([r + effects[j][codes[j]], *(r * z[:, None] for z in shapes)])
        tables, doubt = _tables(codes[j], folds, columns, w, count + 1, float(r.var(axis=0).sum()))
        result[j] = Levels((j,), tables, doubt, np.asarray(count <= expanded))
    return result


def _tables(
    codes: Array, folds: Array, columns: Array, w: Array, size: int, left: float
) -> tuple[Array, Array]:
    columns -= np.average(columns, axis=0, weights=w)
    ridge = _shrinkage(codes, columns, w, size)
    weights = np.bincount(folds * size + codes, w, FOLDS * size).reshape(FOLDS, size, 1)
    sums = _sums(folds * size + codes, w[:, None] * columns, FOLDS * size).reshape(FOLDS, size, -1)
    sums[:, -1] = 0
    weight = weights.sum(axis=0)
    total = sums.sum(axis=0)
    whole = total / (weight + ridge)
    variances, axes = np.linalg.eigh(whole.T @ (weight * whole) / weight.sum())
    kept = 1 + min(int(np.sum(variances[:-1] > _WORTHWHILE * left)), _MOST_FURTHER)
    axes = axes[:, ::-1][:, :kept]
    axes = axes * np.sign(axes[np.abs(axes).argmax(axis=0), np.arange(kept)])
    rare = (np.bincount(codes, minlength=size) < _COMMON)[:, None]
    without = [
        (total - rare * s) / (weight - rare * v + ridge) @ axes
        for s, v in zip(sums, weights, strict=True)
    ]
    known = weight[:, 0] / (weight[:, 0] + ridge.min())
    known[-1] = 0
    doubt = np.maximum(1 - known / (np.average(known, weights=weight[:, 0]) + 1e-300), 0)
    return np.array([whole @ axes, *without]), doubt
