"""Writing an ONNX graph as arithmetic on arrays."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import count
from typing import Any, TypeAlias

import numpy as np
from onnx import NodeProto, TensorProto, helper

from daskrecon._types import Array

BOOL: int = TensorProto.BOOL
DOUBLE: int = TensorProto.DOUBLE
INT64: int = TensorProto.INT64
STRING: int = TensorProto.STRING

Operand: TypeAlias = "Tensor | Array | float"


class Graph:
    """The nodes and constants so far. None of their names is among the `reserved` ones."""

    def __init__(self, reserved: Iterable[str]) -> None:
        self.nodes: list[NodeProto] = []
        self.constants: dict[str, Array] = {}
        taken = set(reserved)
        self._names = (name for i in count() if (name := f"t{i}") not in taken)

    def constant(self, values: Any, dtype: int = DOUBLE) -> "Tensor":
        name = next(self._names)
        self.constants[name] = np.asarray(values, helper.tensor_dtype_to_np_dtype(dtype))
        return Tensor(self, name, dtype)

    def integers(self, values: Any) -> "Tensor":
        return self.constant(values, INT64)

    def node(
        self, operator: str, inputs: Sequence["Tensor"], dtypes: Sequence[int], **attributes: Any
    ) -> list["Tensor"]:
        """Add a node, and return its outputs, which have these `dtypes`."""
        outputs = [Tensor(self, next(self._names), dtype) for dtype in dtypes]
        reads = [tensor.name for tensor in inputs]
        writes = [tensor.name for tensor in outputs]
        self.nodes.append(helper.make_node(operator, reads, writes, writes[0], **attributes))
        return outputs

    def scan(self, function: Callable[..., "Tensor"], stacks: Sequence["Tensor"]) -> "Tensor":
        """The matrices that `function` makes of the matrices in the `stacks`, stacked."""
        outer = self.nodes
        self.nodes = []
        slices = [Tensor(self, next(self._names), stack.dtype) for stack in stacks]
        result = function(*slices).op("Identity")
        matrix = [None, None]
        inputs = [tensor.declared(matrix) for tensor in slices]
        body = helper.make_graph(self.nodes, next(self._names), inputs, [result.declared(matrix)])
        self.nodes = outer
        return self.node("Scan", stacks, [result.dtype], body=body, num_scan_inputs=len(stacks))[0]


@dataclass(frozen=True, eq=False)
class Tensor:
    """A value in a graph. It broadcasts as NumPy does, and other operands take its type."""

    graph: Graph
    name: str
    dtype: int

    #: With this, `array * tensor` is the tensor's to compute.
    __array_ufunc__ = None

    def declared(self, shape: Sequence[int | str | None]) -> Any:
        return helper.make_tensor_value_info(self.name, self.dtype, shape)

    def like(self, other: Operand) -> "Tensor":
        return other if isinstance(other, Tensor) else self.graph.constant(other, self.dtype)

    def op(
        self, operator: str, *others: Operand, dtype: int | None = None, **attributes: Any
    ) -> "Tensor":
        """The one output of an operator whose first input this is."""
        inputs = [self, *map(self.like, others)]
        return self.graph.node(operator, inputs, [dtype or self.dtype], **attributes)[0]

    def __add__(self, other: Operand) -> "Tensor":
        return self.op("Sum" if _rounds_to(other, 0) else "Add", other)

    def __sub__(self, other: Operand) -> "Tensor":
        return self + -other if _rounds_to(other, 0) else self.op("Sub", other)

    def __mul__(self, other: Operand) -> "Tensor":
        return self * (2 * other) / 2 if _rounds_to(other, 1) else self.op("Mul", other)

    def __truediv__(self, other: Operand) -> "Tensor":
        return self / (2 * other) * 2 if _rounds_to(other, 1) else self.op("Div", other)

    __radd__ = __add__
    __rmul__ = __mul__

    def __rsub__(self, other: Operand) -> "Tensor":
        return self.like(other) - self

    def __rtruediv__(self, other: Operand) -> "Tensor":
        return self.like(other) / self

    def __matmul__(self, other: Operand) -> "Tensor":
        """Of matrices. ONNX Runtime would fold a factor next to a MatMul into single precision."""
        return self.op("Gemm", other)

    def __neg__(self) -> "Tensor":
        return self.op("Neg")

    def __abs__(self) -> "Tensor":
        return self.op("Abs")

    def __lt__(self, other: "Tensor | float") -> "Tensor":
        return self.op("Less", other, dtype=BOOL)

    def __gt__(self, other: "Tensor | float") -> "Tensor":
        return self.op("Greater", other, dtype=BOOL)

    def __ge__(self, other: Operand) -> "Tensor":
        return self.op("GreaterOrEqual", other, dtype=BOOL)

    def equals(self, other: Operand) -> "Tensor":
        return self.op("Equal", other, dtype=BOOL)

    def cast(self, dtype: int) -> "Tensor":
        return self.op("Cast", dtype=dtype, to=dtype)

    def where(self, condition: "Tensor", otherwise: Operand) -> "Tensor":
        return condition.op("Where", self, self.like(otherwise), dtype=self.dtype)

    def unless(self, condition: "Tensor", then: Operand) -> "Tensor":
        return self.like(then).where(condition, self)

    def at_least(self, low: Operand) -> "Tensor":
        return self.op("Max", low)

    def at_most(self, high: Operand) -> "Tensor":
        return self.op("Min", high)

    def clip(self, low: Operand, high: Operand) -> "Tensor":
        return self.at_least(low).at_most(high)

    def reduce(self, how: str, axis: int, keep: bool = False) -> "Tensor":
        """`how` is "Sum", "Prod", "Max" or "Min"."""
        return self.op(f"Reduce{how}", self.graph.integers([axis]), keepdims=int(keep))

    def sum(self, axis: int, keep: bool = False) -> "Tensor":
        return self.reduce("Sum", axis, keep)

    def take(self, indices: Any, axis: int = 0) -> "Tensor":
        if not isinstance(indices, Tensor):
            indices = self.graph.integers(indices)
        return self.op("Gather", indices, axis=axis)

    def columns(self, indices: Iterable[int]) -> "Tensor":
        return self.take(list(indices), axis=1)

    def with_axis(self, axis: int) -> "Tensor":
        return self.op("Unsqueeze", self.graph.integers([axis]))

    def length(self) -> "Tensor":
        """Of the first axis, with shape (1,)."""
        return self.op("Shape", dtype=INT64, end=1)


def _rounds_to(operand: Operand, neutral: float) -> bool:
    """Whether it is one number that differs from `neutral`, but not in single precision.

    ONNX Runtime's optimiser removes an Add, Sub, Mul or Div of such a number.
    """
    if isinstance(operand, Tensor) or np.size(operand) != 1:
        return False
    number = np.asarray(operand).item()
    return number != neutral and abs(number) < 2 and bool(np.float32(number) == neutral)


def concatenate(tensors: Sequence[Tensor], axis: int) -> Tensor:
    first, *others = tensors
    return first.op("Concat", *others, axis=axis) if others else first


def total(tensors: Sequence[Tensor]) -> Tensor:
    return sum(tensors[1:], tensors[0])


def look_up(table: Array, rows: Tensor) -> Tensor:
    return rows.graph.constant(table).take(rows)


def repeated(row: Array, beside: Tensor) -> Tensor:
    """A matrix with this row for each row of `beside`."""
    graph = beside.graph
    shape = concatenate([beside.length(), graph.integers([len(row)])], 0)
    return graph.constant(row).op("Expand", shape)
