"""The commands and their flags."""

import argparse
import json
import math
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import timedelta
from decimal import Decimal, InvalidOperation
from typing import Any, NoReturn

from daskrecon._api.suggestion import GOALS
from daskrecon._cli import commands, demo, explaining, suggesting
from daskrecon._fitting.family import NAMES as FAMILY_NAMES
from daskrecon._fitting.options import MISSING, TERMS
from daskrecon._maths.kernels import NAMED
from daskrecon._version import __version__

_Parser = argparse.ArgumentParser
_NAMES: dict[str, Any] = {"nargs": "+", "action": "extend", "metavar": "NAME"}
_VALUES: dict[str, Any] = {**_NAMES, "metavar": "VALUE"}
_DATA = "a zarr group, a table file, or a folder or quoted pattern of tables; a path or a URL"


class UsageError(Exception):
    """The command line itself is wrong."""


class _Strict(_Parser):
    def __init__(self, **settings: Any) -> None:
        # An abbreviation that works today would stop working when a flag is added.
        super().__init__(allow_abbrev=False, **settings)

    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message}; see {self.prog} --help")


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    args, unknown = build().parse_known_args(argv)
    if unknown:
        # The value after a misspelt flag may be a credential, so only the first word is shown.
        word = unknown[0].partition("=")[0]
        raise UsageError(f"{args.command} does not take {word}; see daskrecon {args.command} -h")
    tls = [getattr(args, name, None) for name in ("tls_ca_file", "tls_cert", "tls_key")]
    if any(tls) and args.scheduler is None:
        raise UsageError("the --tls flags need --scheduler tls://HOST:PORT")
    if getattr(args, "power", None) is not None and args.family != "tweedie":
        raise UsageError("--power needs --family tweedie")
    if getattr(args, "block_size", None) and not args.blocks:
        raise UsageError("--block-size needs --blocks")
    return args


def build() -> _Parser:
    parser = _Strict(
        prog="daskrecon",
        description="Smooth nonparametric regression for data larger than memory.",
        epilog="daskrecon COMMAND --help lists the flags of a command.",
    )
    parser.add_argument("--version", action="version", version=f"daskrecon {__version__}")
    subparsers = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, run, purpose, groups in (
        ("demo", demo.run, "fit and predict generated data", (_demo, _cluster)),
        (
            "fit",
            commands.fit,
            "fit a model",
            (_fit, _roles, _method, _holdout, _budget, _reading, _cluster),
        ),
        ("predict", commands.predict, "write predictions", (_predict, _reading, _cluster)),
        ("explain", commands.explain, "write contributions", (_explain, _reading, _cluster)),
        ("effect", explaining.effect, "print an input's effect", (_model, explaining.effect_flags)),
        ("sensitivity", explaining.sensitivity, "print Sobol indices", (_sensitivity,)),
        ("average", commands.average, "print the mean over rows", (_average, _reading, _cluster)),
        ("suggest", suggesting.suggest, "print the rows to run next", (_suggest,)),
        ("score", commands.score, "print a model's errors on data", (_score, _reading, _cluster)),
        ("info", commands.info, "describe a model", (_model,)),
        ("export", commands.export, "write a model as ONNX", (_export,)),
        ("convert", commands.convert, "write a table as zarr", (_convert, _reading)),
        ("report", commands.report, "write an HTML report", (_report, _reading, _cluster)),
    ):
        command = subparsers.add_parser(name, help=purpose, description=purpose)
        command.set_defaults(run=run)
        for add in (*groups, _printing):
            add(command)
    return parser


def _demo(parser: _Parser) -> None:
    add = parser.add_argument
    add(
        "--rows",
        type=_count(1),
        default=demo.ROWS,
        metavar="N",
        help="default: 4,000,000, or 200,000 for --field",
    )
    add(
        "--field",
        action="store_true",
        help="fit a rough field with patches, not the borehole function",
    )
    add("--dir", metavar="FOLDER", help="keep the data, the model and the predictions here")


