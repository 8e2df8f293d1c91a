"""A program written against the first release keeps working: things may be added, and no more.

The fixture is what tests/surface.py saw in that release. Never regenerate it.
"""

import json
from pathlib import Path

import pytest

import daskrecon
from daskrecon._cli.parser import parse
from tests import surface

RELEASED = json.loads((Path(__file__).parent / "fixtures" / "interface-1.json").read_text())


def breaks(old, new):
    """What a call that suited the signature `old` could trip on in `new`."""

    def positional(parameters):
        return [p for p in parameters if p.startswith(("positional", "var_positional"))]

    moved = [p for i, p in enumerate(positional(old)) if p not in positional(new)[i : i + 1]]
    named = {p.replace("positional_or_keyword", "keyword_only") for p in new}
    gone = [p for p in old if p not in positional(old) and p not in named]
    known = {p.split()[1] for p in old}
    needed = [p for p in new if "=" not in p and "var_" not in p and p.split()[1] not in known]
    return moved + gone + needed


@pytest.mark.parametrize(
    ("new", "compatible"),
    [
        (lambda a, b=1, *, c=2: 0, True),
        (lambda a, b=1, e=0, *, d=3, c=2: 0, True),
        (lambda a, b=1, c=2, **more: 0, True),
        (lambda a, b=1: 0, False),
        (lambda a, e=0, b=1, *, c=2: 0, False),
        (lambda a, *, b=1, c=2: 0, False),
        (lambda a, b=0, *, c=2: 0, False),
        (lambda a, b=1, *, c=3: 0, False),
        (lambda a, b=1, *, c=2, d: 0, False),
        (lambda x, b=1, *, c=2: 0, False),
    ],
)
def test_only_additions_are_compatible(new, compatible):
    old = surface.signature(lambda a, b=1, *, c=2: 0)
    assert (not breaks(old, surface.signature(new))) == compatible


def test_names_and_signatures_are_kept():
    found = {name: surface.resolve(name) for name in RELEASED["names"]}
    signed = {name: old for name, old in RELEASED["names"].items() if old is not None}
    broken = {name: breaks(old, surface.signature(found[name])) for name, old in signed.items()}
    assert not {name: parameters for name, parameters in broken.items() if parameters}
    exported = {name.partition(":")[2] for name in found if "." not in name}
    assert exported <= set(daskrecon.__all__)


def test_errors_are_caught_as_before():
    assert issubclass(daskrecon.DataError, ValueError)
    assert issubclass(daskrecon.DataWarning, UserWarning)
    assert issubclass(daskrecon.ClusterError, RuntimeError)


@pytest.mark.parametrize("command", RELEASED["commands"])
def test_arguments_and_flags_are_kept(command):
    old, new = RELEASED["commands"][command], surface.commands()[command]
    assert new["positional"] == old["positional"]
    for flag, was in old["flags"].items():
        now = new["flags"][flag]
        assert now | {"choices": None} == was | {"choices": None}, flag
        if now["choices"] is not None:
            assert was["choices"] is not None, flag
            assert set(was["choices"]) <= set(now["choices"]), flag
    assert all(flag in old["flags"] for flag, now in new["flags"].items() if now["required"])


@pytest.mark.parametrize(
    "flags",
    [
        *("-m auto", "-m all", "-m 2e3", "--penalty gcv", "--penalty 1e-6", "--sample-rows all"),
        *("--iterations 0", "--header none", "--header 3", "--sheet 2", "--na-values=-9e9"),
        '--storage-options {"anon":true}',
    ],
)
def test_documented_values_are_accepted(flags):
    assert parse(["fit", "data.csv", "-o", "out.model", *flags.split()]).command == "fit"
