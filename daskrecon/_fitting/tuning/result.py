"""What tuning gives, and its form in a checkpoint."""

from dataclasses import dataclass, field

import numpy as np

from daskrecon._fitting.options import Options
from daskrecon._fitting.tuning.placement import Scored
from daskrecon._fitting.tuning.sample import TuningSample
from daskrecon._maths.columns import Shape
from daskrecon._maths.coordinates import Point
from daskrecon._maths.gp import GPFeatures
from daskrecon._maths.kernels import Kernel, kernel_of, on_points
from daskrecon._maths.solve import Solution
from daskrecon._maths.trend import TrendOption
from daskrecon._types import Array, Partial


@dataclass(frozen=True)
class Tuned:
    point: Point
    trend: TrendOption
    notes: tuple[str, ...] = ()
    #: The mean squared error of each target on held-out rows and its standard error, (2, t).
    held_out: Array = field(default_factory=lambda: np.zeros((2, 0)))

    @classmethod
    def of(cls, sample: TuningSample, scored: Scored, notes: tuple[str, ...] = ()) -> "Tuned":
        errors = scored.errors * sample.scaling.scale**2
        held_out = np.array([errors.mean(axis=0), errors.std(axis=0) / np.sqrt(len(errors))])
        return cls(scored.candidate.point, scored.candidate.trend, notes, held_out)

    @property
    def m(self) -> int:
        return len(self.point.knots)

    @property
    def loss(self) -> float:
        """The logarithm of the held-out error."""
        return float(np.log(self.held_out[0] + 1e-300).mean())

    def optimism(self, solution: Solution) -> Array:
        """How far GCV understates the error, because it does not count the knots' own freedom."""
        if not self.held_out.size:
            return np.zeros(len(solution.gcv))
        return np.maximum(self.held_out[0] - self.held_out[1] - solution.gcv, 0)

    def features(self) -> GPFeatures:
        return GPFeatures.build(self.point.knots, self.point.shape, self.trend)

    def kernel(self, options: Options) -> Kernel:
        """As users see it. One that they gave and did not tune stays their own object."""
        if options.tune == "none" and not isinstance(options.kernel, str):
            return on_points(options.kernel)
        return kernel_of(self.point.shape, fixed_nu=getattr(options.kernel, "fixed_nu", False))

    def packed(self) -> Partial:
        shape = self.point.shape
        return {
            "knots": self.point.knots,
            "root": shape.root,
            "held_out": self.held_out,
            "figures": np.array([shape.nu, shape.product, self.point.penalty]),
            "words": np.array([self.trend if isinstance(self.trend, str) else "", *self.notes]),
        }

    @classmethod
    def unpacked(cls, packed: Partial, options: Options) -> "Tuned":
        (nu, product, penalty), (trend, *notes) = (packed[k].tolist() for k in ("figures", "words"))
        point = Point(packed["knots"], Shape(packed["root"], nu, bool(product)), penalty)
        return cls(point, trend or options.trend, tuple(notes), packed["held_out"])
