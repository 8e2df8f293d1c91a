"""A message that names an option reads well in Python and on the command line."""

import json
import math
import pickle
import warnings

import numpy as np
import pytest

from daskrecon._cli.messages import as_flags
from daskrecon._errors import (
    DataError,
    DataWarning,
    UnknownColumnError,
    note_from_json,
    note_to_json,
    option,
)


@pytest.mark.parametrize(
    ("named", "python", "shell"),
    [
        (option("m"), "m", "-m"),
        (option("m", 1000), "m=1000", "-m 1000"),
        (option("missing", "drop"), 'missing="drop"', "--missing drop"),
        (option("overwrite", True), "overwrite=True", "--overwrite"),
        (option("features", ...), "features=", "--features"),
        (option("keep", ["a b", "c"]), "keep=['a b', 'c']", "--keep 'a b' c"),
        (option("Budget.max_knots"), "Budget.max_knots", "--max-knots"),
        (option("ReadOptions.sep", ";"), 'the read option sep=";"', "--sep ';'"),
        (option("ReadOptions.dayfirst", False), "the read option dayfirst=False", "--no-dayfirst"),
        (option("ReadOptions.header", False), "the read option header=False", "--header none"),
        (option("daskrecon.convert"), "daskrecon.convert", "daskrecon convert"),
    ],
)
def test_each_front_end_has_its_own_words(named, python, shell):
    error = pickle.loads(pickle.dumps(DataError("use " + named + " here")))  # as from a worker
    assert str(error) == f"use {python} here"
    assert as_flags(str(error)) == f"use {shell} here"


@pytest.mark.parametrize(
    "value",
    [None, ..., True, 3, np.int64(3), 0.5, -math.inf, "a", [1.0, "b"], (1, ...), {"a": "b", 0: []}],
    ids=repr,
)
def test_a_stored_note_keeps_its_options(value):
    note = "use " + option("Budget.max_knots", value) + " or " + option("m")
    restored = note_from_json(json.loads(json.dumps(note_to_json(note), allow_nan=False)))
    assert restored == note
    assert restored.parts == note.parts
    assert as_flags(restored) == as_flags(note)


def test_a_plain_note_is_stored_as_it_is():
    assert note_to_json("m=3 was tried") == note_from_json("m=3 was tried") == "m=3 was tried"


@pytest.mark.parametrize(
    "stored",
    [
        *(None, 3, {"option": "m"}, [3], [["a"]], [{"option": "m"}]),
        [{"option": 1, "owner": "", "value": None}],
        *(
            [{"option": "m", "owner": "", "value": value}]
            for value in ({}, {"float": "x"}, {"tuple": 1}, {"dict": [1]}, {"dict": [[[], 1]]})
        ),
    ],
    ids=repr,
)
def test_a_malformed_note_is_refused(stored):
    with pytest.raises((ValueError, TypeError)):
        note_from_json(stored)


def test_text_that_only_looks_like_an_option_is_left_alone():
    text = "the column 'm=3' has the level overwrite=True"
    assert as_flags(text) == text


def test_a_warning_keeps_its_options():
    with pytest.warns(DataWarning, match="set seed=3") as caught:
        warnings.warn("set " + option("seed", 3), DataWarning, stacklevel=1)
    assert as_flags(str(caught[0].message)) == "set --seed 3"


def test_fields_come_back_from_a_worker():
    error = pickle.loads(pickle.dumps(UnknownColumnError("no such column", "z", "target")))
    assert (str(error), error.name, error.role) == ("no such column", "z", "target")
