"""Batch prediction: a function of each row, written to whatever `out` names."""

import os
from dataclasses import replace
from typing import Any

from daskrecon._engine.runner import Runner
from daskrecon._errors import require
from daskrecon._outputs.netcdf_file import write_netcdf
from daskrecon._outputs.stream import Results
from daskrecon._outputs.write import LABEL, write_store
from daskrecon._schema.request import Request
from daskrecon._sources.arrays.netcdf import is_netcdf
from daskrecon._sources.arrays.provenance import paths_behind
from daskrecon._sources.open import open_source
from daskrecon._sources.tables.detect import PARQUET, TEXT, is_table_output, suffixes
from daskrecon._storage.locate import place
from daskrecon._storage.publish import STDOUT, FileDestination, StoreDestination


def write_rows(
    data: Any,
    out: str | os.PathLike[str],
    request: Request,
    results: Results,
    *,
    overwrite: bool,
    runner: Runner,
) -> int:
    """Returns the number of rows."""
    if not isinstance(out, str | os.PathLike):
        raise ValueError(f"out must be a path or a URL, not a {type(out).__name__}")
    request = replace(
        request, y=None, weights=None, need_target=False, keep=results.keep, client=runner.client
    )
    named = [data] if isinstance(data, str | os.PathLike) else [*paths_behind(data)]
    name, (suffix, compression) = os.fsdecode(out), suffixes(os.fsdecode(out))
    table, netcdf = is_table_output(out), is_netcdf(out) and not compression
    writable = suffix in TEXT or (suffix in PARQUET and not compression) or out == STDOUT
    if not (writable or netcdf) and (table or compression or suffix in (".npy", ".json", ".jsonl")):
        label = place(out, None).label
        raise ValueError(
            f"cannot write {label}; end its name in .zarr, .csv, .tsv or .parquet, or .nc"
        )
    kind = FileDestination if table or netcdf else StoreDestination
    destination = kind(out, request.storage_options, overwrite=overwrite, inputs=named)
    with open_source(data, request) as source:
        destination.protect(source.paths)
        if isinstance(destination, StoreDestination):
            write_store(source, destination, results, runner)
            return source.n_rows
        assert isinstance(destination, FileDestination)
        with destination.draft() as stream, runner.progress.stage(LABEL, source.n_rows) as advance:
            if netcdf:
                write_netcdf(source, stream.name, results, runner.client, advance)
            else:
                require("pyarrow", "tables", "writing a table")
                from daskrecon._outputs.table_file import write_table

                write_table(source, stream, name, results, runner.client, advance)
        return source.n_rows
