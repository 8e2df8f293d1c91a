"""Sequential design with `Model.suggest`, on functions without noise, over ten seeds.

python -m benchmarks.suggest [branin hartmann borehole] [--seeds 10] [--first-seed 0]

Hartmann-6 is compared with Optuna's GP sampler, which needs `optuna` and `torch`. Times are CPU
seconds of this process, for the fits and the suggestions together.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.stats import qmc

import daskrecon
from daskrecon.datasets import borehole_function

#: The model is fitted anew when the runs have grown by this factor, and else updated.
GROWTH = 1.5


@dataclass(frozen=True)
class Problem:
    function: Callable[[np.ndarray], np.ndarray]
    box: np.ndarray  #: (d, 2)
    minimum: float = np.nan

    def scaled(self, shares: np.ndarray) -> np.ndarray:
        return qmc.scale(shares, *self.box.T)

    def random(self, count: int, seed: int) -> np.ndarray:
        return self.scaled(np.random.default_rng(seed).random((count, len(self.box))))

    def hypercube(self, count: int, seed: int) -> np.ndarray:
        return self.scaled(qmc.LatinHypercube(len(self.box), seed=seed).random(count))


def branin(X: np.ndarray) -> np.ndarray:
    a, b = X.T
    valley = b - 5.1 * a**2 / (4 * np.pi**2) + 5 * a / np.pi - 6
    return valley**2 + 10 * (1 - 1 / (8 * np.pi)) * np.cos(a) + 10


def hartmann(X: np.ndarray) -> np.ndarray:
    rates = [
        [10, 3, 17, 3.5, 1.7, 8],
        [0.05, 10, 17, 0.1, 8, 14],
        [3, 3.5, 1.7, 10, 17, 8],
        [17, 8, 0.05, 10, 0.1, 14],
    ]
    centres = [
        [0.1312, 0.1696, 0.5569, 0.0124, 0.8283, 0.5886],
        [0.2329, 0.4135, 0.8307, 0.3736, 0.1004, 0.9991],
        [0.2348, 0.1451, 0.3522, 0.2883, 0.3047, 0.6650],
        [0.4047, 0.8828, 0.8732, 0.5743, 0.1091, 0.0381],
    ]
    return -np.exp(-(np.square(X[:, None] - centres) * rates).sum(axis=2)) @ [1, 1.2, 3, 3.2]


BRANIN = Problem(branin, np.array([[-5, 10], [0, 15]]), 0.397887)
HARTMANN = Problem(hartmann, np.tile([0, 1], (6, 1)), -3.322368)
_BOREHOLE_LOW = [0.05, 100, 63_070, 990, 63.1, 700, 1120, 1500]
_BOREHOLE_HIGH = [0.15, 50_000, 115_600, 1110, 116, 820, 1680, 15_000]
BOREHOLE = Problem(borehole_function, np.column_stack([_BOREHOLE_LOW, _BOREHOLE_HIGH]))


def fitted(problem: Problem, X: np.ndarray) -> daskrecon.Model:
    """The default is the exact process of up to 10 runs an input; "auto" offers it beyond that."""
    return daskrecon.fit(X, problem.function(X), m=None if len(X) <= 10 * X.shape[1] else "auto")


def extended(problem: Problem, X: np.ndarray, total: int, batch: int, goal: str) -> np.ndarray:
    """The runs X, and suggested ones up to the total."""
    bounds = dict(enumerate(problem.box))
    model = fitted(problem, X)
    at_last_fit = len(X)
    while True:
        new = model.suggest(batch, goal, bounds)
        X = np.vstack([X, new])
        if len(X) >= total:
            return X
        if len(X) >= GROWTH * at_last_fit:
            model = fitted(problem, X)
            at_last_fit = len(X)
        else:
            model = model.update(new, problem.function(new))


def by_optuna(problem: Problem, X: np.ndarray, total: int, seed: int) -> np.ndarray:
    """The same from Optuna's GP sampler, with its defaults."""
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    study = optuna.create_study(sampler=optuna.samplers.GPSampler(seed=seed))
    for row in X:
        study.enqueue_trial({str(j): x for j, x in enumerate(row)})

    def objective(trial: optuna.Trial) -> float:
        row = [trial.suggest_float(str(j), *ends) for j, ends in enumerate(problem.box)]
        return float(problem.function(np.array([row]))[0])

    study.optimize(objective, n_trials=total)
    return np.array([list(trial.params.values()) for trial in study.trials])


def show(label: str, values: list[float]) -> None:
    each = " ".join(f"{value:.4g}" for value in values)
    print(f"{label}: median {np.median(values):.4g} ({each})", flush=True)


def run_branin(seeds: range) -> None:
    runs = [extended(BRANIN, BRANIN.random(10, seed), 34, 2, "minimum") for seed in seeds]
    show("Branin, best of 10 + 12 × 2 runs", [branin(X).min() for X in runs])


def run_hartmann(seeds: range) -> None:
    methods = {
        "daskrecon": lambda X, total, seed: extended(HARTMANN, X, total, 1, "minimum"),
        "Optuna": lambda X, total, seed: by_optuna(HARTMANN, X, total, seed),
    }
    for name, method in methods.items():
        method(HARTMANN.random(10, 0), 12, 0)  # imports and compilation are not timed
        regrets = []
        seconds = []
        for seed in seeds:
            started = time.process_time()
            X = method(HARTMANN.random(10, seed), 80, seed)
            seconds.append(time.process_time() - started)
            regrets.append(hartmann(X).min() - HARTMANN.minimum)
        show(f"Hartmann-6, {name}, regret of 10 + 70 runs", regrets)
        show(f"Hartmann-6, {name}, CPU seconds", seconds)


def run_borehole(seeds: range) -> None:
    test = BOREHOLE.random(10_000, 2**31)

    def rmse(X: np.ndarray) -> float:
        return fitted(BOREHOLE, X).score(test, borehole_function(test)).rmse

    for batch in (10, 50):
        runs = [extended(BOREHOLE, BOREHOLE.hypercube(30, s), 80, batch, "accuracy") for s in seeds]
        show(f"borehole, RMSE of 30 + {50 // batch} × {batch} runs", list(map(rmse, runs)))
    show("borehole, RMSE of a hypercube of 80", [rmse(BOREHOLE.hypercube(80, s)) for s in seeds])


def main() -> None:
    parts = {"branin": run_branin, "hartmann": run_hartmann, "borehole": run_borehole}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts), help=", ".join(parts))
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--first-seed", type=int, default=0)
    arguments = parser.parse_args()
    # The first runs seldom span the box.
    warnings.simplefilter("ignore", daskrecon.DataWarning)
    for part in arguments.parts:
        parts[part](range(arguments.first_seed, arguments.first_seed + arguments.seeds))


if __name__ == "__main__":
    main()
