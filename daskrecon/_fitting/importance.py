"""How much each input moves the fitted function."""

import numpy as np

from daskrecon._maths.transform import Transform
from daskrecon._predictors.base import Mean
from daskrecon._schema.columns import Schema
from daskrecon._types import Array

#: Floating-point operations to spend, and the fewest and most rows to spend them on.
_WORK, _FEWEST_ROWS, _MOST_ROWS = 2e8, 64, 4096


def sensitivity(mean: Mean, transform: Transform, U: Array, schema: Schema) -> Array:
    """Half the mean squared change in η when one input is taken from another row, (d, t).

    `U` is a sample of the points. This is Jansen's estimate of the total Sobol effect. A
    category's indicators change together, and share their effect in proportion to their variance.
    """
    U = U[: int(np.clip(_WORK / (mean.cost * U.shape[1]), _FEWEST_ROWS, _MOST_ROWS))]
    X, fitted, effects, first = transform.inverse(U), mean.values(U), [], 0
    for column in schema.inputs:
        group = slice(first, first := first + len(column.feature_names))
        mixed = X.copy()
        mixed[:, group] = np.roll(X[:, group], 1, axis=0)
        effect = np.square(mean.values(transform(mixed)) - fitted).mean(axis=0) / 2
        variance = X[:, group].var(axis=0) + 1e-300
        effects.append(np.outer(variance / variance.sum(), effect))
    return np.vstack(effects)
