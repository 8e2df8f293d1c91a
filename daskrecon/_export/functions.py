"""Elementary functions, from the operators that ONNX Runtime has in double precision."""

import numpy as np

from daskrecon._export.graph import INT64, Tensor
from daskrecon._types import Array

#: From here on, sqrt(x² + 1) is x.
_LARGE = 1e9


def exp(x: Tensor) -> Tensor:
    return x.op("Exp")


def log(x: Tensor) -> Tensor:
    return x.op("Log")


def sqrt(x: Tensor) -> Tensor:
    return x.op("Sqrt")


def tanh(x: Tensor) -> Tensor:
    return x.op("Tanh")


def sin(x: Tensor) -> Tensor:
    return x.op("Sin")


def cos(x: Tensor) -> Tensor:
    """Older releases of ONNX Runtime have Cos in single precision only."""
    return sin(x + np.pi / 2)


def square(x: Tensor) -> Tensor:
    return x * x


def arcsinh(x: Tensor) -> Tensor:
    size = abs(x)
    hypotenuse = sqrt(square(size) + 1).where(size < _LARGE, size)
    return x.op("Sign") * log(size + hypotenuse)


def is_finite(x: Tensor) -> Tensor:
    return abs(x) < np.inf


def interval_of(x: Tensor, breaks: Array) -> Tensor:
    """Which interval between the ascending `breaks` each x (k, 1) is in, (k,).

    The first and the last interval have no outer end.
    """
    return (x >= np.r_[breaks[1:-1], np.inf]).cast(INT64).sum(1)
