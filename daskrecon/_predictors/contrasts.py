"""Differences between averages of η, such as an input's effect or slope, with their variances."""

from collections.abc import Sequence

import numpy as np

from daskrecon._maths.error.base import Error
from daskrecon._predictors.basis_error import of_coefficients
from daskrecon._predictors.errors import of_predictor, of_term
from daskrecon._predictors.patches import Patched
from daskrecon._predictors.state import State
from daskrecon._predictors.terms import Term
from daskrecon._types import Array

#: The points on which the exact process judges the variance of a contrast.
_CONTRAST_POINTS = 1500


def contrasts(state: State, groups: Sequence[Array], mix: Array) -> tuple[Array, Array]:
    """Combinations `mix` (g, c) of η's averages over g groups of points, and their variance.

    Both are (c, t). The groups are taken to span the data, so that local errors average out.
    """
    U, weights = _weighted(groups, mix)
    values = weights.T @ state.predictor.mean.values(U)
    if any(map(_is_one_process, state.predictor.terms)):
        size = max(_CONTRAST_POINTS // len(groups), 1)
        U, weights = _weighted([group[:size] for group in groups], mix)
    errors = of_predictor(state, _broad)
    return values, np.column_stack([error.variance(error.summed(U, weights)) for error in errors])


def _weighted(groups: Sequence[Array], mix: Array) -> tuple[Array, Array]:
    counts = np.array([len(group) for group in groups])
    return np.vstack(groups), np.repeat(mix / counts[:, None], counts, axis=0)


def _is_one_process(term: Term) -> bool:
    """Whether it is one patch that takes nothing from the global level."""
    return isinstance(term, Patched) and len(term.partition) == 1 and not term.prior.share.any()


def _broad(term: Term, dispersion: Array) -> list[Error]:
    """Without the errors of interpolation and of many patches."""
    if _is_one_process(term):
        return of_term(term, dispersion)
    basis = term.basis.posterior(dispersion)
    return [of_coefficients(basis, column) for column in range(len(dispersion))]
