"""Which columns are the inputs and the targets, and which have other roles, in any data."""

from collections import Counter
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import TypeVar

from daskrecon._errors import EXCLUDING_REMEDY, DataError, option, warn
from daskrecon._schema.columns import Column, Schema
from daskrecon._schema.levels import alike, folded
from daskrecon._schema.limits import MAX_COLUMNS
from daskrecon._schema.names import as_list, find, listing, matches
from daskrecon._schema.request import Request
from daskrecon._sources.resolver import Role, Use

T = TypeVar("T")

_TWINS_SHOWN = 5


@dataclass(frozen=True)
class Offer:
    """The columns of some data."""

    label: str
    #: The names by which columns can be asked for.
    names: Sequence[str]
    #: The data's own name for a name and a role such as "target". Raises if it has none.
    find: Callable[[str, str], str]
    #: The columns that are inputs unless they have another role.
    defaults: Callable[[], list[str]]
    #: Whether the names are the user's.
    named: bool = True


def target_names(request: Request, available: Sequence[str] = ()) -> list[str]:
    """The names under which the targets are to be found, unless they are passed as `y`."""
    if not request.need_target or request.y is not None:
        return []
    if request.target is None and (schema := request.schema) is not None:
        by_key = schema.target_keys and all(matches(key, available) for key in schema.target_keys)
        return list(schema.target_keys if by_key else schema.targets)
    if not (wanted := as_list("y" if request.target is None else request.target)):
        raise DataError(option("target") + " must name at least one column")
    return wanted


