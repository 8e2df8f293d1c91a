"""The names that `daskrecon` offers. Importing this module needs only NumPy and SciPy."""

from typing import TYPE_CHECKING

from daskrecon._api.coefficients import Coefficient
from daskrecon._api.convert import convert
from daskrecon._api.explanation import Effect, Explanation, Sensitivity
from daskrecon._api.model import Model, load
from daskrecon._api.patches import Patches
from daskrecon._design import replication_design
from daskrecon._errors import ClusterError, DataError, DataWarning
from daskrecon._fitting.family import Quantile, Tweedie
from daskrecon._fitting.holdout import Blocks, Groups, Latest
from daskrecon._fitting.options import Budget
from daskrecon._maths.basis import Basis
from daskrecon._maths.criterion import knot_criterion
from daskrecon._maths.kernels import Gaussian, Matern
from daskrecon._predictors.assessment import Score
from daskrecon._predictors.state import Step
from daskrecon._schema.options import ReadOptions
from daskrecon._schema.roles import Periodic
from daskrecon._version import __version__

if TYPE_CHECKING:
    import daskrecon.datasets as datasets
    from daskrecon._api.fit import fit
    from daskrecon._smooth import SmoothCurve, smooth

#: The names that are imported on first use, each with its module.
DEFERRED = {"fit": "_api.fit", "smooth": "_smooth", "SmoothCurve": "_smooth"}
#: Where one of these is missing, `dir` leaves those names out, so that `help` can read the rest.
DEPENDENCIES = ("dask", "fsspec", "numcodecs", "threadpoolctl", "zarr")

__all__ = [
    "Basis",
    "Blocks",
    "Budget",
    "ClusterError",
    "Coefficient",
    "DataError",
    "DataWarning",
    "Effect",
    "Explanation",
    "Gaussian",
    "Groups",
    "Latest",
    "Matern",
    "Model",
    "Patches",
    "Periodic",
    "Quantile",
    "ReadOptions",
    "Score",
    "Sensitivity",
    "SmoothCurve",
    "Step",
    "Tweedie",
    "__version__",
    "convert",
    "datasets",
    "fit",
    "knot_criterion",
    "load",
    "replication_design",
    "smooth",
]
