"""For every family and every kind of term, ONNX Runtime gives what `predict` gives."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import psutil
import pytest

import daskrecon
from daskrecon import Gaussian, Matern, Quantile
from daskrecon._maths.exact.covariance import Structured
from daskrecon._maths.exact.marginals import Marginals
from daskrecon._maths.families import FAMILIES
from daskrecon._maths.head import Head
from daskrecon._maths.local.kernel import RadialSum
from daskrecon._predictors.generalised import Stacked, head_inputs
from daskrecon._predictors.predictor import Predictor
from tests.cutting import partition_of
from tests.export.runtime import QUICK, agree, predicted, random_rows, served, session_of

FIXTURES = Path(__file__).parents[1] / "fixtures"
STORED = sorted(FIXTURES.glob("model-*/*.model"))
NAMES = [name for name in FAMILIES if name != "quantile"]
EVERY_FAMILY = [*NAMES, Quantile(0.3), Quantile([0.52, 0.48, 0.5])]


def check(model, folder, seed=0):
    session = session_of(model, folder)
    agree(model, session, random_rows(model, 700, seed))
    return session


def table(family="gaussian", n=300, seed=0):
    random = np.random.default_rng(seed)
    a, b, e = random.random((3, n))
    f = np.sin(5 * a) + 3 * (a - 0.5) * (b - 0.5)
    y = f + random.normal(0, 0.1, n)
    if family in ("poisson", "negative_binomial", "tweedie"):
        y = random.poisson(np.exp(f + e))
    elif family == "gamma":
        y = np.exp(y + e)
    elif family in ("binomial", "multinomial"):
        cuts = [0] if family == "binomial" else [-0.4, 0.4]
        y = np.array(["low", "mid", "top"])[np.searchsorted(cuts, f + random.normal(0, 0.5, n))]
    return {"a": a, "b": b, "e": e, "y": y}


def untuned(family="gaussian", **options):
    given = {"m": 12, "tune": "none", "budget": QUICK, "features": ["a", "b"], **options}
    return daskrecon.fit(table(family), family=family, **given)


def with_predictor(model, predictor):
    return daskrecon.Model(replace(model._state, predictor=predictor))


@pytest.fixture(scope="module")
def patched():
    return daskrecon.load(FIXTURES / "model-2" / "patches.model")


def cut(model, cells, width=1, seed=0, **prior):
    """The model's term with so many small patches, and random weights for `width` columns."""
    random = np.random.default_rng(seed)
    term = model._state.predictor.patches
    size = 24
    local = term.local[np.arange(cells * size // 4)]
    partition = partition_of(local.points - term.prior.centre, term.prior.metric, size, 0.1)
    assert len(partition) == cells
    alpha = random.normal(size=(cells, size, width))
    levels = {"level": random.normal(size=width), "share": random.random(width)}
    prior = replace(term.prior, **levels | prior)
    return replace(term, local=local, partition=partition, alpha=alpha, prior=prior)


@pytest.mark.parametrize("path", STORED, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_a_stored_model(path, tmp_path):
    check(daskrecon.load(path), tmp_path)


@pytest.mark.parametrize("family", EVERY_FAMILY, ids=str)
def test_a_family_with_an_offset_and_stacked_on_patches(family, patched, tmp_path):
    model = untuned(family, offset=None if family == "multinomial" else "e")
    check(model, tmp_path)
    state = model._state
    if state.family.quadratic:
        return
    random = np.random.default_rng(1)
    basis = state.predictor.basis
    width = state.family.width if state.family.coupled else 1 if state.family.local_working else 2
    patches = cut(patched, 11, width)
    U = random.random((50, 2))
    z = head_inputs(state.family, basis.mean.values(U), patches.mean.values(U))
    groups = 1 if state.family.coupled else state.family.width
    inputs = z.shape[2]
    head = Head(
        centre=z.mean(axis=0)[:groups],
        scale=z.std(axis=0)[:groups],
        bumps=random.normal(size=(groups, 7, inputs)),
        weights=random.normal(0, 0.3, (groups, 1 + inputs + 7)),
    )
    term = Stacked(
        basis=basis, patches=patches, family=state.family, head=head, left_out=np.ones(1)
    )
    check(with_predictor(model, Predictor.of(term)), tmp_path)


@pytest.mark.parametrize("seed", range(24))
def test_a_random_kernel_in_random_units(seed, tmp_path):
    random = np.random.default_rng(seed)
    d = int(random.integers(1, 5))
    unit = 10.0 ** random.uniform(-6, 6, d)
    X = unit * (random.random((120, d)) + random.choice([0, 1000]))
    y = 10.0 ** random.uniform(-6, 6) * (np.sin(4 * X / unit).sum(axis=1) + random.normal(size=120))
    nu = [0.5, 1.5, 2.5, 0.8, 3.7, np.inf][seed % 6]
    mixing = random.normal(size=(d, d))
    metric = mixing @ mixing.T + np.eye(d)
    form = seed // 6 % 3
    if np.isinf(nu):
        kernel = Gaussian(9 * metric / np.outer(unit, unit) if form else 30 / unit**2)
    else:
        kernel = Matern(nu, unit / 2, radial=form > 0, metric=metric if form == 2 else None)
    trend = str(random.choice(["none", "constant", "linear"]))
    model = daskrecon.fit(X, y, knots=X[:10], kernel=kernel, trend=trend, tune="none", penalty=1e-4)
    session = check(model, tmp_path, seed)
    agree(model, session, dict(zip(model.feature_names, X[:10].T, strict=True)))


@pytest.mark.parametrize("cells", [9, 16, 17, 300])
def test_patches_are_routed_and_blended(cells, patched, tmp_path):
    roots = np.random.default_rng(cells).normal(0, 5, (4, 2, 2))
    kernel = RadialSum(roots, np.array([0.5, 1.5, 2.5, np.inf]), np.array([0.3, 1, 2, 0.7]))
    model = with_predictor(patched, Predictor.of(cut(patched, cells, kernel=kernel)))
    session = check(model, tmp_path)
    rows = random_rows(model, 1100, 1)
    whole = served(session, rows)
    for count in (0, 1, 513):
        some = served(session, {name: values[:count] for name, values in rows.items()})
        np.testing.assert_allclose(some, whole[:count], rtol=0, atol=1e-12)


@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5])
def test_patches_with_the_kernel_of_the_exact_process(nu, patched, tmp_path):
    rates, slopes, decay, additive, mix = np.random.default_rng(0).random((5, 2))
    marginals = Marginals(nu, 9 * decay, additive, mix, 0.6)
    kernel = Structured(2.5, 0.8, 9 * rates, slopes, marginals, 0.2)
    term = cut(patched, 10, kernel=kernel, share=np.zeros(1))
    check(with_predictor(patched, Predictor.of(term)), tmp_path)


@pytest.mark.parametrize("interpolator", ["spline", "polynomial"])
@pytest.mark.parametrize("m", [2, 3, 9])
def test_an_interpolator_of_one_input(interpolator, m, tmp_path):
    options = {"features": ["a"], "target": ["y", "b"], "interpolator": interpolator}
    model = daskrecon.fit(table(), m=m, **options)
    session = check(model, tmp_path)
    agree(model, session, {"a": model.knots[:, 0]})


@pytest.mark.parametrize("interpolator", ["gp", "spline", "polynomial"])
def test_a_constant(interpolator, tmp_path):
    model = daskrecon.fit(table(), m=1, features=["a"], interpolator=interpolator, budget=QUICK)
    rows = random_rows(model, 20, 0)
    found = served(session_of(model, tmp_path), rows)
    np.testing.assert_allclose(found, predicted(model, rows), rtol=1e-9)


@pytest.mark.parametrize(
    ("family", "inputs"),
    [("gaussian", None), ("multinomial", None), ("gamma", {"e": "increasing"})],
)
def test_curves_and_pairs(family, inputs, tmp_path):
    model = daskrecon.fit(table(family), family=family, terms="pairs", inputs=inputs, budget=QUICK)
    assert "pair" in model._state.predictor.description
    check(model, tmp_path)


def test_a_weighted_average_whose_terms_differ_by_target(tmp_path):
    both = untuned(target=["y", "e"])
    second = untuned(target="e", kernel="matern32")
    terms = (*both._state.predictor.terms, *second._state.predictor.terms)
    check(with_predictor(both, Predictor(terms, np.array([[1, 0.3], [0, 0.7]]))), tmp_path)


def test_units_too_small_for_single_precision(tmp_path):
    rows = table()
    check(daskrecon.fit(1e-60 * rows["a"], 1e-60 * rows["y"], m=8, tune="none"), tmp_path)


@pytest.mark.parametrize("cells", [1, 300])
def test_a_batch_takes_little_memory(cells, patched, tmp_path):
    """ONNX Runtime keeps what a run took. Every row against every knot would take over 100 MB."""
    model = patched if cells == 1 else with_predictor(patched, Predictor.of(cut(patched, cells)))
    session = session_of(model, tmp_path)
    rows = random_rows(model, 8000, 0)
    before = psutil.Process().memory_info().rss
    assert np.isfinite(served(session, rows)).all()
    assert psutil.Process().memory_info().rss - before < 40e6
