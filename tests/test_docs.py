"""The examples in the README and the docs run, and their links lead somewhere."""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path
from urllib.parse import unquote

import pytest

import daskrecon
from daskrecon._cli.parser import parse
from tests.manual import FENCE, OUTPUT, PAGES, WALKTHROUGHS, blocks, run

#: Blocks that other tests run, or that need what a test cannot have. Their syntax is checked here.
ELSEWHERE = re.compile(r"\b(make|pip|docker|kubectl|benchmarks)\b|--scheduler")


def prose(page):
    return FENCE.sub("", page.read_text(encoding="utf-8"))


def anchors(page):
    """The fragments that GitHub gives the page's headings."""
    headings = re.findall(r"(?m)^#+ +(.*?) *$", prose(page))
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def each(pages):
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.name)


def wording(output):
    """Its first line without the numbers. Further lines can depend on the processor."""
    return re.sub(r"[-+\d.,]+", "", output.splitlines()[0]).split()


def check_table(names):
    assert names["score"].rmse == pytest.approx(20, rel=0.05)
    assert names["score"].coverage == pytest.approx(0.95, abs=0.02)
    assert daskrecon.load("homes.model").noise_std == pytest.approx(20, rel=0.1)
    assert names["rises"] == 0
    assert names["served"] == pytest.approx(names["monotone"].predict(names["home"]))
    assert Path("priced.csv").read_text().count('"0') == 1000


def check_field(names):
    region, area, mean = names["region"], names["area"], names["mean"]
    truth = names["truth"].sel(region).weighted(area).mean().item()
    clear = names["box"].sst.weighted(area).mean().item()
    assert abs(mean - truth) < 2 * names["std"] < abs(clear - truth)
    size = re.search(r"over (\d+ global knots)", names["checked"].summary())[1]
    assert f"note: {size} were tried" not in names["checked"].summary()
    assert names["inside"].mean() == pytest.approx(0.95, abs=0.04)
    assert names["spread"].gamma == pytest.approx(names["model"].gamma)


def check_simulator(names):
    yields = names["runs"]["yield"]
    assert yields[:40].max() < 80
    assert yields.max() == pytest.approx(81.76, abs=0.1)
    assert names["indices"].total["stirring"] < 0.01
    assert names["indices"].pairs["heat", "minutes"] > 5 * names["indices"].first["minutes"]


#: What each walk-through says of its results.
CLAIMS = {"table": check_table, "field": check_field, "simulator": check_simulator}


@each([page for page in PAGES if blocks(page, "python", "sh")])
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names, outputs = run(page)
    if page in WALKTHROUGHS:
        shown = OUTPUT.findall(page.read_text(encoding="utf-8"))
        assert list(map(wording, outputs)) == list(map(wording, shown))
        CLAIMS[page.stem.removeprefix("walkthrough-")](names)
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
