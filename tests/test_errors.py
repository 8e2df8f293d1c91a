"""A message that names an option reads well in Python and on the command line."""

import pickle
import warnings

import pytest

from daskrecon._cli.messages import as_flags
from daskrecon._errors import DataError, DataWarning, UnknownColumnError, option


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


def test_a_warning_keeps_its_options():
    with pytest.warns(DataWarning, match="set seed=3") as caught:
        warnings.warn("set " + option("seed", 3), DataWarning, stacklevel=1)
    assert as_flags(str(caught[0].message)) == "set --seed 3"


def test_fields_come_back_from_a_worker():
    error = pickle.loads(pickle.dumps(UnknownColumnError("no such column", "z", "target")))
    assert (str(error), error.name, error.role) == ("no such column", "z", "target")
