"""The option `family`, and the family that it means for some data."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, TypeAlias

import numpy as np

from daskrecon._digest import StoredKey
from daskrecon._errors import DataError, option
from daskrecon._maths.families import FAMILIES, Family
from daskrecon._schema.columns import Column, Label, Schema
from daskrecon._schema.limits import MAX_CLASSES
from daskrecon._schema.names import listing
from daskrecon._types import Array

NAMES = tuple(name for name in FAMILIES if name != "quantile")
OF_LABELS = ("binomial", "multinomial")


@dataclass(frozen=True)
class Quantile:
    """The family for `fit` that predicts quantiles of the target. Several never cross.

    Parameters
    ----------
    q : float or sequence of float
        Between 0 and 1. With a sequence, predictions have a column for each level.

    Examples
    --------
    >>> import daskrecon
    >>> X, y = daskrecon.datasets.borehole(500)
    >>> model = daskrecon.fit(X, y, m=10, family=daskrecon.Quantile([0.1, 0.5, 0.9]))
    >>> model.predict(X).shape
    (500, 3)
    """

    q: Any

    def __post_init__(self) -> None:
        try:
            q = np.asarray(self.q, dtype=float)
        except (TypeError, ValueError):
            q = np.zeros(0)
        if q.ndim > 1 or not q.size or not np.all((q > 0) & (q < 1)) or len(np.unique(q)) < q.size:
            raise ValueError(
                f"quantiles must be different numbers between 0 and 1, such as 0.9, not {self.q!r}"
            )
        object.__setattr__(self, "q", tuple(q.tolist()) if q.ndim else float(q))

    def stored_key(self) -> StoredKey:
        return StoredKey("Quantile", q=self.q)


@dataclass(frozen=True)
class Tweedie:
    """The family for `fit` of amounts that are often exactly 0, such as claims or rainfall.

    Parameters
    ----------
    power : float
        Between 1 and 2: the variance is proportional to the mean to this power. To have it
        estimated, use `family="tweedie"`.

    Examples
    --------
    >>> import daskrecon
    >>> rain = {"cloud": [0, 1, 2, 3, 4, 5, 6, 7], "y": [0, 0, 0, 1.2, 0, 3.5, 2.1, 8.0]}
    >>> daskrecon.fit(rain, family=daskrecon.Tweedie(1.5)).power
    1.5
    """

    power: float

    def __post_init__(self) -> None:
        if not isinstance(self.power, Real) or not 1 < float(self.power) < 2:
            raise ValueError(
                f"a Tweedie power must be between 1 and 2, such as 1.5, not {self.power!r}; 1 is "
                + option("family", "poisson")
                + ", and 2 is "
                + option("family", "gamma")
            )
        object.__setattr__(self, "power", float(self.power))

    def stored_key(self) -> StoredKey:
        return StoredKey("Tweedie", power=self.power)


FamilyOption: TypeAlias = str | Quantile | Tweedie


def as_option(family: Family) -> FamilyOption:
    if "given_power" in family.parameters:
        return Tweedie(float(family.parameters["given_power"]))
    return Quantile(family.parameters["levels"]) if family.name == "quantile" else family.name


def family_of(family: FamilyOption, schema: Schema, has_offset: bool) -> Family:
    if family != "gaussian" and len(schema.targets) != 1:
        raise DataError(
            f"only the gaussian family takes several targets; fit {listing(schema.targets)} "
            "one by one"
        )
    if family == "multinomial" and has_offset:
        raise ValueError(
            option("offset") + " would shift every class alike, so multinomial takes none"
        )
    if isinstance(family, Quantile):
        return FAMILIES["quantile"]({"levels": np.asarray(family.q)})
    if isinstance(family, Tweedie):
        return FAMILIES["tweedie"]({"given_power": np.asarray(family.power)})
    return FAMILIES[family]()


def with_classes(family: Family, schema: Schema, values: Array) -> tuple[Family, Schema]:
    """From the different `values` that stand for the labels in the blocks."""
    (column,) = schema.responses
    if len(values) > MAX_CLASSES:
        raise DataError(
            f"the target {column.name!r} has more than {MAX_CLASSES} different values, which is "
            "the limit for classes; if it is a measurement, use " + option("family", "gaussian")
        )
    labels: Sequence[Any] = _labels(column, values)
    order = sorted(range(len(labels)), key=labels.__getitem__)
    classes = tuple(labels[i] for i in order)
    if len(classes) < 2:
        raise DataError(
            f"the target {column.name!r} has only one class, {classes[0]!r}; it needs two"
        )
    if family.name == "binomial" and len(classes) > 2:
        raise DataError(
            f"the target {column.name!r} has {len(classes)} classes ({listing(classes)}), and "  # type: ignore[arg-type]
            "binomial takes two; use " + option("family", "multinomial")
        )
    return family.changed(values=values[order]), replace(schema, classes=classes)


def _labels(column: Column, values: Array) -> list[Label]:
    if column.levels:
        texts = [column.levels[int(code)] for code in values]
        read: Any = {"bool": lambda text: text.lower() == "true", "int": int, "float": float}
        return list(map(read.get(column.held_as, str), texts))
    whole = column.held_as == "int" and (values == np.round(values)).all()
    return list(
        values.astype(bool if column.held_as == "bool" else int if whole else float).tolist()
    )