def _fit(parser: _Parser) -> None:
    add = parser.add_argument
    add("data", metavar="DATA", help=_DATA)
    _output(parser, "MODEL", "the model file to write")
    add("--target", **_NAMES, help="what to predict (default: y)")
    add("--features", **_NAMES, help="the inputs (default: the array X, or all the other columns)")
    _rows(parser, "raise")
    add("--checkpoint", metavar="DIR", help="a folder from which the same command resumes")


def _roles(parser: _Parser) -> None:
    add = parser.add_argument_group("inputs (by default treated automatically)").add_argument
    add("--exclude", **_NAMES, default=[], help="columns that are not inputs")
    add("--linear", **_NAMES, default=[], help="inputs that get a slope and its standard error")
    add("--increasing", **_NAMES, default=[], help="inputs with which the prediction never falls")
    add("--decreasing", **_NAMES, default=[], help="inputs with which the prediction never rises")
    add("--raw", **_NAMES, default=[], help="inputs that are never warped")
    add(
        "--periodic", nargs="+", action="extend", type=_period, default=[], metavar="NAME=PERIOD",
        help="a number, or for times day, year, or a length such as 12h or 7d",
    )  # fmt: skip
    add("--lonlat", nargs=2, metavar=("LON", "LAT"), help="a point on the sphere, in degrees")


def _method(parser: _Parser) -> None:
    group = parser.add_argument_group("method")
    add = group.add_argument
    add(
        "-m",
        type=_count(1, "auto", "all"),
        metavar="N|auto|all",
        help="the number of knots (default: 10 for each input)",
    )
    add("--terms", choices=TERMS, help="only a curve for each input, or curves and pairs")
    for flag, choices, meaning in (
        ("--kernel", ("auto", *NAMED), "the kernel"),
        ("--trend", ("auto", "linear", "constant", "none"), "the unpenalised part"),
        ("--tune", ("all", "kernel", "gcv", "none"), "what is learned"),
        ("--interpolator", ("gp", "polynomial", "spline"), "the last two are for one input"),
    ):
        add(flag, choices=choices, default=choices[0], help=f"{meaning} (default: %(default)s)")
    family = group.add_mutually_exclusive_group().add_argument
    family(
        "--family",
        choices=FAMILY_NAMES,
        metavar="NAME",
        help=f"{', '.join(FAMILY_NAMES)} (default: gaussian)",
    )
    family(
        "--quantiles", nargs="+", type=float, metavar="Q", help="predict these, such as 0.05 0.95"
    )
    add("--power", type=float, metavar="P", help="for --family tweedie (default: estimated)")
    add(
        "--offset",
        metavar="NAME",
        help="a column to add on the link's scale, such as a log exposure",
    )
    _noise(parser)
    add("--penalty", type=_penalty, default="gcv", metavar="gcv|LAMBDA", help="default: gcv")
    add("--seed", type=_count(0), default=0, metavar="N", help="default: 0")


def _noise(parser: _Parser) -> None:
    parser.add_argument(
        "--noise",
        type=_name_or_number,
        metavar="NAME|STD",
        help="the known standard deviation of each row's error",
    )


def _holdout(parser: _Parser) -> None:
    group = parser.add_argument_group("rows to leave out and score")
    group.add_argument(
        "--holdout", type=float, metavar="SHARE", help="how many; with a flag below, 0.2 by default"
    )
    scheme = group.add_mutually_exclusive_group().add_argument
    scheme("--blocks", **_NAMES, help="whole cells of a grid in these columns")
    scheme("--groups", metavar="NAME", help="whole groups, such as stations")
    scheme("--latest", metavar="NAME", help="the latest rows by this column")
    group.add_argument(
        "--block-size", nargs="+", type=_size, metavar="SIZE",
        help="for all columns or for each: a number, or for times a length such as 12h or 7d",
    )  # fmt: skip


