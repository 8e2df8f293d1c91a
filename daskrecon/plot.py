"""Pictures of a model, and an HTML report. They need the "report" extra.

The functions that take `data` and `y` also take the keywords of `Model.score`: `target`,
`weights`, `offset`, `noise`, `missing`, `client`, `progress`, `storage_options` and `read`. They
stream the rows, so memory does not grow with the data. `output` chooses one of several targets, by
name or position. Without `ax` or `figure`, a new pyplot figure is made.
"""

import os
from collections.abc import Sequence
from typing import Any, Unpack

from daskrecon._api.inspection import Inspection
from daskrecon._api.model import Model
from daskrecon._errors import require
from daskrecon._predictors.assessment import Score
from daskrecon._sources.arrays.provenance import paths_behind
from daskrecon._storage.files import atomic_write
from daskrecon._storage.publish import local_file

require("matplotlib", "report", "drawing")

from matplotlib.axes import Axes  # noqa: E402
from matplotlib.figure import FigureBase  # noqa: E402

from daskrecon._fitting.sample import Sample  # noqa: E402
from daskrecon._report import calibration as _checks  # noqa: E402
from daskrecon._report import draw, gather, inputs, page, surfaces  # noqa: E402
from daskrecon._report import effects as _effects  # noqa: E402
from daskrecon._report.gather import DataOptions as _Options  # noqa: E402

__all__ = [
    "calibration",
    "coverage",
    "effects",
    "gcv_by_m",
    "gcv_by_penalty",
    "importance",
    "knots",
    "lift",
    "maps",
    "predicted",
    "qq",
    "report",
    "residuals",
    "surface",
]


def predicted(
    model: Model,
    data: Any,
    y: Any = None,
    *,
    output: str | int = 0,
    ax: Axes | None = None,
    **options: Unpack[_Options],
) -> Axes:
    """Predicted against observed: as points if the rows are few, and else as counts of all rows.

    Parameters
    ----------
    model : Model
    data, y
        Rows with their targets, as for `Model.score`. There may be any number.
    output : str or int
        Which of several targets to draw, by name or position.
    ax : Axes, optional
        Where to draw; by default in a new figure. It is returned.
    **options
        The keywords of `Model.score`.

    Examples
    --------
    >>> import daskrecon
    >>> X, y = daskrecon.datasets.borehole(500)
    >>> model = daskrecon.fit(X, y, m=10, tune="none")
    >>> ax = daskrecon.plot.predicted(model, X, y)
    """
    counted = _count(model, data, y, inputs.target_index(model, output), (), options)
    draw.predicted(ax := _axes(ax), counted)
    return ax


def residuals(
    model: Model,
    data: Any,
    y: Any = None,
    *,
    output: str | int = 0,
    ax: Axes | None = None,
    **options: Unpack[_Options],
) -> Axes:
    """Residuals against predicted values; for many rows, with their mean and their spread.

    Parameters
    ----------
    model : Model
    data, y
        Rows with their targets, as for `Model.score`. There may be any number.
    output : str or int
        Which of several targets to draw, by name or position.
    ax : Axes, optional
        Where to draw; by default in a new figure. It is returned.
    **options
        The keywords of `Model.score`.

    Examples
    --------
    >>> import daskrecon
    >>> X, y = daskrecon.datasets.borehole(500)
    >>> model = daskrecon.fit(X, y, m=10, tune="none")
    >>> ax = daskrecon.plot.residuals(model, X, y)
    """
    counted = _count(model, data, y, inputs.target_index(model, output), (), options)
    draw.residuals(ax := _axes(ax), counted)
    return ax


def effects(
    model: Model,
    data: Any,
    y: Any = None,
    *,
    features: str | Sequence[str] | None = None,
    output: str | int = 0,
    figure: FigureBase | None = None,
    **options: Unpack[_Options],
) -> FigureBase:
    """The effect of each input with a 95% band, one panel each, on a sample of the rows.

    A number shows its accumulated local effect, and a category the mean prediction with every row
    set to each level; both are centred on zero. A model of one number shows f itself. Each
    class or quantile has its own curve, and grey bars show where the rows are.

    Parameters
    ----------
    model : Model
    data, y
        Rows with their targets, as for `Model.score`. There may be any number.
    features : str or list of str, optional
        The inputs to show; by default the 12 most important that vary.
    figure : Figure or SubFigure, optional
        An empty one to draw in.
    output : str or int
        Which of several targets to draw, by name or position.
    **options
        The keywords of `Model.score`.

    Examples
    --------
    >>> import daskrecon
    >>> X, y = daskrecon.datasets.borehole(500)
    >>> model = daskrecon.fit(X, y, m=10, tune="none")
    >>> figure = daskrecon.plot.effects(model, X, y)
    """
    target = inputs.target_index(model, output)
    shown = inputs.ranked(model, target)
    if features is None:
        shown = [one for one in shown if not one.constant][: _effects.PANELS]
    else:
        shown = inputs.named(shown, features)
    X = _sample(model, data, y, options).inputs
    panels = [_effects.panel(model, X, one) for one in shown]
    if figure is None:
        rows, columns = _effects.grid_of(len(panels))
        figure = _figure(figsize=(2.6 * columns + 2, 2.4 * rows + 1))
    _effects.draw(figure, model, panels, Inspection(model).columns_of(target))
    return figure


