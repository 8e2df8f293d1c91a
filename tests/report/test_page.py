import base64
from html.parser import HTMLParser
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pandas as pd
import pytest

import daskrecon
from daskrecon import plot

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")

QUICK = {"tune": "none", "budget": daskrecon.Budget(subsets=5)}
PREFIX = "data:image/svg+xml;base64,"


class Page(HTMLParser):
    """The tags and the text of a report, and the text of each picture by its title."""

    def __init__(self, path):
        super().__init__()
        self.tags, self.texts, self.pictures = set(), [], {}
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        found = dict(attributes)
        assert set(found) <= {
            "alt",
            "charset",
            "class",
            "content",
            "http-equiv",
            "lang",
            "name",
            "src",
        }
        if "src" in found:
            assert found["src"].startswith(PREFIX)
            svg = ElementTree.fromstring(base64.b64decode(found["src"].removeprefix(PREFIX)))
            texts = [node.text for node in svg.iter("{http://www.w3.org/2000/svg}text")]
            self.pictures.setdefault(found["alt"], []).extend(texts)

    def handle_data(self, data):
        self.texts.append(data)


@pytest.fixture
def out(tmp_path):
    return tmp_path / "report.html"


def test_the_page_has_the_scores_and_every_picture(model, rows, out):
    with matplotlib.rc_context({"text.usetex": True}):  # a user's style has no say
        score = plot.report(model, rows[0], out, rows[1])
    assert score == model.score(*rows)
    page, (lower, upper) = Page(out), model.predict_interval(rows[0])
    covered = np.mean((lower <= rows[1]) & (rows[1] <= upper))
    assert {f"{score.rmse:.4g}", f"{score.mae:.4g}", f"{covered:.1%}"} <= set(page.texts)
    assert list(page.pictures) == [
        "Predicted against observed", "Residuals", "Normal QQ plot", "Coverage by level",
        "Map of the prediction", "Map of its uncertainty", "Map of the residuals",
        "Variogram", "Error against distance",
        "Effect of each input", "Importance", "Strongest pairs", "One row explained",
        "Knots over the data", "GCV against λ", "GCV against m",
    ]  # fmt: skip


def test_names_stay_text(out, tmp_path):
    rng = np.random.default_rng(0)
    names = ["<script>x</script>", r"$\bad$ --> &amp;", "温度\x1b", '"><b>', "$a^$"]
    frame = pd.DataFrame(rng.random((60, 5)), columns=names)
    frame[names[2]] = np.tile(["<i>", "$^$"], 30)
    frame.iloc[0, 0] = np.nan
    frame.to_parquet(data := tmp_path / "<u>.parquet")
    model = daskrecon.fit(data, target=names[3:], m=8, missing="drop", **QUICK)
    plot.report(model, data, out)
    page = Page(out)
    assert not page.tags & {"script", "b", "i", "u"}
    assert {*names[:2], r"温度\x1b", *names[3:]} <= set(page.texts)
    assert {*names[:2], "<i>", "$^$", "change in $a^$"} <= set(
        page.pictures["Effect of each input"]
    )
    assert any("59 rows of <u>.parquet, without 1 " in text for text in page.texts)
    assert str(tmp_path) not in out.read_text(encoding="utf-8")


class Hats:
    """A basis of one's own, with no penalty."""

    knots = np.array([[0.0, 0.0], [1.0, 0.0], [0.0, 1.0]])

    def __call__(self, X):
        return np.c_[1 - X.sum(axis=1), X]


_X = np.random.default_rng(1).random((12, 2))


@pytest.mark.parametrize(
    ("X", "y", "settings", "picture", "words"),
    [
        (_X[:1], [2.0], {}, "Effect of each input", "no input varies"),
        (_X, np.zeros(12), {}, "Importance", "0.0%"),
        (_X, _X[:, 0] ** 2, {"m": "all", "penalty": 0}, "GCV against λ", "λ = 0, as given"),
        (_X, _X[:, 0], {"interpolator": Hats()}, "GCV against λ", "λ has no effect on this model"),
        (
            {"c": np.tile(["a", "b"], 6)},
            _X[:, 0],
            {},
            "Knots over the data",
            "no numeric input varies",
        ),
        (_X[:, 0], _X[:, 1], {"interpolator": "polynomial", "m": 3}, "Knots over the data", "y"),
    ],
    ids=["one row", "constant", "interpolation", "own basis", "only a category", "polynomial"],
)
def test_degenerate_models(out, X, y, settings, picture, words):
    plot.report(daskrecon.fit(X, y, **QUICK, **settings), X, out, y)
    assert words in Page(out).pictures[picture]


def test_an_old_page_is_kept(model, rows, out):
    out.write_text("old")
    with pytest.raises(FileExistsError, match="overwrite=True"):
        plot.report(model, rows[0], out, rows[1])
    with pytest.raises(daskrecon.DataError, match="missing value"):
        plot.report(model, rows[0], out, rows[1] * np.nan, overwrite=True)
    with pytest.raises(ValueError, match="y comes after it"):
        plot.report(model, *rows, out)
    assert out.read_text() == "old"
    assert list(out.parent.iterdir()) == [out]
