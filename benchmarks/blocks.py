"""Whether a holdout of blocks tells the error in other blocks, on the satellite tracks of jason3.

    python -m benchmarks.blocks FOLDER

A fifth of the blocks are set aside before the fit, which holds out its own among the rest.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

import daskrecon

PLACE, TARGET = ["lon", "lat"], "windspeed"
DEGREES, SET_ASIDE, SEEDS = 15, 0.2, 10


def is_set_aside(frame: pd.DataFrame, seed: int) -> np.ndarray:
    cells, block = np.unique(frame[PLACE] // DEGREES, axis=0, return_inverse=True)
    chosen = np.random.default_rng(seed).random(len(cells)) < SET_ASIDE
    return chosen[block.ravel()]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    frame = pd.read_csv(parser.parse_args().folder / "jason3.csv.gz")
    holdout = daskrecon.Blocks(PLACE, size=DEGREES)
    for seed in range(SEEDS):
        aside = is_set_aside(frame, seed)
        model = daskrecon.fit(frame[~aside], target=TARGET, m="auto", holdout=holdout, seed=seed)
        others = frame[aside]
        lower, upper = model.predict_interval(others)
        coverage = others[TARGET].between(np.asarray(lower), np.asarray(upper)).mean()
        print(
            f"seed {seed}: holdout RMSE {model.validation.rmse:.2f}; in other blocks "
            f"{model.score(others).rmse:.2f}, with a coverage of {coverage:.1%}",
            flush=True,
        )


if __name__ == "__main__":
    main()