def knots(
    model: Model,
    data: Any,
    y: Any = None,
    *,
    features: str | Sequence[str] | None = None,
    output: str | int = 0,
    ax: Axes | None = None,
    **options: Unpack[_Options],
) -> Axes:
    """The knots over the rows.

    Parameters
    ----------
    model : Model
    data, y
        Rows with their targets, as for `Model.score`. There may be any number.
    features : str or list of str, optional
        Two inputs to use as axes, or one to draw the target against. By default they are the most
        important ones. Categories cannot be axes.
    output : str or int
        Which of several targets to draw, by name or position.
    ax : Axes, optional
        Where to draw; by default in a new figure. It is returned.
    **options
        The keywords of `Model.score`.

    Examples
    --------
    >>> import daskrecon
    >>> X, y = daskrecon.datasets.borehole(500)
    >>> model = daskrecon.fit(X, y, m=10, tune="none")
    >>> ax = daskrecon.plot.knots(model, X, y)
    """
    target = inputs.target_index(model, output)
    if features is None:
        plane = gather.default_plane(model, target)
    else:
        plane = inputs.named(inputs.ranked(model, target), features)
        if len(plane) > 2 or any(one.column.kind == "category" for one in plane):
            raise ValueError(
                f"features must name one or two inputs that are not categories, not {features!r}"
            )
    counted = _count(model, data, y, target, plane, options)
    draw.knots(ax := _axes(ax), model, counted)
    return ax


def maps(
    model: Model,
    data: Any,
    y: Any = None,
    *,
    features: Sequence[str] | None = None,
    output: str | int = 0,
    figure: FigureBase | None = None,
    **options: Unpack[_Options],
) -> FigureBase:
    """Maps of the prediction, its standard deviation and the mean residual.

    `features` are two inputs: by default longitude and latitude, or the most important. Any others
    are averaged over.

    Parameters
    ----------
    model : Model
    data, y
        Rows with their targets, as for `Model.score`. There may be any number.
    output : str or int
        Which of several targets to draw, by name or position.
    figure : Figure or SubFigure, optional
        An empty one to draw in. It is returned.
    **options
        The keywords of `Model.score`.

    Examples
    --------
    >>> import daskrecon
    >>> X, y = daskrecon.datasets.borehole(500)
    >>> model = daskrecon.fit(X, y, m=10, tune="none")
    >>> figure = daskrecon.plot.maps(model, X, y)
    """
    target = inputs.target_index(model, output)
    plane = _pair(model, target, features, gather.default_plane(model, target))
    with gather.open_data(model, data, y, options) as job:
        sample = gather.draw_sample(model, job)
        (counted,) = gather.count(model, job, sample, {target: plane})
    figure = figure or _figure(figsize=(13, 3.6))
    surfaces.draw_maps(figure.subplots(1, 3, sharex=True, sharey=True), model, sample, counted)
    return figure


def surface(
    model: Model,
    data: Any,
    y: Any = None,
    *,
    features: Sequence[str] | None = None,
    output: str | int = 0,
    ax: Axes | None = None,
    **options: Unpack[_Options],
) -> Axes:
    """The prediction over two `features`, by default the most important, averaged over the rest.

    Parameters
    ----------
    model : Model
    data, y
        Rows with their targets, as for `Model.score`. There may be any number.
    output : str or int
        Which of several targets to draw, by name or position.
    ax : Axes, optional
        Where to draw; by default in a new figure. It is returned.
    **options
        The keywords of `Model.score`.

    Examples
    --------
    >>> import daskrecon
    >>> X, y = daskrecon.datasets.borehole(500)
    >>> model = daskrecon.fit(X, y, m=10, tune="none")
    >>> ax = daskrecon.plot.surface(model, X, y)
    """
    target = inputs.target_index(model, output)
    plane = _pair(model, target, features, gather.leading_pair(inputs.ranked(model, target)))
    found = surfaces.surface(model, _sample(model, data, y, options), plane, target)
    surfaces.draw(ax := _axes(ax), found, surfaces.predicted_name(model, target))
    return ax


