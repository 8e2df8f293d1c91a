"""η from the points: each kind of term, and their weighted sum."""

import numpy as np

from daskrecon._export.bases import basis_values
from daskrecon._export.functions import arcsinh, exp, log, square
from daskrecon._export.graph import Tensor, concatenate, total
from daskrecon._export.links import response
from daskrecon._export.patches import local_values
from daskrecon._maths.families import Family
from daskrecon._maths.families.location import Heteroscedastic, Quantiles
from daskrecon._maths.head import Head
from daskrecon._predictors.basis import BasisMean
from daskrecon._predictors.generalised import StackedMean
from daskrecon._predictors.patches import PatchedMean
from daskrecon._predictors.predictor import Predictor
from daskrecon._predictors.terms import Mean


def linear_predictor(predictor: Predictor, U: Tensor) -> Tensor:
    """η at the points U (k, e), as (k, t)."""
    values = [_values(term.mean, U) for term in predictor.terms]
    if len(values) == 1:
        return values[0]
    # A term has only the columns in which it has weight.
    mixes = [np.diag(weights)[weights != 0] for weights in predictor.weights]
    return total([own @ mix for own, mix in zip(values, mixes, strict=True)])


def _values(mean: Mean, U: Tensor) -> Tensor:
    match mean:
        case BasisMean():
            return basis_values(mean, U)
        case PatchedMean():
            return _patched(mean, U)
        case StackedMean():
            z = _head_inputs(mean.family, _values(mean.whole, U), _values(mean.local, U))
            return _head(mean.head, z)
    raise ValueError(f"cannot export a model with a term of the kind {type(mean).__name__}")


def _patched(mean: PatchedMean, U: Tensor) -> Tensor:
    prior = mean.prior
    local = local_values(mean, U)
    if prior.share.any():
        local = local + (_values(mean.basis, U) - prior.level) * prior.share
    return local + prior.level


def _head_inputs(family: Family, eta: Tensor, local: Tensor) -> Tensor:
    """(k, t, inputs)."""
    if family.coupled:
        eta = log(response(family, eta) + 1e-4)
    if not isinstance(family, Heteroscedastic | Quantiles):
        return concatenate([eta.with_axis(2), local.with_axis(2)], 2)
    centre = local.columns([0] * family.width)
    spread = arcsinh((local.columns([1] * family.width) - square(centre)) * 20)
    return concatenate([each.with_axis(2) for each in (eta, centre, spread)], 2)


def _head(head: Head, z: Tensor) -> Tensor:
    u = (z - head.centre) / head.scale
    bumps = exp(square(u.with_axis(2) - head.bumps).sum(3) * -0.5)
    return (concatenate([u, bumps], 2) * head.weights[:, 1:]).sum(2) + head.weights[:, 0]
