"""A function of rows, evaluated a tile at a time, so that its memory does not grow with a batch."""

from collections.abc import Callable, Sequence

from daskrecon._export.graph import INT64, Tensor, concatenate

#: The size of a tile's largest intermediate result.
_TILE_VALUES = 1 << 17


def rows_per_tile(values_per_row: int) -> int:
    return max(_TILE_VALUES // values_per_row, 1)


def by_tiles(function: Callable[..., Tensor], matrices: Sequence[Tensor], most: int) -> Tensor:
    """`function(*matrices)`, a matrix with a row for each of theirs, `most` rows at a time.

    Tiles are of one size and never empty, so the function may also be given rows of zeros.
    """
    graph = matrices[0].graph
    zero = graph.integers([0])
    rows = matrices[0].length()
    count = ((rows + (most - 1)) / most).at_least(1)
    size = ((rows + count - 1) / count).at_least(1)
    padding = concatenate([zero, zero, count * size - rows, zero], 0)
    stacks = []
    for matrix in matrices:
        shape = concatenate([count, size, matrix.op("Shape", dtype=INT64, start=1)], 0)
        stacks.append(matrix.op("Pad", padding).op("Reshape", shape))
    return graph.scan(function, stacks).op("Flatten", axis=2).op("Slice", zero, rows)
