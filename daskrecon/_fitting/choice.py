"""The chosen terms of some targets, fitted to all rows, and what the validation says of them."""

from dataclasses import dataclass

import numpy as np

from daskrecon._fitting import assess, policy
from daskrecon._fitting.candidates import Candidate, Fitter
from daskrecon._fitting.select import Selection, select
from daskrecon._fitting.split import Split
from daskrecon._fitting.training import Fit
from daskrecon._fitting.validation import Validation, Weights, lead
from daskrecon._predictors.terms import Term
from daskrecon._types import Array


@dataclass(frozen=True)
class Choice:
    fits: tuple[Fit, ...]
    weights: Array
    #: The fit with most weight. Its family is the model's.
    lead: Fit
    #: The terms that the selection passed through, as the first fold fitted them.
    path: tuple[Term, ...]
    notes: tuple[str, ...]
    stopped_by: str | None
    estimates: assess.Estimates | None


def choose(everything: Fitter, split: Split, given: Weights | None) -> Choice:
    """Select among the candidates, unless they are `given`, and fit the chosen to all rows."""
    validation = Validation(everything, split)
    selection = Selection(validation, everything)
    weights = given or select(selection)
    if given or not validation.folds:
        tunings = {one: [everything.fit(one)] for one in weights}
    else:
        tunings = {one: _on_all_rows(one, weights, validation, everything) for one in weights}
    fits = [fit for own in tunings.values() for fit in own]
    leading = tunings[lead(weights)][0]
    tuned = [fit.tuned for fit in (leading, *fits) if fit.tuned is not None]
    notes = [*(tuned[0].notes if tuned else ()), *_rejections(selection)]
    sizes_grew = everything.plan.grows and not everything.plan.options.only_terms
    stopped_by = _stop(everything, fits[-1]) if sizes_grew else None
    if shortage := _shortage(selection, fits[-1], stopped_by):
        stopped_by = "memory"
        notes.append(shortage)
    return Choice(
        fits=tuple(fits),
        weights=np.array([weights[one] / len(own) for one, own in tunings.items() for _ in own]),
        lead=leading,
        path=_path(selection),
        notes=tuple(dict.fromkeys(notes)),
        stopped_by=stopped_by,
        estimates=assess.on_validation_rows(validation, weights, leading),
    )


def _on_all_rows(
    candidate: Candidate, weights: Weights, validation: Validation, everything: Fitter
) -> list[Fit]:
    """The candidate fitted to all rows: once, or as each of several folds tuned it."""
    count = _tunings(candidate, weights, validation, everything)
    if validation.tunes_again and count == 1 and (tuned := everything(candidate)) is not None:
        return [tuned]
    fit = validation.fits(candidate)[0]
    folds = validation.first_folds(count)
    return [everything.refit(fit, fold.fitter.fit(candidate.basis)) for fold in folds]


def _tunings(
    candidate: Candidate, weights: Weights, validation: Validation, everything: Fitter
) -> int:
    """A convex loss makes their average at least as good as one of them is expected to be."""
    if not everything.plan.averages or not candidate.basis.moves_knots:
        return 1
    sample = everything.training.sample
    knots = validation.knots(candidate.basis)
    if knots * sample.rows.X.shape[1] < policy.UNSTEADY * sample.total:
        return 1
    work = knots * sample.total * (policy.KERNEL_WORK + sample.rows.X.shape[1])
    count = min(policy.MOST_TUNINGS, int(policy.TUNINGS_WORK / work))
    if limit := everything.plan.options.budget.max_knots:
        count = min(count, limit // sum(map(validation.knots, weights)))
    # The gain goes with the global level's share of the model.
    share = weights[candidate]
    if (patches := validation.fits(candidate)[0].term.patches) is not None:
        share *= float(patches.prior.share.mean())
    return max(round(count * min(2 * share, 1)), 1)


def _path(selection: Selection) -> tuple[Term, ...]:
    candidates = [one for one in selection.kept[:-1] if not one.baseline]
    if selection.everything.plan.local:
        candidates = [one.basis for one in selection.kept]
    return tuple(selection.validation.fits(one)[0].term for one in candidates)


def _rejections(selection: Selection) -> list[str]:
    names = [candidate.name for candidate in selection.rejected]
    kept = {None, *(candidate.name for candidate in selection.kept)}
    return [f"{name} were tried, and did not pay" for name in names if name not in kept]


def _shortage(selection: Selection, last: Fit, stopped_by: str | None) -> str | None:
    """What is short, if that is why the model has no more knots."""
    if last.term.patches is not None:
        return selection.shortage if stopped_by == "max_knots" else None
    if selection.shortage and not any(one.name == "patches" for one in selection.rejected):
        return selection.shortage
    return selection.everything.plan.shortage if stopped_by == "max_knots" else None


def _stop(everything: Fitter, last: Fit) -> str:
    """Why the model has no more knots, in the words of `Model.stopped_by`."""
    if (patches := last.term.patches) is None:
        # At the limit, a few knots may have been left out as redundant.
        at_limit = last.term.n_knots >= 0.95 * everything.plan.most
        return "max_knots" if at_limit and last.term.basis.interpolator != "additive" else "gcv"
    every_row = len(patches.local) == patches.statistics.rows
    if len(patches.local) < last.room or every_row or patches.exact:
        return "rows"
    return "noise" if last.thinned else "max_knots"
