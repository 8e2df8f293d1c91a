"""Filling wide gaps in generated fields, against GPBoost's Vecchia if it is installed.

    python -m benchmarks.gaps [--seed N]

Four fields on a grid each lose about a third of their cells to three kinds of mask. The fit gets
the other cells with noise. A box's z-score is the error of `average` over its standard deviation.
"""

import argparse
import importlib.util
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np

import daskrecon
from benchmarks.measure import timed
from benchmarks.satellite import interval_score, vecchia
from daskrecon._types import Array

SHAPE = (150, 200)
MASKED = 0.3
BOX = 10
#: A field is cut from a periodic one that is so many times as wide, so that its sides differ.
_PADDING = 3


def filtered(
    random: np.random.Generator, power: float, length: float, stretch: float = 1.0
) -> Array:
    """A field of variance 1 whose spectrum is (k² + 1/length²)^-power, stretched along a slant."""
    shape = tuple(_PADDING * n for n in SHAPE)
    u, v = np.meshgrid(*(2 * np.pi * np.fft.fftfreq(n) for n in shape), indexing="ij")
    squares = np.square(stretch * (0.6 * u + 0.8 * v)) + np.square(0.8 * u - 0.6 * v)
    gain = (squares + length**-2) ** (-power / 2)
    field = np.fft.ifft2(gain * np.fft.fft2(random.normal(size=shape))).real
    field = field[: SHAPE[0], : SHAPE[1]]
    return (field - field.mean()) / field.std()


def _sloping(random: np.random.Generator) -> Array:
    return filtered(random, 2.0, 8, stretch=2.5) + np.linspace(-1.5, 1.5, SHAPE[1])


def _layered(random: np.random.Generator) -> Array:
    """Detail of a few cells over regions, and more of it in some places than in others."""
    detail = filtered(random, 3.0, 1.2) * np.exp(0.4 * filtered(random, 3.0, 20))
    return 0.4 * detail + filtered(random, 1.4, 100)


#: Each field, and the deviation of the noise on it.
FIELDS: dict[str, tuple[Callable[[np.random.Generator], Array], float]] = {
    "rough": (lambda random: filtered(random, 1.5, 40), 0.1),
    "sloping": (_sloping, 0.3),
    "layered": (_layered, 0.02),
    "smooth": (lambda random: filtered(random, 3.5, 10), 0.1),
}


def _stripes(random: np.random.Generator) -> Array:
    i, j = np.indices(SHAPE)
    return (0.3 * i + j + 60 * random.random()) % 60


#: The cells where one of these is greatest are masked.
MASKS: dict[str, Callable[[np.random.Generator], Array]] = {
    "clouds": lambda random: filtered(random, 2.0, 10),
    "stripes": _stripes,
    "coast": lambda random: filtered(random, 1.8, 30) + np.linspace(-2, 2, SHAPE[0])[:, None],
}


@dataclass(frozen=True)
class Problem:
    name: str
    cells: Array
    truth: Array
    observed: Array
    masked: Array

    def boxes(self) -> Iterator[Array]:
        """The positions of the cells of each box that lies wholly in a gap."""
        numbers = np.arange(len(self.cells)).reshape(SHAPE)
        for i, j in product(range(0, SHAPE[0], BOX), range(0, SHAPE[1], BOX)):
            if self.masked[box := numbers[i : i + BOX, j : j + BOX].ravel()].all():
                yield box


def problems(seed: int) -> Iterator[Problem]:
    cells = np.indices(SHAPE).reshape(2, -1).T.astype(float)
    for number, (field, mask) in enumerate(product(FIELDS, MASKS)):
        random = np.random.default_rng([seed, number])
        draw, noise = FIELDS[field]
        truth = draw(random).ravel()
        depth = MASKS[mask](random).ravel()
        masked = depth > np.quantile(depth, 1 - MASKED)
        observed = truth + random.normal(0, noise, len(truth))
        yield Problem(f"{field}, {mask}", cells, truth, observed, masked)


def figures(problem: Problem, mean: Array, lower: Array, upper: Array) -> list[float]:
    """The RMSE against the truth, and the interval score and the coverage of noisy cells."""
    y = problem.observed[problem.masked]
    rmse = np.sqrt(np.mean(np.square(mean - problem.truth[problem.masked])))
    return [rmse, interval_score(y, lower, upper), np.mean((lower <= y) & (y <= upper))]


def ours(problem: Problem) -> tuple[list[float], list[float]]:
    """The figures and the seconds, and the z-scores of some boxes."""
    X, y = problem.cells[~problem.masked], problem.observed[~problem.masked]
    gaps = problem.cells[problem.masked]

    def filled() -> tuple[daskrecon.Model, Array, Array, Array]:
        model = daskrecon.fit(X, y, m="auto")
        return model, model.predict(gaps), *model.predict_interval(gaps)

    seconds, (model, *results) = timed(filled)
    scores = []
    boxes = list(problem.boxes())
    for box in boxes[:: len(boxes) // 15 + 1]:
        mean, std = model.average(problem.cells[box])
        scores.append((mean - problem.truth[box].mean()) / std)
    return [*figures(problem, *results), seconds], scores


def peer(problem: Problem) -> list[float]:
    X, y = problem.cells[~problem.masked], problem.observed[~problem.masked]
    seconds, results = timed(lambda: vecchia(X, y, problem.cells[problem.masked]))
    return [*figures(problem, *results), seconds]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seed", type=int, default=0)
    has_peer = importlib.util.find_spec("gpboost") is not None
    names = ["RMSE", "interval score", "coverage", "seconds"]
    print("| problem |", " | ".join(names + [f"GPBoost: {name}" for name in names] * has_peer), "|")
    table, scores = [], []
    for problem in problems(parser.parse_args().seed):
        row, own = ours(problem)
        table.append(row + (peer(problem) if has_peer else []))
        scores += own
        print(f"| {problem.name} |", " | ".join(f"{v:.3g}" for v in table[-1]), "|", flush=True)
    means = np.exp(np.log(table).mean(axis=0))
    print("| geometric mean |", " | ".join(f"{value:.3g}" for value in means), "|")
    print(f"\nThe z-scores of {len(scores)} boxes have a deviation of {np.std(scores):.2f}.")


if __name__ == "__main__":
    main()
