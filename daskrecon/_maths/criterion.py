"""The paper's design criterion c(A), and the search for the subset of rows that minimises it."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from daskrecon._digest import StoredKey
from daskrecon._errors import DataError
from daskrecon._types import Array

#: Subsets are drawn in numbered batches, so subset i is the same whoever draws it.
BATCH = 128
_VALUES_AT_ONCE = 1 << 17


def knot_criterion(A: ArrayLike) -> float:
    """Measure how badly some knots crowd each other in any column. Smaller is better.

    It is the paper's c(A) = max over pairs i < j of Σ_l 1 / |a_il - a_jl|.

    It is infinite if two knots tie in any column, and it depends on the units of `A`: the knot
    search applies it to inputs scaled to [0, 1].

    Parameters
    ----------
    A : (m, d) array

    Returns
    -------
    float
        0 for a single knot. The cost is O(m² d).

    Examples
    --------
    >>> import daskrecon
    >>> daskrecon.knot_criterion([[0, 0], [0.5, 1], [1, 0.25]])
    5.0
    """
    knots = np.asarray(A, dtype=float)
    if knots.ndim not in (1, 2) or not knots.size or not np.isfinite(knots).all():
        raise DataError(f"A must be a finite array of shape (m, d); it has shape {knots.shape}")
    knots = knots.reshape(len(knots), -1)
    with np.errstate(divide="ignore"):
        sums = ((1 / np.abs(knots[i:] - knots[i - 1])).sum(axis=1) for i in range(1, len(knots)))
        return float(max((pairs.max() for pairs in sums), default=0.0))


@dataclass(frozen=True)
class Pool:
    """Distinct rows scaled to [0, 1], without the constant columns, to draw subsets from.

    One tie makes c infinite, and most real columns have ties. So subsets are ranked by whether
    they have a tie, and then by c with each tie counted as a gap of half the column's usual step.
    Among subsets with a finite c this is the paper's order.
    """

    points: Array  #: (d, rows)
    tie: Array  #: (d,) the gap that a tie counts as

    @classmethod
    def of(cls, rows: Array) -> Self:
        low = rows.min(axis=0)
        width = np.ptp(rows, axis=0)
        points = np.ascontiguousarray(((rows - low)[:, width > 0] / width[width > 0]).T)
        return cls(points, np.array([np.median(np.diff(np.unique(x))) / 2 for x in points]))

    def draw(self, m: int, seed: int, batch: int) -> Array:
        """One batch of subsets, as row numbers (BATCH, m)."""
        random = np.random.default_rng([seed, 1, batch])
        n = self.points.shape[1]
        if n < 4 * m:
            return random.permuted(np.tile(np.arange(n), (BATCH, 1)), axis=1)[:, :m]
        subsets = random.integers(n, size=(BATCH, m), dtype=np.int32)
        while True:
            subsets.sort(axis=1)
            repeated = subsets[:, 1:] == subsets[:, :-1]
            if not repeated.any():
                return subsets
            subsets[:, 1:][repeated] = random.integers(n, size=np.count_nonzero(repeated))

    def best(self, m: int, seed: int, start: int, stop: int) -> tuple[tuple[bool, float], Array]:
        """The rank (has a tie, c) and the rows of the first best of the subsets start to stop."""
        rank = (True, np.inf)
        winner = np.arange(m)
        for batch in range(start // BATCH, -(-stop // BATCH)):
            first = batch * BATCH
            subsets = self.draw(m, seed, batch)[max(start - first, 0) : stop - first]
            step = max(_VALUES_AT_ONCE // (m * len(self.points)), 1)
            for group in np.split(subsets, range(step, len(subsets), step)):
                if (better := self._beat(group, rank)) is not None:
                    rank, winner = better
        return rank, winner

    def _beat(
        self, subsets: Array, rank: tuple[bool, float]
    ) -> tuple[tuple[bool, float], Array] | None:
        """The best of these subsets, if it is ahead of `rank`."""
        values = self.points.take(subsets, axis=1)  # (d, subsets, m)
        gaps = np.diff(np.sort(values, axis=2), axis=2).min(axis=2)
        tied = (gaps == 0).any(axis=0)
        # The closest pair in any one column bounds c from below.
        bound = (1 / np.where(gaps == 0, self.tie[:, None], gaps)).max(axis=0)
        level = rank[0] and tied.all()
        limit = rank[1] if level == rank[0] else np.inf
        alive = np.flatnonzero((tied == level) & (bound < limit))
        if not len(alive):
            return None
        if np.isinf(limit) and len(alive) > 1:  # any subset's c is a limit for the others
            first = alive[np.argmin(bound[alive])]
            limit = np.nextafter(self._criteria(values[:, [first]], np.inf)[0], np.inf)
            alive = alive[bound[alive] < limit]
        criteria = self._criteria(values[:, alive], limit)
        best = int(np.argmin(criteria))
        if criteria[best] >= limit:
            return None
        return (bool(level), float(criteria[best])), subsets[alive[best]]

    def _criteria(self, values: Array, limit: float) -> Array:
        """c of each subset, or some value of at least `limit` as soon as a pair shows that."""
        m, tie = values.shape[2], self.tie[:, None, None, None]
        criteria, alive = np.zeros(values.shape[1]), np.arange(values.shape[1])
        twice = np.concatenate([values, values], axis=2)
        offset = 1
        while offset <= m // 2 and len(alive):
            count = min(max(_VALUES_AT_ONCE // twice.size, 1), m // 2 + 1 - offset)
            # Pair knot i with knot i + offset, around a circle, for several offsets at once.
            shifted = np.lib.stride_tricks.sliding_window_view(twice, m, axis=2)
            gaps = np.abs(shifted[:, :, offset : offset + count] - shifted[:, :, :1])
            gaps += (gaps == 0) * tie
            worst = np.reciprocal(gaps, out=gaps).sum(axis=0).max(axis=(1, 2))
            criteria[alive] = np.maximum(criteria[alive], worst)
            going = criteria[alive] < limit
            if not going.all():
                alive, twice = alive[going], twice[:, going]
            offset += count
        return criteria

    def stored_key(self) -> StoredKey:
        return StoredKey("Pool", points=self.points, tie=self.tie)
