"""Deciding what each column holds, from as few rows as will settle it."""

import itertools
import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, cast

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from daskrecon._errors import DataError, option, warn
from daskrecon._schema.columns import Column, Kind, calendar_name
from daskrecon._schema.levels import alike
from daskrecon._schema.limits import EXACT_INTEGERS, MAX_CLASSES
from daskrecon._schema.names import tidy
from daskrecon._schema.options import ReadOptions
from daskrecon._sources.resolver import Use, declared_gaps
from daskrecon._sources.tables import spelling
from daskrecon._sources.tables.decoder import Decoder, distinct, is_text, plain, stored_kind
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
_FRACTION = re.compile(r"\d+\.\d*[1-9]0*")
_PADDED = re.compile(r"0\d+")
_HELD_AS = {"bool": pa.types.is_boolean, "int": pa.types.is_integer, "float": pa.types.is_floating}


@dataclass
class _Findings:
    """What has been seen of one column."""

    name: str
    kind: Kind | None = None
    #: Whether the user or its type says that it is a category.
    declared: bool = False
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
    zone: str = ""
    #: Whether it has integers that float64 would merge.
    wide: bool = False
    #: Its different texts, until they are more than a target may have classes.
    texts: set[str] = field(default_factory=set)

    def look(self, batch: Batch, missing: frozenset[str]) -> None:
        if self.kind is None and pa.types.is_dictionary(batch.columns[self.name].type):
            self.kind, self.declared = "category", True
        array = plain(batch.columns[self.name])
        if array.null_count == len(array):
            return
        if not is_text(array):
            if stored_kind(array) is None:
                self.unreadable = f"holds values of type {array.type}, which cannot be used"
            self.seen, self.kind = True, self.kind or stored_kind(array)
            self.held_as = next((name for name, test in _HELD_AS.items() if test(array.type)), "")
            self.wide = self.held_as == "int" and pc.max(pc.abs(array)).as_py() >= EXACT_INTEGERS
            self.zone = getattr(array.type, "tz", None) or ""
            return
        if len(self.texts) <= MAX_CLASSES:
            texts = map(tidy, array.unique().drop_null()[: 2 * MAX_CLASSES].to_pylist())
            self.texts |= {text for text in texts if text.lower() not in missing}
        if not self.seen:
            self._classify(array, missing)
        if self.kind == "time":
            days = pc.struct_field(pc.extract_regex(array, spelling.STAMP), "date")
            self.reversible |= bool(pc.any(pc.match_substring_regex(days, _EITHER_ORDER)).as_py())
            self._vote(days, batch, spelling.date, spelling.WAYS["time"])
            ends = pc.struct_field(pc.extract_regex(array, spelling.ZONE), "zone").drop_null()
            self.zone = spelling.widest_zone(ends.unique().to_pylist(), self.zone)
        elif self.kind == "number":
            marked = pc.if_else(pc.match_substring_regex(array, _MARKED), array, None)
            telling = pc.if_else(pc.match_substring_regex(marked, _EITHER_MARK), None, marked)
            self._vote(telling, batch, spelling.number, spelling.WAYS["number"])
            if not self.votes and self.doubt is None:
                self._vote(marked, batch, spelling.number, spelling.WAYS["number"])

    @property
    def merged(self) -> list[str]:
        """Texts such as 1.1 and 1.10, among few others, that would be one number."""
        if self.kind != "number" or len(self.texts) > MAX_CLASSES:
            return []
        fractions = sorted(filter(_FRACTION.fullmatch, self.texts))
        return next(iter(alike(fractions, lambda text: text.rstrip("0"))), [])

    def _classify(self, array: Any, missing: frozenset[str]) -> None:
        blank = pc.is_in(pc.utf8_lower(pc.utf8_trim_whitespace(array)), pa.array(sorted(missing)))
        present = array.filter(pc.invert(blank)).drop_null()
        if not len(present):
            return
        rows = np.unique(np.linspace(0, len(present) - 1, _SAMPLE).astype(int))
        looks = [(t, spelling.kind(tidy(t))) for t in present.take(rows).to_pylist()]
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
        for place, text in enumerate(map(tidy, texts.to_pylist())):
            first, second = (read(text, way) for way in ways)
            if (first is None) != (second is None):
                self.votes[ways[first is None]] += 1
            elif first != second and self.doubt is None:
                self.doubt = text, batch.where(int(np.argmax(places == place)), self.name)
            if self.votes.total() >= _VOTES:
                return


