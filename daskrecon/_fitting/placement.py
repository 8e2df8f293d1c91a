"""Moving the knots and bending the metric, for as long as held-out rows say that it pays."""

import numpy as np

from daskrecon._fitting.descent import descend
from daskrecon._fitting.race import Entrant, learns_nu
from daskrecon._fitting.studio import Studio
from daskrecon._maths.coordinates import JointCoordinates


def place(studio: Studio, field: list[Entrant]) -> tuple[Entrant, bool]:
    point, trend = field[0].point, field[0].trend
    total = studio.evaluations(point, 300)
    with studio.problem(studio.rows, trend) as problem, studio.progress(total) as watch:
        for share in (0.1, 0.3, 0.6):
            start = problem.solve(point, None)[0]
            full, nu = not point.shape.product, learns_nu(studio.options)
            steps = JointCoordinates(start.point, studio.spread, full=full, nu=nu)
            dtype = np.float32 if start.suits_single else np.float64
            point = descend(
                problem, "squares", steps, int(total * share), dtype=dtype, watch=watch
            ).point
    return Entrant(point, trend), True
