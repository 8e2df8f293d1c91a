"""A model's inputs and targets as the user knows them: a category is one input, not many."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral

import numpy as np

from daskrecon._api.inspection import Inspection
from daskrecon._api.model import Model
from daskrecon._schema import names
from daskrecon._schema.columns import Column


@dataclass(frozen=True)
class Input:
    column: Column
    index: int  #: its column in X
    importance: float
    constant: bool  #: in the rows that were fitted


def ranked(model: Model, target: int) -> list[Input]:
    """The inputs, the most important for this target first."""
    inspection, found, first = Inspection(model), [], 0
    low, high = inspection.ranges
    shares = np.reshape(model.importance, (len(model.feature_names), -1))[:, target]
    for j, column in enumerate(inspection.columns):
        own = slice(first, first + len(column.feature_names))
        found.append(Input(column, j, float(shares[own].sum()), bool(low[j] == high[j])))
        first = own.stop
    return sorted(found, key=lambda one: (one.constant, -one.importance))


def named(inputs: Sequence[Input], wanted: str | Sequence[str]) -> list[Input]:
    by_name = {one.column.name: one for one in inputs}
    listed = [wanted] if isinstance(wanted, str) else list(wanted)
    if not listed:
        raise ValueError("features must name at least one input, or be None")
    return [by_name[names.find(name, list(by_name), "input", "the model")] for name in listed]


def check_model(model: object) -> None:
    if not isinstance(model, Model):
        raise ValueError(f"model must be a daskrecon.Model, not a {type(model).__name__}")


def target_index(model: Model, output: str | int) -> int:
    check_model(model)
    targets = model.target_names
    if isinstance(output, str):
        return targets.index(names.find(output, targets, "target", "the model"))
    if not isinstance(output, Integral) or not 0 <= output < len(targets):
        raise ValueError(
            f"output must be a target's name, or a position below {len(targets)}, not {output!r}"
        )
    return int(output)
