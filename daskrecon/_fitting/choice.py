"""The chosen terms of some targets, fitted to all rows, and what the validation says of them."""

from dataclasses import dataclass

import numpy as np

from daskrecon._fitting import assess, policy
from daskrecon._fitting.candidates import (
    Candidate,
    Constant,
    FirstBasis,
    Fitter,
    Given,
    Interpolator,
    LargerBasis,
    Linear,
    Patches,
    RivalPatches,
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
    tunings = {one: _on_all_rows(one, best, validation, everything) for one in best.weights}
    fits = [fit for own in tunings.values() for fit in own]
    weights = [best.weights[one] / len(own) for one, own in tunings.items() for _ in own]
    lead = tunings[best.lead][0]
    estimates = assess.on_validation_rows(validation, best, lead) if validation.folds else None
    tuned = [fit.tuned for fit in (lead, *fits) if fit.tuned is not None]
    notes = [*(tuned[0].notes if tuned else ()), *_rejections(selection)]
    return Choice(
        fits=tuple(fits),
        weights=np.array(weights),
        lead=lead,
        history=_history(selection, fits[-1]),
        notes=tuple(dict.fromkeys(notes)),
        stopped_by=_stop(everything, fits[-1]) if everything.plan.grows else None,
        estimates=estimates,
    )


def _on_all_rows(
    candidate: Candidate, best: Judged, validation: Validation, everything: Fitter
) -> list[Fit]:
    """The candidate fitted to all rows: once, or as each of several folds tuned it."""
    if not validation.folds or isinstance(candidate, Given):
        return [everything.fit(candidate)]
    count = _tunings(candidate, best, validation, everything)
    if validation.few_rows and count == 1:
        return [everything.fit(candidate)]
    fit = validation.folds[0].fitter.fit(candidate)
    folds = validation.first_folds(count)
    return [everything.refit(fit, fold.fitter.fit(candidate.basis)) for fold in folds]


def _tunings(candidate: Candidate, best: Judged, validation: Validation, everything: Fitter) -> int:
    """A convex loss makes their average at least as good as one of them is expected to be."""
    if not everything.plan.averages or not isinstance(candidate.basis, FirstBasis | LargerBasis):
        return 1
    sample = everything.training.sample
    knots = validation.knots(candidate.basis)
    if knots * sample.rows.X.shape[1] < policy.UNSTEADY * sample.total:
        return 1
    work = knots * sample.total * (policy.KERNEL_WORK + sample.rows.X.shape[1])
    count = min(policy.MOST_TUNINGS, int(policy.TUNINGS_WORK / work))
    if limit := everything.plan.options.budget.max_knots:
        count = min(count, limit // sum(map(validation.knots, best.weights)))
    # The gain goes with the global level's share of the model.
    share = best.weights[candidate]
    if (patches := validation.folds[0].fitter.fit(candidate).term.patches) is not None:
        share *= float(patches.prior.share.mean())
    return max(round(count * min(2 * share, 1)), 1)


def _history(selection: Selection, last: Fit) -> tuple[Step, ...]:
    """A step for each size that was kept. Only the last is of all rows."""
    candidates = [one for one in selection.kept[:-1] if not isinstance(one, Constant | Linear)]
    if selection.everything.plan.local and selection.kept:
        candidates = [one.basis for one in selection.kept]
    terms = [selection.validation.folds[0].fitter.fit(one).term for one in candidates]
    steps: list[Step] = []
    for term in [*terms, last.term]:
        steps = [step for step in steps if step.m < term.n_knots]
        stage = "auto" if term.patches is None else "patches"
        steps.append(Step._of(term.n_knots, term.statistics, stage if steps else "fit"))
    return tuple(steps)


def _rejections(selection: Selection) -> list[str]:
    notes = []
    patched = any(isinstance(one, Patches | RivalPatches) for one in selection.kept)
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
