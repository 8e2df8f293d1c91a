"""Choosing the transform: what becomes of each input."""

from dataclasses import dataclass, replace

import numpy as np

from daskrecon._errors import DataError, option, warn
from daskrecon._fitting.job import Job
from daskrecon._fitting.options import Options
from daskrecon._fitting.sample import Sample, scan
from daskrecon._maths.exact.warps import learn_warps, uneven
from daskrecon._maths.kernels import on_points, transform_of
from daskrecon._maths.local.knots import Knots
from daskrecon._maths.transform import Transform
from daskrecon._maths.transform.cycles import Cycle, Sphere
from daskrecon._maths.transform.effects import embed
from daskrecon._maths.transform.levels import Levels
from daskrecon._maths.transform.maps import Map, Number
from daskrecon._maths.transform.warp import Warp
from daskrecon._schema import names, roles
from daskrecon._schema.columns import Schema
from daskrecon._schema.limits import FEW_LEVELS, MAX_INDICATORS
from daskrecon._schema.roles import DIRECTIONS, Periodic, Role

#: The rows that the shape of an input is taken from.
_SHAPE_ROWS = 20_000
#: Warps are learned on so many distinct rows. m="auto" takes a fifth of the sample, up to the
#: second figure, since warps that vary with the seed make its model vary.
_WARP_ROWS = 800, 3200
#: The levels' effects come from this many rows for each level, within these many values in all.
_ROWS_PER_LEVEL, _EFFECT_VALUES = 500, 12_000_000
#: Gaps are marked for the model to learn from, if the sample has so many.
_FEWEST_GAPS = 5


