"""What a command prints, as text and as JSON."""

import json
import math
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from daskrecon._api.inspection import Inspection
from daskrecon._api.model import Model
from daskrecon._cli.messages import as_flags, printable
from daskrecon._maths.kernels import on_points
from daskrecon._predictors.assessment import FIGURES, Score


@dataclass(frozen=True)
class Result:
    text: str
    fields: dict[str, Any]

    def json(self) -> str:
        return json.dumps(_plain(self.fields), allow_nan=False)


def _plain(value: Any) -> Any:
    """JSON has no NaN and no infinity, so they become null."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def of_model(model: Model) -> Result:
    names = (
        "n_rows", "n_dropped", "feature_names", "target_names", "trend", "penalty", "gcv", "edf",
        "noise_std", "importance", "stopped_by", "notes",
    )  # fmt: skip
    kernel = model.kernel
    fields = {
        "m": Inspection(model).n_knots,
        "interpolator": Inspection(model).interpolator,
        "kernel": kernel and {"name": type(kernel).__name__.lower(), **vars(on_points(kernel))},
        **{name: getattr(model, name) for name in names},
        "coefficients": {k: v._asdict() for k, v in (model.coefficients or {}).items()} or None,
        "patches": model.patches
        and {k: v for k, v in vars(model.patches).items() if k != "kernel"},
        "family": model.family if isinstance(model.family, str) else asdict(model.family),
        "power": model.power,
        "classes": model.classes,
        "converged": model.converged,
        "validation": model.validation and asdict(model.validation),
        "history": [asdict(step) for step in model.history],
    }
    return Result(as_flags(model.summary()), fields)


def of_average(model: Model, mean: Any, std: Any) -> Result:
    outputs = Inspection(model).outputs
    names = [printable(name) for name in outputs]
    width = max(map(len, names))
    lines = [f"{'':{width}}{'mean':>16}{'std':>13}"]
    for name, value, deviation in zip(names, np.ravel(mean), np.ravel(std), strict=True):
        lines.append(f"{name:{width}}{value:16.9g}{deviation:13.4g}")
    return Result("\n".join(lines), {"outputs": outputs, "mean": mean, "std": std})


def of_score(model: Model, score: Score) -> Result:
    names = [printable(name) for name in model.target_names]
    width = max(map(len, ["target", *names]))
    figures = {name: found for name in FIGURES if (found := getattr(score, name)) is not None}
    lines = ["target".ljust(width) + "".join(f"{name:>13}" for name in figures)]
    columns = map(np.atleast_1d, figures.values())
    for name, *values in zip(names, *columns, strict=True):
        lines.append(name.ljust(width) + "".join(f"{value:13.6g}" for value in values))
    dropped = f", and {score.n_dropped:,} dropped for missing values" if score.n_dropped else ""
    lines.append(f"{score.n_rows:,} rows{dropped}")
    counts = {"n_rows": score.n_rows, "n_dropped": score.n_dropped}
    return Result("\n".join(lines), {"target_names": model.target_names, **figures, **counts})
