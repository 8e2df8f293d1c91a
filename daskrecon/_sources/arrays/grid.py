"""Rows as the cells of a grid in C order. A table is a grid with one dimension."""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np

from daskrecon._types import Array

#: One slice for each axis, each with its start and stop and no step.
Box: TypeAlias = tuple[slice, ...]
Span: TypeAlias = tuple[int, int]


def extent(box: Box) -> tuple[int, ...]:
    return tuple(s.stop - s.start for s in box)


def whole(shape: Sequence[int]) -> Box:
    return tuple(slice(0, n) for n in shape)


def within(box: Box, outer: Box) -> Box:
    """`box` as an index into an array that holds only `outer`."""
    return tuple(
        slice(s.start - o.start, s.stop - o.start) for s, o in zip(box, outer, strict=True)
    )


def view(array: Any, box: Box) -> Array:
    """`array[box]`, which stays an array even if it has no axes."""
    return array[(*box, ...)]


def strides(shape: Sequence[int]) -> list[int]:
    """The rows that one step along each axis passes over."""
    return [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]


def boxes(shape: Sequence[int], start: int, stop: int) -> Iterator[tuple[int, Box]]:
    """The fewest boxes that make up the rows [start, stop), in order, each with its first row."""
    steps = strides(shape)
    while start < stop:
        index = [start // step % n for step, n in zip(steps, shape, strict=True)]
        axis = next(a for a, step in enumerate(steps) if not start % step and step <= stop - start)
        count = min((stop - start) // steps[axis], shape[axis] - index[axis])
        fixed = (slice(i, i + 1) for i in index[:axis])
        yield start, (*fixed, slice(index[axis], index[axis] + count), *whole(shape[axis + 1 :]))
        start += count * steps[axis]


def hull(shape: Sequence[int], start: int, stop: int) -> Box:
    """The smallest box that holds the rows [start, stop), of which there is at least one."""
    sides = zip(*(box for _, box in boxes(shape, start, stop)), strict=True)
    return tuple(slice(min(s.start for s in side), max(s.stop for s in side)) for side in sides)


def divide(shape: Sequence[int], start: int, stop: int, rows: int) -> list[Span]:
    """Even spans of about `rows` rows at most, cut between whole layers of the grid."""
    unit = next(step for step in strides(shape) if step <= rows)
    parts = math.ceil((stop - start) / rows)
    inner = ((start + (stop - start) * i // parts) // unit * unit for i in range(1, parts))
    return list(pairwise(sorted({start, stop, *(cut for cut in inner if cut > start)})))


def gather(edges: Array, rows: int) -> list[Span]:
    """Spans from edge to edge, each as near to `rows` rows as the edges allow."""
    spans, at = [], 0
    while at < len(edges) - 1:
        goal = int(edges[at]) + rows
        to = min(int(np.searchsorted(edges, goal)), len(edges) - 1)
        if to > at + 1 and edges[to] - goal > goal - edges[to - 1]:
            to -= 1
        spans.append((int(edges[at]), int(edges[to])))
        at = to
    return spans


def tile(shape: Sequence[int], rows: int) -> tuple[int, ...]:
    """The largest chunk shape of at most `rows` cells whose chunks are consecutive rows."""
    steps = strides([max(n, 1) for n in shape])
    return tuple(max(min(rows // step, n), 1) for n, step in zip(shape, steps, strict=True))


def tile_edges(shape: Sequence[int], chunk: Sequence[int]) -> Array:
    """The first row of each chunk of a `tile`, and then the number of rows."""
    starts = np.zeros(1, np.int64)
    for n, size, step in zip(shape, chunk, strides(shape), strict=True):
        starts = np.add.outer(starts, np.arange(0, n, size) * step).ravel()
    return np.append(starts, math.prod(shape))
