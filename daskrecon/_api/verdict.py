"""Is the model any good? A few plain sentences, which open the summary and the report."""

import numpy as np

from daskrecon._errors import option
from daskrecon._fitting.policy import MOST_IN_ONE_PATCH
from daskrecon._maths.deferred import bdtr, bdtrc
from daskrecon._predictors.assessment import LEVEL, Assessment
from daskrecon._predictors.state import State

_MEASURES = {
    "rmse": "RMSE",
    "log_loss": "log loss",
    "deviance": "mean deviance",
    "pinball": "pinball loss",
}
_BLOCKS, _GROUPS, _LATEST = (option(f"daskrecon.{kind}") for kind in ("Blocks", "Groups", "Latest"))
#: How rows lie, and the holdouts that suit such rows.
_FLATTERING = {
    "grid": ("lie on a grid", _BLOCKS),
    "clusters": ("lie in clusters or along tracks", _BLOCKS + " or " + _GROUPS),
    "time": ("are ordered in time or along an input", _LATEST + " or " + _BLOCKS),
}
_TARGETS_SHOWN = 3
#: Coverage within this of the level is as it should be.
_CLOSE = 0.02
#: A count of covered rows is put down to chance unless its probability is below this.
_UNLIKELY = 0.025
#: With fewer rows than this, intervals that cover 90% often pass that test.
_ENOUGH_ROWS = 100
#: A model that gains less than this share on a simpler one is no better.
_SLIGHT = 0.02
#: One that loses more than this share is worse.
_WORSE = 0.05
#: More knots would help if they could explain this share of the residual variance.
_NOTICEABLE = 0.05


def verdict(state: State) -> list[str]:
    if (assessment := state.assessment) is None:
        return []
    lines = [
        _errors(state, assessment, k) for k in range(min(len(assessment.coverage), _TARGETS_SHOWN))
    ]
    if np.isfinite(assessment.coverage).all():
        lines.append(_coverage(state, assessment))
    if assessment.order in _FLATTERING:
        how, better = _FLATTERING[assessment.order]
        warning = f"The rows {how}, so a random holdout flatters the model."
        lines.append(warning + " For its error away from them, use " + better + ".")
    return [*lines, *_advice(state, assessment)]


def _errors(state: State, assessment: Assessment, k: int) -> str:
    model, constant, linear = assessment.errors[:, k]
    measure = _MEASURES[state.family.measure]
    if state.schema.multi:
        measure += f" of {state.schema.targets[k]!r}"
    simplest = "the mean" if state.family.quadratic else "a constant"
    others = f"predicting {simplest} gives {constant:.4g}, and a linear fit {linear:.4g}."
    if assessment.validation is not None:
        rows = f"{assessment.validation.n_rows:,} unseen rows {assessment.scheme}".rstrip()
        return f"On {rows} the {measure} is {model:.4g}; {others}"
    if assessment.unseen is None:
        return f"On fitted rows the {measure} is {model:.4g}; {others}"
    basis = f"measured on {assessment.unseen[0]:,} validation rows"
    return f"On new rows expect the {measure} to be {model:.4g} ({basis}); {others}"


def _coverage(state: State, assessment: Assessment) -> str:
    worst = assessment.coverage[np.argmax(np.abs(assessment.coverage - LEVEL))]
    if assessment.unseen is not None:
        count = assessment.unseen[1]
        rows = f"{count:,} unseen rows"
    elif assessment.validation is not None:
        count = assessment.validation.n_rows
        rows = "the unseen rows"
    else:
        count = min(state.predictor.statistics.rows, 1000)
        rows = "fitted rows"
    covered = round(worst * count)
    if bdtr(covered, count, LEVEL - _CLOSE) < _UNLIKELY:
        judgement = "so they are too narrow"
    elif covered and bdtrc(covered - 1, count, LEVEL + _CLOSE) < _UNLIKELY:
        judgement = "so they are cautious"
    elif count < _ENOUGH_ROWS:
        judgement = "which are too few to judge them by"
    else:
        judgement = "as they should"
    return f"{LEVEL:.0%} intervals cover {worst:.1%} of {rows}, {judgement}."


def _advice(state: State, assessment: Assessment) -> list[str]:
    model, constant, linear = assessment.errors
    lines = []
    if np.any(model > constant + _WORSE * np.abs(constant)):
        lines.append("The model is worse than a constant: do not rely on it.")
    elif np.all(model > constant - _SLIGHT * np.abs(constant)):
        lines.append("These inputs say little about the target.")
    elif np.all(model > linear - _SLIGHT * np.abs(linear)):
        lines.append("A linear fit does about as well.")
    predictor = state.predictor
    given_size = state.stopped_by is None and predictor.patches is None
    missed = state.unexplained is not None and state.unexplained.max() > _NOTICEABLE
    step = None
    if given_size and predictor.basis.interpolator == "additive":
        if missed:
            lines.append("These terms miss some signal: neighbouring rows have similar residuals.")
    elif state.stopped_by == "max_knots":
        lines.append("More knots may help: the budget stopped their growth.")
        step = "a larger " + option("Budget.max_knots")
    elif state.stopped_by == "memory":
        lines.append("More knots may help: there was no memory or disk for them.")
    elif missed:
        lines.append("More knots would help: neighbouring rows have similar residuals.")
        step = option("m", "auto") if given_size else None
    elif given_size and predictor.statistics.rows <= MOST_IN_ONE_PATCH:
        lines.append("There are too few rows to tell whether more knots would help.")
        step = option("m", "auto")
    else:
        lines.append("There is no sign that more knots would help.")
    return lines if step is None else [*lines, "Try next: " + step + "."]