def _budget(parser: _Parser) -> None:
    add = parser.add_argument_group("budget (by default chosen from the data)").add_argument
    add("--subsets", type=_count(1), metavar="N", help="subsets that the knot search ranks")
    add("--sample-rows", type=_count(1, "all"), metavar="N|all", help="rows to tune on")
    add("--iterations", type=_count(0), metavar="N", help="steps of tuning")
    add("--max-knots", type=_count(1), metavar="N", help="where -m auto stops at the latest")


def _predict(parser: _Parser) -> None:
    _model(parser)
    parser.add_argument("data", metavar="DATA", help=_DATA)
    _output(
        parser,
        "OUT",
        "a .csv, .tsv, .parquet or .nc file, - for CSV on stdout, or else a zarr store",
    )
    parser.add_argument(
        "--interval", type=float, metavar="LEVEL", help="such as 0.9; also write lower and upper"
    )
    parser.add_argument("--keep", **_NAMES, default=[], help="columns to carry through unchanged")
    _noise(parser)
    parser.add_argument("--std", action="store_true", help="also write the standard deviation of f")
    parser.add_argument(
        "--draws", type=_count(0), default=0, metavar="N", help="also write N joint draws of f"
    )
    parser.add_argument(
        "--seed", type=_count(0), default=0, metavar="N", help="of the draws (default: 0)"
    )


def _explain(parser: _Parser) -> None:
    _model(parser)
    parser.add_argument("data", metavar="DATA", help=_DATA)
    _output(parser, "OUT", "a table, a netCDF file or a zarr store, as for predict")
    parser.add_argument("--keep", **_NAMES, default=[], help="columns to carry through unchanged")


def _sensitivity(parser: _Parser) -> None:
    _model(parser)
    explaining.bounds_flag(parser, "inputs to draw uniformly (default: as in the fitted rows)")


def _average(parser: _Parser) -> None:
    _model(parser)
    parser.add_argument("data", metavar="DATA", help=_DATA)
    _rows(parser, None)


def _suggest(parser: _Parser) -> None:
    _model(parser)
    add = parser.add_argument
    add("--count", type=_count(1), default=1, metavar="N", help="how many rows (default: 1)")
    add("--goal", choices=tuple(GOALS), default="accuracy", help="default: %(default)s")
    explaining.bounds_flag(parser, "where to look (default: within the fitted range)")
    add("--seed", type=_count(0), default=0, metavar="N", help="default: 0")


def _score(parser: _Parser) -> None:
    _model(parser)
    parser.add_argument("data", metavar="DATA", help=_DATA)
    parser.add_argument("--target", **_NAMES, help="the observed values (default: as in the fit)")
    _noise(parser)
    _rows(parser, None)


def _report(parser: _Parser) -> None:
    _score(parser)
    _output(parser, "FILE.html", "the page to write")


def _export(parser: _Parser) -> None:
    _model(parser)
    _output(parser, "FILE.onnx", "the graph to write")


def _convert(parser: _Parser) -> None:
    add = parser.add_argument
    add("data", metavar="TABLE", help="a table file, or a folder or quoted pattern of them")
    add("output", metavar="OUT.zarr", help="the store to write")
    add("--overwrite", action="store_true", help="replace OUT.zarr if it exists")


def _model(parser: _Parser) -> None:
    parser.add_argument("model", metavar="MODEL", help="a model file")


def _output(parser: _Parser, name: str, meaning: str) -> None:
    parser.add_argument("-o", "--output", required=True, metavar=name, help=meaning)
    parser.add_argument("--overwrite", action="store_true", help=f"replace {name} if it exists")


def _rows(parser: _Parser, missing: str | None) -> None:
    parser.add_argument("--weights", metavar="NAME", help="the weight of each row")
    parser.add_argument(
        "--missing",
        choices=MISSING,
        default=missing,
        help=f"what to do with incomplete rows (default: {missing or 'as in the fit'})",
    )


