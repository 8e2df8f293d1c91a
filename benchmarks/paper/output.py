"""Markdown tables and small figures."""

from collections.abc import Iterable, Sequence
from pathlib import Path

from matplotlib.figure import Figure
from PIL import Image


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def figure(width: float = 6.4) -> Figure:
    return Figure(figsize=(width, 3.6), layout="constrained")


def save(drawing: Figure, out: Path, name: str, description: str) -> str:
    """Write the figure as a PNG with a small palette, and return the Markdown that shows it."""
    for axes in drawing.axes:
        axes.spines[["top", "right"]].set_visible(False)
        axes.legend(frameon=False)
    path = out / f"paper-{name}.png"
    drawing.savefig(path, dpi=110)
    with Image.open(path) as image:
        small = image.convert("RGB").quantize(64, Image.Quantize.MAXCOVERAGE)
    small.save(path, optimize=True)
    return f"![{description}]({path.name})"
