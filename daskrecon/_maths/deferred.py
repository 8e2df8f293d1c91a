"""SciPy's functions outside `scipy.linalg`, each imported at its first call.

Their packages take longer to import than all else that a first prediction needs.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from daskrecon._imports import imported


@dataclass(frozen=True)
class _Deferred:
    module: str
    name: str

    @cached_property
    def _target(self) -> Any:
        return getattr(imported(f"scipy.{self.module}"), self.name)

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self._target(*arguments, **keywords)


fcluster = _Deferred("cluster.hierarchy", "fcluster")
linkage = _Deferred("cluster.hierarchy", "linkage")
CubicSpline = _Deferred("interpolate", "CubicSpline")
minimize = _Deferred("optimize", "minimize")
minimize_scalar = _Deferred("optimize", "minimize_scalar")
LinearOperator = _Deferred("sparse.linalg", "LinearOperator")
cg = _Deferred("sparse.linalg", "cg")
cKDTree = _Deferred("spatial", "cKDTree")
cdist = _Deferred("spatial.distance", "cdist")
bdtr = _Deferred("special", "bdtr")
bdtrc = _Deferred("special", "bdtrc")
betaincinv = _Deferred("special", "betaincinv")
erfcx = _Deferred("special", "erfcx")
expit = _Deferred("special", "expit")
gammainc = _Deferred("special", "gammainc")
gammainccinv = _Deferred("special", "gammainccinv")
gammaincinv = _Deferred("special", "gammaincinv")
gammaln = _Deferred("special", "gammaln")
kve = _Deferred("special", "kve")
log_softmax = _Deferred("special", "log_softmax")
ndtr = _Deferred("special", "ndtr")
ndtri = _Deferred("special", "ndtri")
roots_legendre = _Deferred("special", "roots_legendre")
stdtrit = _Deferred("special", "stdtrit")
xlogy = _Deferred("special", "xlogy")
