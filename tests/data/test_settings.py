"""Reading data leaves the process's settings as they were."""

import copy
import decimal
import locale
import logging
import os
import socket
import sys
import warnings

import dask
import deltalake
import fsspec
import netCDF4
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import xarray as xr
import zarr

from tests.data.sources import read

FRAME = pd.DataFrame({"x": [1.0, 2, 3], "y": [4.0, 5, 6]})
WRITERS = {
    "t.csv": lambda path: FRAME.to_csv(path, index=False),
    "t.xlsx": lambda path: FRAME.to_excel(path, index=False),
    "t.jsonl": lambda path: FRAME.to_json(path, orient="records", lines=True),
    "t.parquet": FRAME.to_parquet,
    "t.nc": FRAME.to_xarray().to_netcdf,
    "t.zarr": lambda path: FRAME.to_xarray().to_zarr(path, consolidated=False),
    "delta": lambda path: deltalake.write_deltalake(path, FRAME),
}


def settings():
    return {
        "environment": dict(os.environ),
        "folder": os.getcwd(),
        "locale": locale.setlocale(locale.LC_ALL),
        "warnings": list(warnings.filters),
        "logging": (logging.root.level, list(logging.root.handlers)),
        "python": (sys.getrecursionlimit(), socket.getdefaulttimeout(), decimal.getcontext().prec),
        "numpy": (np.geterr(), np.get_printoptions()),
        "arrow": (pa.cpu_count(), pa.io_thread_count()),
        "netCDF4": netCDF4.get_chunk_cache(),
        "xarray": dict(xr.get_options()),
        "others": copy.deepcopy([dask.config.config, zarr.config.config, fsspec.config.conf]),
    }


@pytest.mark.parametrize("name", WRITERS)
def test_reading_changes_no_setting(tmp_path, name):
    WRITERS[name](tmp_path / name)
    before = settings()
    np.testing.assert_array_equal(read(tmp_path / name)[1], FRAME[["y"]])
    assert settings() == before
