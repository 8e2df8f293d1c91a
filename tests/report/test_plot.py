"""What the pictures show, read back from the axes and checked against NumPy."""

import dask.array as da
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib import dates
from matplotlib.figure import Figure

import daskrecon
from daskrecon import plot

QUICK = {"tune": "none", "budget": daskrecon.Budget(subsets=5), "trend": "linear"}


@pytest.fixture
def ax():
    return Figure().add_subplot()


def cells(ax):
    """The counts (across, up) of a shaded picture, and the edges of both axes."""
    mesh = ax.collections[0]
    corners = mesh.get_coordinates().data
    return mesh.get_array().filled(0).T, (corners[0, :, 0], corners[:, 0, 1])


def curve_and_band(ax):
    x, values = ax.lines[-1].get_data()
    outline = ax.collections[0].get_paths()[0].vertices
    return x, values, np.array([np.ptp(outline[outline[:, 0] == at, 1]) / 2 for at in x])


@pytest.mark.parametrize("chunk", [170, 3000])
@pytest.mark.parametrize("picture", ["predicted", "residuals", "knots"])
def test_every_row_is_counted(model, rows, ax, picture, chunk):
    X, y = rows
    f = model.predict(X)
    assert getattr(plot, picture)(model, da.from_array(X, chunks=(chunk, 2)), y, ax=ax) is ax
    counts, edges = cells(ax)
    shown = {"predicted": (y, f), "residuals": (f, y - f), "knots": X.T}[picture]
    np.testing.assert_array_equal(counts, np.histogram2d(*shown, edges)[0])
    assert counts.sum() == 3000


def test_rows_beyond_the_sample_are_counted_on_a_cluster(model, rows, ax, client):
    X, y = np.tile(rows[0], (10, 1)), np.tile(rows[1], 10)
    plot.predicted(model, X, y, ax=ax, client=client)
    counts, edges = cells(ax)
    np.testing.assert_array_equal(counts, np.histogram2d(y, model.predict(X), edges)[0])
    assert counts.sum() == 30_000


def test_a_wild_row_is_reported_and_does_not_set_the_axes(model, rows, ax):
    X, y = rows[0], np.r_[1e12, np.nan, rows[1][2:]]
    plot.residuals(model, X, y, ax=ax, missing="drop")
    assert cells(ax)[0].sum() == 2998
    assert ax.get_ylim()[1] < 1
    assert [text.get_text() for text in ax.texts] == ["1 row off the axes"]


def test_mean_and_spread_of_the_residuals(model, rows, ax):
    X, y = rows
    f = model.predict(X)
    plot.residuals(model, X, y, ax=ax)
    groups = pd.Series(y - f).groupby(np.digitize(f, cells(ax)[1][0][::2]) - 1)
    mean, upper = (line.get_ydata() for line in ax.lines[1:3])
    drawn = np.flatnonzero(np.isfinite(mean))
    assert len(drawn) > 20
    np.testing.assert_allclose(mean[drawn], groups.mean()[drawn], atol=1e-10)
    np.testing.assert_allclose((upper - mean)[drawn], groups.std(ddof=0)[drawn], atol=1e-10)


def test_few_rows_are_points(model, rows, ax):
    X, y = rows[0][:50], rows[1][:50]
    plot.predicted(model, X, y, ax=ax)
    points = ax.collections[0].get_offsets()
    np.testing.assert_allclose(sorted(points.tolist()), sorted(np.c_[y, model.predict(X)].tolist()))


def test_effects_recover_the_terms_of_an_additive_function(model, rows):
    figure = Figure()
    assert plot.effects(model, *rows, features=["x0", "x1"], figure=figure) is figure
    terms = (lambda x: np.sin(5 * x), lambda x: 2 * x)
    for ax, term, column in zip(figure.axes, terms, rows[0].T, strict=True):
        x, values, band = curve_and_band(ax)
        error = np.abs(values - term(x) + term(column).mean())
        assert error.max() < 0.06
        assert np.mean(error <= band + 0.005) > 0.9


def test_the_band_of_a_linear_fit_is_that_of_least_squares(rows, settings):
    X, y = rows[0][:300], rows[1][:300]
    linear = daskrecon.fit(X, y, knots=X[:8], penalty=1e12, **settings)
    G = np.c_[np.ones(300), X]
    beta, rss, *_ = np.linalg.lstsq(G, y)
    error = np.sqrt(rss[0] / 297 * np.linalg.inv(G.T @ G)[2, 2])
    x, values, band = curve_and_band(
        plot.effects(linear, X, y, features="x1", figure=Figure()).axes[0]
    )
    np.testing.assert_allclose(values, beta[2] * (x - X[:, 1].mean()), atol=1e-7)
    np.testing.assert_allclose(band, 1.96 * error * np.abs(x - X[:, 1].mean()), atol=1e-7)


