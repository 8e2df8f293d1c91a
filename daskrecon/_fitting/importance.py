"""How much each input moves the fitted function."""

import numpy as np

from daskrecon._maths.explanation import sobol
from daskrecon._maths.threads import each, spans
from daskrecon._maths.transform import Transform
from daskrecon._predictors.terms import Mean
from daskrecon._schema.columns import Schema
from daskrecon._types import Array

#: Floating-point operations to spend, and the fewest and most rows to spend them on.
_WORK, _FEWEST_ROWS, _MOST_ROWS = 2e8, 256, 4096
#: An input that matters is followed for this share of its range.
_REACH = 0.35


def sensitivity(mean: Mean, transform: Transform, X: Array, schema: Schema) -> Array:
    """Half the mean squared change in η when one input is taken from another row, (d, t).

    `X` is a sample of the inputs. This is Jansen's estimate of the total Sobol effect. A
    category's indicators share its effect in proportion to their variance.
    """
    X = X[: int(np.clip(_WORK / (mean.cost * X.shape[1]), _FEWEST_ROWS, _MOST_ROWS))]

    def eta(rows: Array) -> Array:
        parts = spans(len(rows), _FEWEST_ROWS * X.shape[1] // 2)
        return np.vstack(each(lambda part: mean.values(transform(rows[part])), parts))

    totals = sobol.total_variances(sobol.changes(eta, X, np.roll(X, 1, axis=0), eta(X)))
    effects = []
    for x, total, count in zip(X.T, totals, schema.indicators, strict=True):
        variance = (x[:, None] == np.arange(count or 1)).var(axis=0) + 1e-300
        effects.append(np.outer(variance / variance.sum(), total))
    return np.vstack(effects)


def reach(effects: Array, chance: Array, transform: Transform) -> Array:
    """How far beyond its range to follow each input: not at all if its effect is only noise.

    `chance` is the variance of the estimate of each column of η.
    """
    shares = _REACH * np.square(effects / (effects + chance + 1e-300)).max(axis=1)
    shares[list(transform.linear)] = np.inf
    return shares