def _reading(parser: _Parser) -> None:
    add = parser.add_argument_group("reading (by default detected)").add_argument
    add("--sep", metavar="CHAR|tab|whitespace", help="what separates fields")
    add("--decimal", choices=(".", ","), metavar=".|,", help="the decimal mark")
    add("--encoding", metavar="NAME", help="such as utf-16 or cp1252")
    add("--header", type=_header, metavar="N|none", help="the line of names, counted from 1")
    add("--sheet", metavar="NAME|N", help="the sheet of a workbook, or its position from 1")
    add("--dayfirst", action=argparse.BooleanOptionalAction, help="01/02/2024 is 1 February")
    add("--categorical", **_NAMES, default=[], help="columns to read as categories")
    add("--na-values", **_VALUES, default=[], help="more missing values")
    add(
        "--absent-chunks",
        choices=("check", "fill"),
        default="check",
        help="fill reads chunks that a zarr store lacks as its fill value",
    )
    add("--storage-options", type=_json_object, metavar="JSON", help="passed to fsspec for URLs")


def _cluster(parser: _Parser) -> None:
    add = parser.add_argument_group("cluster (by default threads in this process)").add_argument
    add("--scheduler", metavar="ADDRESS", help="a Dask scheduler, such as tcp://host:8786")
    add("--tls-ca-file", metavar="FILE", help="the authority's certificate, for a tls:// address")
    add("--tls-cert", metavar="FILE", help="this client's certificate")
    add("--tls-key", metavar="FILE", help="this client's private key")


def _printing(parser: _Parser) -> None:
    add = parser.add_argument_group("printing").add_argument
    add("--json", action="store_true", help="print the result as JSON")
    add("-q", "--quiet", action="store_true", help="show no progress")


def _count(least: int, *words: str) -> Callable[[str], int | str]:
    """A parser of whole numbers, 2e6 and 2_000_000 among them, and of these words."""

    def convert(text: str) -> int | str:
        if text in words:
            return text
        try:
            if least <= (number := Decimal(text)) < 2**128 and number == int(number):
                return int(number)
        except InvalidOperation:
            pass
        wanted = " or ".join([f"a whole number of at least {least}", *words])
        raise argparse.ArgumentTypeError(f"must be {wanted}, not {text!r}")

    return convert


def _size(text: str) -> float | timedelta:
    units = {"s": 1, "min": 60, "h": 3600, "d": 86_400, "w": 7 * 86_400}
    with suppress(ValueError, KeyError, OverflowError):
        if match := re.fullmatch(r"([\d.e+-]+) ?([a-z]*)", text.lower()):
            number = float(match[1])
            return timedelta(seconds=number * units[match[2]]) if match[2] else number
    raise argparse.ArgumentTypeError(f"must be like 15, 12h or 7d, not {text!r}")


def _period(text: str) -> tuple[str, Any]:
    name, _, period = text.rpartition("=")
    with suppress(argparse.ArgumentTypeError):
        if name:
            return name, period if period in ("day", "year") else _size(period)
    raise argparse.ArgumentTypeError(f"must be like hour=24, time=year or time=12h, not {text!r}")


def _name_or_number(text: str) -> str | float:
    with suppress(ValueError):
        return float(text)
    return text


def _header(text: str) -> int | str:
    return False if text.lower() in ("none", "false") else _count(1, "none")(text)


def _penalty(text: str) -> float | str:
    try:
        if text == "gcv" or 0 <= float(text) < math.inf:
            return text if text == "gcv" else float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"must be gcv or a number of at least 0, not {text!r}")


def _json_object(text: str) -> dict[str, Any]:
    problem = ""
    try:
        if isinstance(options := json.loads(text), dict):
            return options
    except json.JSONDecodeError as error:
        problem = f" ({error.msg} at character {error.pos + 1})"
    # The text may hold credentials, so it is not repeated.
    raise argparse.ArgumentTypeError(f"""must be a JSON object like '{{"anon": true}}'{problem}""")
