"""The graph's arithmetic keeps double precision after ONNX Runtime has optimised it."""

import numpy as np
import onnxruntime
import pytest
from onnx import helper, numpy_helper

from daskrecon._export.functions import arcsinh
from daskrecon._export.graph import DOUBLE, Graph, Tensor


def evaluated(function, x):
    graph = Graph(reserved=["x"])
    given = Tensor(graph, "x", DOUBLE)
    result = -function(-given)
    constants = [numpy_helper.from_array(array, name) for name, array in graph.constants.items()]
    ends = [given.declared(x.shape)], [result.declared(x.shape)]
    proto = helper.make_graph(graph.nodes, "test", *ends, constants)
    model = helper.make_model(proto, opset_imports=[helper.make_opsetid("", 18)], ir_version=8)
    session = onnxruntime.InferenceSession(
        model.SerializeToString(), providers=["CPUExecutionProvider"]
    )
    return -session.run(None, {"x": -x})[0]


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x + 1e-60,
        lambda x: x - 1e-60,
        lambda x: x * (1 + 1e-8),
        lambda x: x / (1 + 1e-8),
        lambda x: (x * 0.1) @ np.full((1, 1), 0.3) / 7,
    ],
)
def test_no_constant_is_rounded_to_single_precision(function):
    x = np.array([[3e-60], [0.7]])
    np.testing.assert_allclose(evaluated(function, x), function(x), rtol=1e-14)


def test_arcsinh_does_not_overflow():
    x = np.array([-1e300, -1e9, -3, 0, 1e-9, 0.5, 1e8, 1e200])
    np.testing.assert_allclose(evaluated(arcsinh, x), np.arcsinh(x), rtol=1e-14, atol=1e-15)
