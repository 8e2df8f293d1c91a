"""The README's picture: the demo's rough field, fitted with 80 knots and with m="auto".

python -m benchmarks.field FILE.png
"""

import sys

import numpy as np
from matplotlib.figure import Figure

import daskrecon
from daskrecon._cli.field import rough_field


def main() -> None:
    (X, y, _), (T, _, truth) = rough_field(100_000, 0), rough_field(20_000, 1)
    grid = np.reshape(np.meshgrid(*[np.linspace(0, 1, 300)] * 2), (2, -1)).T
    figure, colours = Figure(figsize=(9, 3.2), layout="constrained"), {"vmin": -2.5, "vmax": 2.5}
    first, *others = figure.subplots(1, 3, subplot_kw={"xticks": [], "yticks": [], "aspect": 1})
    first.scatter(*X.T, 0.4, y, linewidths=0, **colours)
    first.set(title="100,000 noisy rows", xlim=(0, 1), ylim=(0, 1))
    for ax, m in zip(others, (80, "auto"), strict=True):
        model = daskrecon.fit(X, y, m=m)
        ax.imshow(model.predict(grid).reshape(300, 300), origin="lower", **colours)
        ax.set_title(f"m={m}: error {model.score(T, truth).rmse:.2f}")
    figure.savefig(sys.argv[1], dpi=80, bbox_inches="tight")


if __name__ == "__main__":
    main()
