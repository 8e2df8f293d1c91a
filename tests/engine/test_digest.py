import datetime
import functools
import math
import os
import subprocess
import sys
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from daskrecon._digest import digest


@dataclass(slots=True)
class Slotted:
    value: int


@dataclass
class Labelled:
    value: int
    label: str = field(compare=False)


class Scaler:
    def __init__(self, by):
        self.by = by

    def scale(self, x):
        return self.by * x

    @functools.cached_property
    def inverse(self):
        return 1 / self.by


def defined(source):
    exec(source, namespace := {"__name__": "script"})
    return namespace["g"]


def values():
    zeros = np.zeros(4)
    return [
        *(None, 0, 0.0, False, "0", b"0", 1j, 2j, "", [], [[]], ["a", "b"], ["ab"]),
        *({"a": 1}, {"a": 2}, {"b": 1}, {"a", "b", "c"}, {"a", "b", "d"}, slice(1), slice(2)),
        *(zeros, zeros.reshape(2, 2), zeros.astype(int), np.dtype("f4"), np.dtype("f8")),
        *(Path("a"), Path("b"), datetime.date(2020, 1, 1), datetime.date(2020, 1, 2)),
        *(math.sin, math.cos, np.sin, np.cos, np.sum, np.prod),
        *(Slotted(1), Slotted(2), Scaler(1), Scaler(2), Scaler(1).scale, Scaler(2).scale),
        *(functools.partial(pow, 2), functools.partial(pow, 3)),
        *(defined(f"g = lambda x: x ** {k}") for k in (2, 3)),
        *(defined(f"g = lambda x, *, k={k}: x ** k") for k in (2, 3)),
        *(defined(f"g = (lambda k: lambda x: x ** k)({k})") for k in (2, 3)),
        *(defined(f"K = {k}\nh = lambda x: x ** K\ng = lambda x: [h(v) for v in x]") for k in "23"),
        *(defined(f"class G:\n  def __call__(self): return {k}\ng = G()") for k in (2, 3)),
    ]


def test_different_values_differ():
    digests = [digest(value) for value in values()]
    assert len(set(digests)) == len(digests)


def test_another_process_agrees():
    code = "from tests.engine.test_digest import *; print(digest(values()))"
    root, environment = Path(__file__).parents[2], os.environ | {"PYTHONHASHSEED": "7"}
    theirs = subprocess.check_output([sys.executable, "-c", code], cwd=root, env=environment)
    assert theirs.decode().strip() == digest(values())


def test_what_makes_no_difference():
    X, used, loop = np.arange(6.0).reshape(2, 3), Scaler(2), []
    assert digest(X) == digest(np.asfortranarray(X))
    assert digest({"a": 1, "b": 2}) == digest({"b": np.int64(2), "a": 1})
    assert used.inverse == 0.5
    assert digest(used) == digest(Scaler(2))
    assert digest(Labelled(1, "a")) == digest(Labelled(1, "b")) != digest(Labelled(2, "b"))
    loop.append(loop)
    assert digest(loop) != digest([])
