"""Sources that the driver makes for itself: rows that it holds, row numbers, and excerpts."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from daskrecon._digest import StoredKey, digest
from daskrecon._schema.columns import Schema
from daskrecon._sources.source import Block, Piece, Source


def _only(block: Block) -> Iterator[Block]:
    yield block


def _unsealed(block: Callable[[], Block]) -> Iterator[Block]:
    yield block()


def split(block: Block, parts: int) -> list[Block]:
    """Cut a block into consecutive blocks of nearly equal length."""
    edges = np.linspace(0, len(block.X), parts + 1).astype(int)
    return [
        Block(
            block.start + int(a),
            np.ascontiguousarray(block.X[a:b]),
            None if block.y is None else np.ascontiguousarray(block.y[a:b]),
            None if block.w is None else block.w[a:b],
        )
        for a, b in pairwise(edges)
    ]


class Shards(Source):
    """Blocks with one task each. On a cluster, `futures` are sealed copies on the workers."""

    def __init__(self, blocks: Sequence[Block], futures: Sequence[Any] = ()) -> None:
        self.blocks, self.futures = blocks, futures
        self.n_rows = sum(len(block.X) for block in blocks)
        self.schema = Schema(())
        self.label = "the sample"

    def pieces(self, rows: int) -> list[Piece]:
        spans = [(b.start, b.start + len(b.X)) for b in self.blocks]
        if self.futures:
            held = zip(spans, self.futures, strict=True)
            return [Piece(*span, _unsealed, (future.key,)) for span, future in held]
        return [Piece(*s, partial(_only, b)) for s, b in zip(spans, self.blocks, strict=True)]

    def fingerprint(self) -> str:
        return digest([StoredKey("Block", start=b.start, X=b.X, y=b.y, w=b.w) for b in self.blocks])


def _numbered(start: int, stop: int) -> Iterator[Block]:
    yield Block(start, np.empty((stop - start, 0)))


class Count(Source):
    """Rows with no columns, for work that is numbered and reads nothing."""

    def __init__(self, n_rows: int, per_task: int | None = None) -> None:
        self.n_rows, self.per_task = n_rows, per_task
        self.schema = Schema(())
        self.label = "a count"

    def pieces(self, rows: int) -> list[Piece]:
        rows = self.per_task or rows
        spans = [(a, min(a + rows, self.n_rows)) for a in range(0, self.n_rows, rows)]
        return [Piece(a, b, partial(_numbered, a, b)) for a, b in spans]

    def fingerprint(self) -> str:
        return digest(self.n_rows)


class Excerpt(Source):
    """A few pieces of another source, spread evenly over it."""

    def __init__(self, whole: Source, count: int) -> None:
        self.whole, self.count = whole, count
        self.n_rows, self.schema, self.label = whole.n_rows, whole.schema, whole.label

    def pieces(self, rows: int) -> list[Piece]:
        pieces = self.whole.pieces(min(rows, self.n_rows // self.count))
        return [
            pieces[i] for i in sorted({*np.linspace(0, len(pieces) - 1, self.count, dtype=int)})
        ]

    def fingerprint(self) -> str:
        return self.whole.fingerprint()

    def graph(self) -> Mapping[Any, Any]:
        return self.whole.graph()

    def probe(self) -> Callable[[], None] | None:
        return self.whole.probe()
