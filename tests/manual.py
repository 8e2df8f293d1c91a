"""Reading and running the manual's pages. `make docs` runs this to refresh the walk-throughs."""

import contextlib
import io
import re
import shutil
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt

from tests.conftest import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
WALKTHROUGHS = [page for page in PAGES if page.name.startswith("walkthrough-")]
FENCE = re.compile(r"^( *)```(\w*)[^\n]*\n(.*?)^\1```", re.MULTILINE | re.DOTALL)
#: In a walk-through, each of these follows a block that prints, and has what it prints.
OUTPUT = re.compile(r"^```text\n(.*?)^```", re.MULTILINE | re.DOTALL)


def blocks(page, *languages):
    """Each block's code, after blank lines that make its line numbers those of the page."""
    text = page.read_text(encoding="utf-8")
    return [
        "\n" * text.count("\n", 0, found.start(3)) + re.sub(f"(?m)^{found[1]}", "", found[3])
        for found in FENCE.finditer(text)
        if found[2] in languages
    ]


def run(page):
    """Run its Python here. Returns the names that it made, and what its blocks printed."""
    plt.switch_backend("agg")
    names = {"__name__": "__main__"}
    outputs = []
    try:
        for code in blocks(page, "python"):
            with contextlib.redirect_stdout(io.StringIO()) as printed:
                exec(compile(code, str(page), "exec"), names)
            outputs.append(printed.getvalue())
    finally:
        plt.close("all")
    return names, [output for output in outputs if output]


def refresh(page):
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        outputs = iter(run(page)[1])
        for picture in Path(folder).glob("*.png"):
            shutil.copy(picture, page.parent / "images")
    text = page.read_text(encoding="utf-8")
    text = OUTPUT.sub(lambda old: f"```text\n{next(outputs)}```", text)
    page.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    for walkthrough in WALKTHROUGHS:
        refresh(walkthrough)