def test_one_input_shows_the_function_itself(rows, ax):
    x, y = rows[0][:200, 0], rows[1][:200]
    spline = daskrecon.fit(x, y, m=6, interpolator="spline")
    at, values, band = curve_and_band(plot.effects(spline, x, y, figure=Figure()).axes[0])
    np.testing.assert_allclose([values, band / 1.96], spline.predict(at, return_std=True))
    drawn = plot.knots(spline, x, y, ax=ax).collections[1].get_offsets()
    np.testing.assert_array_equal(drawn, np.c_[spline.knots, spline.gamma])


def test_categories_times_and_several_targets(ax):
    rng = np.random.default_rng(1)
    days, site = rng.random(300) * 30, rng.choice(["a", "b", "c"], 300, p=[0.6, 0.3, 0.1])
    shift = pd.Series(site).map({"a": 0.0, "b": 2.0, "c": -1.0})
    when = pd.Timestamp("2024-03-01") + pd.to_timedelta(days, "D")
    frame = pd.DataFrame({"when": when, "site": site, "fixed": 1.0, "u": days, "v": shift})
    model = daskrecon.fit(frame, target=["u", "v"], m=20, **QUICK)

    by_site, by_time = plot.effects(model, frame, output="v", figure=Figure()).axes
    assert [label.get_text() for label in by_site.get_xticklabels()] == ["a", "b", "c"]
    np.testing.assert_allclose(
        by_site.lines[1].get_ydata(), np.r_[0, 2, -1] - shift.mean(), atol=1e-3
    )
    assert dates.num2date(by_time.lines[-1].get_xdata()[0]).date().isoformat() == "2024-03-01"

    plot.importance(model, output=1, ax=ax)
    assert [label.get_text() for label in ax.get_yticklabels()] == ["site", "when", "fixed"]
    assert ax.patches[0].get_width() == pytest.approx(model.importance[1:4, 1].sum())
    with pytest.raises(ValueError, match="not categories"):
        plot.knots(model, frame, features=["when", "site"])


def test_many_inputs_are_cut_short(ax):
    X = np.random.default_rng(2).random((100, 25))
    model = daskrecon.fit(X, X[:, 24], m=30, kernel="gaussian", **QUICK)
    panels = plot.effects(model, X, X[:, 24], figure=Figure()).axes
    assert (len(panels), panels[0].get_xlabel()) == (12, "x24")
    assert plot.importance(model, ax=ax).get_yticklabels()[-1].get_text() == "6 others"
    assert sum(bar.get_width() for bar in ax.patches) == pytest.approx(1)


def test_gcv_by_penalty_is_that_of_a_fit(model, rows, settings, ax):
    line, mark = plot.gcv_by_penalty(model, ax=ax).lines
    penalty, gcv = line.get_xydata()[200]
    other = daskrecon.fit(*rows, knots=model.knots, penalty=penalty, **settings)
    assert gcv == pytest.approx(other.gcv, rel=1e-7)
    assert mark.get_xydata().tolist() == [[model.penalty, model.gcv]]


def test_gcv_by_m_is_that_of_a_fit_with_fewer_knots(model, rows, settings, ax):
    grown = model.add_knots(*rows, count=2, rule="residual")
    nested, history = plot.gcv_by_m(grown, ax=ax).lines
    assert history.get_xydata().tolist() == [[step.m, step.gcv] for step in grown.history]
    m, gcv = nested.get_xydata()[2]
    first = grown.knots[grown._state.predictor.basis.features.order[: int(m)]]
    assert gcv == pytest.approx(daskrecon.fit(*rows, knots=first, **settings).gcv, rel=1e-6)


def test_without_axes_there_is_a_pyplot_figure(model):
    plt.switch_backend("agg")
    figure = plot.importance(model).figure
    assert figure is plt.gcf()
    plt.close(figure)


def test_bad_arguments(model, rows):
    with pytest.raises(ValueError, match="position below 1"):
        plot.importance(model, output=1)
    with pytest.raises(ValueError, match="it has 'y'"):
        plot.gcv_by_penalty(model, output="z")
    with pytest.raises(ValueError, match="no input 'z'"):
        plot.effects(model, *rows, features="z")
    with pytest.raises(ValueError, match=r"must be a daskrecon\.Model"):
        plot.gcv_by_m("a.model")
    with pytest.raises(TypeError, match="colour"):
        plot.residuals(model, *rows, colour="red")
    assert not plt.get_fignums()
