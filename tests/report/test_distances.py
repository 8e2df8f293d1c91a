"""A field's variogram, and its error against the distance to the fitted rows."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import daskrecon
from daskrecon import plot
from daskrecon._report import distances
from tests.report.test_page import Page


@pytest.fixture(scope="module")
def drawn(tmp_path_factory):
    """The page and its two tables, for a field of covariance exp(-h / 10) with a wide gap."""
    random = np.random.default_rng(0)
    places = random.uniform(0, 100, (1500, 2))
    field = np.linalg.cholesky(np.exp(-cdist(places, places) / 10)) @ random.normal(size=1500)
    rows = np.c_[places, field + random.normal(0, 0.1, 1500)]
    fitted = (np.abs(places - 50).max(axis=1) > 25) & (random.random(1500) < 0.6)
    model = daskrecon.fit(rows[fitted, :2], rows[fitted, 2], m="auto", features=["lon", "lat"])
    tables = {}
    path = tmp_path_factory.mktemp("field") / "report.html"
    with pytest.MonkeyPatch.context() as patch:
        for name in ("semivariances", "errors"):
            measure = getattr(distances, name)
            patch.setattr(
                distances,
                name,
                lambda *given, name=name, measure=measure: tables.setdefault(name, measure(*given)),
            )
        plot.report(model, rows[~fitted, :2], path, y=rows[~fitted, 2])
    return Page(path), tables


def test_both_variograms_are_that_of_the_field(drawn):
    page, tables = drawn
    distance, observed, modelled = tables["semivariances"][:, tables["semivariances"][0] > 2]
    truth = 1.01 - np.exp(-distance / 10)
    assert len(truth) > 5
    np.testing.assert_allclose(observed, truth, rtol=0.4)
    np.testing.assert_allclose(modelled, truth, rtol=0.4)
    assert {"data", "model", "semivariance"} <= set(page.pictures["Variogram"])


def test_the_error_grows_into_the_gap_as_the_model_expects(drawn):
    page, tables = drawn
    _, seen, expected = tables["errors"]
    assert expected[-1] > 1.8 * expected[0]
    assert np.mean(seen / expected) == pytest.approx(1, abs=0.25)
    assert "expected by the model" in page.pictures["Error against distance"]
