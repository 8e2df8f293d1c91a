"""From a catalog and a request to the fields that are read, and the grid of their rows."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from daskrecon._errors import DataError, labels_remedy, option
from daskrecon._schema import names
from daskrecon._schema.columns import Column, Schema
from daskrecon._schema.limits import MAX_COLUMNS, MAX_LEVELS
from daskrecon._schema.request import Request
from daskrecon._sources.arrays import inputs
from daskrecon._sources.arrays.catalog import Catalog, Variable, usable
from daskrecon._sources.arrays.encoding import seconds_in
from daskrecon._sources.arrays.fields import Field, Role
from daskrecon._sources.arrays.inputs import Pick
from daskrecon._sources.arrays.readers import MemoryReader, Reader

_KINDS = {"number": "numbers", "time": "times", "duration": "durations", "category": "text"}


@dataclass(frozen=True)
class Selection:
    catalog: Catalog
    schema: Schema
    shape: tuple[int, ...]
    #: The name of each axis of the grid, if the arrays name theirs.
    dims: tuple[str, ...] | None
    fields: Sequence[Field]
    readers: Sequence[Reader]


def select(
    catalog: Catalog,
    request: Request,
    y: Variable | None,
    w: Variable | None,
    offset: Variable | None,
) -> Selection:
    """Work out what to read. The last three are arrays that were passed beside the data."""
    label = catalog.label
    target_keys = _target_keys(catalog, request) if request.need_target and y is None else ()
    targets = [y] if y is not None else [catalog[key] for key in target_keys]
    weights_key = None
    if isinstance(request.weights, str):
        weights_key = catalog.find(request.weights, "weights")
        w = catalog[weights_key]

    offset_key = request.offset_name and catalog.find(request.offset_name, "offset")
    offset = catalog[offset_key] if offset_key else offset
    taken = {*target_keys, *filter(None, [weights_key, offset_key])}
    if request.schema is None and not catalog.bare and request.features is None:
        taken |= _also_in(catalog, [y, None if weights_key else w, None if offset_key else offset])
    picks, named = _inputs(catalog, request, taken, targets[0] if targets else None)
    if clash := [p.name for p in picks if any(p.variable is target for target in targets)]:
        raise DataError(
            f"{clash[0]!r} is both the target and a feature; take it out of " + option("features")
        )
    if not picks:
        beside = f" beside {names.listing(sorted(taken))}" if taken else ""
        raise DataError(
            f"{label} has no input columns{beside}; it has {names.listing(catalog.names)}"
        )
    frame = _Frame(catalog, picks, targets)
    if named and (request.schema is None or not request.schema.named):
        picks = [column for pick in picks for column in frame.columns(pick)]
    excluded: tuple[int, ...] = ()
    if request.schema is None or not (named and request.schema.named):
        excluded = request.excluded([pick.name for pick in picks], catalog.names, label)
        if not (picks := [pick for j, pick in enumerate(picks) if j not in excluded]):
            raise DataError(f"every input of {label} was left out")
    outputs = _outputs(frame, targets, request.schema)

    builder = _FieldList(frame, label, request)
    if request.schema is None:
        if twice := [name for name, n in Counter(p.name for p in picks).items() if n > 1]:
            raise DataError(f"the feature {twice[0]!r} is named more than once")
        _check_columns(len(picks), label)
        columns = builder.add("X", picks, None)
        listed = y is None and not isinstance(request.target, str | None)
        multi = bool(outputs) and (listed or outputs[0].axis is not None)
        na_values = tuple(map(str, (*catalog.na_values, *request.read.na_values)))
        schema = Schema(
            columns, (), named, multi, target_keys, weights_key, offset_key or None,
            na_values=na_values, excluded=excluded,
        )  # fmt: skip
    elif named and request.schema.named:
        schema = request.schema
        builder.add("X", picks, schema.inputs)
    else:
        schema = request.schema
        inputs.check_width(len(picks), schema, label, picks[0].variable.shape)
        builder.add("X", picks, None, numeric=True)
    classes = schema.responses if schema.classes and outputs else None
    responses = builder.add("y", outputs, classes, numeric=not (request.labels or classes))
    if request.schema is None:
        schema = replace(schema, responses=responses)
    if offset is not None:
        builder.add("offset", [Pick(frame.fit(offset), offset.name)], None, numeric=True)
    if w is not None:
        builder.add("w", [Pick(frame.fit(w), w.name)], None, numeric=True)
    return Selection(catalog, schema, frame.shape, frame.dims, builder.fields, builder.readers)


def _also_in(catalog: Catalog, given: Sequence[Variable | None]) -> set[str]:
    """Where arrays that were passed come from, as in fit(ds, ds["t2m"]). They are not inputs."""
    return {
        own.name
        for array in given
        if array is not None
        for own in catalog.readable()
        if own.reader.identity == array.reader.identity
        or (array.dims is not None and (own.name, own.dims) == (array.name, array.dims))
    }


def _check_columns(count: int, label: str) -> None:
    if count > MAX_COLUMNS:
        raise DataError(
            f"{label} has {count:,} input columns, and the limit is {MAX_COLUMNS:,}; choose some "
            "with " + option("features", ...) + ", or transpose X if its rows are the inputs"
        )


def _target_keys(catalog: Catalog, request: Request) -> tuple[str, ...]:
    if catalog.bare:
        raise DataError(f"{catalog.label} holds only inputs; pass the target as y")
    wanted = request.target
    if catalog.target is not None and wanted in (None, "y"):
        wanted = catalog.target
    elif wanted is None:
        schema = request.schema
        wanted = "y" if schema is None else schema.target_keys or schema.targets
        lacking = not wanted or not all(names.matches(name, catalog.names) for name in wanted)
        if lacking and "y" in catalog.names and inputs.has_matrix(catalog, catalog["y"]):
            wanted = "y"
    listed = [wanted] if isinstance(wanted, str) else list(wanted)
    keys = tuple(catalog.find(str(name), "target") for name in listed)
    if not keys or len(set(keys)) < len(keys):
        raise DataError(
            option("target") + f" must name one or more different arrays, not {listed!r}"
        )
    return keys


def _inputs(
    catalog: Catalog, request: Request, taken: set[str], target: Variable | None
) -> tuple[list[Pick], bool]:
    """The inputs in the model's order, and whether their names are the user's."""
    schema, label = request.schema, catalog.label
    wanted = [request.features] if isinstance(request.features, str) else request.features
    wanted = None if wanted is None else [str(name) for name in wanted]
    if schema is not None:
        wanted = [column.name for column in schema.inputs] if schema.named else None
        if inputs.matches_by_name(catalog, schema):
            return [inputs.find(catalog, column.name) for column in schema.inputs], True
        taken = taken | {*schema.target_keys, *schema.targets, schema.weights_key or ""}
    matrix = inputs.has_matrix(catalog, target) and "X" not in taken
    if matrix and (schema is not None or catalog.bare or wanted in (None, ["X"])):
        picks = inputs.matrix_columns(catalog["X"], label)
        labelled = catalog["X"].labels is not None
        if wanted in (None, ["X"]) or (schema is not None and not labelled):
            return picks, labelled
        assert wanted is not None
        if labelled:
            return inputs.by_label(picks, wanted, "feature", label), True
        if len(wanted) != len(picks):
            raise DataError(
                f"the columns of {label} have no names to choose by; "
                + option("features")
                + f" must give a name to each of the {len(picks)}, not to {len(wanted)}"
            )
        return [replace(p, name=name) for p, name in zip(picks, wanted, strict=True)], True
    if wanted is None:
        return [Pick(v, v.name) for v in inputs.all_but(catalog, taken, target)], True
    return [inputs.find(catalog, name) for name in wanted], True


def _outputs(frame: "_Frame", targets: Sequence[Variable], schema: Schema | None) -> list[Pick]:
    picks = []
    for target in map(frame.fit, targets):
        axis = frame.column_axis(target)
        picks += inputs.columns_of(target, axis, stem="y" if target.name == "y" else None)
    if targets and not picks:
        raise DataError(f"the target {targets[0].name!r} has no columns")
    if schema is None or not schema.targets or not targets:
        return picks
    if len(picks) != len(schema.targets):
        raise DataError(
            f"the target has {len(picks)} column{'' if len(picks) == 1 else 's'}, but the model "
            f"has {len(schema.targets)} ({names.listing(schema.targets)})"
        )
    if {pick.name for pick in picks} == set(schema.targets):
        return inputs.by_label(picks, schema.targets, "target", frame.label)
    return picks


class _Frame:
    """The grid whose cells are the rows, and how each array lies in it."""

    def __init__(self, catalog: Catalog, picks: Sequence[Pick], targets: Sequence[Variable]):
        self.label = catalog.label
        self._first = first = picks[0].variable
        self.dims: tuple[str, ...] | None = None
        if any(pick.variable.dims is None for pick in picks):
            if not first.shape:
                raise DataError(f"{first.name!r} in {self.label} is a single value, not a column")
            self.shape = first.shape[:1]
            return
        sizes = {
            dim: n
            for pick in picks
            for axis, (dim, n) in enumerate(_sizes(pick.variable).items())
            if axis != pick.axis
        }
        if targets and targets[0].dims is not None and set(sizes) & set(targets[0].dims):
            self._first, spanned = targets[0], sizes
            sizes = _sizes(targets[0])
            if len(sizes) == 2 and (last := list(sizes)[1]) not in spanned:
                del sizes[last]  # no input tells its positions apart, so they are several targets
        elif targets and targets[0].dims is None and targets[0].shape[:1] == first.shape[:1]:
            if len({pick.variable.dims[:1] for pick in picks if pick.variable.dims}) == 1:
                flat = targets[0].shape != tuple(sizes.values())
                sizes = dict(list(sizes.items())[: 1 if flat else None])
        elif len(sizes) > 1:
            sizes = {dim: sizes[dim] for dim in _usual_order(catalog, tuple(sizes))}
        if not sizes:
            raise DataError(f"{self._first.name!r} in {self.label} is a single value, not a column")
        self.dims, self.shape = tuple(sizes), tuple(sizes.values())

    def _aligned(self, variable: Variable) -> bool:
        """Whether the array is placed by the names of its dimensions, and not by their order."""
        if self.dims is None or variable.dims is None:
            return False
        return len(self.dims) > 1 or self.dims[0] in variable.dims or not variable.dims

    def fit(self, variable: Variable) -> Variable:
        """A flat array in memory, with a value for each cell, in the shape of the grid."""
        reader = variable.reader
        flat = len(self.shape) > 1 and variable.shape == (math.prod(self.shape),)
        if flat and variable.dims is None and isinstance(reader, MemoryReader):
            return replace(variable, reader=MemoryReader(reader.array.reshape(self.shape)))
        return variable

    def column_axis(self, variable: Variable) -> int | None:
        if self._aligned(variable):
            extra = [i for i, dim in enumerate(variable.dims or ()) if dim not in (self.dims or ())]
        else:
            extra = list(range(len(self.shape), len(variable.shape)))
        if len(extra) > 1:
            raise self._misfit(variable)
        return extra[0] if extra else None

    def columns(self, pick: Pick) -> list[Pick]:
        axis = self.column_axis(pick.variable)
        if pick.axis is not None or axis is None:
            return [pick]
        return inputs.columns_of(pick.variable, axis)

    def axes(self, variable: Variable, column_axis: int | None) -> tuple[int | None, ...]:
        """The axis of the grid for each axis of the array, which must fit."""
        own = [axis for axis in range(len(variable.shape)) if axis != column_axis]
        places = list(range(len(self.shape)))
        if self.dims and variable.dims is not None and self._aligned(variable):
            if not {variable.dims[axis] for axis in own} <= set(self.dims):
                raise self._misfit(variable)
            places = [self.dims.index(variable.dims[axis]) for axis in own]
        if [variable.shape[axis] for axis in own] != [self.shape[place] for place in places]:
            raise self._misfit(variable, len(own) == 1 == len(self.shape))
        place_of = dict(zip(own, places, strict=True))
        return tuple(place_of.get(axis) for axis in range(len(variable.shape)))

    def _misfit(self, variable: Variable, lengths: bool = False) -> DataError:
        if lengths:
            where = "" if self.label == self._first.name else f" in {self.label}"
            return DataError(
                f"{variable.name!r} has {variable.shape[0]:,} rows, but {self._first.name!r}"
                f"{where} has {self.shape[0]:,}; they must have the same number"
            )
        own = _sizes(variable) if self._aligned(variable) else variable.shape
        rows = dict(zip(self.dims, self.shape, strict=True)) if self.dims else self.shape
        return DataError(
            f"{variable.name!r} has the shape {own}, which does not give one value for each of "
            f"the rows {rows} of {self.label}"
        )


def _sizes(variable: Variable) -> dict[str, int]:
    return dict(zip(variable.dims or (), variable.shape, strict=True))


def _usual_order(catalog: Catalog, dims: tuple[str, ...]) -> tuple[str, ...]:
    """These dimensions in the order of the first array that has them all."""
    for variable in catalog.readable():
        if set(dims) <= set(own := variable.dims or ()):
            return tuple(dim for dim in own if dim in dims)
    return dims


class _FieldList:
    """Collects one field for each array that is used."""

    def __init__(self, frame: _Frame, label: str, request: Request) -> None:
        self._frame, self._label, self._request = frame, label, request
        self.fields: list[Field] = []
        self.readers: list[Reader] = []

    def add(
        self,
        role: Role,
        picks: Sequence[Pick],
        expected: Sequence[Column] | None,
        *,
        numeric: bool = False,
    ) -> tuple[Column, ...]:
        """Add the picks as consecutive columns, encoded as `expected` says or as they come."""
        ready: dict[int, Variable] = {}
        groups: dict[object, tuple[Field, Reader, list[int], list[int]]] = {}
        columns = []
        for position, pick in enumerate(picks):
            known = None if expected is None else expected[position]
            if id(pick.variable) not in ready:
                declared = numeric or bool(expected) or role == "y" or len(pick.variable.shape) > 1
                given = self._label, self._request.read, known, declared
                ready[id(pick.variable)] = _in_units_of(usable(pick.variable, *given), known)
            variable = ready[id(pick.variable)]
            if variable.kind == "category" and (numeric or pick.axis is not None):
                raise DataError(
                    f"{variable.name!r} in {self._label} holds text such as "
                    f"{names.listing(variable.levels[-1:])}, where numbers are needed"
                    + labels_remedy(len(variable.levels), role == "y")
                )
            lenient = role == "X" and known is not None and self._request.takes_new_levels(known)
            column = self._column(pick, variable, known, lenient)
            columns.append(column)
            key = position if pick.axis is None or column.levels else (id(variable), pick.axis)
            if key not in groups:
                axes = self._frame.axes(variable, pick.axis)
                field = Field(variable.name, role, axes, variable.encoding, (), lenient=lenient)
                groups[key] = (_with_levels(field, variable, column), variable.reader, [], [])
            groups[key][2].append(position)
            groups[key][3].extend(() if pick.axis is None else (pick.index,))
        for field, reader, into, take in groups.values():
            self.fields.append(replace(field, into=tuple(into), take=tuple(take)))
            self.readers.append(reader)
        return tuple(columns)

    def _column(
        self, pick: Pick, variable: Variable, expected: Column | None, lenient: bool
    ) -> Column:
        what = f"{pick.name!r} in {self._label}"
        if expected is None:
            if len(variable.levels) > MAX_LEVELS:
                raise DataError(
                    f"{what} is text with {len(variable.levels):,} different values, and a "
                    f"category can have {MAX_LEVELS} levels; leave it out by naming the features"
                )
            if variable.kind == "category" and not variable.levels:
                raise DataError(f"{what} is empty; leave it out by naming the features")
            return variable.column(pick.name)
        if variable.kind not in (expected.kind, "number"):
            raise DataError(
                f"{what} holds {_KINDS[variable.kind]}, but the model was fitted to "
                f"{_KINDS[expected.kind]} there"
            )
        expected.check(variable.column(pick.name), self._label)
        if not lenient and (unseen := sorted(set(variable.levels) - set(expected.levels))):
            raise DataError(
                f"{what} has {names.listing(unseen)}, which the model has not seen; its levels "
                f"are {names.listing(expected.levels)}"
            )
        return expected


def _in_units_of(variable: Variable, known: Column | None) -> Variable:
    """Numbers of hours and the like, where the model has a duration."""
    unit = seconds_in(str(variable.attributes.get("units", "")).strip().lower())
    if known is None or (known.kind, variable.kind) != ("duration", "number") or not unit:
        return variable
    return replace(variable, kind="duration", encoding=replace(variable.encoding, unit=unit))


def _with_levels(field: Field, variable: Variable, column: Column) -> Field:
    if column.kind != "category":
        return field
    if variable.kind == "category":
        codes = {level: float(code) for code, level in enumerate(variable.levels)}
        return replace(field, indicators=tuple(codes.get(v, np.nan) for v in column.levels))
    # Labels such as "1" and "2" come back as numbers when no other label is among them.
    return replace(field, indicators=tuple(map(_as_number, column.levels)), coded=False)


def _as_number(level: str) -> float:
    try:
        return float(level)
    except ValueError:
        return np.nan
