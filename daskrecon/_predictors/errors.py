"""The error of each column of a model's η. The columns are independent, as they are in `std`."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from daskrecon._maths.error.base import Error, Linear, Sum
from daskrecon._predictors.basis_error import of_basis, of_coefficients
from daskrecon._predictors.domain import Domain
from daskrecon._predictors.patch_error import PatchError, PatchFactors
from daskrecon._predictors.patches import Patched
from daskrecon._predictors.state import State
from daskrecon._predictors.terms import Term
from daskrecon._types import Array

#: The points on which the exact process judges the variance of a contrast.
_CONTRAST_POINTS = 1500


def of_rows(state: State) -> list[Error]:
    """As functions of complete rows in the user's units. Their variances are those of `std`."""
    if state.predictor.statistics.rows == 1:
        raise ValueError(
            "a model of one row knows nothing of the noise or of how the function varies, so its "
            "variance is infinite; fit it to more rows"
        )
    domain = state.domain
    of_points = _of_predictor(state, _of_term)
    inflation = np.broadcast_to(state.family.std_inflation, len(of_points))
    errors: list[Error] = []
    for column, error in enumerate(of_points):
        fitted = Sum([error], [1.0], partial(_points, domain))
        unknown = Linear(partial(_doubt, domain, column), 1)
        errors.append(Sum([fitted, unknown], [inflation[column]] * 2))
    return errors


def _points(domain: Domain, X: Array) -> Array:
    return domain.points(X)[0]


def _doubt(domain: Domain, column: int, X: Array) -> Array:
    """All rows share what gaps, rare levels and holding back leave unknown: the worst case."""
    variance = domain.doubt(X, domain.points(X)[1])
    return np.sqrt(variance[:, min(column, variance.shape[1] - 1)])[None]


def _of_predictor(state: State, of_term: Callable[[Term, Array], list[Error]]) -> list[Error]:
    """The terms estimate one function from the same rows, so their covariances are averaged."""
    predictor = state.predictor
    by_column: list[list[Error]] = [[] for _ in predictor.weights.T]
    for i, term in enumerate(predictor.terms):
        columns = predictor.columns(i)
        errors = of_term(term, state.family.dispersion[columns])
        for column, error in zip(columns, errors, strict=True):
            by_column[column].append(error)
    each = zip(by_column, predictor.weights.T, strict=True)
    return [Sum(errors, weights[weights != 0].tolist()) for errors, weights in each]


def _of_term(term: Term, dispersion: Array) -> list[Error]:
    columns = range(len(dispersion))
    if term.patches is None:
        basis = term.basis.posterior(dispersion)
        return [of_basis(basis, column) for column in columns]
    posterior = term.posterior(dispersion)
    factors = PatchFactors(term.patches)
    # The patches of some families fit other targets than the columns of η.
    matching = factors.nuggets.shape[1] == len(columns)
    return [PatchError(factors, j if matching else 0, posterior, j) for j in columns]


def contrasts(state: State, groups: Sequence[Array], mix: Array) -> tuple[Array, Array]:
    """Combinations `mix` (g, c) of η's averages over g groups of points, and their variance.

    Both are (c, t). The groups are taken to span the data, so that local errors average out.
    """
    U, weights = _weighted(groups, mix)
    values = weights.T @ state.predictor.mean.values(U)
    if any(map(_is_one_process, state.predictor.terms)):
        size = max(_CONTRAST_POINTS // len(groups), 1)
        U, weights = _weighted([group[:size] for group in groups], mix)
    errors = _of_predictor(state, _broad)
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
        return _of_term(term, dispersion)
    basis = term.basis.posterior(dispersion)
    return [of_coefficients(basis, column) for column in range(len(dispersion))]
