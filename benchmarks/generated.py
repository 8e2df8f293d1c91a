"""m="auto" on generated problems, against a cross-validated penalised linear model.

    python -m benchmarks.generated [--count 72] [--seed 0]

The problems cross every family with 30 to 30,000 rows, 1 to 40 inputs, no signal, a weak and a
strong one, and an awkward trait. Each line gives our loss on new rows over the linear model's, and
the error that the summary says to expect over the true one.
"""

import argparse
import re
import warnings
from dataclasses import dataclass

import numpy as np
from scipy.special import expit
from sklearn import linear_model, metrics
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.preprocessing import StandardScaler

import daskrecon
from benchmarks.measure import timed

FAMILIES = (
    "gaussian", "binomial", "poisson", "student", "multinomial", "gamma", "quantile",
    "heteroscedastic", "negative_binomial",
)  # fmt: skip
ROWS = (30, 60, 100, 200, 400, 1000, 3000, 30_000)
INPUTS = (1, 2, 4, 8, 15, 40)
SIGNALS = {"none": 0.0, "weak": 0.4, "strong": 1.5}
TRAITS = ("plain", "heavy tails", "repeated rows", "rare events", "layers")
LEVEL, NEW_ROWS = 0.8, 20_000


@dataclass(frozen=True)
class Problem:
    family: str
    rows: int
    inputs: int
    signal: str
    curved: bool
    trait: str
    seed: int

    def __str__(self) -> str:
        shape = "curved" if self.curved else "linear"
        return (
            f"{self.family} | {self.rows} × {self.inputs} | {self.signal}, {shape} | {self.trait}"
        )

    def training(self) -> tuple[np.ndarray, np.ndarray]:
        if self.trait != "repeated rows":
            return self.draw(self.rows, 1)
        X, y = self.draw(max(self.rows // 3, 30), 1)
        which = np.random.default_rng([self.seed, 3]).integers(len(y), size=self.rows)
        return X[which], y[which]

    def draw(self, n: int, stream: int) -> tuple[np.ndarray, np.ndarray]:
        random = np.random.default_rng([self.seed, stream])
        size = (n, self.inputs)
        X = random.standard_t(4, size) if self.trait == "heavy tails" else random.normal(size=size)
        if self.trait == "layers":
            X[:, : (self.inputs + 1) // 3] = random.choice(
                [-1.3, 0, 1.3], (n, (self.inputs + 1) // 3)
            )
        return X, self._targets(self._function(X, 0), self._function(X, 1), X, random)

    def _function(self, X: np.ndarray, which: int) -> np.ndarray:
        """Of variance about 1, times the signal."""
        random = np.random.default_rng([self.seed, 0, which])
        slopes = random.normal(size=self.inputs) * random.permutation(0.8 ** np.arange(self.inputs))
        f = X @ slopes / np.linalg.norm(slopes)
        if self.curved:
            a, b = X[:, random.integers(self.inputs, size=2)].T
            f = 0.5 * f + np.sin(2 * a) + np.tanh(a * b)
        if self.family in ("poisson", "negative_binomial", "gamma"):
            f = f.clip(-3, 3)
        return SIGNALS[self.signal] * f

    def _targets(self, f: np.ndarray, g: np.ndarray, X: np.ndarray, random) -> np.ndarray:
        n = len(f)
        # About twenty events, however many rows there are.
        rare = np.log(min(20 / self.rows, 0.2)) if self.trait == "rare events" else 0.0
        noise = random.standard_t(3, n) if self.trait == "heavy tails" else random.normal(size=n)
        match self.family:
            case "binomial":
                return 1 * (random.random(n) < expit(f + rare))
            case "multinomial":
                return (np.c_[0 * f, f, g + rare] + random.gumbel(size=(n, 3))).argmax(axis=1)
            case "poisson":
                return random.poisson(np.exp(0.6 * f + rare))
            case "negative_binomial":
                return random.negative_binomial(2, 2 / (2 + np.exp(0.6 * f + rare)))
            case "gamma":
                return random.gamma(3, np.exp(0.4 * f) / 3)
            case "student":
                return f + random.standard_t(2.5, n)
            case "heteroscedastic":
                return f + np.exp(0.5 * np.tanh(X[:, 0])) * noise
        return f + noise + (5 * (random.random(n) < np.exp(rare)) if rare else 0)


def problems(count: int, seed: int) -> list[Problem]:
    """Each family meets each number of rows once in 72."""
    random = np.random.default_rng(seed)
    return [
        Problem(
            FAMILIES[i % len(FAMILIES)],
            ROWS[i % len(ROWS)],
            int(random.choice(INPUTS)),
            str(random.choice(list(SIGNALS))),
            bool(random.integers(2)),
            str(random.choice(TRAITS)),
            1000 * seed + i,
        )
        for i in range(count)
    ]


def loss(family: str, y: np.ndarray, predicted: np.ndarray) -> float:
    match family:
        case "binomial" | "multinomial":
            return metrics.log_loss(y, predicted)
        case "poisson" | "negative_binomial":
            return metrics.mean_poisson_deviance(y, predicted)
        case "gamma":
            return metrics.mean_gamma_deviance(y, predicted)
        case "quantile":
            return metrics.mean_pinball_loss(y, predicted, alpha=LEVEL)
        case "student":
            return metrics.mean_absolute_error(y, predicted)
    return metrics.root_mean_squared_error(y, predicted)


def linear_peer(family: str, X: np.ndarray, y: np.ndarray, T: np.ndarray) -> np.ndarray:
    """scikit-learn's predictions at T, with the penalty from five folds."""
    scaler = StandardScaler().fit(X)
    X, T = scaler.transform(X), scaler.transform(T)
    penalties = np.geomspace(1e-4, 1e2, 7)
    grid = {"alpha": len(y) * penalties}
    estimator = linear_model.Ridge()
    if family in ("binomial", "multinomial"):
        estimator, grid = linear_model.LogisticRegression(), {"C": 1 / grid["alpha"]}
    elif family == "student":
        estimator = linear_model.HuberRegressor()
    elif family == "quantile":
        estimator = linear_model.QuantileRegressor(quantile=LEVEL, solver="highs-ipm")
        grid = {"alpha": penalties[1:5]}
        X, y = X[:3000], y[:3000]  # it is a linear program
    elif family not in ("gaussian", "heteroscedastic"):
        kind = linear_model.GammaRegressor if family == "gamma" else linear_model.PoissonRegressor
        estimator, grid = kind(), {"alpha": penalties}

    def predictions(model, X: np.ndarray) -> np.ndarray:
        return model.predict_proba(X) if "C" in grid else model.predict(X)

    def score(model, X: np.ndarray, y: np.ndarray) -> float:
        return -loss(family, y, predictions(model, X))

    scoring = "neg_log_loss" if "C" in grid else score
    folds = 5 if "C" in grid else KFold(5, shuffle=True, random_state=0)
    return predictions(GridSearchCV(estimator, grid, scoring=scoring, cv=folds).fit(X, y), T)


def run(problem: Problem) -> tuple[float, float, str]:
    """Our loss over the peer's, the expected error over the true one, and the kind of model."""
    X, y = problem.training()
    T, z = problem.draw(NEW_ROWS, 2)
    family = daskrecon.Quantile(LEVEL) if problem.family == "quantile" else problem.family
    with warnings.catch_warnings(action="ignore"):
        model = daskrecon.fit(X, y, m="auto", family=family, progress=False)
        ours = loss(problem.family, z, model.predict(T))
        theirs = loss(problem.family, z, linear_peer(problem.family, X, y, T))
        score = model.score(T, z)
    true = score.log_loss or score.pinball or score.deviance or score.rmse
    expected = float(re.search(r"On new rows expect .* to be (\S+)", model.summary())[1])
    if problem.family in ("student", "heteroscedastic"):  # minus twice a log likelihood, as a scale
        expected, true = np.exp(expected / 2), np.exp(true / 2)
    return ours / theirs, expected / true, model.summary().splitlines()[1]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--count", type=int, default=72)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", type=int, nargs="+", help="the numbers of some problems")
    given = parser.parse_args()
    print(
        "| | family | size | signal | trait | loss ratio | expected over true | seconds | model |"
    )
    print("|---" * 9 + "|")
    ratios = []
    for i, problem in enumerate(problems(given.count, given.seed)):
        if given.only is None or i in given.only:
            seconds, (ratio, honesty, form) = timed(lambda problem=problem: run(problem))
            ratios.append((ratio, honesty))
            figures = f"{ratio:.3f} | {honesty:.2f} | {seconds:.1f}"
            print(f"| {i} | {problem} | {figures} | {form} |", flush=True)
    losses, honesty = np.transpose(ratios)
    print(
        f"\nloss over the linear model's: geometric mean {np.exp(np.log(losses).mean()):.3f}, "
        f"worst {losses.max():.3f}, above 1.05 on {np.sum(losses > 1.05)} of {len(losses)}; "
        f"the expected error is within 25% on {np.sum(np.abs(honesty - 1) <= 0.25)}"
    )


if __name__ == "__main__":
    main()
