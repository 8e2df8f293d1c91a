"""The driver's threads change no bit, and Newton's updated Gram matrices are the direct ones."""

import threading

import dask
import numpy as np
import pytest

import daskrecon
from daskrecon._maths.families import FAMILIES
from daskrecon._maths.newton import Design
from daskrecon._maths.threads import cores, each


def test_a_model_is_the_same_on_one_core_and_on_three():
    random = np.random.default_rng(0)
    X = random.exponential(size=(9000, 3))
    y = random.poisson(1 + np.sin(3 * X[:, 0]) ** 2 * X[:, 1])
    found = []
    for count in (1, 3):
        with dask.config.set(num_workers=count):
            found.append(daskrecon.fit(X, y, terms="pairs", family="poisson").predict(X[:99]))
    np.testing.assert_array_equal(*found)


def test_a_part_keeps_numpys_settings_and_starts_no_threads_of_its_own():
    def part(_):
        inner = set(each(lambda _: threading.get_ident(), range(4)))
        return inner == {threading.get_ident()}, np.geterr()["over"]

    with cores(2), np.errstate(over="ignore"):
        assert each(part, range(4)) == [(True, "ignore")] * 4


@pytest.mark.parametrize("bad", range(3))
def test_an_error_in_any_part_reaches_the_caller_and_leaves_the_threads_usable(bad):
    together = threading.Barrier(3)

    def part(i):
        together.wait(30)
        return 1 / (i - bad)

    with cores(3):
        with pytest.raises(ZeroDivisionError):
            each(part, range(3))
        assert each(part, [bad + 1, bad + 2, bad + 4]) == [1, 0.5, 0.25]


@pytest.mark.parametrize("drift", [0.0, 0.3])
def test_an_updated_gram_matrix_is_within_its_drift_of_the_direct_one(drift):
    random = np.random.default_rng(0)
    F = np.abs(random.standard_t(5, size=(3000, 4)))
    design = Design(F, np.ones((3000, 1)), np.ones(3000), None)
    family = FAMILIES["poisson"]()
    for coefficients in np.cumsum(random.normal(0, 0.06, size=(12, 4, 1)), axis=0):
        gram = design.expansion(family, coefficients, drift).grams[0]
        direct = (F.T * np.exp(F @ coefficients)[:, 0]) @ F
        np.testing.assert_allclose(gram, direct, rtol=drift + 1e-12)
