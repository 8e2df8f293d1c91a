"""Is the model any good? A few plain sentences, which open the summary and the report."""

import numpy as np

from daskrecon._predictors.assessment import LEVEL, Assessment
from daskrecon._predictors.state import State

_MEASURES = {
    "rmse": "RMSE",
    "log_loss": "log loss",
    "deviance": "mean deviance",
    "pinball": "pinball loss",
}
_TARGETS_SHOWN = 3
#: Coverage within this of the level is as it should be.
_CLOSE = 0.02
#: A model that gains less than this share on a simpler one is no better.
_SLIGHT = 0.02
#: More knots would help if they could explain this share of the residual variance.
_NOTICEABLE = 0.05


def verdict(state: State) -> list[str]:
    if (found := state.assessment) is None:
        return []
    lines = [_errors(state, found, k) for k in range(min(len(found.coverage), _TARGETS_SHOWN))]
    if np.isfinite(found.coverage).all():
        lines.append(_coverage(state, found))
    if found.order:
        kind = "lie on a grid" if found.order == "grid" else "are ordered in time or along an input"
        lines.append(
            f"The rows {kind}, so a random holdout flatters: score a later period or another "
            "region too."
        )
    return [*lines, *_advice(state, found)]


def _rows(found: Assessment) -> str:
    return f"{found.validation.n_rows:,} unseen rows" if found.validation else "fitted rows"


def _errors(state: State, found: Assessment, k: int) -> str:
    model, constant, linear = found.errors[:, k]
    name = f" of {state.schema.targets[k]!r}" * state.schema.multi
    measure, estimate = state.family.measure, ""
    if (
        found.validation is None
        and measure == "rmse"
        and np.isfinite(gcv := state.predictor.statistics.gcv[k])
    ):
        estimate = f" (about {np.sqrt(gcv):.4g} if each is left out)"
    return (
        f"On {_rows(found)} the {_MEASURES[measure]}{name} is {model:.4g}{estimate}; "
        f"{'the mean' if measure == 'rmse' else 'a constant'} gives {constant:.4g}, and a "
        f"linear fit {linear:.4g}."
    )


def _coverage(state: State, found: Assessment) -> str:
    worst = found.coverage[np.argmax(np.abs(found.coverage - LEVEL))]
    rows = min(
        found.validation.n_rows if found.validation else state.predictor.statistics.rows, 1000
    )
    close = abs(worst - LEVEL) < _CLOSE + 2 * np.sqrt(LEVEL * (1 - LEVEL) / rows)
    judgement = (
        "as they should"
        if close
        else "so they are too narrow"
        if worst < LEVEL
        else "so they are cautious"
    )
    rows_named = "the unseen rows" if found.validation else "fitted rows"
    return f"Intervals at level {LEVEL} cover {worst:.3f} of {rows_named}, {judgement}."


def _advice(state: State, found: Assessment) -> list[str]:
    model, constant, linear = found.errors
    lines, steps = [], list[str]()
    if np.all(model > constant - _SLIGHT * np.abs(constant)):
        lines.append("These inputs say little about the target.")
    elif np.all(model > linear - _SLIGHT * np.abs(linear)):
        lines.append("A linear fit does about as well.")
    if state.stopped_by == "max_knots":
        lines.append("More knots may help: the budget stopped their growth.")
        steps.append("raise the budget's max_knots")
    elif state.unexplained is not None and state.unexplained.max() > _NOTICEABLE:
        lines.append("More knots would help: neighbouring rows have similar residuals.")
        steps += ['set m to "auto"'] * (state.stopped_by is None)
    else:
        lines.append("There is no sign that more knots would help.")
    if found.validation is None:
        steps.append("set holdout to 0.2, to measure the error on unseen rows")
    if steps:
        lines.append(f"Try next: {'; and '.join(steps)}.")
    return lines
