"""The chosen terms of some targets, fitted to all rows, and what the validation says of them."""

from dataclasses import dataclass

import numpy as np

from daskrecon._fitting import assess
from daskrecon._fitting.candidates import (
    Candidate,
    Constant,
    Fitter,
    Given,
    Interpolator,
    LargerBasis,
    Linear,
    Patches,
)
from daskrecon._fitting.select import Selection, only_candidate, select
from daskrecon._fitting.training import Fit
from daskrecon._fitting.validation import Judged, Split, Validation
from daskrecon._predictors.state import Step
from daskrecon._types import Array


@dataclass(frozen=True)
class Choice:
    fits: tuple[Fit, ...]
    weights: Array
    #: The fit with most weight. Its family is the model's.
    lead: Fit
    history: tuple[Step, ...]
    notes: tuple[str, ...]
    stopped_by: str | None
    estimates: assess.Estimates | None


def choose(everything: Fitter, split: Split, given: dict[Candidate, float] | None) -> Choice:
    """Select among the candidates, unless they are `given`, and fit the chosen to all rows."""
    validation = Validation(everything, split)
    selection = Selection(validation, everything)
    if not validation.folds:
        selection.best = Judged(given or {only_candidate(everything): 1.0}, np.zeros(0))
    elif given:
        for candidate in given:
            validation.judge(candidate)
        selection.best = validation.average(given)
    else:
        selection = select(validation, everything)
    best = selection.best
    fits = {
        candidate: _on_all_rows(candidate, validation, everything) for candidate in best.weights
    }
    lead = fits[best.lead]
    estimates = assess.on_validation_rows(validation, best, lead) if validation.folds else None
    tuned = [fit.tuned for fit in (lead, *fits.values()) if fit.tuned is not None]
    notes = [*(tuned[0].notes if tuned else ()), *_rejections(selection)]
    return Choice(
        fits=tuple(fits.values()),
        weights=np.array(list(best.weights.values())),
        lead=lead,
        history=_history(selection, fits),
        notes=tuple(dict.fromkeys(notes)),
        stopped_by=_stop(everything, list(fits.values())[-1]) if everything.plan.grows else None,
        estimates=estimates,
    )


def _on_all_rows(candidate: Candidate, validation: Validation, everything: Fitter) -> Fit:
    if not validation.folds or validation.few_rows or isinstance(candidate, Given):
        return everything.fit(candidate)
    return everything.refit(validation.folds[0].fitter.fit(candidate))


def _history(selection: Selection, fits: dict[Candidate, Fit]) -> tuple[Step, ...]:
    """A step for each size that was kept. Only the last is of all rows."""
    steps: list[Step] = []
    candidates = [one for one in selection.kept if not isinstance(one, Constant | Linear)]
    last = list(fits)[-1]
    if isinstance(last, Patches) and last.base not in candidates:
        candidates.insert(0, last.base)
    for candidate in [*(one for one in candidates if one != last), last]:
        if candidate == last:
            term = fits[last].term
        else:
            term = selection.validation.folds[0].fitter.fit(candidate).term
        steps = [step for step in steps if step.m < term.n_knots]
        stage = "fit" if not steps else "auto" if term.patches is None else "patches"
        steps.append(Step._of(term.n_knots, term.statistics, stage))
    return tuple(steps)


def _rejections(selection: Selection) -> list[str]:
    notes = []
    patched = any(isinstance(one, Patches) for one in selection.kept)
    for candidate in selection.rejected:
        if isinstance(candidate, LargerBasis | Interpolator):
            notes.append(f"{candidate.size:,} global knots were tried, and did not pay")
        elif isinstance(candidate, Patches) and not patched:
            notes.append("patches were tried, and did not pay")
    return notes


def _stop(everything: Fitter, last: Fit) -> str:
    """Why the model has no more knots, in the words of `Model.stopped_by`."""
    if (patches := last.term.patches) is None:
        # At the limit, a few knots may have been left out as redundant.
        return "max_knots" if last.term.n_knots >= 0.95 * everything.plan.most else "gcv"
    if len(patches.local) < last.room or patches.exact:
        return "rows"
    return "noise" if last.thinned else "max_knots"
