"""A test for signal that a model has missed. Noise is independent, and signal is not."""

from typing import NamedTuple

import numpy as np

from daskrecon._engine.rows import Rows
from daskrecon._fitting.candidates import Candidate
from daskrecon._fitting.local.learn import first_metric
from daskrecon._fitting.validation import Fold, Weights
from daskrecon._maths.kernels import shape_of
from daskrecon._maths.local.knots import Nearest
from daskrecon._types import Array

_ROWS, _NEIGHBOURS = 2000, 16


class Signal(NamedTuple):
    #: In standard errors.
    evidence: float
    #: By how much a regression on the neighbours' residuals would lower the log squared error.
    gain: float


def shared_residuals(fold: Fold, weights: Weights, base: Candidate) -> Signal:
    """How far held-out rows share their nearest fitted rows' residuals.

    Rows are near in the metric that patches over `base` would start from.
    """
    fitter = fold.fitter
    sample = fitter.training.sample
    fit = fitter.fit(base)

    def residuals(rows: Rows) -> Array:
        """Pearson's, in units of their deviation."""
        values = [fitter.fit(candidate).term.mean.values(rows.X) for candidate in weights]
        eta = np.tensordot(list(weights.values()), values, 1)
        scores, curvature = fit.family.derivatives(fit.family.shifted(eta, rows.offset), rows.y)
        scores = scores / np.sqrt(curvature + 0.1 * curvature.mean(axis=0))
        return scores / (scores.std(axis=0) + 1e-300)

    held_out = fold.held_out[:_ROWS]
    shape = shape_of(fit.term.basis.kernel, held_out.X.shape[1])
    nearest = Nearest(sample.rows.X, first_metric(shape, sample.smooth(sample.rows.X)))
    count = min(_NEIGHBOURS, len(sample.rows))
    near, places = np.unique(nearest.several(held_out.X, count), return_inverse=True)
    # A bound keeps outliers from hiding the rest. It would bias the held-out rows' mean of 0.
    theirs = np.tanh(residuals(sample.rows[near]))[places.reshape(len(held_out), count)]
    theirs = np.einsum("k,nkt->nt", 1 / np.arange(1, count + 1), theirs)
    products = (residuals(held_out) * (theirs - theirs.mean(axis=0))).sum(axis=1)
    evidence = products.mean() / (products.std() + 1e-300) * np.sqrt(len(products))
    correlation = np.clip(products.mean() / (theirs.std(axis=0).sum() + 1e-300), 0, 0.999)
    return Signal(float(evidence), float(-np.log1p(-(correlation**2))))
