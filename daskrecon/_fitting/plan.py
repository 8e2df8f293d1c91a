"""The options, resolved once against the columns and the number of rows."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from daskrecon._errors import DataError
from daskrecon._fitting import limits, policy
from daskrecon._fitting.family import as_option
from daskrecon._fitting.inputs import Inputs
from daskrecon._fitting.job import Job
from daskrecon._fitting.options import Options
from daskrecon._fitting.univariate import check_one_input
from daskrecon._maths.basis import Basis, BasisFeatures
from daskrecon._maths.kernels import model_of, on_points, shape_of, transform_of
from daskrecon._maths.transform import Transform
from daskrecon._maths.trend import linear_in
from daskrecon._predictors.state import State

#: With m="auto" the local knots may take this share of the driver's memory.
_DRIVER_SHARE = 0.5


@dataclass(frozen=True, kw_only=True)
class Plan:
    options: Options
    inputs: Inputs
    #: The knots of the first global basis, and the most that it may grow to.
    first: int
    most: int
    #: The knots of patches whose number the user gave; else 0.
    local: int
    #: Whether the size is ours to choose.
    grows: bool
    #: Whether the kind of model is ours to choose, so that it may be an exact process.
    any_kind: bool
    #: Whether it may also be a constant or linear, or an average of several terms.
    averages: bool
    #: Whether the features are given in full, so that no sample has a say in them.
    settled: bool
    #: The model whose knots and kernel were passed back, if they stand for more than one basis.
    given: State | None
    #: Why `most` is lower than the options allow, if it is for want of memory.
    shortage: str | None = None

    @classmethod
    def of(cls, job: Job, options: Options, may_learn_inputs: bool = True) -> Self:
        """Raises for whatever can be seen to be wrong before a row is read."""
        if options.only_terms:
            options = replace(options, m="auto")
        inputs = Inputs.of(job.source.schema, options, may_learn_inputs)
        n, d = job.source.n_rows, inputs.dimension
        most = policy.most_global_knots(n)
        if limit := options.budget.max_knots:
            most = min(limit, policy.MOST_GLOBAL) if options.interpolator == "gp" else limit
        given = _passed_back(options, job)
        first = _knots_asked(job, options)
        if given is not None:
            first = max(term.basis.n_knots for term in given.predictor.terms)
        elif first is None:
            first = min(10 * d, policy.FIRST_KNOTS, most) if options.m == "auto" else 10 * d
        size = min(first, n) if options.knots is None else first
        local = 0
        client, targets = job.runner.client, len(job.source.schema.targets)
        if given is None and _needs_patches(options, size):
            limits.check_patches(size, n, d, targets, client, predicts=bool(options.holdout))
            under = min(10 * d, policy.UNDER_PATCHES)
            first, local = under, first - under
        else:
            limits.check_knots(size, client)
        grows = options.m == "auto" and not local
        shortage = None
        if grows and (room := limits.for_basis(min(most, n), client)).knots < min(most, n):
            shortage = room.shortage(min(most, n))
            most = int(room.knots)
        if local or (grows and options.interpolator == "gp" and not options.only_terms):
            job.runner.check_scratch(8 * n * (d + targets))
        ours = options.interpolator == "gp" and options.kernel == "auto" and options.knots is None
        any_kind = ours and options.tune == "all" and options.descends and not options.only_terms
        return cls(
            options=options,
            inputs=inputs,
            first=first,
            most=most if grows else first,
            local=local,
            grows=grows,
            any_kind=any_kind and options.trend in ("auto", "constant"),
            averages=any_kind and grows and options.penalty is None and _is_level(options),
            settled=given is None and not local and _is_settled(options),
            given=given,
            shortage=shortage,
        )

    @property
    def tunes(self) -> bool:
        """Whether the rows decide more than the coefficients and λ."""
        return self.options.interpolator == "gp" and self.options.tune != "none"

    def on_points(self, transform: Transform) -> Self:
        """In terms of the transformed points, and not of the rows."""
        options = self.options
        if options.knots is not None:
            options = replace(options, knots=transform(options.knots))
        if not isinstance(options.kernel, str):
            options = replace(options, kernel=on_points(options.kernel))
        if transform.linear and options.trend != "linear":
            options = replace(options, trend=linear_in(transform.linear_columns))
        return replace(self, options=options, any_kind=self.any_kind and not transform.linear)

    def local_room(self, job: Job, inputs: int, targets: int, taken: int) -> tuple[int, str | None]:
        """The most local knots beside `taken` global ones; and why, if memory allows no more."""
        rows = job.source.n_rows
        asked = self.options.budget.max_knots
        wanted = min(asked - taken, rows) if asked else rows
        share = 1.0 if asked else _DRIVER_SHARE
        room = limits.for_patches(rows, inputs, targets, job.runner.client, share)
        if room.knots >= wanted:
            return (wanted if wanted >= policy.FEWEST_LOCAL else 0), None
        shortage = "; ".join(filter(None, (room.shortage(wanted), room.remedy)))
        # Two digits, so that a machine with slightly more memory gives the same model.
        step = 10 ** max(len(str(int(room.knots))) - 2, 0)
        knots = int(room.knots) // step * step
        return (knots if knots >= policy.FEWEST_LOCAL else 0), shortage


def _knots_asked(job: Job, options: Options) -> int | None:
    """The number of knots, if the options give it."""
    features = len(job.source.schema.feature_names)
    knots = options.knots
    if isinstance(options.interpolator, Basis):
        knots = BasisFeatures.build(options.interpolator).knots
    elif options.interpolator != "gp":
        check_one_input(options.interpolator, features)
    if knots is not None and knots.shape[1] != features:
        raise DataError(
            f"the knots have {knots.shape[1]} columns, and the data has {features} inputs"
        )
    if not isinstance(options.kernel, str) and transform_of(options.kernel) is None:
        shape_of(options.kernel, features)
    if knots is not None:
        return len(knots)
    if options.m == "all":
        limits.check_rows_as_knots(job.source.n_rows)
        return job.source.n_rows
    return options.m if isinstance(options.m, int) else None


def _needs_patches(options: Options, m: int) -> bool:
    if options.interpolator != "gp" or options.m == "all":
        return False
    named = options.kernel != "auto"
    return m > (policy.MOST_GLOBAL_OF_GIVEN_KERNEL if named else policy.MOST_GLOBAL)


def _is_level(options: Options) -> bool:
    return options.trend in ("auto", "constant")


def _is_settled(options: Options) -> bool:
    if options.family != "gaussian" or options.holdout:
        return False
    if isinstance(options.interpolator, Basis):
        return True
    given = options.knots is not None and not isinstance(options.kernel, str)
    untuned = options.tune == "none" and options.trend != "auto" and options.m != "auto"
    return given and untuned and options.missing != "impute"


def _passed_back(options: Options, job: Job) -> State | None:
    model: State | None = model_of(options.kernel)
    if model is None or options.knots is None or options.tune != "none":
        return None
    same_targets = len(model.schema.targets) == len(job.source.schema.targets)
    same_family = as_option(model.family) == options.family
    same_knots = np.array_equal(options.knots, model.knots)
    return model if same_targets and same_family and same_knots else None
