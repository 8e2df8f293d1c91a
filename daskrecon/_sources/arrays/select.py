"""From a catalog and a request to the fields that are read, and the grid of their rows."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

from daskrecon._errors import DataError
from daskrecon._schema.columns import Column, Schema
from daskrecon._schema.names import matches
from daskrecon._schema.request import Request
from daskrecon._sources.arrays import inputs
from daskrecon._sources.arrays.catalog import Catalog, Variable
from daskrecon._sources.arrays.fields import Field
from daskrecon._sources.arrays.inputs import Pick
from daskrecon._sources.arrays.readers import MemoryReader, Reader
from daskrecon._sources.arrays.source import ArraySource
from daskrecon._sources.arrays.values import field_of, needs_parsing
from daskrecon._sources.resolver import Role, Use
from daskrecon._sources.selector import Selector, target_names


def select(catalog: Catalog, request: Request, beside: Mapping[Role, Variable]) -> ArraySource:
    """Work out what to read. `beside` has the arrays that were passed beside the data."""
    request, model = _with_defaults(catalog, request), request.schema
    selector = Selector(inputs.catalog_offer(catalog, (), None), request)
    taken = {*selector.taken, *(model.output_keys if model else ())}
    if model is None and not catalog.bare and request.features is None:
        taken |= _also_in(catalog, [*beside.values()])
    targets = [beside["y"]] if "y" in beside else [catalog[key] for key in selector.targets]
    named: dict[Role, list[str]] = {
        "offset": selector.offset,
        "weights": selector.weights,
        "noise": selector.noise,
    }
    singles = {role: catalog[own[0]] if own else beside.get(role) for role, own in named.items()}

    target = next(iter(targets), None)
    if "X" not in taken and inputs.reads_matrix(catalog, request, target):
        offer, columns = inputs.matrix_offer(catalog, request)
        picks = [columns[name] for name in selector.candidates(offer, ())]
    else:
        offer = inputs.catalog_offer(catalog, taken, target)
        picks = [inputs.find(catalog, name) for name in selector.candidates(offer, taken)]
    frame = _Frame(catalog, picks, targets)
    if not selector.by_name:
        picks = [column for pick in picks for column in frame.columns(pick)]
    candidates = {pick.name: pick for pick in picks}
    picks = [picks[j] for j in selector.inputs(offer, [pick.name for pick in picks], wide=True)]
    aside = [
        candidates.get(name) or Pick(frame.fit(catalog[catalog.find(name, "column")]), name)
        for name in selector.aside([*candidates], [pick.name for pick in picks])
    ]
    outputs = [pick for target in targets for pick in frame.target_columns(target)]
    outputs = [outputs[j] for j in selector.target_order([pick.name for pick in outputs])]

    builder = _FieldList(frame, request, by_position=not selector.by_name)
    found = builder.add("X", picks, _known(model, picks, selector.by_name) if model else ())
    responses = builder.add("y", outputs)
    for role, variable in singles.items():
        if variable is not None:
            builder.add(role, [Pick(frame.fit(variable), variable.name)])
    places = builder.add("aside", aside)
    has_axis = bool(outputs) and outputs[0].axis is not None
    schema = selector.schema(
        found, responses, places, named=offer.named, has_axis=has_axis, na_values=catalog.na_values
    )
    return ArraySource(catalog, schema, frame.shape, frame.dims, builder.fields, builder.readers)


def _with_defaults(catalog: Catalog, request: Request) -> Request:
    """With the target that the catalog implies. `features=["X"]` says what is so by default."""
    if request.schema is not None or (
        request.features == ["X"] and inputs.has_matrix(catalog, None)
    ):
        request = replace(request, features=None)
    if not (wanted := target_names(request, catalog.names)):
        return request
    if catalog.bare:
        raise DataError(f"{catalog.label} holds only inputs; pass the target as y")
    if catalog.target is not None and request.target in (None, "y"):
        return replace(request, target=catalog.target)
    lacking = request.target is None and not all(matches(name, catalog.names) for name in wanted)
    if lacking and "y" in catalog.names and inputs.has_matrix(catalog, catalog["y"]):
        return replace(request, target="y")
    return request


def _known(model: Schema, picks: Sequence[Pick], by_name: bool) -> Sequence[Column]:
    """The model's column for each pick. Plain numbers may be its features, as knots are."""
    numbers = all(pick.variable.reader.dtype.kind in "biuf" for pick in picks)
    numbers = numbers and not any(pick.variable.levels for pick in picks)
    as_features = len(picks) == len(model.features) and numbers and not by_name
    return model.features if as_features or len(picks) > len(model.inputs) else model.inputs


def _also_in(catalog: Catalog, given: Sequence[Variable]) -> set[str]:
    """Where arrays that were passed come from, as in fit(ds, ds["t2m"]). They are not inputs."""
    return {
        own.name
        for array in given
        for own in catalog.readable()
        if own.reader.identity == array.reader.identity
        or (array.dims is not None and (own.name, own.dims) == (array.name, array.dims))
    }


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

    def target_columns(self, target: Variable) -> list[Pick]:
        target = self.fit(target)
        stem = "y" if target.name == "y" else None
        if not (picks := inputs.columns_of(target, self.column_axis(target), stem=stem)):
            raise DataError(f"the target {target.name!r} has no columns")
        return picks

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
    """Collects the fields. Columns of one array that are read alike share one."""

    def __init__(self, frame: _Frame, request: Request, by_position: bool) -> None:
        self._frame, self._request, self._by_position = frame, request, by_position
        self.fields: list[Field] = []
        self.readers: list[Reader] = []

    def add(self, role: Role, picks: Sequence[Pick], known: Sequence[Column] = ()) -> list[Column]:
        """Add the picks as consecutive columns, encoded as `known` says or as they come."""
        groups: dict[object, tuple[Field, Reader, list[int], list[int]]] = {}
        columns = []
        for j, pick in enumerate(picks):
            use = Use.of(
                self._request, pick.name, role, self._frame.label, known[j] if known else None
            )
            pick = pick.alone() if needs_parsing(pick.variable, use) else pick
            column, field, variable = field_of(pick.variable, use, self._by_position)
            columns.append(column)
            shared = pick.axis is not None and not column.levels
            key = (id(variable.reader), pick.axis, field.encoding, field.zone) if shared else j
            if key not in groups:
                field = replace(field, axes=self._frame.axes(variable, pick.axis))
                groups[key] = (field, variable.reader, [], [])
            groups[key][2].append(j)
            groups[key][3].extend(() if pick.axis is None else (pick.index,))
        for field, reader, into, take in groups.values():
            self.fields.append(replace(field, into=tuple(into), take=tuple(take)))
            self.readers.append(reader)
        return columns
