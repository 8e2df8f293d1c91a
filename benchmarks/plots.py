"""Pictures of the speed and the memory, from what `speed` and `large` wrote with `--json`.

python -m benchmarks.plots RESULTS.json FILE.png
"""

import json
import sys
from pathlib import Path

from matplotlib.figure import Figure

FITS = {
    "daskrecon": "daskrecon",
    "lightgbm": "LightGBM",
    "nystroem": "Nystroem",
    "tuned_nystroem": "Nystroem, tuned",
}


def draw(results: dict) -> Figure:
    figure = Figure(figsize=(12, 3.4), layout="constrained")
    fixed, default, large = figure.subplots(1, 3)

    bars = {
        "by hand": "dask.array\n+ Nystroem",
        "tuned": "tuned\nkernel",
        "untuned": "untuned\nkernel",
    }
    rates = [results["gram"]["80"][key] / 1e6 for key in bars]
    fixed.bar_label(fixed.bar(list(bars.values()), rates, color=["0.6", "C0", "C0"]), fmt="%.2f")
    fixed.set(title="Knots and kernel given, m = 80", ylabel="million rows a second")

    for key, name in FITS.items():
        run = results["default"][key]
        default.plot(run["seconds"], run["mse"], "o", color="C0" if key == "daskrecon" else "0.5")
        default.annotate(name, (run["seconds"], run["mse"]), (6, -3), textcoords="offset points")
    default.set(title="Default fits", xlabel="seconds", ylabel="MSE", yscale="log")
    default.set_xlim(0, 1.3 * default.get_xlim()[1])

    for source in ("disk", "lazy"):
        runs = [run for run in results.values() if run.get("source") == source]
        large.loglog([r["rows"] for r in runs], [r["seconds"] for r in runs], "o-", label=source)
    large.set(title="The default fit of many rows", xlabel="rows", ylabel="seconds")
    large.legend()
    return figure


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    draw(json.loads(Path(sys.argv[1]).read_text())).savefig(sys.argv[2], dpi=80)
