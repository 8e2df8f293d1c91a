"""The demo: write the borehole data to zarr, fit it, and measure the error and the speed."""

import tempfile
import time
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import dask

import daskrecon
from daskrecon._cli import field
from daskrecon._cli.commands import cluster
from daskrecon._cli.results import Result, of_model
from daskrecon._progress import Progress

_KNOTS, ROWS, _FIELD_ROWS = 80, 4_000_000, 200_000
_TEST_ROWS = 1_000_000
_KEPT = {"data": "demo-data.zarr", "model": "demo.model", "predictions": "demo-predictions.zarr"}


def run(args: Namespace) -> Result:
    if args.field:
        return field.run(args, _FIELD_ROWS if args.rows == ROWS else args.rows)
    rows, progress = args.rows, not args.quiet
    say = Progress(progress and "log").say
    with (
        cluster(args) as client,
        dask.config.set(scheduler=client or "threads"),
        _folder(args.dir) as folder,
    ):
        paths = {name: folder / file for name, file in _KEPT.items()}
        say(f"writing {rows:,} rows of the borehole function to {paths['data']}")
        daskrecon.datasets.write_borehole(paths["data"], rows, overwrite=True)

        started = time.perf_counter()
        model = daskrecon.fit(paths["data"], m=_KNOTS, client=client, progress=progress)
        seconds = time.perf_counter() - started

        tested = min(max(rows, 10_000), _TEST_ROWS)
        say(f"predicting a chunked array of {tested:,} new rows")
        mse, predict_seconds = _test(model, tested)

        if args.dir is not None:
            model.save(paths["model"])
            model.predict_to(
                paths["data"], paths["predictions"],
                overwrite=True, client=client, progress=progress,
            )  # fmt: skip

    about, kept = of_model(model), {} if args.dir is None else paths
    lines = [
        about.text,
        "",
        f"fit      {rows:,} rows in {seconds:.1f} s, tuning included: {rows / seconds:,.0f} rows/s",
        f"predict  {tested:,} new rows in {predict_seconds:.2f} s: "
        f"{tested / predict_seconds:,.0f} rows/s",
        f"error    MSE {mse:.3g} (RMSE {mse**0.5:.3g}) against the true function; "
        "the noise in the data has variance 1",
        *(f"kept     {path}" for path in kept.values()),
    ]
    figures = {
        "mse": mse,
        "fit_seconds": seconds,
        "fit_rows_per_second": rows / seconds,
        "predict_rows_per_second": tested / predict_seconds,
        "kept": {name: str(path) for name, path in kept.items()},
    }
    return Result("\n".join(lines), about.fields | figures)


def _test(model: Any, rows: int) -> tuple[float, float]:
    """The mean squared error on new rows without noise, and the seconds that predicting took."""
    X, truth = dask.persist(*daskrecon.datasets.lazy_borehole(rows, noise=0, seed=1))
    truth.sum().compute()  # on a cluster, persist returns before the rows are drawn
    started = time.perf_counter()
    mse = float(((model.predict(X) - truth) ** 2).mean().compute())
    return mse, time.perf_counter() - started


@contextmanager
def _folder(given: str | None) -> Iterator[Path]:
    if given is None:
        with tempfile.TemporaryDirectory(prefix="daskrecon-", ignore_cleanup_errors=True) as name:
            yield Path(name)
        return
    folder = Path(given).expanduser()
    if "://" in given or (folder.exists() and not folder.is_dir()):
        raise ValueError(f"--dir must be a folder on a local or shared disk, not {given}")
    folder.mkdir(parents=True, exist_ok=True)
    yield folder
