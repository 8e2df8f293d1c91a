"""Heaton's satellite competition, whose test rows lie in wide gaps, against GPBoost's Vecchia.

python -m benchmarks.satellite FOLDER
"""

import argparse
import importlib.util
from pathlib import Path

import numpy as np
import pandas as pd

import daskrecon
from benchmarks.measure import timed


def vecchia(X: np.ndarray, y: np.ndarray, T: np.ndarray) -> tuple[np.ndarray, ...]:
    import gpboost

    model = gpboost.GPModel(gp_coords=X, cov_function="exponential", gp_approx="vecchia")
    model.fit(y - y.mean())
    found = model.predict(gp_coords_pred=T, predict_var=True, predict_response=True)
    mean, half = found["mu"] + y.mean(), 1.96 * np.sqrt(found["var"])
    return mean, mean - half, mean + half


def interval_score(y: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> float:
    """Of 95% intervals: their width, and 40 times the distance by which they miss."""
    return float(
        np.mean(upper - lower + 40 * (np.maximum(lower - y, 0) + np.maximum(y - upper, 0)))
    )


def ours(X: np.ndarray, y: np.ndarray, T: np.ndarray) -> tuple[np.ndarray, ...]:
    model = daskrecon.fit(X, y, m="auto")
    return model.predict(T), *model.predict_interval(T)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    given = parser.parse_args()
    frame = pd.read_csv(given.folder / "satellite.csv.gz")
    test, table = frame.pop("test").to_numpy() > 0, frame.to_numpy()
    (X, y), (T, z) = ((table[rows, :-1], table[rows, -1]) for rows in (~test, test))
    for method in [ours, *[vecchia] * bool(importlib.util.find_spec("gpboost"))]:
        seconds, (mean, lower, upper) = timed(lambda method=method: method(X, y, T))
        print(
            f"{method.__name__}: RMSE {np.sqrt(np.mean((mean - z) ** 2)):.3f}, interval score "
            f"{interval_score(z, lower, upper):.2f}, coverage "
            f"{np.mean((lower <= z) & (z <= upper)):.3f}, {seconds:.0f} s",
            flush=True,
        )


if __name__ == "__main__":
    main()
