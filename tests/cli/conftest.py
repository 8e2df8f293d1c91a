import json
import shlex
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest

import daskrecon
from daskrecon._cli import main


@dataclass
class Outcome:
    status: int
    out: str
    err: str

    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out, parse_constant=lambda word: pytest.fail(f"{word} is not JSON"))

    def error(self, status=1):
        """The message of a failure, which must be all that was printed."""
        assert (self.status, self.out) == (status, "")
        (line,) = self.err.splitlines()
        assert line.startswith("daskrecon: error: ")
        return line


@pytest.fixture(scope="session")
def table():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.random((300, 2)).round(4), columns=["a", "b"])
    return frame.assign(y=(np.sin(3 * frame.a) + frame.b + rng.normal(0, 0.05, 300)).round(4))


@pytest.fixture(scope="session")
def model(table):
    return daskrecon.fit(table, m=8, budget=daskrecon.Budget(subsets=10, iterations=3))


@pytest.fixture
def run(capsys, monkeypatch, tmp_path, table, model):
    """Runs a command line in a folder that holds data.csv and a.model."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("DASKRECON_DEBUG", raising=False)
    table.to_csv("data.csv", index=False)
    model.save("a.model")

    def command(line):
        return Outcome(main(shlex.split(line)), *capsys.readouterr())

    return command