class Survey:
    """What a table holds in the columns that `uses` will read, and the decoder for each."""

    def __init__(self, table: Table, uses: Sequence[Use], options: ReadOptions) -> None:
        self._table, self._options = table, options
        self._extra = declared_gaps(options)
        names = list(dict.fromkeys(use.name for use in uses))
        # A column that will not be read can still show how the file writes its numbers.
        looked_at = table.names if table.written else names
        unused = [Use(name, "X", table.label, options) for name in looked_at]
        self._uses = {use.name: use for use in (*unused, *uses)}
        self._findings = {name: self._start(use) for name, use in self._uses.items()}
        for name in looked_at:
            if (example := table.typed(name)) is not None:
                self._findings[name].look(example, frozenset())
        if unseen := [name for name in looked_at if not self._findings[name].seen]:
            self._look(unseen, 0, 1)
        if unsettled := [name for name in names if not self._settled(name)]:
            self._look(unsettled, 1, None)

    def is_empty(self, name: str) -> bool:
        return not self._findings[name].seen

    def padded(self, name: str) -> str | None:
        """One of its texts such as 007, which a number does not give back."""
        return min(filter(_PADDED.fullmatch, self._findings[name].texts), default=None)

    def problem(self, name: str) -> str | None:
        """Why the column cannot be used, if it cannot."""
        reason = self._findings[name].unreadable
        return reason and f"column {name!r} of {self._table.label} {reason}"

    def column(self, use: Use) -> Column:
        """What it holds. Raises DataError if it is unusable, or its spelling is ambiguous."""
        if problem := self.problem(use.name):
            raise DataError(problem)
        found = self._findings[use.name]
        if self._has_labels(use, found):
            return Column(use.name, "category", held_as=found.held_as)
        kind, way = found.kind or "number", self._way(found)
        if way is None and found.doubt and not self._harmless(found):
            raise DataError(spelling.ambiguity(kind, *found.doubt))
        column = Column(
            use.name, kind, held_as=found.held_as or ("bool" if found.boolean else "int")
        )
        if kind != "time":
            return replace(column, decimal=way if found.text else None)
        calendar = calendar_name(self._table.calendars.get(use.name, "standard"))
        zone = found.zone if found.seen else None
        return replace(column, calendar=calendar, dayfirst=way, zone=zone)

    def decoder(self, use: Use) -> Decoder:
        found, own = self._findings[use.name], self.column(use)
        column = use.resolve(own, sorted(found.texts))
        if column.kind == "category":
            written = self._table.written
            gaps = spelling.MISSING_LABELS if written and not use.declared else frozenset([""])
            return Decoder(
                column,
                missing=gaps | self._extra,
                declared=found.declared or use.takes_any_labels or bool(found.merged),
                lenient=use.lenient,
                verbatim=use.classes and not written,
            )
        if use.known is None and found.merged:
            warn(
                f"{use.what} has {' and '.join(map(repr, found.merged))}, which were read as one "
                "number; if they are labels, list it in " + option("ReadOptions.categorical")
            )
        return Decoder(
            column,
            boolean=found.boolean,
            decimal="," if self._way(found) == "," else ".",
            dayfirst=bool(own.dayfirst),
            missing=spelling.MISSING_VALUES | self._extra,
            sentinels=spelling.sentinels(self._extra),
            zone=use.clock_zone(own.zone),
        )

    def _has_labels(self, use: Use, found: _Findings) -> bool:
        """Classes that have the type of text stay text, and so do those that no number spells."""
        if found.kind == "category" or use.known is not None:
            return found.kind == "category"
        if not found.text:
            return use.classes and found.wide
        if not self._table.written and use.name not in self._table.folders:
            return use.classes or (use.role == "X" and bool(found.merged))
        return use.classes and (
            found.kind != "number" or bool(self.padded(use.name) or found.merged)
        )

    def _start(self, use: Use) -> _Findings:
        typed = use.name in self._table.categories
        return _Findings(
            use.name, use.kind or ("category" if typed else None), use.declared or typed
        )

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
        others = (other for other in self._findings.values() if other.kind == found.kind)
        witnesses = [found] if found.votes else [other for other in others if other.votes]
        ways = {witness.votes.most_common(1)[0][0] for witness in witnesses}
        return self._uses[found.name].way(found.kind, ways.pop() if len(ways) == 1 else None)

    def _harmless(self, found: _Findings) -> bool:
        """Whether the column can be read in the default way with no evidence for it."""
        if found.kind != "time" and self._table.continental:
            return False
        return found.doubt is None or spelling.is_usual(found.doubt[0], found.kind or "number")

    def _settled(self, name: str) -> bool:
        found, use = self._findings[name], self._uses[name]
        if not found.seen:
            return found.kind == "category" or (bool(use.known) and not self._table.written)
        if not found.text or found.boolean or found.kind not in ("number", "time"):
            return True
        # A label such as 1.10 may come late.
        if use.classes and use.known is None and len(found.texts) <= MAX_CLASSES:
            return self._has_labels(use, found)
        # The model's order of day and month gives way to one that later dates show.
        inherited = use.known and found.kind == "time" and self._options.dayfirst is None
        if self._way(found) is not None and (found.votes or not inherited):
            return True
        # Rows that all say 01/01/2024 leave no doubt, but the ones after them will.
        return self._harmless(found) and not (found.kind == "time" and found.reversible)
