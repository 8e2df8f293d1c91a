"""The families with m="auto" on public data, against tuned LightGBM in the same run.

    python -m benchmarks.families FOLDER [magic letter claims california protein noise speed]

"noise" is the coverage of "heteroscedastic" in each fifth of the predictions, and "speed" the time
of a binomial fit of 1e7 rows from zarr against a Gaussian one.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import zarr
from sklearn import metrics

import daskrecon
from benchmarks.measure import fresh, timed
from benchmarks.peers import tuned_lightgbm
from benchmarks.scoreboard import test_rows

LEVELS = [0.05, 0.95]
QUANTILES = daskrecon.Quantile(LEVELS)
FAMILIES = {
    "magic": "binomial",
    "letter": "multinomial",
    "claims": "poisson",
    "california": QUANTILES,
    "protein": QUANTILES,
}


def split(folder: Path, name: str) -> tuple[pd.DataFrame, pd.DataFrame]:
    frame = pd.read_csv(folder / f"{name}.csv.gz")
    frame = frame.rename(columns={frame.columns[-1]: "y"})
    frame = frame.apply(lambda own: own if own.dtype.kind in "if" else own.astype("category"))
    if name == "claims":
        frame["expo"] = np.log(frame["expo"])
    test = test_rows(name, len(frame))
    return frame[~test], frame[test]


def peer(name: str, train: pd.DataFrame, test: pd.DataFrame) -> float:
    X, T = (frame.drop(columns=["y", "expo"], errors="ignore") for frame in (train, test))
    y, z = train["y"].to_numpy(), test["y"].to_numpy()
    if name == "claims":
        predict = tuned_lightgbm(
            X, y, offset=train["expo"].to_numpy(), leaves=(7, 31), objective="poisson", max_bin=255
        )
        return metrics.mean_poisson_deviance(z, predict(T) * np.exp(test["expo"]))
    if FAMILIES[name] is QUANTILES:
        fits = (
            tuned_lightgbm(X, y, leaves=(63,), objective="quantile", alpha=q, max_bin=255)
            for q in LEVELS
        )
        return np.mean(
            [metrics.mean_pinball_loss(z, f(T), alpha=q) for f, q in zip(fits, LEVELS, strict=True)]
        )
    classes, codes = np.unique(y, return_inverse=True)
    kind = {"objective": "multiclass", "num_class": len(classes), "leaves": (31,)}
    kind = kind if len(classes) > 2 else {"objective": "binary", "leaves": (7, 31, 255)}
    return metrics.log_loss(z, tuned_lightgbm(X, codes, max_bin=255, **kind)(T))


def compare(folder: Path, name: str) -> None:
    (train, test), offset = split(folder, name), "expo" if name == "claims" else None
    seconds, model = timed(
        lambda: daskrecon.fit(train, m="auto", family=FAMILIES[name], offset=offset)
    )
    score, (their_seconds, theirs) = model.score(test), timed(lambda: peer(name, train, test))
    ours = score.log_loss or score.pinball or score.deviance
    print(
        f"| {name} | {ours:.5g} ({seconds:.0f} s) | {theirs:.5g} ({their_seconds:.0f} s) |",
        flush=True,
    )


def noise(folder: Path) -> None:
    for name in ("california", "protein"):
        train, test = split(folder, name)
        model = daskrecon.fit(train, m=80, family="heteroscedastic")
        inside = test["y"].between(*model.predict_interval(test, 0.9))
        fifths = inside.groupby(pd.qcut(model.predict(test), 5), observed=True).mean()
        print(f"{name}: 90% intervals cover", ", ".join(f"{share:.1%}" for share in fifths))


def one_fit(path: str, family: str) -> dict:
    daskrecon.fit(*daskrecon.datasets.borehole(50))
    return {"seconds": timed(lambda: daskrecon.fit(path, m=80, family=family))[0]}


def speed(rows: int = 10_000_000) -> None:
    with tempfile.TemporaryDirectory() as folder:
        daskrecon.datasets.write_borehole(path := Path(folder, "data.zarr"), rows)
        y = zarr.open_array(path, path="y")
        y[:] = y[:] + 15 * np.random.default_rng(0).logistic(size=rows) > 75
        for family in ("gaussian", "binomial"):
            print(
                f"{family}:",
                "{seconds:.1f} s, {megabytes:.0f} MB".format(**fresh(one_fit, path, family)),
            )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("parts", nargs="*", default=[*FAMILIES, "noise", "speed"])
    given = parser.parse_args()
    print("| set | daskrecon | tuned LightGBM |\n|---|---|---|")
    for part in given.parts:
        if part in FAMILIES:
            compare(given.folder, part)
        else:
            speed() if part == "speed" else noise(given.folder)


if __name__ == "__main__":
    main()
