"""What tuning gives, and its form in a checkpoint."""

import json
from dataclasses import dataclass

import numpy as np

from daskrecon._errors import note_from_json, note_to_json
from daskrecon._fitting.options import Options
from daskrecon._maths.columns import Shape
from daskrecon._maths.coordinates import Point
from daskrecon._maths.gp import GPFeatures
from daskrecon._maths.kernels import Kernel, kernel_of, on_points
from daskrecon._maths.trend import TrendOption
from daskrecon._types import Partial


@dataclass(frozen=True)
class Tuned:
    point: Point
    trend: TrendOption
    notes: tuple[str, ...] = ()

    @property
    def m(self) -> int:
        return len(self.point.knots)

    def features(self) -> GPFeatures:
        return GPFeatures.build(self.point.knots, self.point.shape, self.trend)

    def kernel(self, options: Options) -> Kernel:
        """As users see it. One that they gave and did not tune stays their own object."""
        if options.tune == "none" and not isinstance(options.kernel, str):
            return on_points(options.kernel)
        return kernel_of(self.point.shape, fixed_nu=getattr(options.kernel, "fixed_nu", False))

    def packed(self) -> Partial:
        shape = self.point.shape
        notes = [note_to_json(note) for note in self.notes]
        return {
            "knots": self.point.knots,
            "root": shape.root,
            "figures": np.array([shape.nu, shape.product, self.point.penalty]),
            "words": np.array([self.trend if isinstance(self.trend, str) else ""]),
            "notes": np.array(json.dumps(notes)),
        }

    @classmethod
    def unpacked(cls, packed: Partial, options: Options) -> "Tuned":
        nu, product, penalty = packed["figures"].tolist()
        trend, *notes = packed["words"].tolist()  # earlier versions kept the notes here, as text
        notes += map(note_from_json, json.loads(str(packed.get("notes", "[]"))))
        point = Point(packed["knots"], Shape(packed["root"], nu, bool(product)), penalty)
        return cls(point, trend or options.trend, tuple(notes))
