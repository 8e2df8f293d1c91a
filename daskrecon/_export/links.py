"""What a family does to η: the offset, and the inverse of the link."""

import numpy as np

from daskrecon._export.functions import exp
from daskrecon._export.graph import DOUBLE, INT64, Tensor
from daskrecon._maths.families import Family
from daskrecon._maths.families.classes import SUREST, Binomial, Multinomial
from daskrecon._maths.families.location import Heteroscedastic, Quantiles, Student
from daskrecon._maths.families.normal import Normal
from daskrecon._maths.families.positive import LARGEST_LOG


def shifted(family: Family, eta: Tensor, offset: Tensor, width: int) -> Tensor:
    """η (k, width) with the offset (k, 1) in those of its columns that take one."""
    return eta + offset * family.shifted(np.zeros((1, width)), np.ones(1))


def response(family: Family, eta: Tensor) -> Tensor:
    """The prediction on the response's scale."""
    match family:
        case Normal() | Student():
            return eta
        case Heteroscedastic():
            return eta.columns([0])
        case Binomial():
            return 1 / (1 + exp(-eta.clip(-SUREST, SUREST)))
        case Multinomial():
            odds = exp((eta - eta.reduce("Max", 1, keep=True)).at_least(-SUREST))
            return odds / odds.sum(1, keep=True)
        case Quantiles():
            return _uncrossed(family, eta)
        case Family(log_link=True):
            return exp(eta.clip(-LARGEST_LOG, LARGEST_LOG))
    raise ValueError(f"cannot export a model of the family {family.name!r}")


def _uncrossed(family: Quantiles, eta: Tensor) -> Tensor:
    graph = eta.graph
    every = graph.integers([family.width])
    ascending, _ = graph.node("TopK", [eta, every], [DOUBLE, INT64], axis=1, largest=0)
    levels = np.atleast_1d(family.parameters["levels"])
    return ascending.columns(np.argsort(np.argsort(levels)))
