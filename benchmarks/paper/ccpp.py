"""The power plant example and Figure 4: 40 searched knots, then 15 more, one at a time."""

from pathlib import Path
from typing import Any

import numpy as np

import daskrecon
from benchmarks.paper import comparators, output
from benchmarks.paper.borehole import PAPERS_METHOD
from daskrecon._types import Array

PUBLISHED = {"Nyström": 86.6040, "SPGP": 30.5873, "GPRR": 17.6035}
TRAINING_ROWS = 9000
RULES = ("residual", "gain")


def load(folder: Path) -> Array:
    """The Combined Cycle Power Plant table (Tüfekci 2014): a header, then AT, V, AP, RH and PE."""
    for path in (folder / "ccpp.csv", folder / "ccpp.csv.gz"):
        if path.is_file():
            table = np.loadtxt(path, delimiter=",", skiprows=1)
            if table.shape != (9568, 5):
                raise ValueError(f"{path} has shape {table.shape}, but CCPP has (9568, 5)")
            return table
    raise FileNotFoundError(f"{folder} has no ccpp.csv or ccpp.csv.gz")


def run(quick: bool, table: Array) -> dict[str, Any]:
    train, test = np.split(table, [TRAINING_ROWS])
    X, y = train[:, :-1], train[:, -1]

    def mse(predict: comparators.Predictor) -> float:
        return float(np.mean((predict(test[:, :-1]) - test[:, -1]) ** 2))

    models = [
        daskrecon.fit(X, y, m=40, seed=seed, progress=False, **PAPERS_METHOD)
        for seed in range(1 if quick else 5)
    ]
    errors = {
        "Nyström": [mse(comparators.nystrom(X, y, model.knots)) for model in models],
        "SPGP": [mse(comparators.spgp(X, y, model.knots)) for model in models],
        "GPRR": [mse(model.predict) for model in models],
    }
    if not quick:
        errors["SPGP, pseudo-inputs tuned"] = [
            mse(comparators.spgp(X, y, model.knots, move=True)) for model in models
        ]
        errors["GPRR, our defaults (knots tuned)"] = [
            mse(daskrecon.fit(X, y, m=40, seed=seed, progress=False).predict)
            for seed in range(len(models))
        ]

    paths = {}
    for rule in RULES:
        path = models[:1]
        for _ in range(3 if quick else 15):
            path.append(path[-1].add_knots(X, y, count=1, rule=rule))
        paths[rule] = [(len(model.knots), float(model.gcv), mse(model.predict)) for model in path]
    return {"errors": errors, "paths": paths}


def report(results: dict[str, Any], out: Path) -> str:
    drawing = output.figure(width=8)
    left, right = drawing.subplots(1, 2)
    ends = []
    for (rule, path), style in zip(results["paths"].items(), ("o-", "s-"), strict=True):
        m, gcv, mse = zip(*path, strict=True)
        left.plot(m, gcv, style, markersize=4, label=f'rule="{rule}"')
        right.plot(m, mse, style, markersize=4, label=f'rule="{rule}"')
        ends.append([rule, f"{m[0]} → {m[-1]}", *(f"{v[0]:.2f} → {v[-1]:.2f}" for v in (gcv, mse))])
    for axes, label in ((left, "GCV"), (right, "test MSE")):
        axes.set(xlabel="knots", ylabel=label)
        axes.locator_params(axis="x", integer=True)
    rows = [
        [name, *(f"{v:.2f}" for v in (e[0], np.mean(e), min(e), max(e))), PUBLISHED.get(name, "")]
        for name, e in results["errors"].items()
    ]
    mean = f"mean of {len(results['errors']['GPRR'])}"
    return "\n\n".join(
        [
            "## Power plant: test MSE with 40 knots",
            output.table(["method", "seed 0", mean, "best", "worst", "paper"], rows),
            "## Figure 4: adding knots",
            output.save(drawing, out, "sequential", "GCV and test error as knots are added"),
            output.table(["rule", "knots", "GCV", "test MSE"], ends),
        ]
    )
