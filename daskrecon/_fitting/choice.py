"""The chosen terms of some targets, fitted to all rows, and what the validation says of them."""

from dataclasses import dataclass

import numpy as np

from daskrecon._fitting import assess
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
        fits = [everything.fit(one) for one in weights]
    else:
        fits = [_on_all_rows(one, validation, everything) for one in weights]
    leading = fits[list(weights).index(lead(weights))]
    tuned = [fit.tuned for fit in (leading, *fits) if fit.tuned is not None]
    notes = [*(tuned[0].notes if tuned else ()), *_rejections(selection)]
    sizes_grew = everything.plan.grows and not everything.plan.options.only_terms
    stopped_by = _stop(everything, fits[-1]) if sizes_grew else None
    if shortage := _shortage(selection, fits[-1], stopped_by):
        stopped_by = "memory"
        notes.append(shortage)
    return Choice(
        fits=tuple(fits),
        weights=np.array(list(weights.values())),
        lead=leading,
        path=_path(selection),
        notes=tuple(dict.fromkeys(notes)),
        stopped_by=stopped_by,
        estimates=assess.on_validation_rows(validation, weights, leading),
    )


def _on_all_rows(candidate: Candidate, validation: Validation, everything: Fitter) -> Fit:
    if validation.tunes_again and (tuned := everything(candidate)) is not None:
        return tuned
    return everything.refit(validation.fits(candidate)[0])


def _path(selection: Selection) -> tuple[Term, ...]:
    candidates = [one for one in selection.kept[:-1] if not one.baseline]
    if selection.everything.plan.local:
        candidates = [one.basis for one in selection.kept]
    return tuple(selection.validation.fits(one)[0].term for one in candidates)


def _rejections(selection: Selection) -> list[str]:
    names = [candidate.name for candidate in selection.rejected]
    # A size that was no better alone may still lie under the patches.
    used = [*selection.kept, *(candidate.basis for candidate in selection.kept)]
    kept = {None, *(candidate.name for candidate in used)}
    return [f"{name} were tried, and did not predict better" for name in names if name not in kept]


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