@dataclass(frozen=True)
class Inputs:
    """What is settled of the inputs before a row is read."""

    schema: Schema
    options: Options
    roles: dict[int, Role]
    #: Whether the transform may depend on the rows.
    learns: bool
    notes: tuple[str, ...] = ()

    @classmethod
    def of(cls, schema: Schema, options: Options, may_learn: bool) -> "Inputs":
        by_position = roles.by_position(options.inputs, schema)
        given = transform_of(options.kernel)
        if given is not None and given.indicators != schema.indicators:
            raise ValueError(
                "the kernel comes from a model with other inputs than this data's; give the same "
                "inputs, or leave " + option("kernel") + " out"
            )
        for j, role in by_position.items():
            reshapes = given is None and role not in ("raw", "latitude")
            if reshapes and (clash := _clash(options, role)):
                raise ValueError(
                    f"{schema.inputs[j].name!r} cannot be {role!r} with this {clash}; leave "
                    + option(clash)
                    + " out"
                )
        notes: tuple[str, ...] = ()
        sphere = roles.from_units(schema)
        if sphere and may_learn and given is None and not sphere.keys() & by_position.keys():
            listed = " and ".join(repr(schema.inputs[j].name) for j in sphere)
            note = f"{listed} have the units of longitude and latitude"
            clash = "trend" if options.trend == "linear" else _clash(options, "longitude")
            if clash:
                notes = (
                    f"{note}, but this {clash} takes them as plain numbers, so the fit has a seam "
                    "where longitude wraps round; to avoid that, leave " + option(clash) + " out",
                )
                warn(notes[0])
            else:
                by_position |= sphere
                notes = (f"{note}, so they were taken as a point on the sphere",)
        return cls(schema, options, by_position, may_learn and _leaves_units(options), notes)

    @property
    def _shapes_points(self) -> bool:
        """Whether distances between points are learned. Curves have no use for them."""
        return self.learns and not self.options.only_terms

    @property
    def directions(self) -> dict[int, int]:
        """The sign of the slope in each monotone input."""
        return {j: DIRECTIONS[role] for j, role in self.roles.items() if role in DIRECTIONS}  # type: ignore[index]

    @property
    def embedded(self) -> dict[int, int]:
        """The number of levels of each category that gets effects in place of indicators."""
        return {
            j: count
            for j, column in enumerate(self.schema.inputs)
            if (count := len(column.levels)) > MAX_INDICATORS
            or (count > FEW_LEVELS and self._shapes_points and j not in self.roles)
        }

    @property
    def dimension(self) -> int:
        """The d of the default m = 10 d."""
        counts = enumerate(self.schema.indicators)
        return sum(1 if j in self.embedded else count or 1 for j, count in counts)

    def unwarped(self, job: Job, sample: Sample) -> Transform:
        """`sample` has not been transformed."""
        if (given := transform_of(self.options.kernel)) is not None:
            return given
        X = sample.inputs
        schema = self.schema
        linear = tuple(j for j, role in self.roles.items() if role == "linear")
        transform = Transform((), schema.indicators, linear=linear)
        if self.options.missing == "impute":
            gaps = ~np.isfinite(X)
            marked = np.flatnonzero((gaps.sum(axis=0) >= _FEWEST_GAPS) & ~gaps.all(axis=0))
            transform = replace(transform, fill=self._fill(sample), marked=tuple(marked.tolist()))
            transform = (
                transform if _takes_any_points(self.options) else replace(transform, marked=())
            )
            X = np.where(gaps, transform.fill, X)  # type: ignore[arg-type]
        maps = self._given_maps(X, sample) | self._effects(job, sample)
        return replace(transform, maps=tuple(maps[j] for j in sorted(maps)))

    def warped(self, unwarped: Transform, sample: Sample) -> Transform:
        """With the warps that the rows of `sample` ask for."""
        if not self._shapes_points or transform_of(self.options.kernel) is not None:
            return unwarped
        return _with_warps(unwarped, self._warps(unwarped, sample))

    def notes_on(self, transform: Transform) -> tuple[str, ...]:
        if transform_of(self.options.kernel) is not None:
            return ()
        warped = [one.inputs[0] for one in transform.maps if isinstance(one, Warp)]
        if not warped:
            return self.notes
        listed = names.listing([self.schema.inputs[j].name for j in warped])
        note = f"skewed inputs were warped to an evener scale inside the model: {listed}"
        return *self.notes, note

    def _fill(self, sample: Sample) -> np.ndarray:
        """The median of a number, and no level of a category."""
        fill = []
        for j, (column, x) in enumerate(zip(self.schema.inputs, sample.inputs.T, strict=True)):
            if not np.isfinite(sample.low[j]):
                raise DataError(
                    f"the input {column.name!r} is missing in every row; leave it out with "
                    + option("inputs", {column.name: "ignore"})
                )
            known = np.r_[x[np.isfinite(x)], sample.low[j]]
            fill.append(-1.0 if column.levels else float(np.median(known)))
        return np.array(fill)

    def _given_maps(self, X: np.ndarray, sample: Sample) -> dict[int, Map]:
        """By their first input."""
        maps: dict[int, Map] = {}
        for j, column in enumerate(self.schema.inputs):
            role = self.roles.get(j)
            role = Periodic(360) if role == "longitude" else role
            if isinstance(role, Periodic):
                figures = roles.period_of(role, column), sample.low[j], column.kind == "time"
                maps[j] = Cycle((j,), *map(np.asarray, figures))
            elif column.indicators:
                maps[j] = Levels.indicators(j, column.indicators, int(role == "linear"))
            else:
                maps[j] = Number((j,))
        where = {role: j for j, role in self.roles.items()}
        if "latitude" in where and "longitude" in where:
            lon, lat = pair = where["longitude"], where["latitude"]
            if max(-sample.low[lat], sample.high[lat]) > 90.001:
                raise DataError(
                    f"the latitude {self.schema.inputs[lat].name!r} runs from {sample.low[lat]:g} "
                    f"to {sample.high[lat]:g}; it must be in degrees, from -90 to 90"
                )
            maps[lon] = Sphere.of(pair, X[:, pair])
            del maps[lat]
        return maps

    def _effects(self, job: Job, sample: Sample) -> dict[int, Levels]:
        if not (counts := self.embedded):
            return {}
        columns = sample.inputs.shape[1] + sample.rows.y.shape[1] + 16
        wanted = min(_ROWS_PER_LEVEL * max(counts.values()), 2 * _EFFECT_VALUES // columns)
        if len(sample.rows) < min(wanted, job.source.n_rows) * 0.9:
            sample = scan(job, wanted, self.options.seed)
        rows = sample.rows
        return embed(sample.inputs, rows.y, rows.weights, sample.numbers, counts, MAX_INDICATORS)

    def _warps(self, transform: Transform, sample: Sample) -> dict[int, Warp]:
        warps = dict[int, Warp]()
        candidates = dict[int, Warp]()
        inputs = sample.inputs
        for one, place in zip(transform.maps, transform.places, strict=True):
            j = one.inputs[0]
            x = inputs[:_SHAPE_ROWS, j]
            x = x[np.isfinite(x)]
            if one.kind != "number" or j in self.roles or len(x) < 10 or not np.ptp(x):
                continue
            warp = Warp.of(j, x)
            middle, fence = warp.scales[0]
            ends = (sample.low[j], sample.high[j])
            if max(abs(end - middle) for end in ends) > 2 * fence:
                warps[j] = warp
            if uneven(warp, x):
                candidates[place.start] = warp
        count = _WARP_ROWS[0]
        if self.options.m == "auto":
            count = int(np.clip(len(sample.rows) // 5, *_WARP_ROWS))
        rows = sample.rows[: 5 * count]  # some may be repeats
        if candidates and np.ptp(rows.y, axis=0).all():
            # The other inputs have their far values drawn in already.
            tried = {warp.inputs[0] for warp in candidates.values()}
            others = {j: warp for j, warp in warps.items() if j not in tried}
            points = _with_warps(transform, others)(rows.X, sample.numbers[: len(rows)])
            knots = Knots.of_rows(points, rows.y, rows.weights).distinct()[:count]
            learned = learn_warps(knots, candidates, transform.linear_columns)
            warps |= {warp.inputs[0]: warp for warp in learned.values()}
        return warps


def _with_warps(transform: Transform, warps: dict[int, Warp]) -> Transform:
    return replace(transform, maps=tuple(warps.get(one.inputs[0], one) for one in transform.maps))


def _takes_any_points(options: Options) -> bool:
    """Whether nothing that the user gave is written for the inputs as they come."""
    named = isinstance(options.kernel, str) and not callable(options.trend)
    return options.interpolator == "gp" and named


def _leaves_units(options: Options) -> bool:
    """Whether inputs may be warped. A linear trend, and the paper's tuning, are in their units."""
    tunes_freely = options.tune == "all" or (options.tune != "none" and options.kernel == "auto")
    return _takes_any_points(options) and options.trend != "linear" and tunes_freely


def _clash(options: Options, role: Role) -> str | None:
    """The option, if any, that speaks of the inputs as they come, which this role changes."""
    if options.interpolator != "gp":
        return "interpolator"
    if callable(options.trend) or (role == "linear" and options.trend == "none"):
        return "trend"
    if isinstance(options.kernel, str):
        return None
    by_input = any(np.ndim(value) for value in vars(on_points(options.kernel)).values())
    return "kernel" if role == "linear" or by_input else None
