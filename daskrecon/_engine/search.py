"""The knot-subset search, as a pass over the subsets' numbers."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from daskrecon._digest import StoredKey
from daskrecon._engine.base import Pass
from daskrecon._maths.criterion import Pool
from daskrecon._sources.source import Block
from daskrecon._types import Array, Partial


@dataclass
class Search(Pass[Array]):
    pool: Pool
    m: int
    seed: int

    name = "search"

    @property
    def cost(self) -> float:  # type: ignore[override]
        return 600.0 * self.m * len(self.pool.points)

    def block(self, block: Block) -> Partial:
        rank, rows = self.pool.best(self.m, self.seed, block.start, block.start + len(block.X))
        return {"rank": np.array(rank, dtype=float), "rows": rows}

    def merge(self, parts: Sequence[Partial]) -> Partial:
        return min(parts, key=lambda part: part["rank"].tolist())

    def finish(self, total: Partial) -> Array:
        """The winning subset, as positions in the pool."""
        return total["rows"]

    def stored_key(self) -> StoredKey:
        return StoredKey("Search", pool=self.pool, m=self.m, seed=self.seed)
