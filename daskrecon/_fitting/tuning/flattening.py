"""The kernel's overall scale for far more rows than its tuning saw.

Among few rows a kernel must keep the noise out. Among many, only what its knots can represent
counts, and a flatter kernel represents a smooth function better.
"""

from dataclasses import replace

import numpy as np

from daskrecon._fitting.gram import estimate
from daskrecon._fitting.job import Job
from daskrecon._fitting.tuning.result import Tuned
from daskrecon._fitting.tuning.sample import TuningSample

#: The factors on the kernel's rates, which are tried for as long as each is better than the last.
_FACTORS = (0.5, 0.25)
#: Fewer rows than this for each knot cannot tell the scales apart.
_ROWS_PER_KNOT = 50


def flattened(sample: TuningSample, tuned: Tuned, total: int) -> Tuned:
    """For a fit to `total` rows. It is chosen on the rows of the sample that moved no knot."""
    rows = sample.rows[len(sample.training(tuned.m)) :]
    if len(rows) < _ROWS_PER_KNOT * tuned.m or not sample.options.descends:
        return tuned
    with sample.job.holding(rows, tuned.m) as job:
        best, least = tuned, _expected_error(job, tuned, sample, total)
        for factor in _FACTORS:
            point = replace(tuned.point, shape=tuned.point.shape.scaled(factor))
            flatter = replace(tuned, point=point)
            if (error := _expected_error(job, flatter, sample, total)) >= least:
                break
            best, least = flatter, error
    return best


def _expected_error(job: Job, tuned: Tuned, sample: TuningSample, total: int) -> float:
    """The log error on new rows after `total` rows, from the job's n.

    Each degree of freedom lowers the loss of n rows by σ²/n, and adds σ²/total to the error.
    """
    fit = estimate(job, tuned.features(), sample.rows, None, label=None)
    n = fit.moments.rows
    solution = fit.spectrum.solve(fit.solution.penalty * n / total)
    return float(np.log(solution.loss * (1 + solution.edf * (1 / n + 1 / total)) + 1e-300).mean())
