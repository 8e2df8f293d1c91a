"""The pass that sorts all rows by region, so that one task can then read the rows of each."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from daskrecon._digest import StoredKey
from daskrecon._engine.rows import RowPass, Rows, Screen
from daskrecon._engine.scratch import Scratch
from daskrecon._fitting.job import Job
from daskrecon._maths.local.knots import Knots
from daskrecon._maths.local.regions import Regions
from daskrecon._sources.source import Block
from daskrecon._types import Array, Partial, concatenated

#: A region's task reads a piece of each table. Both grow with the data to keep a piece this long.
_PIECE_BYTES = 32 << 10
_LEAST_BYTES, _MOST_BYTES = 1 << 20, 32 << 20


def task_bytes(total: int) -> int:
    """The size of a table, and of a region's rows, if all rows have `total` bytes."""
    return int(np.clip(math.sqrt(total * _PIECE_BYTES), _LEAST_BYTES, _MOST_BYTES))


@dataclass(frozen=True)
class Columns:
    """A table's columns: the point, the targets, and the weight if rows have one."""

    inputs: int
    targets: int
    #: The weight of an average row; None without weights.
    unit: float | None

    @classmethod
    def of(cls, rows: Rows, unit: float) -> "Columns":
        return cls(rows.X.shape[1], rows.y.shape[1], None if rows.w is None else unit)

    @property
    def width(self) -> int:
        return self.inputs + self.targets + (self.unit is not None)

    def table(self, rows: Rows) -> Array:
        weights = [] if rows.w is None or self.unit is None else [rows.w / self.unit]
        return np.column_stack([rows.X, rows.y, *weights])

    def knots(self, table: Array) -> Knots:
        """Each row as a knot."""
        points, targets, weights = np.hsplit(table, [self.inputs, self.inputs + self.targets])
        return Knots.of_rows(points, targets, None if self.unit is None else weights)


@dataclass(frozen=True)
class RegionRows:
    """The rows of one region, in the order of the data: pieces of tables, or else `held`."""

    columns: Columns
    scratch: Scratch | None
    names: Array
    starts: Array
    stops: Array
    held: tuple[Array, ...] = ()

    def __len__(self) -> int:
        return int((self.stops - self.starts).sum())

    @property
    def nbytes(self) -> int:
        return self.names.nbytes + sum(table.nbytes for table in self.held)

    def tables(self) -> Iterator[Array]:
        """However many rows there are, a table has a bounded size."""
        if self.scratch is None:
            yield from self.held
            return
        width = self.columns.width
        batch = 8 * width * np.cumsum(self.stops - self.starts) // _MOST_BYTES
        for number in np.unique(batch):
            own = batch == number
            yield self.scratch.read(self.names[own], self.starts[own], self.stops[own], width)

    def __iter__(self) -> Iterator[Knots]:
        return map(self.columns.knots, self.tables())


class Routed:
    """A job's rows by region. They are read when first needed, and removed when the block ends.

    After an error they are left to the runner, which keeps them if it has a checkpoint.
    """

    def __init__(self, job: Job, regions: Regions, columns: Columns) -> None:
        self.job = job
        self.regions = regions
        self.columns = columns
        self._nbytes = 8 * columns.width * job.source.n_rows

    def __enter__(self) -> Self:
        # The runner removes the folder, even if the checkpoint has all that its rows were for.
        self._scratch = self.job.runner.scratch(self._nbytes)
        return self

    def __exit__(self, error: type[BaseException] | None, *details: object) -> None:
        tables = vars(self).pop("_tables", None)
        if tables is not None and error is None:
            self.job.runner.discard(self._scratch, tables["names"])

    @cached_property
    def _tables(self) -> Partial:
        """The `names` of the tables, and the `edges` of the regions in each."""
        runner, scratch = self.job.runner, self._scratch
        kept = runner.kept_tables(scratch)
        intact = frozenset(name for name in kept if kept[name])
        op = _Route(self.job.screen, self.regions, self.columns, scratch, intact)
        op.most_rows = max(task_bytes(self._nbytes) // (8 * self.columns.width), 1)
        op.relayed = not scratch.shared
        tables = self.job.run(op, "patches: rows to regions")
        unused = kept.keys() - set(tables["names"])
        runner.discard(scratch, list(unused))
        return tables

    def rows(self, regions: Sequence[int]) -> Iterator[RegionRows]:
        tables = self._tables
        return (self._rows(tables["names"], tables["edges"], region) for region in regions)

    def _rows(self, names: Array, edges: Array, region: int) -> RegionRows:
        scratch = self._scratch
        starts, stops = edges[:, region : region + 2].T.astype(np.int64)
        pieces = (array[stops > starts] for array in (names, starts, stops))
        rows = RegionRows(self.columns, scratch, *pieces)
        if scratch.shared:
            return rows
        return RegionRows(
            self.columns, None, rows.names, rows.starts, rows.stops, (*rows.tables(),)
        )

    def stored_key(self) -> StoredKey:
        unit = self.columns.unit
        return StoredKey("Routed", screen=self.job.screen, regions=self.regions, unit=unit)


@dataclass
class _Route(RowPass[Partial]):
    """Each task makes one table. Its worker writes that if it can, and else the driver does."""

    screen: Screen | None
    regions: Regions
    columns: Columns
    scratch: Scratch
    #: The names of the tables that an earlier call wrote, and that are as it wrote them.
    intact: frozenset[str]

    name = "route"
    cost = 1e4
    size = 1 << 20

    def stored_key(self) -> StoredKey:
        return StoredKey("Route", screen=self.screen, regions=self.regions, unit=self.columns.unit)

    def is_usable(self, stored: Partial) -> bool:
        return self.intact.issuperset(stored["names"])

    def rows(self, rows: Rows) -> Partial:
        return {"table": self.columns.table(rows), "region": self.regions(rows.X).astype(np.uint16)}

    def combine(self, parts: Sequence[Partial]) -> Partial:
        return concatenated(parts)

    def piece(self, blocks: Iterator[Block]) -> Partial:
        part = self.merge([self.block(block) for block in blocks])
        region = part.pop("region")
        part["table"] = part["table"].take(np.argsort(region, kind="stable"), axis=0)
        counts = np.bincount(region, minlength=len(self.regions))
        part["edges"] = np.r_[0, np.cumsum(counts)].astype(np.uint32)[None]
        return self.received(part) if self.scratch.shared else part

    def received(self, part: Partial) -> Partial:
        if "table" not in part:
            return part
        rest = {name: array for name, array in part.items() if name != "table"}
        return rest | {"names": np.array([self.scratch.write(part["table"])])}
