"""The runs to make next: a batch is chosen a row at a time, each given those before it."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from daskrecon._maths.error.base import Error, Marginal
from daskrecon._maths.repeats import distinct
from daskrecon._maths.sequential.improvement import log_expected_improvement
from daskrecon._maths.sequential.pending import Conditional, Pending
from daskrecon._maths.sequential.region import STARTS, Region
from daskrecon._predictors import errors
from daskrecon._predictors.functions import Values
from daskrecon._predictors.state import State
from daskrecon._types import Array

#: The rows that searches start from, and those over which a variance is averaged.
_CANDIDATES, _NODES = 1024, 1024
#: Candidates also lie around so many of the best runs, at these shares of the ranges.
_BEST_RUNS, _NEAREST, _FARTHEST = 4, 1e-3, 0.3
#: Noise of less than this share of the function's variance is a fit's allowance for rounding.
_NO_NOISE = 1e-4
_TINY = 1e-300


class _Rows(NamedTuple):
    """What the model says of some rows, before any pending run."""

    X: Array
    eta: Array
    noise: Array
    marginals: list[Marginal]


class _Batch(ABC):
    """The rows chosen so far, and what a further one is worth."""

    def __init__(self, state: State, region: Region, random: Generator) -> None:
        self._state = state
        self._region = region
        self._random = random
        self._values = Values.of(state)
        # The columns of η after those of the prediction describe the noise.
        outputs = self._values.predictions(region.low[None]).shape[1]
        self._errors: list[Error] = errors.of_rows(state)[:outputs]
        self._runs = _complete_runs(state)
        #: The runs not to repeat. Few runs cannot show that there is no noise, so they are all
        #: avoided for as long as there are other rows.
        self._avoided = self._runs
        self.chosen = self._runs[:0]
        self._pending: list[Pending] = []

    @abstractmethod
    def _candidates(self) -> Array: ...

    @abstractmethod
    def _log_worth(self, rows: _Rows) -> Array:
        """-∞ where the model expects nothing of a run."""

    @abstractmethod
    def _prepare(self) -> None:
        """Bring what `_log_worth` needs up to date with the pending runs."""

    def filled(self, count: int) -> Array:
        """Up to `count` rows: fewer if the region has no more."""
        candidates = self._rows(distinct(self._candidates()))
        while len(self.chosen) < count:
            self._prepare()
            if not self._is_new(candidates.X).any() and not _is_noise_free(self._state):
                self._avoided = self._runs[:0]
            if (row := self._best(candidates)) is None:
                break
            self._add(row)
        return self.chosen

    def _rows(self, X: Array) -> _Rows:
        eta = self._values.eta(X)
        noise = self._state.family.working_noise(eta)
        return _Rows(X, eta, noise, [error.at(X) for error in self._errors])

    def _given(self, rows: _Rows, column: int) -> Conditional:
        if not self._pending:
            return Conditional(rows.marginals[column], np.zeros((0, len(rows.X))))
        return self._pending[column].given(rows.marginals[column])

    def _is_new(self, X: Array) -> Array:
        return self._region.is_new(X, np.vstack([self._avoided, self.chosen]))

    def _allowed_worth(self, rows: _Rows) -> Array:
        return np.where(self._is_new(rows.X), self._log_worth(rows), -np.inf)

    def _best(self, candidates: _Rows) -> Array | None:
        worth = self._allowed_worth(candidates)
        if np.isneginf(worth).all():
            return self._farthest()
        order = np.argsort(-worth)[:STARTS]
        patches = self._state.predictor.patches
        if patches is not None and len(patches.partition) > 1:
            # Every round of a climb would factorise the patches again.
            return candidates.X[order[0]]
        return self._region.climbed(
            lambda X: self._allowed_worth(self._rows(X)),
            candidates.X[order],
            worth[order],
            self._random,
        )

    def _farthest(self) -> Array | None:
        """From all runs. It serves where the model cannot tell rows apart."""
        X = self._region.filled(_CANDIDATES + len(self.chosen), self._random)
        X = X[self._region.separation(X, np.vstack([self._avoided, self.chosen])) > 0]
        if not len(X):
            return None
        return X[np.argmax(self._region.separation(X, np.vstack([self._runs, self.chosen])))]

    def _add(self, row: Array) -> None:
        last = self._rows(row[None])
        self.chosen = np.vstack([self.chosen, row])
        extended = []
        for column, error in enumerate(self._errors):
            marginal = error.at(self.chosen)
            before = self._pending[column] if self._pending else Pending(marginal, np.zeros((0, 0)))
            extended.append(before.extended(marginal, self._given(last, column)))
        self._pending = extended


class _Accuracy(_Batch):
    """A run at x lowers the variance at z by C(x, z)² / (C(x, x) + noise).

    That is averaged over the region, as a share of each column's own average variance.
    """

    def __init__(self, state: State, region: Region, random: Generator) -> None:
        super().__init__(state, region, random)
        self._nodes = self._rows(region.filled(_NODES, random))
        self._at_nodes: list[Conditional] = []

    def _candidates(self) -> Array:
        return self._region.filled(_CANDIDATES, self._random)

    def _prepare(self) -> None:
        self._at_nodes = [self._given(self._nodes, j) for j in range(len(self._errors))]

    def _log_worth(self, rows: _Rows) -> Array:
        share = np.zeros(len(rows.X))
        for column, nodes in enumerate(self._at_nodes):
            given = self._given(rows, column)
            variance = given.variance
            open_rows = variance > 0
            if (total := nodes.variance.sum()) > 0:
                squares = np.square(given.covariance(nodes)).sum(axis=1)[open_rows]
                share[open_rows] += squares / total / (variance + rows.noise[:, column])[open_rows]
        with np.errstate(divide="ignore"):
            return np.log(share)


class _Improvement(_Batch):
    """The expected rise of the better estimate, that at x or that at the best run b so far.

    A run at x moves their difference with the deviation |C(x, x) - C(x, b)| / √(C(x, x) + noise).
    Without noise C(x, b) is 0, and this is the usual expected improvement.
    """

    def __init__(self, state: State, region: Region, random: Generator, sign: int) -> None:
        super().__init__(state, region, random)
        self._sign = sign
        nearest = region.clipped(self._runs) if len(self._runs) else region.filled(1, random)
        inside = nearest[~region.is_new(nearest, self._runs)]
        self._leaders = self._ranked(inside if len(inside) else nearest)[:_BEST_RUNS]

    def _ranked(self, X: Array) -> Array:
        return X[np.argsort(-self._sign * self._values.eta(X)[:, 0], kind="stable")]

    def _candidates(self) -> Array:
        centres = np.repeat(self._leaders, _CANDIDATES // (4 * _BEST_RUNS), axis=0)
        steps = np.exp(self._random.uniform(np.log(_NEAREST), np.log(_FARTHEST), len(centres)))
        nearby = self._region.near(centres, steps, self._random)
        return np.vstack([self._region.filled(_CANDIDATES, self._random), nearby])

    def _prepare(self) -> None:
        """A pending run is believed to give its prediction."""
        best = self._rows(self._ranked(np.vstack([self._leaders, self.chosen]))[:1])
        self._best_eta = best.eta[0, 0]
        self._at_best = self._given(best, 0)

    def _log_worth(self, rows: _Rows) -> Array:
        given = self._given(rows, 0)
        variance = given.variance
        moved = np.abs(variance - given.covariance(self._at_best)[:, 0]) * (variance > 0)
        deviation = moved / np.sqrt(variance + rows.noise[:, 0] + _TINY)
        gain = self._sign * (rows.eta[:, 0] - self._best_eta)
        worth = log_expected_improvement(gain, deviation + _TINY**0.5)
        return np.where((deviation > 0) | (gain > 0), worth, -np.inf)


def _complete_runs(state: State) -> Array:
    """The fitted rows without gaps, or beyond about a thousand the rows that stand for them."""
    X = state.reference_rows
    return distinct(X[np.isfinite(X).all(axis=1)])


def _is_noise_free(state: State) -> bool:
    """Whether the fit reproduces its rows. Only a family with a noise level can."""
    if state.family.noise is None:
        return False
    residual = np.nan_to_num(state.family.dispersion)
    return bool((residual <= _NO_NOISE * state.effects.sum(axis=0)).all())


def suggested(state: State, region: Region, count: int, sign: int, seed: int) -> Array:
    """Up to `count` rows: for a maximum if `sign` is 1, a minimum if -1, and accuracy if 0."""
    # A model that has seen more rows starts from other candidates.
    random = np.random.default_rng([seed, state.predictor.statistics.rows])
    if sign:
        return _Improvement(state, region, random, sign).filled(count)
    return _Accuracy(state, region, random).filled(count)
