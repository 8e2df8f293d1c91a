"""Calibration, lift, pairs and contributions, read back from the axes."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import daskrecon
from daskrecon import plot
from tests.report.test_page import Page

QUICK = {"m": 12, "tune": "none", "budget": daskrecon.Budget(subsets=5)}
LABELS = np.array(["$^$", "<b>", "_c"])
rng = np.random.default_rng(0)
X = rng.random((1000, 2))
Y = 3 * X[:, 0] + rng.normal(size=1000)


@pytest.fixture
def ax():
    return Figure().add_subplot()


@pytest.fixture(scope="module")
def classes():
    labels = LABELS[np.digitize(Y, [1, 2])]
    return daskrecon.fit(X, labels, family="multinomial", **QUICK), labels


def by_tenths(predicted, outcomes):
    frame = pd.DataFrame({"predicted": predicted, "outcome": outcomes})
    return frame.groupby(pd.qcut(predicted, 10), observed=True).mean()


def test_every_class_has_its_calibration_and_lift(classes):
    model, labels = classes
    calibration, lift = (
        picture(model, X, labels, ax=Figure().add_subplot())
        for picture in (plot.calibration, plot.lift)
    )
    for k, p in enumerate(model.predict(X).T):
        events = labels == LABELS[k]
        np.testing.assert_allclose(calibration.lines[k].get_xydata(), by_tenths(p, events))
        top = events[p > np.quantile(p, 0.9)].mean()
        assert np.interp(0.1, *lift.lines[k].get_data()) == pytest.approx(top / events.mean())


def test_counts_are_calibrated_with_their_offset(ax):
    offset = np.log(X[:, 1] + 0.5)
    counts = np.random.default_rng(1).poisson(np.exp(X[:, 0] + offset))
    model = daskrecon.fit(X, counts, family="poisson", offset=offset, **QUICK)
    plot.calibration(model, X, counts, offset=offset, ax=ax)
    expected = by_tenths(model.predict(X, offset=offset), counts)
    np.testing.assert_allclose(ax.lines[0].get_xydata(), expected)


def test_every_quantile_has_its_calibration_and_effect(ax):
    model = daskrecon.fit(X, Y, family=daskrecon.Quantile([0.9, 0.2]), **QUICK)
    plot.calibration(model, X, Y, ax=ax)
    panel = plot.effects(model, X, Y, features="x0", figure=Figure()).axes[0]
    for k, q in enumerate(model.predict(X).T):
        np.testing.assert_allclose(ax.lines[2 * k + 1].get_xydata(), by_tenths(q, q >= Y))
        drawn = panel.lines[1 + k].get_ydata()
        np.testing.assert_allclose(drawn, model.effect("x0").value[:, k], atol=1e-9)
    heights = np.array([bar.vertices[1, 1] for bar in panel.collections[-1].get_paths()])
    counts = np.histogram(X[:, 0], 30, model.effect("x0").x[[0, -1]])[0]
    np.testing.assert_allclose(heights / heights.max(), counts / counts.max())
    with pytest.raises(ValueError, match="lift is for classes"):
        plot.lift(model, X, Y)


def test_the_page_names_every_class_as_text(classes, tmp_path):
    model, labels = classes
    score = plot.report(model, X, tmp_path / "page.html", labels)
    page = Page(tmp_path / "page.html")
    assert f"{score.auc:.3f}" in page.texts
    for picture in ("Calibration", "Lift", "Effect of each input"):
        assert set(LABELS) <= set(page.pictures[picture])
    assert {f"probability of {c}" for c in LABELS} <= set(page.pictures["Map of the prediction"])


def test_the_page_shows_the_interacting_pair_and_explains_a_row(tmp_path):
    rows = np.random.default_rng(2).uniform(-1, 1, (200, 3))
    y = rows[:, 0] * rows[:, 2] + rows[:, 1]
    model = daskrecon.fit(rows, y, kernel=daskrecon.Gaussian(0.1), **QUICK | {"m": 30})
    plot.report(model, rows, tmp_path / "page.html", y)
    page = Page(tmp_path / "page.html")
    assert [text for text in page.pictures["Strongest pairs"] if "×" in text] == ["x0 × x2"]
    caption = next(text for text in page.texts if text.startswith("Row "))
    values = model.explain(rows[int(caption.split()[1].rstrip(","))]).values
    assert {f"{value:+.3g}" for value in values} <= set(page.pictures["One row explained"])
