"""What the pictures have in common: colours, labels and the look of an axis."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colors, dates, ticker

from daskrecon._report.bins import CELLS, Span
from daskrecon._schema.columns import Column
from daskrecon._types import Array

BLUE, ORANGE, GREY = "#1f5fa8", "#d9600f", "#6b7480"
#: For the classes or quantiles of one picture.
COLOURS = (BLUE, ORANGE, "#2a8a57", "#b5336a", "#7551b3", "#8a6d1f", "#1a9bb0", "#333b45")
#: A user's name is never a formula, whatever dollar signs it has.
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}

_DENSITY = colors.LinearSegmentedColormap.from_list("rows", ["#d6e4f3", "#5b94cf", "#0b2c55"])
_DAY = 86_400


def short(name: str, most: int = 40) -> str:
    """A name on one line, cut in the middle if it is long."""
    text = "".join(c if c.isprintable() else repr(c)[1:-1] for c in name)
    return text if len(text) <= most else f"{text[: most // 2]}…{text[1 - most // 2 :]}"


def tidy(ax: Any) -> None:
    ax.spines[["top", "right"]].set_visible(False)
    for axis in (ax.xaxis, ax.yaxis):
        if isinstance(formatter := axis.get_major_formatter(), ticker.ScalarFormatter):
            formatter.set_powerlimits((-4, 7))
            axis.set_major_locator(ticker.MaxNLocator(5, steps=[1, 2, 2.5, 5, 10]))


def powers() -> ticker.Formatter:
    """Labels for a logarithmic axis. The default ones are formulas, which are slow to set."""
    return ticker.FuncFormatter(lambda v, _: f"{v:,.6g}" if 0.01 <= v < 1e6 else f"{v:.0e}")


def label(axis: Any, text: str) -> None:
    axis.set_label_text(text, **PLAIN)


def input_axis(axis: Any, column: Column) -> None:
    """Label an axis whose coordinates come from `placed`."""
    units = {"time": " (UTC)", "duration": " (seconds)"}
    label(axis, short(column.name) + units.get(column.kind, ""))
    if column.kind == "time":
        locator = dates.AutoDateLocator(tz="UTC", minticks=2, maxticks=6)
        axis.set_major_locator(locator)
        axis.set_major_formatter(dates.ConciseDateFormatter(locator, tz="UTC"))


def placed(values: Array, column: Column | None) -> Array:
    """Values in matplotlib's coordinates, in which times are days."""
    if column is None or column.kind != "time":
        return values
    return values / _DAY + dates.date2num(np.datetime64(0, "s"))


def density(ax: Any, across: Array, up: Array, table: Array) -> None:
    """Shade the cells between these edges by their counts."""
    counts = np.ma.masked_equal(table[:CELLS, :CELLS].T, 0)
    norm = colors.LogNorm(1, max(table[:CELLS, :CELLS].max(), 10))
    mesh = ax.pcolormesh(across, up, counts, cmap=_DENSITY, norm=norm, rasterized=True)
    bar = ax.figure.colorbar(mesh, ax=ax, label="rows", aspect=35, pad=0.02, format=powers())
    bar.outline.set_visible(False)
    bar.minorticks_off()


def points(ax: Any, x: Array, y: Array) -> None:
    ax.scatter(x, y, s=10, color=BLUE, alpha=0.5, linewidths=0, rasterized=len(x) > 300)


def centres(span: Span) -> Array:
    return (span.edges[1:] + span.edges[:-1]) / 2


def off_axes(ax: Any, table: Array, knots: int = 0) -> None:
    """Say how much the picture leaves out."""
    counts = {"row": int(table.sum() - table[:CELLS, :CELLS].sum()), "knot": knots}
    if left := [f"{n:,} {what}{'s' * (n > 1)}" for what, n in counts.items() if n]:
        text = f"{' and '.join(left)} off the axes"
        backing = {"facecolor": "white", "edgecolor": "none", "alpha": 0.85, "pad": 1.5}
        ax.text(0.98, 0.02, text, transform=ax.transAxes, ha="right", va="bottom", bbox=backing)


def legend(ax: Any) -> None:
    ax.legend(
        loc="lower right", bbox_to_anchor=(1, 1), ncols=3, frameon=False, borderaxespad=0.1,
        handlelength=1.5, columnspacing=1.2,
    )  # fmt: skip


def colour(position: int) -> str:
    return COLOURS[position % len(COLOURS)]


def key(owner: Any, marks: Sequence[Any], names: Sequence[str], **place: Any) -> None:
    """A legend of the user's names, on axes or a figure."""
    # matplotlib leaves out a label that starts with an underscore, so the texts are set afterwards.
    box = owner.legend(marks, ["name"] * len(names), frameon=False, fontsize="small", **place)
    for text, name in zip(box.get_texts(), names, strict=True):
        text.set(text=short(name, 20), **PLAIN)


def bars(ax: Any, names: Sequence[str], sizes: Array, form: str, color: Any) -> None:
    """Level bars from the top down, each with its size written in this `form`."""
    drawn = ax.barh(range(len(names)), sizes, height=0.65, color=color)
    ax.bar_label(drawn, [form.format(size) for size in sizes], padding=3, color=GREY, **PLAIN)
    tidy(ax)
    ax.set_yticks(range(len(names)), names, **PLAIN)
    ax.tick_params(axis="y", length=0)
    low = min(sizes.min(), 0)
    high = max(sizes.max(), 0)
    room = (0.35 if low else 0.18) * (high - low) or 1
    ax.set(xlim=(low - room if low else 0, high + room), ylim=(max(len(names), 4) - 0.4, -0.6))


def nothing(ax: Any, why: str) -> None:
    ax.text(0.5, 0.5, why, transform=ax.transAxes, ha="center", va="center", color=GREY)
    ax.set_axis_off()
