"""What identifies a call in a checkpoint. The names here are stored, and never change."""

import dataclasses
import os
from typing import Any

from daskrecon._digest import digest
from daskrecon._engine.checkpoint import Checkpoint, schema_key
from daskrecon._fitting.job import Job
from daskrecon._fitting.options import Options
from daskrecon._schema.options import ReadOptions

#: These fields are stored even at their defaults. Others are not, so that more can be added.
_ALWAYS_STORED = ("categorical", "na_values", "absent_chunks")


def resume(job: Job, folder: str | os.PathLike[str] | None, call: dict[str, object]) -> None:
    """Give the job's runner the checkpoint of this call, if there is a folder for one."""
    if folder is not None:
        digests = {name: digest(value) for name, value in call.items()}
        source = job.source
        job.runner.checkpoint = Checkpoint(folder, source.fingerprint(), digests, source.revision)


def fit_call(job: Job, options: Options, read: ReadOptions) -> dict[str, object]:
    """The options of a fit. One that is added here must be None when it is at its default."""
    return {
        "m": options.m,
        "knots": options.knots,
        "kernel": options.kernel,
        "trend": options.trend,
        "penalty": options.penalty,
        "tune": options.tune,
        "interpolator": options.interpolator,
        "missing": options.missing,
        "budget": _settings(options.budget),
        "seed": options.seed,
        "inputs": [[key, role] for key, role in options.inputs.items()] or None,
        "family": None if options.family == "gaussian" else options.family,
        "holdout": options.holdout,
        "terms": options.terms,
        "columns": schema_key(job.source.schema),
        "read": _settings(read),
    }


def _settings(group: Any) -> dict[str, object]:
    """The fields of a public class, under their public names."""
    values = ((field, getattr(group, field.name)) for field in dataclasses.fields(group))
    return {f.name: v for f, v in values if f.name in _ALWAYS_STORED or v != f.default}
