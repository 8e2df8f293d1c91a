"""Ordinary tables, against tuned LightGBM, CatBoost and a boosting machine.

    python -m benchmarks.tables FOLDER [--sets churn adult] [--methods pairs LightGBM]

FOLDER is that of `benchmarks.seeds`. Every method takes the categories and the gaps as they come.
The first one named is compared with the others.
"""

import argparse
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

import daskrecon
from benchmarks import peers, seeds
from benchmarks.generated import loss
from benchmarks.measure import timed

TABLES = (
    "churn", "telco_churn", "coil2000", "adult", "cpu_act", "house_16h", "hotel_rates",
    "work_hours", "gss_wages", "doctor_visits",
)  # fmt: skip
Predict = Callable[[pd.DataFrame], np.ndarray]


def pairs(X: pd.DataFrame, y: np.ndarray, family: str) -> Predict:
    model = daskrecon.fit(X, y, terms="pairs", family=family, missing="impute", progress=False)
    return model.predict


def auto(X: pd.DataFrame, y: np.ndarray, family: str) -> Predict:
    return daskrecon.fit(X, y, m="auto", family=family, missing="impute", progress=False).predict


def lightgbm(X: pd.DataFrame, y: np.ndarray, family: str) -> Predict:
    objective = {"binomial": "binary", "gaussian": "regression", "poisson": "poisson"}[family]
    return peers.tuned_lightgbm(X, y, leaves=(7, 31, 127), objective=objective, max_bin=255)


def catboost(X: pd.DataFrame, y: np.ndarray, family: str) -> Predict:
    """Its defaults, stopped by a tenth of the rows."""
    from catboost import CatBoost, Pool

    categories = list(X.select_dtypes("category"))

    def pool(rows: pd.DataFrame, targets: np.ndarray | None = None) -> Pool:
        texts = {name: rows[name].astype(object).map(str) for name in categories}
        return Pool(rows.assign(**texts), targets, cat_features=categories)

    held = np.random.default_rng(0).random(len(y)) < 0.1
    objective = {"binomial": "Logloss", "gaussian": "RMSE", "poisson": "Poisson"}[family]
    model = CatBoost({"loss_function": objective, "verbose": 0, "allow_writing_files": False})
    model.fit(pool(X[~held], y[~held]), eval_set=pool(X[held], y[held]), early_stopping_rounds=50)
    if family == "binomial":
        return lambda rows: model.predict(pool(rows), "Probability")[:, 1]
    scale = "Exponent" if family == "poisson" else "RawFormulaVal"
    return lambda rows: model.predict(pool(rows), scale)


def boosting_machine(X: pd.DataFrame, y: np.ndarray, family: str) -> Predict:
    """An explainable boosting machine, with 2 bags in place of 14, which saves it most time."""
    from interpret import glassbox

    if family == "binomial":
        classifier = glassbox.ExplainableBoostingClassifier(outer_bags=2, n_jobs=-1).fit(X, y)
        return lambda rows: classifier.predict_proba(rows)[:, 1]
    objective = "poisson_deviance" if family == "poisson" else "rmse"
    regressor = glassbox.ExplainableBoostingRegressor(objective=objective, outer_bags=2, n_jobs=-1)
    return regressor.fit(X, y).predict


METHODS = {
    "pairs": pairs,
    "auto": auto,
    "LightGBM": lightgbm,
    "CatBoost": catboost,
    "EBM": boosting_machine,
}


def run(folder: Path, name: str, methods: list[str]) -> list[tuple[float, float]]:
    """The test loss and the seconds of each method."""
    train, test, _ = seeds.split(folder, name, design=False)
    family = seeds.FAMILIES[name]
    X = pd.concat([train, test])
    y = X.pop("y").to_numpy()
    y = pd.factorize(y, sort=True)[0] if family == "binomial" else y.astype(float)
    X = X.astype(dict.fromkeys(X.select_dtypes(exclude="number"), "category"))
    n = len(train)
    results = []
    for method in methods:
        seconds, predict = timed(lambda method=method: METHODS[method](X[:n], y[:n], family))
        results.append((loss(family, y[n:], np.asarray(predict(X[n:]))), seconds))
    return results


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--sets", nargs="+", default=TABLES, choices=TABLES)
    parser.add_argument("--methods", nargs="+", default=list(METHODS), choices=list(METHODS))
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    small = pd.DataFrame(np.random.default_rng(0).random((200, 2)), columns=["a", "b"])
    for method in given.methods:  # imports are not timed
        METHODS[method](small, small.a.to_numpy() ** 2, "gaussian")
    print(f"| table | {' | '.join(given.methods)} |\n|---{'|---' * len(given.methods)}|")
    figures = []
    for name in given.sets:
        figures.append(run(given.folder, name, given.methods))
        cells = [f"{value:.5g} ({seconds:.1f} s)" for value, seconds in figures[-1]]
        print(f"| {name} | {' | '.join(cells)} |", flush=True)
    print()
    logs = np.log(figures)
    for i, method in enumerate(given.methods[1:], 1):
        ratios = np.exp((logs[:, 0] - logs[:, i]).mean(axis=0))
        print(
            f"{given.methods[0]} against {method}, in geometric mean: "
            f"{ratios[0]:.3f}x its loss in {ratios[1]:.2f}x its time"
        )


if __name__ == "__main__":
    main()