class Selector:
    """The data's own names for what a request asks. `candidates` and `inputs` choose the inputs."""

    def __init__(self, offer: Offer, request: Request) -> None:
        self._request, self._label = request, offer.label
        weights = [request.weights] if isinstance(request.weights, str) else []
        self.targets = _find_all(offer, target_names(request, offer.names), "target")
        self.weights = _find_all(offer, weights, "weights column")
        self.offset = _find_all(offer, filter(None, [request.offset_name]), "offset")
        noise = [request.noise] if isinstance(request.noise, str) else []
        if request.noise_is_optional:
            noise = [name for name in noise if matches(name, offer.names)]
        self.noise = _find_all(offer, noise, "noise column")
        self._withheld = [own for name in request.withheld for own in matches(name, offer.names)]
        #: Whether the inputs were found by the model's names, and not by their positions.
        self.by_name = False
        self._excluded: tuple[int, ...] = ()
        self._places: tuple[int, ...] = ()

    @property
    def taken(self) -> list[str]:
        return [*self.targets, *self.weights, *self.offset, *self.noise, *self._withheld]

    def candidates(self, offer: Offer, taken: Collection[str]) -> list[str]:
        """The inputs in the model's order, and those that are still to be left out."""
        schema, features = self._request.schema, self._request.features
        if schema is None and features is not None:
            found = _not_empty(_find_all(offer, features, "feature"), offer)
            if both := [name for name in found if name in self.targets and name in taken]:
                raise DataError(f"{listing(both)} cannot be both a feature and a target")
            return found
        if schema is not None:
            wanted = [column.name for column in schema.inputs]
            self.by_name = (schema.named and offer.named) or {*wanted} <= {*offer.names}
            if self.by_name:
                return [offer.find(name, "feature") for name in wanted]
        found = [name for name in offer.defaults() if name not in taken]
        if schema is None or len(found) - len(schema.inputs) in (0, len(schema.excluded)):
            return _not_empty(found, offer)
        # Data to predict may still have its target.
        spare = {name for key in schema.output_keys for name in matches(key, offer.names)}
        return _not_empty([name for name in found if name not in spare], offer)

    def inputs(self, offer: Offer, found: Sequence[str], wide: bool = False) -> list[int]:
        """The places of the inputs among the candidates `found`.

        With `wide`, data that is matched by position may have a column for each feature.
        """
        schema, label = self._request.schema, offer.label
        left_out: Collection[int] = ()
        if schema is None:
            left_out = self._excluded = self._ignored(offer, found)
            for name in self._request.read.categorical:
                find(name, [*dict.fromkeys([*offer.names, *found])], "categorical column", label)
        elif not self.by_name and len(found) == len(schema.inputs) + len(schema.excluded):
            left_out = schema.excluded
        elif len(found) not in (len(schema.inputs), wide and len(schema.feature_names)):
            raise DataError(
                f"{label} has {len(found)} column{'' if len(found) == 1 else 's'}, but the model "
                f"has {len(schema.inputs)} ({listing([c.name for c in schema.inputs])}), which are "
                "matched by position" + _row_hint(schema, found)
            )
        places = _not_empty([j for j in range(len(found)) if j not in left_out], offer)
        if schema is None and len(places) > MAX_COLUMNS:
            raise DataError(
                f"{label} has {len(places):,} input columns, and the limit is {MAX_COLUMNS:,}; "
                "choose some with " + option("features", ...) + ", or transpose X if its rows are "
                "the inputs"
            )
        return places

    def aside(self, found: Sequence[str], inputs: Sequence[str]) -> list[str]:
        """The request's places that are no inputs. One that is not among `found` is as given."""
        places = []
        for key in self._request.places:
            if not isinstance(key, str):
                places.append(found[self._position(key, found, "holdout")])
            else:
                places.append(
                    find(key, found, "column", self._label) if matches(key, found) else key
                )
        aside = [name for name in places if name not in inputs]
        self._places = tuple(map([*inputs, *aside].index, places))
        return aside

    def uses(self, inputs: Sequence[str], aside: Sequence[str]) -> list[Use]:
        """One for each input, and then for the columns of each other role."""
        request, label = self._request, self._label
        known = request.schema.inputs if request.schema else [None] * len(inputs)
        others: dict[Role, Sequence[str]] = {
            "y": self.targets,
            "weights": self.weights,
            "offset": self.offset,
            "noise": self.noise,
            "aside": aside,
        }
        return [
            *(Use.of(request, n, "X", label, k) for n, k in zip(inputs, known, strict=True)),
            *(Use.of(request, name, role, label) for role in others for name in others[role]),
        ]

    def target_order(self, found: Sequence[str]) -> list[int]:
        """The place among the columns `found` of each of the model's targets."""
        schema = self._request.schema
        wanted = schema.targets if schema is not None and schema.targets and found else found
        if len(found) != len(wanted):
            raise DataError(
                f"the target has {len(found)} column{'' if len(found) == 1 else 's'}, but the "
                f"model has {len(wanted)} ({listing(wanted)})"
            )
        return list(map(found.index, wanted) if {*found} == {*wanted} else range(len(found)))

    def schema(
        self,
        inputs: Sequence[Column],
        responses: Sequence[Column],
        aside: Sequence[Column],
        *,
        named: bool,
        has_axis: bool,
        na_values: Sequence[str] = (),
    ) -> Schema:
        """The model's schema, or else a new one. `has_axis` is whether the target is 2-D."""
        request = self._request
        if request.schema is not None:
            return request.schema
        for column in (*inputs, *responses):
            _check_levels(column, self._label)
        listed = request.y is None and not isinstance(request.target, str | int | None)
        return Schema(
            inputs=tuple(inputs),
            responses=tuple(responses),
            named=named,
            multi=bool(responses) and (listed or has_axis),
            target_keys=tuple(self.targets),
            weights_key=next(iter(self.weights), None),
            offset_key=next(iter(self.offset), None),
            noise_key=next(iter(self.noise), None),
            na_values=tuple(map(str, (*na_values, *request.read.na_values))),
            excluded=self._excluded,
            aside=tuple(aside),
            places=self._places,
        )

    def _ignored(self, offer: Offer, found: Sequence[str]) -> tuple[int, ...]:
        """It does no harm to ignore a column that is no input."""
        positions = set()
        for key in self._request.exclude:
            if isinstance(key, str):
                name = find(key, [*dict.fromkeys([*found, *offer.names])], "column", offer.label)
                positions |= {j for j, own in enumerate(found) if own == name}
            else:
                positions.add(self._position(key, found, "inputs"))
        return tuple(sorted(positions))

    def _position(self, key: int, found: Sequence[str], owner: str) -> int:
        if not -len(found) <= key < len(found):
            raise DataError(
                f"{owner} has the position {key}, and {self._label} has {len(found)} inputs"
            )
        return key % len(found)


def _not_empty(inputs: list[T], offer: Offer) -> list[T]:
    if not inputs:
        raise DataError(f"{offer.label} has no input columns; it has {listing(offer.names)}")
    return inputs


def _row_hint(schema: Schema, found: Sequence[str]) -> str:
    return "; for a single row, pass [row]" if len(found) == 1 < len(schema.inputs) else ""


def _find_all(offer: Offer, wanted: Iterable[str], role: str) -> list[str]:
    found = [offer.find(name, role) for name in wanted]
    if repeated := [name for name, count in Counter(found).items() if count > 1]:
        raise DataError(f"the {role} {listing(repeated)} is named more than once")
    return found


def _check_levels(column: Column, label: str) -> None:
    what = f"column {column.name!r} of {label}"
    if column.kind == "category" and not column.levels:
        raise DataError(f"{what} has no values; " + EXCLUDING_REMEDY)
    if twins := alike(column.levels, folded):
        shown = "; ".join(" and ".join(map(repr, group)) for group in twins[:_TWINS_SHOWN])
        more = f"; and {len(twins) - _TWINS_SHOWN} more" if twins[_TWINS_SHOWN:] else ""
        warn(
            f"{what} has levels that are spelt almost alike, and were kept apart: {shown}{more}. "
            "If they mean the same, correct the spelling"
        )
