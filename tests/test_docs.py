"""The examples in the README and the docs run, and their links lead somewhere."""

import os
import re
import shlex
import subprocess
import sys
from urllib.parse import unquote

import matplotlib.pyplot as plt
import pytest

import daskrecon
from daskrecon._cli.parser import parse
from tests.conftest import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
#: Blocks that other tests run, or that need what a test cannot have. Their syntax is checked here.
ELSEWHERE = re.compile(r"\b(make|pip|docker|kubectl|benchmarks)\b|--scheduler")
FENCE = re.compile(r"^( *)```(\w*)[^\n]*\n(.*?)^\1```", re.MULTILINE | re.DOTALL)


def blocks(page, *languages):
    """Each block's code, after blank lines that make its line numbers those of the page."""
    text = page.read_text(encoding="utf-8")
    return [
        "\n" * text.count("\n", 0, found.start(3)) + re.sub(f"(?m)^{found[1]}", "", found[3])
        for found in FENCE.finditer(text)
        if found[2] in languages
    ]


def prose(page):
    return FENCE.sub("", page.read_text(encoding="utf-8"))


def anchors(page):
    """The fragments that GitHub gives the page's headings."""
    headings = re.findall(r"(?m)^#+ +(.*?) *$", prose(page))
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def each(pages):
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.name)


def check_tutorial(names):
    assert names["score"].rmse == pytest.approx(4, rel=0.1)
    assert daskrecon.load("farm.model").noise_std == pytest.approx(4, rel=0.1)


@each([page for page in PAGES if blocks(page, "python", "sh")])
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    names = {"__name__": "__main__"}
    try:
        for code in blocks(page, "python"):
            exec(compile(code, str(page), "exec"), names)
    finally:
        plt.close("all")
    if page.name == "tutorial.md":
        check_tutorial(names)
    path = os.pathsep.join([os.path.dirname(sys.executable), os.environ["PATH"]])
    for script in blocks(page, "sh"):
        flags = "-n" if ELSEWHERE.search(script) else "-e"
        subprocess.run(["bash", flags, "-c", script], check=True, env=os.environ | {"PATH": path})


@each(PAGES)
def test_links_resolve(page):
    text = re.sub(r"`[^`\n]*`", "code", prose(page))
    links = re.findall(r"\]\(<?([^)\s>]+)", text) + re.findall(r'(?:src|href)="([^"]+)"', text)
    links += re.findall(r"(?m)^\[[^\]^]+\]: +(\S+)", text)
    broken = []
    for link in (link for link in links if not re.match(r"[a-z]+:", link)):
        path, _, fragment = unquote(link).partition("#")
        file = page.parent / path if path else page
        if not file.exists() or (
            fragment and file.suffix == ".md" and fragment not in anchors(file)
        ):
            broken.append(link)
    assert not broken


@each([page for page in PAGES if re.search(r"(?m)^daskrecon ", page.read_text(encoding="utf-8"))])
def test_command_lines_parse(page):
    script = "\n".join(blocks(page, "sh", "bash", "shell")).replace("\\\n", " ")
    for line in re.findall(r"(?m)^daskrecon +(\w[^|>&\n]*)", script):
        words = shlex.split(line, comments=True)
        assert "--help" in words or parse(words).command == words[0]
