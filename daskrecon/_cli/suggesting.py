"""The command `suggest`."""

import csv
import datetime
import io
from argparse import Namespace
from typing import Any

import numpy as np

import daskrecon
from daskrecon._api.inspection import Inspection
from daskrecon._cli.explaining import bounds_of
from daskrecon._cli.results import Result


def suggest(args: Namespace) -> Result:
    """The text is CSV, so with the results added as a column it is data to fit."""
    model = daskrecon.load(args.model)
    rows = model.suggest(args.count, args.goal, bounds_of(args), seed=args.seed)
    names = [column.name for column in Inspection(model).columns]
    columns = [list(map(_cell, x)) for x in (rows.values() if isinstance(rows, dict) else rows.T)]
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([names, *zip(*columns, strict=True)])
    return Result(
        text.getvalue().removesuffix("\n"), {"rows": dict(zip(names, columns, strict=True))}
    )


def _cell(value: Any) -> Any:
    """A time is ISO 8601 text, and a duration like 1:30:00."""
    plain = value.item() if isinstance(value, np.generic) else value
    if isinstance(plain, datetime.datetime):
        return plain.isoformat(timespec="microseconds")
    return str(plain) if isinstance(plain, datetime.timedelta) else plain
