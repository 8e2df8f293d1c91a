"""Finding the header and the first row of data among the first records of a file or sheet."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from daskrecon._errors import DataError, option
from daskrecon._schema.names import matches, tidy
from daskrecon._schema.options import ReadOptions
from daskrecon._sources.tables import spelling
from daskrecon._sources.tables.table import distinct_names, warn

#: How many records are looked at. The header must be in their first half.
HEAD = 400

_TOTAL = re.compile(r"(grand )?(totals?|sum|summe|gesamt|average|mean):?", re.IGNORECASE)
_UNIT = re.compile(
    r"[(\[].*[)\]]|-+|\S*[%°µ²³]\S*|[a-z]{1,4}/[a-z]{1,3}\^?\d?"
    r"|[kcmn]?m|m?s|[km]?g|[hkm]?pa|[km]wh?|[km]?hz|rpm|bar|deg\w*|ppm|min|sec",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Record:
    """The cells of one row, and the line on which it starts, counted from 1."""

    line: int
    cells: Sequence[str]
    comment: bool = False

    @cached_property
    def texts(self) -> list[str]:
        return [tidy(cell) for cell in self.cells]

    @cached_property
    def kinds(self) -> list[str]:
        return [spelling.kind(text) for text in self.texts]

    @cached_property
    def filled(self) -> list[str]:
        return [text for text in self.texts if text]


@dataclass(frozen=True)
class Layout:
    """Where the table is."""

    #: The field of each column. Fields with no name and no values are not columns.
    fields: dict[str, int]
    width: int
    #: The line at which the data starts.
    start: int
    named: bool
    #: How many cells of the head hold values. It tells a table from a page of notes.
    values: int
    #: Labels in the head that would be taken for that of a row of totals.
    totals: frozenset[str]
    units: Record | None = None

    def is_total(self, record: Record) -> bool:
        """Whether the last record of a table sums up the others."""
        label = record.filled[0] if record.filled else ""
        return bool(_TOTAL.fullmatch(label)) and label not in self.totals

    def announce(self, label: str) -> None:
        if self.units is not None:
            warn(f"row {self.units.line} of {label} was taken for units and skipped")


def find_layout(
    head: Sequence[Record],
    options: ReadOptions,
    label: str,
    wanted: Sequence[str] = (),
    commas: bool = False,
) -> Layout:
    """Tell titles, header, units and data apart by what the lower records hold.

    A record with all the `wanted` names is the header. `commas` is whether they part the fields.
    """
    records = [record for record in head if record.filled]
    if options.header:
        records = [record for record in records if record.line >= options.header]
        if not records or records[0].line != options.header:
            raise DataError(
                option("ReadOptions.header", options.header)
                + f" is set, but that row of {label} is empty"
            )
    body = _Body([record for record in records if not record.comment] or records)
    if not body.records:
        raise DataError(f"{label} is empty")

    first = next((i for i, record in enumerate(records) if body.is_data(record)), len(records))
    if options.header is None:
        header = _naming(records[: first + 1], wanted, body)
        header = header or _header(records[:first], records[first:], body, label)
    else:
        header = records[0] if options.header else None

    units = None
    if header is None:
        # A first row with gaps or a stray word is data all the same; a title holds no value.
        while first and not records[first - 1].comment and body.may_be_data(records[first - 1]):
            first -= 1
        start = records[first].line if first < len(records) else records[0].line
    else:
        below = [record for record in records if record.line > header.line and not record.comment]
        if len(below) > 1 and body.is_units(below[0]):
            units = below[0]
        last = units or header
        start = next((r.line for r in head if r.line > last.line), last.line + 1)

    data = [record for record in records if record.line >= start and not record.comment]
    width = _usual_width(data) if data else body.width
    used = {i for record in data for i, text in enumerate(record.texts[:width]) if text}
    if header is None:
        span = range(min(used, default=0), max(used, default=-1) + 1)
        fields = {f"column{count}": i for count, i in enumerate(span, 1)}
    else:
        texts = _names(header, data, width, used, label, commas)
        kept = [i for i, text in enumerate(texts) if text or i in used]
        names = distinct_names([texts[i] for i in kept], label)
        fields, width = dict(zip(names, kept, strict=True)), max(width, kept[-1] + 1)
    values = sum(body.count_values(record) for record in data)
    totals = frozenset(record.filled[0] for record in data[:-1])
    return Layout(fields, width, start, header is not None, values, totals, units)


def _usual_width(records: Sequence[Record]) -> int:
    counts = Counter(len(record.cells) for record in records)
    return max(counts, key=lambda width: (counts[width], width), default=0)


class _Body:
    """The lower half of the head, which is taken to be data."""

    def __init__(self, records: Sequence[Record]) -> None:
        self.records = records[len(records) // 2 :][:40]
        self.width = _usual_width(self.records)
        usual = [record for record in self.records if len(record.cells) == self.width]
        self.used = [i for i in range(self.width) if any(record.texts[i] for record in usual)]
        #: The fields that hold numbers, dates or Booleans.
        self.valued: list[int] = []
        for i in self.used:
            kinds = [record.kinds[i] for record in usual if record.kinds[i] != "missing"]
            if kinds and 2 * kinds.count("word") <= len(kinds):
                self.valued.append(i)

    def count_words(self, record: Record) -> int:
        """How many cells hold a word where the data has values."""
        return sum(record.kinds[i] == "word" for i in self.valued if i < len(record.cells))

    def count_values(self, record: Record) -> int:
        kinds = (record.kinds[i] for i in self.valued if i < len(record.cells))
        return sum(kind not in ("word", "missing") for kind in kinds)

    def is_data(self, record: Record) -> bool:
        return (
            not record.comment
            and not self.count_words(record)
            and self.count_values(record) > 0
            and self.is_full(record)
        )

    def may_be_data(self, record: Record) -> bool:
        words = self.count_words(record)
        fits = len(record.cells) == self.width
        return fits and (self.count_values(record) > words or "word" not in record.kinds)

    def is_full(self, record: Record) -> bool:
        return 2 * len(record.filled) > len(self.used)

    def is_units(self, record: Record) -> bool:
        if self.count_values(record) or not self.valued:
            return False
        if self.count_words(record):
            return len(self.valued) > 1 or _looks_like_units(record)
        if any(text.strip("-") for text in record.filled):
            return False
        others = (other for other in self.records if other is not record)
        return not any(record.filled[0] in other.texts for other in others)


def _looks_like_units(record: Record) -> bool:
    return 2 * sum(bool(_UNIT.fullmatch(text)) for text in record.filled) >= len(record.filled)


def _naming(records: Sequence[Record], wanted: Sequence[str], body: _Body) -> Record | None:
    """The last record that is as wide as the data and has these names, if they tell anything."""
    if all(len(name) < 3 and name.isdigit() for name in wanted):
        return None
    wide = (r for r in reversed(records) if len(body.used) - 1 <= len(r.filled) <= body.width)
    return next(
        (r for r in wide if not r.comment and all(matches(name, r.filled) for name in wanted)), None
    )


def _header(
    above: Sequence[Record], data: Sequence[Record], body: _Body, label: str
) -> Record | None:
    """The record that names the columns, of those above the first that is plainly data."""
    if not body.valued:
        full = [record for record in above if body.is_full(record)]
        return next((record for record in full if not record.comment), next(iter(full), None))
    if data and _counts_columns(data):
        return data[0]

    def fits(record: Record) -> bool:
        return len(body.used) - 1 <= len(record.cells) and len(record.filled) <= body.width

    worded = [record for record in above if body.count_words(record)]
    named = [record for record in worded if 2 * len(record.filled) >= len(body.used)]
    # One cell above two columns is a title, unless it is all that pandas wrote beside an index.
    named = [r for r in named if len(r.filled) > 1 or len(body.used) == 1 or not r.texts[0]]
    fitting = [r for r in named if fits(r) and (not r.comment or len(r.filled) == len(body.used))]
    if not fitting:
        last = named[-1] if named else None
        if last and data and not last.comment and last.line + 1 == data[0].line:
            raise _mismatch(last, body.width, label)
        return None

    def merit(record: Record) -> tuple[object, ...]:
        names = len(set(record.filled)) if 2 * body.count_values(record) < len(body.valued) else 0
        return (not _looks_like_units(record), not record.comment, names + _is_indexed(record))

    best = max(map(merit, fitting))
    tied = [record for record in fitting if merit(record) == best]
    if len(tied) > 1 and tied[-2].line + 1 == tied[-1].line and not tied[-1].comment:
        if any(body.count_values(record) for record in tied):
            return tied[0]
        raise DataError(
            f"the column names of {label} could be in row {tied[-2].line} or {tied[-1].line}; "
            "set " + option("ReadOptions.header") + " to one of them"
        )
    return tied[-1]


def _is_indexed(record: Record) -> bool:
    return not record.texts[0] and all(record.texts[1:])


def _counts_columns(data: Sequence[Record]) -> bool:
    """Whether the first record is the 0, 1, 2, ... that pandas writes for unnamed columns."""
    first = data[0].filled
    counted = len(first) > 1 and first == [str(i) for i in range(len(first))]
    return counted and not all(text.isdigit() for record in data[1:9] for text in record.filled)


def _names(
    header: Record, data: Sequence[Record], width: int, used: set[int], label: str, commas: bool
) -> list[str]:
    """The name of each field, "" for none."""
    texts = [re.sub(r"^(-?\d+\.\d+)e0$", r"\1", text) for text in header.texts]
    texts[0] = re.sub(r"^#(?=\w)", "", texts[0])
    needed = max(used, default=-1) + 1
    if len(texts) == needed - 1:  # R gives its row names no heading
        firsts = [record.texts[0] for record in data]
        # A decimal comma without quotes also makes one field too many.
        split = commas and all(record.texts[-1].isdigit() for record in data)
        if len(set(firsts)) == len(firsts) and all(map(_is_row_name, data)) and not split:
            texts.insert(0, "")
    if len(texts) < needed or any(texts[width:]):
        raise _mismatch(header, width, label)
    return texts + [""] * (width - len(texts))


def _is_row_name(record: Record) -> bool:
    return record.texts[0].isdigit() or record.kinds[0] == "word"


def _mismatch(header: Record, width: int, label: str) -> DataError:
    return DataError(
        f"row {header.line} of {label} has {len(header.cells)} names, but the rows below have "
        f"{width} fields; set "
        + option("ReadOptions.sep")
        + ", or "
        + option("ReadOptions.header")
        + " to the row of names (or "
        + option("ReadOptions.header", False)
        + ")"
    )


def total_skipped(label: str, last: Record) -> str:
    return f"the last row of {label}, {last.filled[0]!r}, was skipped, since it looks like a total"
