"""Positions among the classes as the labels themselves, in whatever holds them."""

from functools import partial
from typing import Any

import dask.array as da
import numpy as np

from daskrecon._sources.arrays.datasets import is_xarray
from daskrecon._sources.tables.detect import library
from daskrecon._types import Array


def _lookup(classes: Array, codes: Any) -> Any:
    codes = np.asarray(codes)
    if np.isnan(codes).any():
        classes = np.array([*classes.tolist(), None], object)
    return classes[np.nan_to_num(codes, nan=-1).astype(np.intp)]


def as_labels(codes: Any, classes: Array) -> Any:
    if is_xarray(codes):
        return codes.copy(data=as_labels(codes.data, classes))
    if isinstance(codes, da.Array):
        return codes.map_blocks(
            partial(_lookup, classes), meta=classes[:0].reshape((0,) * codes.ndim)
        )
    if (source := library(codes)) == "dask":
        return codes.map_partitions(
            as_labels, classes, meta=as_labels(codes._meta, classes), enforce_metadata=False
        )
    if source == "pandas":
        return type(codes)(_lookup(classes, codes), codes.index, name=codes.name)
    if source == "polars":
        import polars

        if isinstance(codes, polars.Series):
            return polars.Series(codes.name, _lookup(classes, codes).tolist())
        labels = dict(enumerate(classes.tolist()))
        return codes.select(polars.all().fill_nan(None).cast(int).replace_strict(labels))
    return _lookup(classes, codes)
