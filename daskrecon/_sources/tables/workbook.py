"""One sheet of an .xlsx workbook. Its cells become text, and are read as those of a CSV file."""

import datetime
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import islice
from typing import Any

from daskrecon._errors import DataError, Message, option, require
from daskrecon._schema.names import find, listing, matches
from daskrecon._schema.options import ReadOptions
from daskrecon._sources.tables.files import File
from daskrecon._sources.tables.layout import HEAD, Layout, Record, find_layout, total_skipped
from daskrecon._sources.tables.table import Batches, Marks, Table, warn
from daskrecon._sources.tables.text import batch_of

_BATCH_CELLS = 1 << 16


class Sheet(Table):
    """The sheet that the options name, or else the first with a table of the `wanted` columns."""

    written = True

    def __init__(
        self, file: File, options: ReadOptions, keep_empty: bool, wanted: Sequence[str]
    ) -> None:
        self._file, self._options, self._keep_empty = file, options, keep_empty
        self._wanted = wanted
        with self._book() as book:
            self._title, self._layout = self._choose(book)
        self.label = self._label(self._title)
        self._layout.announce(self.label)
        self.names, self.named = list(self._layout.fields), self._layout.named

    def batches(self, names: Sequence[str], decimals: Marks = None) -> Batches:
        with self._book() as book:
            rows = self._rows(book[self._title])
            while some := list(islice(rows, max(_BATCH_CELLS // self._layout.width, 64))):
                yield partial(batch_of, some, self._layout, names, self.label, "row")

    def _label(self, title: str) -> str:
        return f"sheet {title!r} of {self._file.label}"

    @contextmanager
    def _book(self) -> Iterator[Any]:
        openpyxl = require("openpyxl", "tables", "reading a workbook")
        with self._file.open() as file:
            try:
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore", UserWarning)  # about styles and extensions
                    book = openpyxl.load_workbook(file, read_only=True, data_only=True)
                try:
                    yield book
                finally:
                    book.close()
            except (KeyError, SyntaxError) as error:
                raise DataError(f"{self._file.label} is not a whole workbook: {error}") from error

    def _layout_of(self, sheet: Any) -> Layout:
        head = list(islice(_records(sheet), HEAD + (self._options.header or 0)))
        width = max((len(record.cells) for record in head), default=0)
        padded = [Record(r.line, [*r.cells, *[""] * (width - len(r.cells))]) for r in head]
        return find_layout(padded, self._options, self._label(sheet.title), self._wanted)

    def _choose(self, book: Any) -> tuple[str, Layout]:
        titles, asked = [sheet.title for sheet in book.worksheets], self._options.sheet
        if asked is not None:
            if isinstance(asked, str) and not (asked.isdigit() and asked not in titles):
                title = find(asked, titles, "sheet", self._file.label)
            elif 1 <= int(asked) <= len(titles):
                title = titles[int(asked) - 1]
            else:
                raise DataError(f"{self._file.label} has no sheet {asked}, only {listing(titles)}")
            return title, self._layout_of(book[title])

        layouts, problems = {}, []
        for sheet in book.worksheets:
            try:
                if sheet.sheet_state == "visible":
                    layouts[sheet.title] = self._layout_of(sheet)
            except DataError as problem:
                problems.append(problem)
        fitting = {
            title: layout
            for title, layout in layouts.items()
            if all(matches(name, list(layout.fields)) for name in self._wanted)
        }
        if problems and not (self._wanted and fitting):
            # A sheet whose header is in doubt may be the very one that is meant. Its error names
            # the option that settles the doubt.
            doubts = [problem for problem in problems if isinstance(str(problem), Message)]
            if doubts or not layouts:
                raise (doubts or problems)[0]
        layouts = fitting or layouts
        most = max(layout.values for layout in layouts.values())
        title, *others = (name for name, layout in layouts.items() if 4 * layout.values >= most)
        if others:
            warn(
                f"{self._label(title)} was read and {listing(others)} left out; "
                + option("ReadOptions.sheet")
                + " chooses one"
            )
        return title, layouts[title]

    def _rows(self, sheet: Any) -> Iterator[Record]:
        """The data, without the empty rows and the row of totals that may end it."""
        last = None
        for record in _records(sheet):
            if record.line < self._layout.start or not "".join(record.cells).strip():
                continue
            if last is not None:
                yield last
                if self._keep_empty:
                    yield from (Record(line, ()) for line in range(last.line + 1, record.line))
            last = record
        if last is not None and self._layout.is_total(last):
            warn(total_skipped(self.label, last))
        elif last is not None:
            yield last


def _records(sheet: Any) -> Iterator[Record]:
    sheet.reset_dimensions()  # some writers declare a wrong size
    for line, values in enumerate(sheet.iter_rows(values_only=True), 1):
        yield Record(line, [_text(value) for value in values])


def _text(value: object) -> str:
    if isinstance(value, float):
        # The exponent shows that the point is decimal, whatever the sheet's text cells use.
        text = repr(value).removesuffix(".0")
        return f"{text}e0" if "." in text and "e" not in text else text
    if isinstance(value, datetime.timedelta):
        return f"{value.days} days {(datetime.datetime.min + value % datetime.timedelta(1)).time()}"
    return "" if value is None else str(value)
