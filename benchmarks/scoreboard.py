"""Test RMSE and fit time on seven public data sets, against peers in the same run.

    python -m benchmarks.scoreboard FOLDER [--sets ccpp pol] [--methods m=80 LightGBM]

FOLDER holds NAME.csv.gz for each set, with a header and the target in the last column;
docs/scoreboard.md names their sources. "LightGBM" is tuned. The small tables are --sets concrete
energy yacht skillcraft. Each fit runs in a new process, and imports are not timed.
"""

import argparse
import importlib
import tempfile
from pathlib import Path

import numpy as np

from benchmarks import peers
from benchmarks.measure import fresh, record, timed

SETS = ("ccpp", "protein", "kin40k", "pol", "naval", "california", "era5")
OURS = {"m=80": 80, "m=auto": "auto"}
PEERS = {
    "Nystroem": ("sklearn.kernel_approximation", peers.tuned_nystroem),
    "SGPR": ("gpytorch", peers.sgpr),
    "default LightGBM": ("lightgbm", peers.lightgbm),
    "LightGBM": ("lightgbm", peers.tuned_lightgbm),
}
#: SGPR holds several n × m matrices and their gradients.
SGPR_ROWS = 200_000


def test_rows(name: str, n: int) -> np.ndarray:
    if name == "ccpp":
        return np.arange(n) >= 9000
    return np.random.RandomState(0).rand(n) < (0.25 if n <= 5000 else 0.1)


def split(folder: Path, name: str) -> dict[str, np.ndarray]:
    table = np.loadtxt(folder / f"{name}.csv.gz", delimiter=",", skiprows=1)
    test = test_rows(name, len(table))
    X, y = table[:, :-1], table[:, -1]
    return {"X": X[~test], "y": y[~test], "test_X": X[test], "test_y": y[test]}


def run(method: str, path: str) -> dict[str, object]:
    X, y, test_X, test_y = map(np.load(path).get, ("X", "y", "test_X", "test_y"))
    extra: dict[str, object] = {}
    if method in OURS:
        import daskrecon

        daskrecon.fit(X[:50], y[:50])  # loads the compiled code
        seconds, model = timed(lambda: daskrecon.fit(X, y, m=OURS[method], progress=False))
        predict, (lower, upper) = model.predict, model.predict_interval(test_X)
        extra = {
            "covered": float(np.mean((lower <= test_y) & (test_y <= upper))),
            "knots": len(model.knots),
            "stopped_by": model.stopped_by,
            "form": model.summary().splitlines()[1],
        }
    else:
        library, fit = PEERS[method]
        importlib.import_module(library)
        seconds, predict = timed(lambda: fit(X, y, 80))
    rmse = float(np.sqrt(np.mean((predict(test_X) - test_y) ** 2)))
    return {"rmse": rmse, "seconds": seconds, **extra}


def compare(results: dict[str, dict[str, dict]], ours: str, peer: str) -> None:
    pairs = [(row[ours], row[peer]) for row in results.values() if ours in row and peer in row]
    if pairs:
        error, time = (
            np.exp(np.mean([np.log(a[key] / b[key]) for a, b in pairs]))
            for key in ("rmse", "seconds")
        )
        wins = sum(a["rmse"] <= b["rmse"] for a, b in pairs)
        print(
            f"{ours} against {peer}: at or below its RMSE on {wins} of {len(pairs)} sets; "
            f"geometric mean {error:.2f}x its RMSE in {time:.2f}x its time"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--sets", nargs="+", default=SETS)
    parser.add_argument("--methods", nargs="+", default=[*OURS, *PEERS], choices=[*OURS, *PEERS])
    parser.add_argument("--json", type=Path, help="add the results to this file")
    given = parser.parse_args()
    results: dict[str, dict[str, dict]] = {name: {} for name in given.sets}
    print(f"| set | {' | '.join(given.methods)} |\n|---{'|---' * len(given.methods)}|")
    for name, row in results.items():
        with tempfile.TemporaryDirectory() as scratch:
            np.savez(path := Path(scratch, "split.npz"), **(data := split(given.folder, name)))
            for method in given.methods:
                if method != "SGPR" or len(data["y"]) <= SGPR_ROWS:
                    row[method] = fresh(run, method, path)
        cells = [
            "{rmse:.4g} ({seconds:.1f} s)".format(**row[m]) if m in row else "not run"
            for m in given.methods
        ]
        print(f"| {name} | {' | '.join(cells)} |", flush=True)
    print()
    for ours, peer in [("m=80", peer) for peer in PEERS] + [("m=auto", "LightGBM")]:
        compare(results, ours, peer)
    print("\n| set | call | knots | stopped by | 95% interval covers | model |")
    print("|---" * 6 + "|")
    for method in OURS:
        for name, row in results.items():
            if found := row.get(method):
                facts = f"{found['knots']} | {found['stopped_by'] or ''} | {found['covered']:.1%}"
                print(f"| {name} | {method} | {facts} | {found['form']} |")
    record(given.json, {"scoreboard": results})


if __name__ == "__main__":
    main()
