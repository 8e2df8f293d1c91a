"""The commands `explain`, `effect` and `sensitivity`."""

import argparse
from argparse import Namespace
from collections.abc import Sequence
from typing import Any

import numpy as np

import daskrecon
from daskrecon._api.inspection import Inspection
from daskrecon._api.model import Model
from daskrecon._cli.messages import printable
from daskrecon._cli.results import Result

_PAIRS_SHOWN = 10


def effect_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", metavar="NAME", help="an input")


def bounds_flag(parser: argparse.ArgumentParser, meaning: str) -> None:
    parser.add_argument(
        "--bounds",
        nargs="+",
        action="extend",
        type=_bounds,
        default=[],
        metavar="NAME=LOW,HIGH",
        help=meaning,
    )


def _bounds(text: str) -> tuple[str, tuple[str, ...]]:
    name, _, ends = text.rpartition("=")
    if not name or ends.count(",") != 1:
        raise argparse.ArgumentTypeError(f"must be like age=18,65, not {text!r}")
    return name, tuple(ends.split(","))


def bounds_of(args: Namespace) -> dict[str, tuple[str, ...]]:
    bounds = dict(args.bounds)
    if len(bounds) < len(args.bounds):
        raise ValueError("--bounds has an input twice")
    return bounds


def effect(args: Namespace) -> Result:
    model = daskrecon.load(args.model)
    curve = model.effect(args.name)
    x = curve.x
    if x.dtype.kind == "M":
        x = np.datetime_as_string(x, "auto")
    elif x.dtype.kind == "m":
        x = x / np.timedelta64(1, "s")
    labels = [value if isinstance(value, str) else f"{value:.8g}" for value in x.tolist()]
    text = _table(model, args.name, labels, {"value": curve.value, "std": curve.std})
    fields = {"x": x, "value": curve.value, "std": curve.std}
    return Result(text, {"outputs": Inspection(model).outputs, **fields})


def sensitivity(args: Namespace) -> Result:
    model = daskrecon.load(args.model)
    indices = model.sensitivity(bounds_of(args))
    by_name = {
        key: getattr(indices, key) for key in ("first", "first_error", "total", "total_error")
    }
    names = _strongest(indices.total)
    columns = {key: [values[name] for name in names] for key, values in by_name.items()}
    text = _table(model, "input", names, columns)
    pairs = _strongest(indices.pairs)
    if shown := pairs[:_PAIRS_SHOWN]:
        columns = {
            "index": [indices.pairs[pair] for pair in shown],
            "error": [indices.pairs_error[pair] for pair in shown],
        }
        text += "\n\n" + _table(model, "pair", [" × ".join(pair) for pair in shown], columns)
    listed = [
        {"names": pair, "index": indices.pairs[pair], "error": indices.pairs_error[pair]}
        for pair in pairs
    ]
    return Result(text, {"outputs": Inspection(model).outputs, **by_name, "pairs": listed})


def _strongest(indices: dict[Any, Any]) -> list[Any]:
    return sorted(indices, key=lambda key: -np.max(indices[key]))


def _table(model: Model, title: str, labels: Sequence[str], columns: dict[str, Any]) -> str:
    """Each of `columns` has a row for each label, and perhaps an axis of the model's outputs."""
    outputs = Inspection(model).outputs
    suffixes = [f" {output}" for output in outputs] if len(outputs) > 1 else [""]
    heading = [title, *(name + suffix for name in columns for suffix in suffixes)]
    numbers = np.column_stack(list(columns.values()))
    rows = [[label, *map("{:.5g}".format, row)] for label, row in zip(labels, numbers, strict=True)]
    cells = [list(map(printable, row)) for row in (heading, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in cells
    )
