"""All that a model knows: columns, transform, predictor and family, and how it came to be."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from daskrecon._errors import note_from_json, note_to_json
from daskrecon._maths.explanation import reference
from daskrecon._maths.families import FAMILIES, Family, Statistics
from daskrecon._maths.solve import Solution
from daskrecon._maths.transform import Transform
from daskrecon._predictors.assessment import Assessment
from daskrecon._predictors.basis_form import Functions
from daskrecon._predictors.domain import Domain
from daskrecon._predictors.predictor import Predictor
from daskrecon._predictors.terms import Posterior
from daskrecon._schema.columns import Schema
from daskrecon._stored import Stored
from daskrecon._types import Array, under


@dataclass(frozen=True)
class Step:
    """One entry of `Model.history`.

    Attributes
    ----------
    m : int
        The number of knots.
    gcv : float
        GCV, or with patches the error of left-out rows. With several targets, the geometric mean.
        Only the last step of a fit is of all rows; the earlier ones lack the validation rows.
    stage : str
        What led to it: "fit", "auto", "patches", "gain", "residual" or "update".

    Examples
    --------
    >>> import daskrecon
    >>> X, y = daskrecon.datasets.borehole(500)
    >>> model = daskrecon.fit(X, y, m=10, tune="kernel").add_knots(X, y, count=2)
    >>> [(step.m, step.stage) for step in model.history]
    [(10, 'fit'), (11, 'gain'), (12, 'gain')]
    """

    m: int
    gcv: float
    stage: str

    @classmethod
    def _of(cls, m: int, fit: Solution | Statistics, stage: str) -> Self:
        return cls(m, float(np.prod(fit.gcv ** (1 / len(fit.gcv)))), stage)


@dataclass(frozen=True, kw_only=True)
class State:
    schema: Schema
    transform: Transform
    predictor: Predictor
    family: Family

    fixed_penalty: float | None
    missing: str
    seed: int
    dropped: int
    #: The range of each input in the fitted rows, in the user's units.
    low: Array
    high: Array
    #: Each input's total effect on each target, (d, t).
    sensitivity: Array
    history: tuple[Step, ...]
    notes: tuple[str, ...] = ()
    stopped_by: str | None = None
    #: How far beyond its range each input is followed, as a share of it; None for no limit.
    reach: Array | None = None
    #: The share of each target's residual variance that more knots could explain, if it is known.
    unexplained: Array | None = None
    converged: bool = True
    #: How it compares with simpler models. It lapses when the model takes in other rows.
    assessment: Assessment | None = None
    #: Rows that stand for the fitted ones, with a column for each input. Older files have none.
    reference: Array | None = None

    @property
    def has_axis(self) -> bool:
        """Whether predictions have a last axis: of targets, classes or quantiles."""
        return self.schema.multi or self.family.axis is not None

    @cached_property
    def knots(self) -> Array:
        """In the units of the data."""
        return self.transform.inverse(self.predictor.knots)

    @cached_property
    def reference_rows(self) -> Array:
        """`reference`, or without it rows that fill each input's range evenly."""
        if self.reference is not None:
            return self.reference
        levels = np.array([len(column.levels) for column in self.schema.inputs])
        return reference.of_ranges(self.low, self.high, levels)

    def reference_with(self, X: Array, rows: int) -> Array | None:
        """The reference rows of the fitted rows and so many more, of which `X` is a sample."""
        if self.reference is None:
            return None
        fitted = self.predictor.statistics.rows
        return reference.pooled(self.reference, reference.of_sample(X), fitted / (fitted + rows))

    @property
    def effects(self) -> Array:
        """The sensitivity of each input, with a category's indicators together; (inputs, t)."""
        return np.array([self.sensitivity[own].sum(axis=0) for own in self.schema.feature_slices])

    @cached_property
    def domain(self) -> Domain:
        effects = self.effects
        reach = np.full(len(effects), np.inf) if self.reach is None else self.reach
        knots = np.vstack([term.basis.knots for term in self.predictor.terms])
        return Domain(
            self.transform, self.schema.inputs, self.low, self.high, reach, effects,
            np.array([knots.min(axis=0), knots.max(axis=0)]), self.predictor.statistics.rows,
        )  # fmt: skip

    @cached_property
    def posterior(self) -> Posterior:
        return self.predictor.posterior(self.family.dispersion)

    @property
    def importance(self) -> Array:
        """Each feature's share of the effects on each target, (d, targets)."""
        effects = self.sensitivity
        if not self.schema.multi:
            effects = effects.sum(axis=1, keepdims=True) if self.family.axis else effects[:, :1]
        total = effects.sum(axis=0)
        return effects / np.where(total > 0, total, 1)

    def refitted(self, predictor: Predictor, share: float = 1.0, **changes: Any) -> Self:
        """With a new predictor, in whose fit the earlier rows have this share of the weight."""
        family = self.family.refitted(predictor.statistics, share)
        return replace(
            self, predictor=predictor, family=family, assessment=None, unexplained=None, **changes
        )

    def per_target(self, values: Array) -> Any:
        return per_target(values, self.schema.multi)

    def stored(self) -> Stored:
        header = {
            "schema": self.schema.to_json(),
            "notes": [note_to_json(note) for note in self.notes],
            "stages": [step.stage for step in self.history],
            "fixed_penalty": self.fixed_penalty,
            "missing": self.missing,
            "seed": self.seed,
            "dropped": self.dropped,
            "stopped_by": self.stopped_by,
        }
        arrays = {
            "state/low": self.low,
            "state/high": self.high,
            "state/sensitivity": self.sensitivity,
            "history/m": np.array([step.m for step in self.history]),
            "history/gcv": np.array([step.gcv for step in self.history]),
        }
        optional = {
            "state/reach": self.reach,
            "state/unexplained": self.unexplained,
            "state/reference": self.reference,
        }
        arrays |= {name: array for name, array in optional.items() if array is not None}
        parts = self.transform.stored() | self.predictor.stored() | self.family.stored()
        assessed = Stored() if self.assessment is None else self.assessment.stored()
        failed = Stored({} if self.converged else {"converged": False})
        return Stored(header, arrays) | parts | assessed | failed

    @classmethod
    def restore(cls, stored: Stored, functions: Functions) -> Self:
        header = stored.header
        family = FAMILIES[header.get("family", "gaussian")](under("family", stored.arrays))
        predictor = Predictor.restore(stored, functions, family)
        if "state/optimism" in stored.arrays:  # formats 1 and 2
            family = family.changed(optimism=stored["state/optimism"])
            family = family.refitted(predictor.statistics)
        sizes = stored["history/m"].tolist()
        gcv = stored["history/gcv"].tolist()
        schema = Schema.from_json(header["schema"])
        # Format 1 has the range of each indicator.
        low, high = stored["state/low"], stored["state/high"]
        if len(low) > len(schema.inputs):
            firsts = [own.start for own in schema.feature_slices]
            counts = np.array(schema.indicators)
            low = np.where(counts, 0, low[firsts])
            high = np.where(counts, counts - 1, high[firsts])
        return cls(
            schema=schema,
            transform=Transform.restore(stored, schema.indicators),
            predictor=predictor,
            family=family,
            fixed_penalty=header["fixed_penalty"],
            missing=header["missing"],
            seed=header["seed"],
            dropped=header["dropped"],
            low=low,
            high=high,
            sensitivity=stored["state/sensitivity"],
            history=tuple(map(Step, sizes, gcv, header["stages"])),
            notes=tuple(map(note_from_json, header["notes"])),
            stopped_by=header["stopped_by"],
            reach=stored.get("state/reach"),
            unexplained=stored.get("state/unexplained"),
            converged=header.get("converged", True),
            assessment=Assessment.restore(stored),
            reference=stored.get("state/reference"),
        )


def per_target(values: Array, multi: bool) -> Any:
    """Values with a last axis of targets as users see them: read-only, and bare for one."""
    values = np.array(values if multi else values[..., 0])
    values.flags.writeable = False
    return values if values.ndim else float(values)
