"""The encoding and the separator of a text table."""

import codecs
import importlib.util
import io
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from typing import Any

from daskrecon._errors import DataError
from daskrecon._sources.tables.layout import Record

WHITESPACE = " "
#: The separator of a table with one column.
NONE = "\x1f"

_DELIMITERS = (",", ";", "\t", "|")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SNIFFED = 120
#: Rows may start with #N/A, #ff0000 or "# of items".
_COMMENT = re.compile(r"#(?:#| (?!of )|$)|```")


def _own_csv() -> Any:
    """A second instance of the parser behind `csv`, with a limit on fields that is its own."""
    spec = importlib.util.find_spec("_csv")
    assert spec is not None
    assert spec.loader is not None
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    module.field_size_limit(2**31 - 1)
    return module


csv = _own_csv()


def _as_cp1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    byte = error.object[error.start : error.start + 1]
    return byte.decode("cp1252", "ignore") or byte.decode("latin-1"), error.start + 1


#: An error handler that reads the bytes that are not UTF-8 as Western Windows text.
WINDOWS = "daskrecon-cp1252"
codecs.register_error(WINDOWS, _as_cp1252)


def find_encoding(start: bytes) -> str | None:
    """The encoding that the first bytes show; None for UTF-8 and for code pages."""
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 40:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def records(text: str, sep: str, line: int, label: str) -> Iterator[Record]:
    """Split text that starts at this line. Blank lines are records with no cells."""
    comments: set[int] = set()

    def lines() -> Iterator[str]:
        for number, raw in enumerate(io.StringIO(text, newline=None), line):
            if sep == WHITESPACE:
                raw = raw.replace("\t", " ").strip() + "\n"
            if number == start and _COMMENT.match(raw):
                comments.add(number)
                raw = raw.lstrip("#` ")
                raw = raw.replace('"', "") if raw.count('"') % 2 else raw
            yield raw if raw.strip(" \n\x1a") else "\n"

    start = line
    reader = csv.reader(lines(), delimiter=sep, skipinitialspace=True)
    try:
        for cells in reader:
            yield Record(start, cells, start in comments)
            start = line + reader.line_num
    except csv.Error as error:
        raise DataError(
            f"line {start} of {label} cannot be read ({error}); is a quote left open?"
        ) from error


def find_separator(text: str) -> str:
    """The separator that cuts the first lines into the most regular rows of values."""
    if declared := re.match(r'"?sep=(.)"?[\r\n]', text, re.IGNORECASE):
        return declared[1]
    present = [sep for sep in _DELIMITERS if sep in text]
    spaces = [] if _is_tabbed(text) else [WHITESPACE]
    return max([*present, NONE, *spaces], key=lambda sep: _merit(text, sep))


def _is_tabbed(text: str) -> bool:
    """Whether a header has as many tabs as the rows below. Spaces are then part of the cells."""
    lines = [line for line in islice(io.StringIO(text, newline=None), _SNIFFED) if line.strip()]
    counts = {line.count("\t") for line in lines[len(lines) // 2 :][:20]}
    names = (line for line in lines[:10] if re.search(r"(?:^|\t)[^\W\d]", line))
    return 0 not in counts and any({line.count("\t")} == counts for line in names)


def _merit(text: str, sep: str) -> float:
    try:
        rows = list(islice((r for r in records(text, sep, 1, "") if r.cells), _SNIFFED))
    except DataError:
        return -1.0
    rows = [row for row in rows if not row.comment and row.filled]
    lower = rows[len(rows) // 2 :][:20]
    if not lower:
        return -1.0
    width, count = Counter(len(row.cells) for row in lower).most_common(1)[0]
    if width == 1 and sep != NONE:
        return -1.0
    usual = [row for row in lower if len(row.cells) == width]
    cells = [(c, kind) for row in usual for c, kind in zip(row.cells, row.kinds, strict=True)]
    present = [kind for _, kind in cells if kind != "missing"]
    values = 1 - present.count("word") / len(present) if present else 0
    uncut = sum(kind == "word" and any(d in c for d in _DELIMITERS) for c, kind in cells)
    words = min(row.kinds.count("word") for row in usual)
    headed = any(len(row.cells) == width and row.kinds.count("word") > words for row in rows[:10])
    merit = 1 + values * (1.25 if headed else 1) - uncut / len(cells)
    # Spaces also occur within labels, so they must do clearly better than a delimiter.
    if sep == WHITESPACE:
        merit *= 0.5 if uncut else 0.9
    return merit * count / len(lower)
