"""Deciding what each column holds, from as few rows as will settle it."""

import itertools
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, cast

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from daskrecon._errors import DataError, option
from daskrecon._schema.columns import Column, Kind, calendar_name
from daskrecon._schema.names import matches
from daskrecon._schema.options import ReadOptions
from daskrecon._sources.tables import spelling
from daskrecon._sources.tables.decoder import Decoder, distinct, is_text, plain, quoted, stored_kind
from daskrecon._sources.tables.table import Batch, Table

#: How many values of a column decide its kind.
_SAMPLE = 400
#: With more different words than this among them, numbers are codes such as those of tickets.
_STRAYS = 10
#: How many telling values decide how it is written.
_VOTES = 20
_MARKED = r"^[^eE]*[.,][^eE]*$"
_EITHER_ORDER = r"^\s*\d\d?[-/]\d\d?[-/]"
_EITHER_MARK = r"^\s*[-+]?[1-9]\d{0,2}[.,]\d{3}\s*$"


@dataclass
class _Findings:
    """What has been seen of one column."""

    name: str
    kind: Kind | None = None
    #: Whether any value has been seen, and whether it was text.
    seen: bool = False
    text: bool = False
    boolean: bool = False
    unreadable: str | None = None
    held_as: str = ""
    #: Values that fit only one decimal mark, or only one order of day and month.
    votes: Counter[Any] = field(default_factory=Counter)
    #: A value that fits both, and where it is.
    doubt: tuple[str, str] | None = None
    #: Whether dates are written in a form that can have either order.
    reversible: bool = False

    def look(self, batch: Batch, missing: frozenset[str]) -> None:
        array = plain(batch.columns[self.name])
        if array.null_count == len(array):
            return
        if not is_text(array):
            if stored_kind(array) is None:
                self.unreadable = f"holds values of type {array.type}, which cannot be used"
            self.seen, self.kind = True, self.kind or stored_kind(array)
            tests = {
                "bool": pa.types.is_boolean,
                "int": pa.types.is_integer,
                "float": pa.types.is_floating,
            }
            self.held_as = next((name for name, test in tests.items() if test(array.type)), "")
            return
        if not self.seen:
            self._classify(array, missing)
        if self.kind == "time":
            days = pc.struct_field(pc.extract_regex(array, spelling.STAMP), "date")
            self.reversible |= bool(pc.any(pc.match_substring_regex(days, _EITHER_ORDER)).as_py())
            self._vote(days, batch, spelling.date, (True, False))
        elif self.kind == "number":
            marked = pc.if_else(pc.match_substring_regex(array, _MARKED), array, None)
            telling = pc.if_else(pc.match_substring_regex(marked, _EITHER_MARK), None, marked)
            self._vote(telling, batch, spelling.number, (".", ","))
            if not self.votes and self.doubt is None:
                self._vote(marked, batch, spelling.number, (".", ","))

    def _classify(self, array: Any, missing: frozenset[str]) -> None:
        blank = pc.is_in(pc.utf8_lower(pc.utf8_trim_whitespace(array)), pa.array(sorted(missing)))
        present = array.filter(pc.invert(blank)).drop_null()
        if not len(present):
            return
        rows = np.unique(np.linspace(0, len(present) - 1, _SAMPLE).astype(int))
        looks = [(t, spelling.kind(spelling.tidy(t))) for t in present.take(rows).to_pylist()]
        kinds = Counter(kind for _, kind in looks if kind != "word")
        words = {text for text, kind in looks if kind == "word"}
        best, count = kinds.most_common(1)[0] if kinds else ("word", 0)
        self.seen = self.text = True
        self.boolean = best == "boolean" and 2 * count >= len(rows)
        if self.kind is None:
            fits = 2 * count >= len(rows) and best != "missing" and len(words) <= _STRAYS
            self.kind = "number" if self.boolean else cast(Kind, best if fits else "category")

    def _vote(
        self, array: Any, batch: Batch, read: Callable[[str, Any], float | None], ways: Sequence
    ) -> None:
        texts, places = distinct(array)
        for place, text in enumerate(map(spelling.tidy, texts.to_pylist())):
            first, second = (read(text, way) for way in ways)
            if (first is None) != (second is None):
                self.votes[ways[first is None]] += 1
            elif first != second and self.doubt is None:
                self.doubt = text, batch.where(int(np.argmax(places == place)), self.name)
            if self.votes.total() >= _VOTES:
                return


