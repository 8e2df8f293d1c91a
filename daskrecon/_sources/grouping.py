"""For a function that is quicker on rows that lie together: many at once, in order of place."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from daskrecon._sources.source import Block
from daskrecon._types import Array, concatenated

#: The values that a task holds, counting so many for each row beside its inputs.
_VALUES, _FURTHER_VALUES = 1 << 24, 5
#: The most rows that the function gets at a time, and the fewest tiles, for threads to share.
_TILE_ROWS, _FEWEST_TILES = 1 << 15, 4


@dataclass(frozen=True)
class Grouping:
    #: The number of rows in any order that are about as quick as rows that lie together.
    rows: int
    #: A number for each row. Rows with near numbers are near.
    place: Callable[[Array], Array]

    def most_rows(self, inputs: int) -> int:
        return min(self.rows, _VALUES // (inputs + _FURTHER_VALUES))

    def groups(self, blocks: Iterator[Block]) -> Iterator[Block]:
        """Consecutive blocks, joined."""
        held: list[Block] = []
        for block in blocks:
            held.append(block)
            if block.start + len(block.X) - held[0].start >= self.most_rows(block.X.shape[1]):
                yield _joined(held)
                held = []
        if held:
            yield _joined(held)

    def results(
        self, function: Callable[..., Sequence[Array]], block: Block, mapped: Callable = map
    ) -> Sequence[Array]:
        """Those of the function. `mapped` may share the tiles among threads."""
        count = max(-(-len(block.X) // _TILE_ROWS), _FEWEST_TILES)
        if len(block.X) < count:
            return function(block.X, **block.arguments)

        def of_tile(rows: Array) -> Sequence[Array]:
            return function(block.X[rows], **{k: v[rows] for k, v in block.arguments.items()})

        places = np.concatenate([*mapped(self.place, np.array_split(block.X, count))])
        tiles = np.array_split(np.argsort(places, kind="stable"), count)
        parts = mapped(of_tile, tiles)
        results: list[Array] = []
        for rows, part in zip(tiles, parts, strict=True):
            results = results or [np.empty((len(places), *a.shape[1:]), a.dtype) for a in part]
            for result, values in zip(results, part, strict=True):
                result[rows] = values
        return results


def _joined(blocks: Sequence[Block]) -> Block:
    if len(blocks) == 1:
        return blocks[0]
    X = np.concatenate([block.X for block in blocks])
    return Block(blocks[0].start, X, **concatenated([block.arguments for block in blocks]))


def applied(
    function: Callable[..., Sequence[Array]],
    blocks: Iterator[Block],
    grouping: Grouping | None,
    mapped: Callable = map,
) -> Iterator[tuple[Block, Sequence[Array]]]:
    """Consecutive rows, each run with the function's results."""
    if grouping is None:
        return ((block, function(block.X, **block.arguments)) for block in blocks)
    groups = grouping.groups(blocks)
    return ((group, grouping.results(function, group, mapped)) for group in groups)
