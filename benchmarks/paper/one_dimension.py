"""Figures 1 to 3: interpolation, replication designs, and finite difference penalisation."""

from pathlib import Path
from typing import Any

import numpy as np

import daskrecon
from benchmarks.paper import comparators, output
from daskrecon._types import Array
from daskrecon.datasets import damped_cosine

GRID = np.linspace(0, 1, 401)
INTERPOLATORS = ("polynomial", "spline")


def run(quick: bool) -> dict[str, Any]:
    return {
        "interpolation": _interpolation(),
        "designs": _designs(2 if quick else 100),
        "differences": _differences(2 if quick else 100),
    }


def _reconstruct(x: Array, y: Array, interpolator: str) -> Array:
    m = len(np.unique(x))
    model = daskrecon.fit(x[:, None], y, m=m, interpolator=interpolator, progress=False)
    return model.predict(GRID[:, None])


def _ise(curve: Array) -> float:
    return float(np.trapezoid((curve - damped_cosine(GRID)) ** 2, GRID))


def _interpolation() -> dict[str, Any]:
    x = np.linspace(0, 1, 8)
    curves = {name: _reconstruct(x, damped_cosine(x), name).tolist() for name in INTERPOLATORS}
    return {"x": x.tolist(), "curves": curves}


def _designs(repetitions: int) -> dict[str, Any]:
    sigmas, even = np.linspace(0.05, 0.55, 6), np.linspace(0, 1, 49)
    errors: dict[str, Array] = {}
    for seed in range(repetitions):
        noise = np.random.default_rng([2, seed]).normal(size=49)
        for i, sigma in enumerate(sigmas):
            y = damped_cosine(even) + sigma * noise
            curves = {
                "local linear, equal spacing": comparators.local_linear(even, y)(GRID),
                "smoothing spline, equal spacing": comparators.smoothing_spline(even, y)(GRID),
            }
            for name in INTERPOLATORS:
                x = daskrecon.replication_design(7, 7, interpolator=name)
                y = damped_cosine(x) + sigma * noise
                curves[f"{name}, replication"] = _reconstruct(x, y, name)
            for name, curve in curves.items():
                errors.setdefault(name, np.zeros(len(sigmas)))[i] += _ise(curve) / repetitions
    mise = {name: values.tolist() for name, values in errors.items()}
    return {"repetitions": repetitions, "sigmas": sigmas.tolist(), "mise": mise}


def _differences(repetitions: int) -> dict[str, Any]:
    x = np.linspace(0, 1, 30)
    ys = damped_cosine(x) + np.random.default_rng(3).normal(0, 0.3, (repetitions, 30))
    curves = {
        "finite differences": [daskrecon.smooth(x, y).predict(GRID) for y in ys],
        "smoothing spline": [comparators.smoothing_spline(x, y)(GRID) for y in ys],
    }
    return {
        "repetitions": repetitions,
        "x": x.tolist(),
        "y": ys[0].tolist(),
        "curves": {name: fits[0].tolist() for name, fits in curves.items()},
        "mise": {name: np.mean([_ise(fit) for fit in fits]) for name, fits in curves.items()},
    }


def _draw_curves(x: Array, y: Array, curves: dict[str, Any], out: Path, name: str) -> str:
    drawing = output.figure()
    axes = drawing.subplots()
    axes.plot(GRID, damped_cosine(GRID), color="0.7", linewidth=3, label="true function")
    for (label, curve), style in zip(curves.items(), ("-", "--"), strict=True):
        axes.plot(GRID, curve, style, label=label)
    axes.plot(x, y, "k.", label="observations")
    axes.set(xlabel="x", ylabel="f(x)")
    return output.save(drawing, out, name, f"{' and '.join(curves)} on {len(x)} points")


def report(results: dict[str, Any], out: Path) -> str:
    first, second, third = (results[key] for key in ("interpolation", "designs", "differences"))
    drawing = output.figure()
    axes = drawing.subplots()
    for (label, mise), style in zip(
        second["mise"].items(), ("o--", "s--", "^-", "v-"), strict=True
    ):
        axes.plot(second["sigmas"], mise, style, label=label)
    axes.set(xlabel="noise σ", ylabel="mean integrated squared error", ylim=(0, None))
    return "\n\n".join(
        [
            "## Figure 1: interpolation",
            _draw_curves(
                first["x"], damped_cosine(first["x"]), first["curves"], out, "interpolation"
            ),
            output.table(
                ["interpolator", "integrated squared error"],
                [[name, f"{_ise(np.array(c)):.4f}"] for name, c in first["curves"].items()],
            ),
            f"## Figure 2: replication designs, {second['repetitions']} repetitions",
            output.save(drawing, out, "designs", "error against noise for four estimators"),
            output.table(
                ["MISE at σ =", *(f"{sigma:.2f}" for sigma in second["sigmas"])],
                [[name, *(f"{v:.4f}" for v in mise)] for name, mise in second["mise"].items()],
            ),
            "## Figure 3: finite difference penalisation",
            _draw_curves(third["x"], third["y"], third["curves"], out, "differences"),
            output.table(
                ["estimator", f"MISE, {third['repetitions']} repetitions"],
                [[name, f"{mise:.4f}"] for name, mise in third["mise"].items()],
            ),
        ]
    )