class Survey:
    """The decoders of a table's columns.

    Parameters
    ----------
    table : Table
    names : sequence of str
        The columns that will be read.
    known : mapping of str to Column
        Those whose kind and levels a model dictates.
    options : ReadOptions
    """

    def __init__(
        self, table: Table, names: Sequence[str], known: Mapping[str, Column], options: ReadOptions
    ) -> None:
        self._table, self._known, self._options = table, known, options
        self._extra = frozenset(spelling.tidy(str(v)).lower() for v in options.na_values)
        self._asked = {m for name in options.categorical for m in matches(name, table.names)}
        # A column that will not be read can still show how the file writes its numbers.
        looked_at = table.names if table.written else names
        self._findings = {name: _Findings(name, self._given_kind(name)) for name in looked_at}
        for name in looked_at:
            if (example := table.typed(name)) is not None:
                self._findings[name].look(example, frozenset())
        if unseen := [name for name in looked_at if not self._findings[name].seen]:
            self._look(unseen, 0, 1)
        if unsettled := [name for name in names if not self._settled(name)]:
            self._look(unsettled, 1, None)

    def is_empty(self, name: str) -> bool:
        return not self._findings[name].seen

    def problem(self, name: str) -> str | None:
        """Why the column cannot be used, if it cannot."""
        reason = self._findings[name].unreadable
        return reason and f"column {name!r} of {self._table.label} {reason}"

    def decoder(self, name: str) -> Decoder:
        """Raises DataError if the column is unusable, or its spelling is ambiguous."""
        if problem := self.problem(name):
            raise DataError(problem)
        found = self._findings[name]
        kind = found.kind or "number"
        if kind == "category":
            usual = self._table.written and name not in self._asked
            return Decoder(
                name,
                kind,
                levels=self._known[name].levels if name in self._known else (),
                missing=(spelling.MISSING_LABELS if usual else frozenset([""])) | self._extra,
                declared=name in self._asked or name in self._table.categories,
                about=Column(name, kind, held_as=found.held_as),
            )
        way = self._way(found)
        if way is None and found.doubt and not self._harmless(found):
            raise DataError(_ambiguity(kind, *found.doubt))
        about = Column(name, kind, held_as=found.held_as or ("bool" if found.boolean else "int"))
        if kind == "time":
            calendar = calendar_name(self._table.calendars.get(name, "standard"))
            about = replace(about, calendar=calendar, dayfirst=way)
        elif found.text:
            about = replace(about, decimal=way)
        if name in self._known:
            self._known[name].check(about, self._table.label)
        sentinels = (spelling.number(text, ".") for text in self._extra)
        return Decoder(
            name,
            kind,
            boolean=found.boolean,
            decimal="," if way == "," else ".",
            dayfirst=kind == "time" and bool(way),
            missing=spelling.MISSING_VALUES | self._extra,
            sentinels=tuple(sorted(value for value in sentinels if value is not None)),
            about=about,
        )

    def _given_kind(self, name: str) -> Kind | None:
        if name in self._known:
            return self._known[name].kind
        return "category" if name in self._asked or name in self._table.categories else None

    def _look(self, names: Sequence[str], first: int, last: int | None) -> None:
        missing = spelling.MISSING_VALUES | self._extra
        for read in itertools.islice(self._table.batches(names), first, last):
            batch = read()
            for name in names:
                self._findings[name].look(batch, missing)
            if not (names := [name for name in names if not self._settled(name)]):
                return

    def _way(self, found: _Findings) -> Any:
        """The column's decimal mark or day order: as given, as it shows, or as the rest agree."""
        given = self._options.dayfirst if found.kind == "time" else self._options.decimal
        if given is not None:
            return given
        if found.votes:
            return found.votes.most_common(1)[0][0]
        others = (other for other in self._findings.values() if other.kind == found.kind)
        ways = {other.votes.most_common(1)[0][0] for other in others if other.votes}
        if len(ways) == 1:
            return ways.pop()
        known = self._known.get(found.name)
        return known and (known.dayfirst if found.kind == "time" else known.decimal)

    def _harmless(self, found: _Findings) -> bool:
        """Whether the column can be read in the default way with no evidence for it."""
        if found.kind == "time":
            return found.doubt is None
        return not self._table.continental and "," not in (found.doubt or ("",))[0]

    def _settled(self, name: str) -> bool:
        found = self._findings[name]
        if not found.seen:
            return found.kind == "category" or (name in self._known and not self._table.written)
        if not found.text or found.boolean or found.kind not in ("number", "time"):
            return True
        if self._way(found) is not None and (
            found.votes
            or found.name not in self._known
            or self._options.dayfirst is not None
            or found.kind != "time"
        ):
            return True
        # Rows that all say 01/01/2024 leave no doubt, but the ones after them will.
        return self._harmless(found) and not (found.kind == "time" and found.reversible)


def _ambiguity(kind: Kind, text: str, where: str) -> str:
    if kind == "time":
        return (
            f"{where} holds {quoted(text)}, and no date shows whether the day or the month comes "
            "first; set "
            + option("ReadOptions.dayfirst", True)
            + " or "
            + option("ReadOptions.dayfirst", False)
        )
    return (
        f"{where} holds {quoted(text)}, and no number shows whether that mark is decimal or "
        "groups thousands; set " + option("ReadOptions.decimal") + " to '.' or ','"
    )
