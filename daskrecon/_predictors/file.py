"""The model file: a zip archive of `model.json` and `.npy` arrays. docs/formats.md describes it."""

import io
import json
import os
import zipfile
import zlib
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from daskrecon._errors import DataError
from daskrecon._fitting.univariate import BASES
from daskrecon._maths.basis import Basis, BasisFeatures
from daskrecon._maths.columns import Shape
from daskrecon._maths.features import Features
from daskrecon._maths.gp import GPFeatures
from daskrecon._maths.kernels import Gaussian, Kernel, Matern
from daskrecon._maths.moments import Moments
from daskrecon._maths.solve import Solution
from daskrecon._maths.trend import Trend, TrendOption
from daskrecon._predictors.state import State, Step
from daskrecon._schema.columns import Schema
from daskrecon._storage.files import atomic_write
from daskrecon._types import Array, Partial
from daskrecon._version import __version__

FORMAT = 1
_HEADER = "model.json"
_PLAIN = ("interpolator", "fixed_penalty", "missing", "seed", "dropped", "stopped_by")
_ARRAYS = ("low", "high", "sensitivity", "optimism")


def write(state: State, path: str | os.PathLike[str]) -> None:
    header, arrays = _describe(state)
    with atomic_write(_local(path)) as file, zipfile.ZipFile(file, "w") as archive:
        # With no time stamps, the same model gives the same bytes.
        archive.writestr(zipfile.ZipInfo(_HEADER), json.dumps(header, indent=1, allow_nan=False))
        for name, array in arrays.items():
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)


def read(
    path: str | os.PathLike[str], trend: TrendOption | None, interpolator: Basis | None
) -> State:
    file = _local(path)
    if not file.is_file():
        problem = "is a folder, not a model file" if file.is_dir() else "does not exist"
        raise DataError(f"the model {path} {problem}")
    try:
        with zipfile.ZipFile(file) as archive:
            header = json.loads(archive.read(_HEADER))
            if header["format"] > FORMAT:
                raise DataError(
                    f"{path} has model format {header['format']}, from a newer daskrecon; this "
                    f"one ({__version__}) reads formats up to {FORMAT}, so upgrade it"
                )
            names = [name for name in archive.namelist() if name.endswith(".npy")]
            arrays = {name[:-4]: _array(archive, name) for name in names}
        return _restore(header, arrays, trend, interpolator)
    except DataError:
        raise
    except (
        zipfile.BadZipFile, zlib.error, EOFError, OSError, LookupError, ValueError, TypeError,
        RuntimeError,
    ) as error:  # fmt: skip
        if isinstance(error, PermissionError):
            raise
        raise DataError(
            f"{path} is not a daskrecon model, or is truncated or damaged "
            f"({type(error).__name__}: {error})"
        ) from error


def _local(path: str | os.PathLike[str]) -> Path:
    if "://" in os.fspath(path):
        raise ValueError("a model file must be a local path, not a URL; copy it with fsspec")
    return Path(path).expanduser()


def _array(archive: zipfile.ZipFile, name: str) -> Array:
    # Reading the whole member checks its CRC before anything in it is believed.
    return np.lib.format.read_array(io.BytesIO(archive.read(name)), allow_pickle=False)


def _describe(state: State) -> tuple[dict[str, Any], Partial]:
    features = state.features
    header = {
        "format": FORMAT,
        "written_by": f"daskrecon {__version__}",
        "schema": state.schema.to_json(),
        "notes": state.notes,
        "stages": [step.stage for step in state.history],
        **{name: getattr(state, name) for name in _PLAIN},
    }
    groups = {
        "state": {name: getattr(state, name) for name in _ARRAYS},
        "history": {name: [getattr(step, name) for step in state.history] for name in ("m", "gcv")},
        "moments": vars(state.moments),
        "solution": vars(state.solution),
        "replicates": state.replicates or {},
    }
    if isinstance(features, GPFeatures):
        assert state.kernel is not None
        option = features.trend.option
        header["trend"] = option if isinstance(option, str) else "custom"
        header["kernel"] = type(state.kernel).__name__.lower()
        groups["kernel"] = {k: v for k, v in vars(state.kernel).items() if v is not None}
        groups["shape"] = asdict(features.shape)
        names = ("knots", "centre", "scale", "order", "lower")
        groups["features"] = {name: getattr(features, name) for name in names}
        groups["features"]["mix"] = features.trend.mix
    else:
        groups["features"] = {name: getattr(features, name) for name in ("knots", "mix", "free")}
    groups["check"] = {"values": _check_values(features, state.solution)}
    return header, {f"{g}/{k}": v for g, group in groups.items() for k, v in group.items()}


def _check_values(features: Features, solution: Solution) -> Array:
    """The fit between some knots, to recognise a user's functions by when they are given again."""
    knots = features.knots[:32]
    points = 0.7 * knots + 0.3 * np.roll(knots, 1, axis=0)
    return features.values(points, features.raw_weights(solution.coefficients))


def _restore(
    header: dict[str, Any], arrays: Partial, trend: TrendOption | None, interpolator: Basis | None
) -> State:
    def group(name: str) -> dict[str, Any]:
        found = {k.split("/")[1]: v for k, v in arrays.items() if k.startswith(f"{name}/")}
        return {key: value if value.ndim else value.item() for key, value in found.items()}

    stored, kernel = group("features"), None
    features: Features
    if header["interpolator"] == "gp":
        own = header["trend"] == "custom"
        option = _given("trend", trend) if own else header["trend"]
        lagrange = Trend(option, stored.pop("mix"))
        features = GPFeatures(shape=Shape(**group("shape")), trend=lagrange, **stored)
        kinds: dict[str, type[Kernel]] = {"gaussian": Gaussian, "matern": Matern}
        kernel = kinds[header["kernel"]](**group("kernel"))
    elif own := header["interpolator"] == "custom":
        features = BasisFeatures(_given("interpolator", interpolator), **stored)
    else:
        features = BasisFeatures(BASES[header["interpolator"]](stored["knots"]), **stored)
    solution, history = Solution(**group("solution")), group("history")
    if own:
        _recognise(features, solution, arrays["check/values"])
    return State(
        schema=Schema.from_json(header["schema"]),
        kernel=kernel,
        features=features,
        moments=Moments(**group("moments")),
        solution=solution,
        history=tuple(map(Step, history["m"].tolist(), history["gcv"].tolist(), header["stages"])),
        notes=tuple(header["notes"]),
        replicates=group("replicates") or None,
        **group("state"),
        **{name: header[name] for name in _PLAIN},
    )


def _given(name: str, function: Any) -> Any:
    if not callable(function):
        raise DataError(
            f"this model was fitted with your own {name}, and a model file holds no code; "
            f"give it again: daskrecon.load(path, {name}=...)"
        )
    return function


def _recognise(features: Features, solution: Solution, expected: Array) -> None:
    try:
        error = np.abs(_check_values(features, solution) - expected).max()
    except ValueError:
        error = np.inf
    if not error <= 1e-6 * np.abs(expected).max():
        raise DataError("the trend or interpolator given to load is not the one that was fitted")
