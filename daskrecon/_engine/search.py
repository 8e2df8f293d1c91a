"""The knot-subset search, as a pass over the subsets' numbers."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from daskrecon._engine.base import Pass
from daskrecon._maths.criterion import Pool
from daskrecon._sources.source import Block
from daskrecon._types import Partial


@dataclass
class Search(Pass):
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