def qq(
    model: Model,
    data: Any,
    y: Any = None,
    *,
    output: str | int = 0,
    ax: Axes | None = None,
    **options: Unpack[_Options],
) -> Axes:
    """The quantiles of the standardised residuals of a sample against the normal's.

    Parameters
    ----------
    model : Model
    data, y
        Rows with their targets, as for `Model.score`. There may be any number.
    output : str or int
        Which of several targets to draw, by name or position.
    ax : Axes, optional
        Where to draw; by default in a new figure. It is returned.
    **options
        The keywords of `Model.score`.

    Examples
    --------
    >>> import daskrecon
    >>> X, y = daskrecon.datasets.borehole(500)
    >>> model = daskrecon.fit(X, y, m=10, tune="none")
    >>> ax = daskrecon.plot.qq(model, X, y)
    """
    target = inputs.target_index(model, output)
    checked = _checks.Outcomes.of(model, _sample(model, data, y, options))
    _checks.qq(ax := _axes(ax), checked, target)
    return ax


def coverage(
    model: Model,
    data: Any,
    y: Any = None,
    *,
    output: str | int = 0,
    ax: Axes | None = None,
    **options: Unpack[_Options],
) -> Axes:
    """The share of a sample inside intervals of each level, or below each quantile.

    For classes it is the calibration plot: the observed share against the predicted probability.

    Parameters
    ----------
    model : Model
    data, y
        Rows with their targets, as for `Model.score`. There may be any number.
    output : str or int
        Which of several targets to draw, by name or position.
    ax : Axes, optional
        Where to draw; by default in a new figure. It is returned.
    **options
        The keywords of `Model.score`.

    Examples
    --------
    >>> import daskrecon
    >>> X, y = daskrecon.datasets.borehole(500)
    >>> model = daskrecon.fit(X, y, m=10, tune="none")
    >>> ax = daskrecon.plot.coverage(model, X, y)
    """
    target = inputs.target_index(model, output)
    checked = _checks.Outcomes.of(model, _sample(model, data, y, options))
    _checks.coverage(ax := _axes(ax), model, checked, target)
    return ax


def calibration(
    model: Model,
    data: Any,
    y: Any = None,
    *,
    output: str | int = 0,
    ax: Axes | None = None,
    **options: Unpack[_Options],
) -> Axes:
    """The observed mean against the predicted one, by tenths of a sample's predictions.

    Each class has its own curve. So has each quantile, whose curve is the share of rows below it.

    Parameters
    ----------
    model : Model
    data, y
        Rows with their targets, as for `Model.score`. There may be any number.
    output : str or int
        Which of several targets to draw, by name or position.
    ax : Axes, optional
        Where to draw; by default in a new figure. It is returned.
    **options
        The keywords of `Model.score`.

    Examples
    --------
    >>> import daskrecon
    >>> X, y = daskrecon.datasets.borehole(500)
    >>> model = daskrecon.fit(X, y, m=10, tune="none")
    >>> ax = daskrecon.plot.calibration(model, X, y)
    """
    target = inputs.target_index(model, output)
    checked = _checks.Outcomes.of(model, _sample(model, data, y, options), with_intervals=False)
    _checks.calibration(ax := _axes(ax), model, checked, Inspection(model).columns_of(target))
    return ax


def lift(
    model: Model, data: Any, y: Any = None, *, ax: Axes | None = None, **options: Unpack[_Options]
) -> Axes:
    """The mean outcome of a sample's rows with the highest predictions, over that of all rows.

    Parameters
    ----------
    model : Model
    data, y
        Rows with their targets, as for `Model.score`. There may be any number.
    ax : Axes, optional
        Where to draw; by default in a new figure. It is returned.
    **options
        The keywords of `Model.score`.

    Examples
    --------
    >>> import daskrecon
    >>> X, y = daskrecon.datasets.borehole(500)
    >>> model = daskrecon.fit(X, y, m=10, tune="none", family="gamma")
    >>> ax = daskrecon.plot.lift(model, X, y)
    """
    inputs.check_model(model)
    if not _checks.has_lift(model):
        raise ValueError(
            f"lift is for classes, counts and amounts, and this model's family is {model.family!r}"
        )
    checked = _checks.Outcomes.of(model, _sample(model, data, y, options), with_intervals=False)
    _checks.lift(ax := _axes(ax), model, checked, Inspection(model).columns_of(0))
    return ax


