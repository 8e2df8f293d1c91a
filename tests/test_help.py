"""The help of each public name has an example, and the example prints what it says."""

import doctest
import inspect

import matplotlib.pyplot as plt
import pytest

import daskrecon


def functions_and_classes(module):
    found = (value for name, value in vars(module).items() if not name.startswith("_"))
    return [one for one in found if getattr(one, "__module__", None) == module.__name__]


def methods(kind):
    found = inspect.getmembers(kind, inspect.isfunction)
    return [method for name, method in found if not name.startswith("_")]


PUBLIC = [
    daskrecon,
    *filter(callable, (getattr(daskrecon, name) for name in daskrecon.__all__)),
    *methods(daskrecon.Model),
    *methods(daskrecon.SmoothCurve),
    *functions_and_classes(daskrecon.datasets),
    *functions_and_classes(daskrecon.plot),
    *functions_and_classes(daskrecon.sklearn),
]


@pytest.mark.parametrize("public", PUBLIC, ids=lambda one: getattr(one, "__qualname__", "package"))
def test_its_example_runs_by_itself(public, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    example = doctest.DocTestParser().get_doctest(public.__doc__, {}, public.__name__, None, 0)
    try:
        failed, attempted = doctest.DocTestRunner().run(example)
    finally:
        plt.close("all")
    assert attempted
    assert not failed
