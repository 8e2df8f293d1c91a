"""The ONNX file: the graph, its inputs and output, and what they mean."""

import json
import os
from typing import Any

import onnx
from onnx import helper, numpy_helper

from daskrecon._export.columns import columns_read, input_of
from daskrecon._export.graph import DOUBLE, Graph, Tensor
from daskrecon._export.prediction import prediction
from daskrecon._predictors.state import State
from daskrecon._schema.columns import Column
from daskrecon._schema.limits import size_text
from daskrecon._storage.files import atomic_write, writable
from daskrecon._version import __version__

_OUTPUT = "prediction"
_OPERATOR_SETS = {"": 18, "ai.onnx.ml": 2}
_IR_VERSION = 8
#: A protocol buffer holds less than 2 GiB. This leaves room for the arrays' names and shapes.
MOST_BYTES = (1 << 31) - (1 << 23)


def write(state: State, path: str | os.PathLike[str]) -> None:
    if "://" in os.fspath(path):
        raise ValueError("an ONNX file must be a local path, not a URL; copy it with fsspec")
    writable(path)
    content = _model(state).SerializeToString()
    with atomic_write(path) as file:
        file.write(content)


def _model(state: State) -> onnx.ModelProto:
    columns = _inputs(state)
    graph = Graph(reserved=columns)
    result = prediction(graph, state)
    graph.nodes.append(helper.make_node("Identity", [result.name], [_OUTPUT]))
    labels = _output_labels(state)
    metadata = {
        "inputs": json.dumps([_described(column) for column in columns.values()]),
        "outputs": json.dumps(labels),
        "family": state.family.name,
    }
    _check_size(graph, metadata, state.predictor.n_knots)
    inputs = [input_of(graph, column).declared(["n"]) for column in columns.values()]
    output = Tensor(graph, _OUTPUT, DOUBLE).declared(
        ["n", len(labels)] if state.has_axis else ["n"]
    )
    model = helper.make_model(
        helper.make_graph(graph.nodes, "daskrecon", inputs, [output]),
        opset_imports=[helper.make_opsetid(*pair) for pair in _OPERATOR_SETS.items()],
        ir_version=_IR_VERSION,
        producer_name="daskrecon",
        producer_version=__version__,
    )
    for name, array in graph.constants.items():
        model.graph.initializer.append(numpy_helper.from_array(array, name))
    helper.set_model_props(model, metadata)
    return model


def _inputs(state: State) -> dict[str, Column]:
    """The columns that the graph reads, each once."""
    columns = {column.name: column for column in columns_read(state.schema)}
    for name, reason in (("", "an input needs a name"), (_OUTPUT, "that is the output's name")):
        if name in columns:
            raise ValueError(
                f"cannot export a model with a column named {name!r}, since {reason}; "
                "rename the column and fit again"
            )
    return columns


def _described(column: Column) -> dict[str, Any]:
    return {"name": column.name, "kind": column.kind, "levels": column.levels}


def _output_labels(state: State) -> list[Any]:
    """The class, the quantile or the target of each column of the prediction."""
    if state.family.axis == "quantile":
        return list(state.family.parameters["levels"].tolist())
    if (classes := state.schema.classes) is not None:
        return list(classes if state.has_axis else classes[1:])
    return list(state.schema.targets)


def _check_size(graph: Graph, metadata: dict[str, str], knots: int) -> None:
    size = sum(array.nbytes for array in graph.constants.values())
    size += sum(node.ByteSize() for node in graph.nodes)
    size += sum(map(len, metadata.values()))
    if size > MOST_BYTES:
        raise ValueError(
            f"cannot export this model of {knots:,} knots: its graph takes {size_text(size)}, and "
            f"an ONNX file holds {size_text(MOST_BYTES)}; fit it with fewer knots"
        )
