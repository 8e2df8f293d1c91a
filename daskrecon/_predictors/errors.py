"""The error of each column of a model's η. The columns are independent, as they are in `std`."""

from collections.abc import Callable
from functools import partial

import numpy as np

from daskrecon._maths.error.base import Error, Linear, Sum
from daskrecon._predictors.basis_error import of_basis
from daskrecon._predictors.domain import Domain
from daskrecon._predictors.patch_error import PatchError, PatchFactors
from daskrecon._predictors.state import State
from daskrecon._predictors.terms import Term
from daskrecon._types import Array


def of_rows(state: State) -> list[Error]:
    """As functions of complete rows in the user's units. Their variances are those of `std`."""
    if state.predictor.statistics.rows == 1:
        raise ValueError(
            "a model of one row knows nothing of the noise or of how the function varies, so its "
            "variance is infinite; fit it to more rows"
        )
    domain = state.domain
    of_points = of_predictor(state, of_term)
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


def of_predictor(state: State, of_each: Callable[[Term, Array], list[Error]]) -> list[Error]:
    """The terms estimate one function from the same rows, so their covariances are averaged."""
    predictor = state.predictor
    by_column: list[list[Error]] = [[] for _ in predictor.weights.T]
    for i, term in enumerate(predictor.terms):
        columns = predictor.columns(i)
        errors = of_each(term, state.family.dispersion[columns])
        for column, error in zip(columns, errors, strict=True):
            by_column[column].append(error)
    each = zip(by_column, predictor.weights.T, strict=True)
    return [Sum(errors, weights[weights != 0].tolist()) for errors, weights in each]


def of_term(term: Term, dispersion: Array) -> list[Error]:
    columns = range(len(dispersion))
    if term.patches is None:
        basis = term.basis.posterior(dispersion)
        return [of_basis(basis, column) for column in columns]
    posterior = term.posterior(dispersion)
    factors = PatchFactors(term.patches)
    # The patches of some families fit other targets than the columns of η.
    matching = factors.nuggets.shape[1] == len(columns)
    return [PatchError(factors, j if matching else 0, posterior, j) for j in columns]