def importance(model: Model, *, output: str | int = 0, ax: Axes | None = None) -> Axes:
    """`Model.importance` as bars. The levels of a category make one bar.

    Parameters
    ----------
    model : Model
    output : str or int
        Which of several targets to draw, by name or position.
    ax : Axes, optional
        Where to draw; by default in a new figure. It is returned.

    Examples
    --------
    >>> import daskrecon
    >>> X, y = daskrecon.datasets.borehole(500)
    >>> model = daskrecon.fit(X, y, m=10, tune="none")
    >>> ax = daskrecon.plot.importance(model)
    """
    ranked = inputs.ranked(model, inputs.target_index(model, output))
    draw.importance(ax := _axes(ax), ranked)
    return ax


def gcv_by_penalty(model: Model, *, output: str | int = 0, ax: Axes | None = None) -> Axes:
    """GCV against λ at the model's knots and kernel, with the model's λ marked.

    Parameters
    ----------
    model : Model
    output : str or int
        Which of several targets to draw, by name or position.
    ax : Axes, optional
        Where to draw; by default in a new figure. It is returned.

    Examples
    --------
    >>> import daskrecon
    >>> X, y = daskrecon.datasets.borehole(500)
    >>> model = daskrecon.fit(X, y, m=10, tune="none")
    >>> ax = daskrecon.plot.gcv_by_penalty(model)
    """
    target = inputs.target_index(model, output)
    draw.gcv_by_penalty(ax := _axes(ax), model, target)
    return ax


def gcv_by_m(model: Model, *, ax: Axes | None = None) -> Axes:
    """GCV against m: the steps of `Model.history`, and the model with only some of its knots.

    Parameters
    ----------
    model : Model
    ax : Axes, optional
        Where to draw; by default in a new figure. It is returned.

    Examples
    --------
    >>> import daskrecon
    >>> X, y = daskrecon.datasets.borehole(500)
    >>> model = daskrecon.fit(X, y, m=10, tune="none")
    >>> ax = daskrecon.plot.gcv_by_m(model)
    """
    inputs.check_model(model)
    nested = Inspection(model).gcv_by_size()
    draw.gcv_by_size(ax := _axes(ax), model, nested)
    return ax


def report(
    model: Model,
    data: Any,
    out: str | os.PathLike[str],
    y: Any = None,
    *,
    overwrite: bool = False,
    **options: Unpack[_Options],
) -> Score:
    """Write the scores and all the pictures as one HTML page that needs no other file.

    Parameters
    ----------
    model : Model
    data, y
        Rows with their targets, as for `Model.score`. There may be any number.
    out : path
        A local file. It is checked before any row is read, and written atomically.
    overwrite : bool
        Whether to replace `out` if it exists. The data is never replaced.
    **options
        The keywords of `Model.score`.

    Returns
    -------
    Score
        What `model.score` gives for the data.

    Examples
    --------
    >>> import daskrecon
    >>> X, y = daskrecon.datasets.borehole(500)
    >>> model = daskrecon.fit(X, y, m=10, tune="none")
    >>> X_new, y_new = daskrecon.datasets.borehole(200, seed=1)
    >>> score = daskrecon.plot.report(model, X_new, "report.html", y=y_new)
    """
    inputs.check_model(model)
    if not isinstance(out, str | os.PathLike):
        raise ValueError(f"out must be a path, not a {type(out).__name__}; y comes after it")
    read = [data] if isinstance(data, str | os.PathLike) else [*paths_behind(data)]
    local_file(out, [*read, *paths_behind(y)], overwrite)
    with gather.open_data(model, data, y, options) as job:
        html, scores = page.build(model, job)
    with atomic_write(out) as file:
        file.write(html.encode())
    return scores


def _sample(model: Model, data: Any, y: Any, options: _Options) -> Sample:
    with gather.open_data(model, data, y, options) as job:
        return gather.draw_sample(model, job)


def _pair(
    model: Model, target: int, features: Sequence[str] | None, usual: list[inputs.Input]
) -> list[inputs.Input]:
    plane = usual if features is None else inputs.named(inputs.ranked(model, target), features)
    if len(plane) != 2 or any(one.column.kind == "category" for one in plane):
        raise ValueError("this picture needs two inputs that are not categories")
    return plane


def _count(
    model: Model, data: Any, y: Any, target: int, plane: Sequence[inputs.Input], options: _Options
) -> gather.Counted:
    with gather.open_data(model, data, y, options) as job:
        return gather.count(model, job, gather.draw_sample(model, job), {target: plane})[0]


def _figure(**settings: Any) -> FigureBase:
    from matplotlib import pyplot  # it chooses a backend, which the report has no use for

    return pyplot.figure(layout="constrained", **settings)


def _axes(given: Axes | None) -> Axes:
    return _figure().add_subplot() if given is None else given
