"""The test loss and the time of m="auto" on every public set, for several seeds.

    python -m benchmarks.seeds FOLDER [--sets churn eraint] [--seeds 3] [--json F] [--against F]

FOLDER is that of the scoreboard, with eraint.parquet and the folder tables/ in it. `--against`
names the JSON file of an earlier run, such as one of another version. `--design` leaves the test
rows unread and scores on a fifth of the training rows: use it while choosing between designs.
"""

import argparse
import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import daskrecon
from benchmarks.measure import timed
from benchmarks.scoreboard import SETS, test_rows

_TAILS = daskrecon.Quantile([0.05, 0.95])
#: The family of each set. A name such as "protein:quantiles" is another job on the same file.
FAMILIES = {
    **dict.fromkeys((*SETS, "concrete", "energy", "yacht", "skillcraft"), "gaussian"),
    "satellite": "gaussian",
    "eraint": "gaussian",
    "magic": "binomial",
    "letter": "multinomial",
    "claims": "poisson",
    "california:quantiles": _TAILS,
    "protein:quantiles": _TAILS,
    **dict.fromkeys(("churn", "telco_churn", "coil2000", "adult"), "binomial"),
    **dict.fromkeys(("cpu_act", "house_16h", "hotel_rates", "work_hours", "gss_wages"), "gaussian"),
    "doctor_visits": "poisson",
}


def split(folder: Path, name: str, design: bool) -> tuple[pd.DataFrame, pd.DataFrame, dict]:
    """The rows to fit, the rows to score, and the options that the set needs."""
    name = name.partition(":")[0]
    options = {}
    if (folder / "tables" / f"{name}.parquet").exists():
        frame = pd.read_parquet(folder / "tables" / f"{name}.parquet")
        options["missing"] = "impute"
    elif name == "eraint":
        frame = pd.read_parquet(folder / "eraint.parquet")
    else:
        frame = pd.read_csv(folder / f"{name}.csv.gz")
    test = frame.pop("test").to_numpy(bool) if "test" in frame else test_rows(name, len(frame))
    if name == "claims":
        frame["expo"] = np.log(frame["expo"])
        options["offset"] = "expo"
    if "y" not in frame:
        frame = frame.rename(columns={frame.columns[-1]: "y"})
    if design:
        frame = frame[~test]
        test = np.random.default_rng(1).random(len(frame)) < 0.2
    return frame[~test], frame[test], options


def run(folder: Path, name: str, seed: int, design: bool) -> dict:
    train, test, options = split(folder, name, design)
    seconds, model = timed(
        lambda: daskrecon.fit(
            train, m="auto", family=FAMILIES[name], seed=seed, progress=False, **options
        )
    )
    score = model.score(test)
    loss = score.log_loss or score.pinball or score.deviance or score.rmse
    return {"loss": loss, "seconds": seconds, "form": model.summary().splitlines()[1]}


def mean(runs: list[dict], figure: str) -> float:
    return float(np.mean([one[figure] for one in runs]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--sets", nargs="+", default=list(FAMILIES), choices=list(FAMILIES))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--design", action="store_true")
    parser.add_argument("--json", type=Path, help="write the results to this file")
    parser.add_argument("--against", type=Path)
    given = parser.parse_args()
    earlier = json.loads(given.against.read_text()) if given.against else {}
    warnings.simplefilter("ignore", daskrecon.DataWarning)
    daskrecon.fit(*daskrecon.datasets.borehole(50))  # loads the compiled code
    results = {}
    print("| set | mean loss | worst over best | seconds | loss ratio | time ratio |")
    print("|---" * 6 + "|")
    for name in given.sets:
        runs = [run(given.folder, name, seed, given.design) for seed in range(given.seeds)]
        results[name] = runs
        losses = [one["loss"] for one in runs]
        cells = [name, f"{np.mean(losses):.4g}", f"{max(losses) / min(losses):.3f}"]
        cells.append(f"{mean(runs, 'seconds'):.1f}")
        for figure in ("loss", "seconds"):
            before = earlier.get(name, [])[: len(runs)]
            ratio = mean(runs[: len(before)], figure) / mean(before, figure) if before else np.nan
            cells.append(f"{ratio:.3f}")
        print(f"| {' | '.join(cells)} |", flush=True)
        if given.json:
            given.json.write_text(json.dumps(results, indent=1))
    print(f"\n{sum(mean(runs, 'seconds') for runs in results.values()):.0f} s for one seed of all")


if __name__ == "__main__":
    main()
