"""Which columns of a table are the inputs, the targets and the weights."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from daskrecon._errors import DataError, option
from daskrecon._schema.columns import Schema
from daskrecon._schema.names import find, listing, matches
from daskrecon._schema.request import Request
from daskrecon._sources.tables.decoder import Decoder
from daskrecon._sources.tables.spelling import tidy
from daskrecon._sources.tables.table import Table

_SAVED_INDEX = re.compile(
    r"unnamed: ?0(\.\d+)?|__index_level_\d+__|__null_dask_index__|rownames", re.IGNORECASE
)


def index_columns(table: Table) -> set[str]:
    """The columns that only label or number the rows."""
    found = set(table.index) | {name for name in table.names if _SAVED_INDEX.fullmatch(name)}
    first = next((name for name in table.names if name not in found), "")
    if first.lower() in ("index", "level_0") and _numbers_rows(table, first):
        found.add(first)
    return found


def _numbers_rows(table: Table, name: str) -> bool:
    """Whether the column holds distinct whole numbers, as a refractive index does not."""
    for read in table.batches([name]):
        try:
            values = Decoder(name).decode(read())
        except DataError:
            return False
        return bool(np.all(values == np.round(values))) and len(np.unique(values)) == len(values)
    return False


def target_names(request: Request) -> list[str]:
    """The names under which the targets are to be found in the table, if they are."""
    if not request.need_target or (request.y is not None and not isinstance(request.y, str)):
        return []
    target = request.target if request.y is None else request.y
    if target is None and request.schema is not None:
        return list(request.schema.targets)
    return as_names("y" if target is None else target)


def as_names(given: object) -> list[str]:
    many = isinstance(given, Iterable) and not isinstance(given, str)
    return [str(name) for name in (given if many else [given])]  # type: ignore[attr-defined]


@dataclass
class ChosenColumns:
    """The table's own names for what was asked."""

    table: Table
    request: Request
    #: Columns that were passed again as y or as the weights.
    repeated: Sequence[str] = ()

    @cached_property
    def targets(self) -> list[str]:
        wanted = target_names(self.request)
        if not wanted and self.request.need_target and self.request.y is None:
            raise DataError(option("target") + " must name at least one column")
        targets = [self._find(name, "target") for name in wanted]
        _refuse_repeats(targets, "target")
        return targets

    @cached_property
    def weights(self) -> list[str]:
        given = self.request.weights
        return [self._find(given, "weights column")] if isinstance(given, str) else []

    @cached_property
    def offset(self) -> list[str]:
        return [self._find(name, "offset")] if (name := self.request.offset_name) else []

    @cached_property
    def excluded(self) -> tuple[int, ...]:
        return self.request.excluded(self._candidates, self.table.names, self.table.label)

    @cached_property
    def inputs(self) -> list[str]:
        found = [name for j, name in enumerate(self._candidates) if j not in self.excluded]
        if not found:
            raise DataError(
                f"{self.table.label} has no column to use as a feature; it has "
                f"{listing(self.table.names)}"
            )
        return found

    @cached_property
    def _candidates(self) -> list[str]:
        taken = [*self.targets, *self.weights, *self.offset]
        if self.request.features is not None and self.request.schema is None:
            inputs = [self._find(name, "feature") for name in as_names(self.request.features)]
            _refuse_repeats(inputs, "feature")
            if both := [name for name in inputs if name in self.targets]:
                raise DataError(f"{listing(both)} cannot be both a feature and a target")
        elif self.request.schema is not None:
            inputs = self._model_inputs(self.request.schema, taken)
        else:
            inputs = self._others([*taken, *self.repeated])
        return inputs

    def _others(self, taken: Sequence[str]) -> list[str]:
        left_out = index_columns(self.table) | set(taken)
        return [name for name in self.table.names if name not in left_out]

    def _find(self, name: str, role: str) -> str:
        table = self.table
        try:
            return find(tidy(name), table.names, role, table.label)
        except DataError as error:
            if table.written and not table.named:
                raise DataError(
                    str(error)
                    + ", since no header was found; "
                    + option("ReadOptions.header")
                    + " gives its line"
                ) from None
            raise

    def _model_inputs(self, schema: Schema, taken: Sequence[str]) -> list[str]:
        table, wanted = self.table, [column.name for column in schema.inputs]
        if schema.named and table.named:
            return [self._find(name, "feature") for name in wanted]
        if all(name in table.names for name in wanted):
            return wanted
        others = self._others(taken)
        widths = len(wanted), len(wanted) + len(schema.excluded)
        if len(others) not in widths:  # a table to predict may still have its target
            keys = (*schema.target_keys, *schema.targets, *filter(None, [schema.weights_key]))
            spare = {name for key in keys for name in matches(key, others)}
            others = [name for name in others if name not in spare]
        if len(others) not in widths:
            unnamed = table.label if schema.named else "the model"
            raise DataError(
                f"the model has {len(wanted)} inputs and {table.label} has {len(others)} "
                f"columns to match them with ({listing(others)}); they are matched by position, "
                f"since {unnamed} has no names for them"
            )
        return others


def _refuse_repeats(names: Sequence[str], role: str) -> None:
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise DataError(f"the {role} {listing(repeated)} is named more than once")
