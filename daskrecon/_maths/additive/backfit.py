"""Which curves and pairs a weighted least-squares problem has, and with what prior.

Each effect in turn is fitted to what the others leave, so a sweep costs O(n) for each. The
coefficients are thrown away: the features that result are solved for jointly, on all rows.
"""

from collections.abc import Callable, Mapping, Sequence
from itertools import combinations

import numpy as np

from daskrecon._maths.additive.axis import Axis
from daskrecon._maths.additive.effects import Curve, Effect, Pair
from daskrecon._maths.additive.features import AdditiveFeatures
from daskrecon._maths.threads import each, spans
from daskrecon._types import Array

_SWEEPS = 4
#: The pairs that join in one round.
_PAIRS = 16
#: Pairs are screened with at most this many functions in all, on this many rows at a time.
_SCREENED, _TILE = 800, 4096
#: The variances of a pair's leading product, in units of its standard error, that screening tries.
_SIGNALS = np.geomspace(1, 1e4, 9)
#: A feature is left out if the rows would fit no more than about this share of its coefficient. A
#: monotone curve keeps more, to be flat where it must.
_NEGLIGIBLE, _NEGLIGIBLE_IF_MONOTONE = 0.3, 1e-4


class Backfit:
    def __init__(
        self, axes: Sequence[Axis], U: Array, y: Array, w: Array, straight: Sequence[int]
    ) -> None:
        """The axes whose columns are among `straight` have an unpenalised line, and no more."""
        self._centre = np.median(U[:1000], axis=0)
        self._y = y
        self._w = w
        self._residuals = y - np.average(y, axis=0, weights=w)
        self._least_noise = 1e-7 * np.sqrt(w @ np.square(self._residuals) / len(w)) + 1e-150
        curves = each(lambda axis: Curve(axis, U, w, axis.column in straight), axes)
        self.curves = [curve for curve in curves if len(curve.components)]
        self._straight = [curve for curve in self.curves if curve.axis.column in straight]
        self._pairs: list[Pair] = []
        # The more effects are tried, the more evidence the best idle one has by chance.
        self._least_evidence = np.log(1 + len(self.curves)) / 2
        self._sweep()

    @property
    def fitted(self) -> Array:
        return self._y - self._residuals

    @property
    def edf(self) -> float:
        return 1 + sum(effect.edf for effect in (*self.curves, *self._pairs))

    def _noise(self) -> Array:
        spare = max(len(self._w) - self.edf, len(self._w) / 10)
        return np.sqrt(self._w @ np.square(self._residuals) / spare) + self._least_noise

    def _needs(self, effect: Effect) -> float:
        if effect in self._straight:
            return -np.inf
        return self._least_evidence * (2 if isinstance(effect, Pair) else 1)

    def _sweep(self) -> None:
        w = self._w[:, None]
        for _ in range(_SWEEPS):
            noise = self._noise()
            for effect in (*self.curves, *self._pairs):
                change = effect.refit(w * self._residuals, noise, self._needs(effect))
                if change is not None:
                    self._residuals -= change - self._w @ change / self._w.sum()
            self._pairs = [pair for pair in self._pairs if pair.edf]

    def add_pairs(self, allowed: Callable[[Axis, Axis], bool]) -> bool:
        """Screen the pairs that are `allowed`, fit the most promising, and say if any stayed."""
        taken = {frozenset(pair.curves) for pair in self._pairs}
        curves = [curve for curve in self.curves if curve not in self._straight]
        curves.sort(key=lambda curve: -curve.evidence)
        candidates = [
            (first, second)
            for first, second in combinations(curves[:_SCREENED], 2)
            if allowed(first.axis, second.axis) and frozenset((first, second)) not in taken
        ]
        if not candidates:
            return False
        evidence = self._screened(candidates)
        best = [i for i in np.argsort(-evidence)[:_PAIRS] if evidence[i] > 2 * self._least_evidence]
        new = each(lambda i: Pair(candidates[i], self._w), best)
        if new:
            self._pairs += new
            self._sweep()
        return any(pair.edf for pair in new)

    def _screened(self, candidates: Sequence[tuple[Curve, Curve]]) -> Array:
        """About each pair's evidence, from a score test of each of its products."""
        curves = list(dict.fromkeys(curve for pair in candidates for curve in pair))
        most = max(_SCREENED // len(curves), 1)
        tables = [curve.pair_table[0][:, :most].astype(np.float32) for curve in curves]
        decay = np.concatenate([curve.pair_table[1][:most] for curve in curves])
        weighted = (self._w[:, None] * self._residuals / self._noise()).astype(np.float32)

        def sums_of(part: slice) -> Array:
            """Each target's scores, and then their variances."""
            sums = np.zeros((weighted.shape[1] + 1, len(decay), len(decay)))
            for start in range(part.start, part.stop, _TILE):
                rows = slice(start, min(start + _TILE, part.stop))
                pairs = zip(curves, tables, strict=True)
                F = np.hstack([curve.location[rows].values(table) for curve, table in pairs])
                for total, r in zip(sums[:-1], weighted[rows].T, strict=True):
                    total += (F.T * r) @ F
                # The variance comes from the residuals themselves, since the noise may vary.
                squares = np.square(F) * np.sqrt(np.square(weighted[rows]).mean(axis=1))[:, None]
                sums[-1] += squares.T @ squares
            return sums

        parts = spans(len(weighted), _TILE * weighted.shape[1])
        sums = np.sum(each(sums_of, parts), axis=0)
        scores, spread = sums[:-1], sums[-1] + 1e-9
        squares = np.square(scores).sum(axis=0) / spread
        starts = np.cumsum([0, *(table.shape[1] for table in tables[:-1])])
        evidence = np.zeros((len(curves), len(curves)))
        for signal in _SIGNALS:
            s = signal * np.outer(decay, decay)
            by_product = (squares * s / (1 + s) - len(scores) * np.log1p(s)) / 2
            by_pair = np.add.reduceat(np.add.reduceat(by_product, starts), starts, axis=1)
            evidence = np.maximum(evidence, by_pair)
        position = {curve: i for i, curve in enumerate(curves)}
        return np.array([evidence[position[a], position[b]] for a, b in candidates])

    def features(
        self, most: int, directions: Mapping[int, int], ordered_columns: int
    ) -> AdditiveFeatures:
        """Up to `most` of them. `directions` has 1 or -1 for the columns that are monotone."""
        functions: dict[Curve, list[Array]] = {curve: [] for curve in self.curves}
        #: Each feature's signal, and the curve and the position of each of its factors.
        terms: list[tuple[float, list[tuple[Curve, int]]]] = []
        for curve in self.curves:
            if curve.edf or curve in self._straight:
                table, signals = curve.table(curve.prior)
                monotone = curve.axis.column in directions
                signals = signals[signals > (_NEGLIGIBLE_IF_MONOTONE if monotone else _NEGLIGIBLE)]
                if curve in self._straight:
                    table, signals = curve.table(curve.components[0])[0], np.array([np.inf])
                functions[curve] += list(table.T)
                terms += [(signal, [(curve, i)]) for i, signal in enumerate(signals.tolist())]
        firsts = {curve: len(own) for curve, own in functions.items()}
        for curve in {curve for pair in self._pairs for curve in pair.curves}:
            functions[curve] += list(curve.pair_table[0].T)
        weight = float(self._w.sum())
        for pair in self._pairs:
            a, b = pair.curves
            signals = weight * pair.prior.diagonal().reshape(len(a.pair_table[1]), -1)
            for i, j in np.argwhere(signals > _NEGLIGIBLE).tolist():
                terms.append((signals[i, j], [(a, firsts[a] + i), (b, firsts[b] + j)]))
        terms = sorted(terms, key=lambda term: -term[0])[: max(most - 1, len(self._straight))]

        used = {factor for _, factors in terms for factor in factors}
        numbers: dict[tuple[Curve, int], int] = {}
        tables = {}
        for curve, own in functions.items():
            if kept := [i for i in range(len(own)) if (curve, i) in used]:
                numbers |= {(curve, i): len(numbers) + 1 + k for k, i in enumerate(kept)}
                tables[curve] = np.column_stack([own[i] for i in kept])
        factors = [[*map(numbers.get, factors), 0][:2] for _, factors in terms]
        signals = np.array([np.inf, *(signal for signal, _ in terms)])
        return AdditiveFeatures(
            axes=tuple(curve.axis for curve in tables),
            tables=tuple(tables.values()),
            factors=np.array([[0, 0], *factors], np.int64),
            deviations=np.where(np.isinf(signals), 1, np.sqrt(signals / weight)),
            free=1 + len(self._straight),
            centre=self._centre,
            directions=np.array([directions.get(c.axis.column, 0) for c in tables], np.int64),
            ordered_columns=ordered_columns,
        )
