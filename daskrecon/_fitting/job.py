"""One data set, opened and ready for passes."""

import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from typing import Any

from daskrecon._engine.base import Result
from daskrecon._engine.rows import RowPass, Rows, Screen, Tally
from daskrecon._engine.runner import BRIEF_WORK, Runner
from daskrecon._errors import DataError, MissingValueError, option
from daskrecon._schema.request import Request
from daskrecon._sources.open import open_source
from daskrecon._sources.source import Source

_SHARD_ROWS = 2048
#: The operations for one correlation.
_KERNEL_WORK = 200


def _work(rows: int, m: int) -> float:
    return rows * m * (2.0 * m + _KERNEL_WORK)


def is_brief(rows: int, m: int) -> bool:
    """Whether a pass over rows of the driver's, with m knots, is too brief for a scheduler."""
    return _work(rows, m) < BRIEF_WORK


@dataclass(frozen=True)
class Job:
    runner: Runner
    source: Source
    #: None for rows that are known to be usable.
    screen: Screen | None

    def seeing(self, **changes: Any) -> "Job":
        """The same rows through a screen with another `transform`, `response` or `holdout`."""
        assert self.screen is not None
        return replace(self, screen=replace(self.screen, **changes))

    @contextmanager
    def holding(self, rows: Rows, m: int) -> Iterator["Job"]:
        """Some usable rows in shards, for passes with a basis of about m knots."""
        # The shards depend on the rows alone, so that sums do not depend on the workers.
        shards = 2 * max(round(math.sqrt(len(rows) / _SHARD_ROWS) / 2), 1)
        work = _work(len(rows), m)
        with self.runner.hold(rows.block(), min(shards, len(rows)), work) as source:
            yield Job(self.runner, source, None)

    def run(self, op: RowPass[Result], label: str | None = None) -> Result:
        try:
            total = self.runner.total(op, self.source, label)
        except MissingValueError as error:
            if (place := self.source.where(error.row)) is None:
                raise
            raise error.at(f"{place} ({error.where})") from None
        if self.screen is not None and not (tally := Tally.of(total)).kept:
            dropped = tally.dropped
            if self.screen.holdout is not None and not dropped:
                raise DataError(
                    f"{self.source.label} has too few rows ({self.source.n_rows:,}) for "
                    + option("holdout", self.screen.holdout.share)
                    + "; fit without a holdout"
                )
            raise DataError(
                f"{self.source.label} has no rows to use: of {self.source.n_rows:,}, {dropped:,} "
                f"have a missing value and {self.source.n_rows - dropped:,} have weight 0"
            )
        return op.finish(total)


@contextmanager
def open_job(data: Any, request: Request, runner: Runner, missing: str) -> Iterator[Job]:
    with runner, ExitStack() as stack:
        with runner.progress.step("opening the data"):
            source = stack.enter_context(open_source(data, replace(request, missing=missing)))
        if not source.n_rows:
            raise DataError(f"{source.label} has no rows")
        common = (request.common_offset, request.common_noise)
        yield Job(runner, source, Screen(source.schema, missing, source.label, *common))
