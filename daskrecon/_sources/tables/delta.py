"""Delta Lake tables. deltalake says which files and rows are live, and pyarrow reads them."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
import pyarrow.dataset as ds
from pyarrow.fs import LocalFileSystem, PyFileSystem

from daskrecon._errors import DataError, require
from daskrecon._sources.tables.files import File
from daskrecon._sources.tables.fragments import Fragment, of_fragments, reading
from daskrecon._sources.tables.table import Table, distinct_names
from daskrecon._storage import s3, secrets
from daskrecon._storage.base import Place, Stamp

_STATISTICS = ("null_count", "min", "max")


def of_table(table: Any, label: str = "the DeltaTable") -> Table:
    """The live rows of a `DeltaTable`, in the version that it has loaded."""
    with reading(label, _redactor(table)):
        return of_fragments(label, _stored_names(table), _fragments(table, label))


def of_files(
    files: Sequence[File], folder: Place, options: Mapping[str, Any] | None, label: str
) -> Table:
    """The live rows among some files of the table in `folder`, such as one partition's."""
    top = folder.address.rstrip("/") + "/"
    if not all(file.place.address.startswith(top) for file in files):
        raise DataError(
            f"{label} has files both in and outside the Delta Lake table {folder.label}, whose "
            "files include deleted rows; pass one table"
        )
    inside = {file.place.address.removeprefix(top) for file in files}
    table = open_folder(folder, options)
    with reading(folder.label, folder.redact):
        fragments = list(_fragments(table, folder.label, inside))
    if not fragments:
        raise DataError(
            f"{label} lies in the Delta Lake table {folder.label}, but is no part of its current "
            "version; pass the table's folder, or a DeltaTable of an earlier version"
        )
    # As in any folder of Parquet, a partition that the path has chosen is no column.
    chosen = {key for key in table.metadata().partition_columns if f"{key}=" in min(inside)}
    chosen -= set(files[0].partition)
    return of_fragments(label, [n for n in _stored_names(table) if n not in chosen], fragments)


def open_folder(folder: Place, options: Mapping[str, Any] | None) -> Any:
    """The `DeltaTable` that is there."""
    label = f"the Delta Lake table {folder.label}"
    try:
        deltalake = require("deltalake", "delta", label)
    except ImportError as error:
        raise DataError(str(error)) from None
    options = options or {}
    if folder.address.startswith(s3.SCHEMES):
        options = s3.for_deltalake(options)
    texts = {key: str(value) for key, value in options.items()}
    with reading(label, folder.redact):
        return deltalake.DeltaTable(folder.address, storage_options=texts or None)


def _redactor(table: Any) -> Callable[[str], str]:
    return partial(secrets.redact, url=table.table_uri, options=table._storage_options)


def _stored_names(table: Any) -> dict[str, str]:
    """Each column's name in the files, which stays when the table maps it to a new one."""
    fields = table.schema().fields
    mapped = table.metadata().configuration.get("delta.columnMapping.mode", "none") != "none"
    stored = [f.metadata["delta.columnMapping.physicalName"] if mapped else f.name for f in fields]
    return dict(zip(distinct_names([f.name for f in fields], "the table"), stored, strict=True))


def _fragments(
    table: Any, label: str, only: set[str] | None = None
) -> Iterator[Callable[[], Fragment]]:
    """Calls that each give the fragment of a live file, among the paths `only` if given."""
    stored, logical = _stored_names(table), pa.schema(table.schema().to_arrow())
    fields = dict(zip(logical.names, map(pa.field, stored.values(), logical.types), strict=True))
    log = pa.table(table.get_add_actions())
    log = log.select([name for name in log.schema.names if name not in _STATISTICS])
    actions = {unquote(action["path"]): action for action in log.to_pylist()}
    uri = table.table_uri.rstrip("/") + "/"
    filesystem, top = _filesystem(uri, table._storage_options, actions)
    deleted = {
        unquote(path.as_py()): np.flatnonzero(~live.values.to_numpy(zero_copy_only=False))
        for batch in pa.RecordBatchReader.from_stream(table.deletion_vectors())
        for path, live in zip(batch["filepath"], batch["selection_vector"], strict=True)
    }
    form, schema, redact = ds.ParquetFileFormat(), pa.schema(fields.values()), _redactor(table)
    for path, action in actions.items():
        if only is not None and path not in only:
            continue
        partition = _partition(action.get("partition") or {}, fields)
        stamp = Stamp(action["size_bytes"], str(action["modification_time"]))
        fragment = Fragment(
            f"{path} of {label}", form, filesystem, top + path, partition, schema, stored, redact,
            stamp,
        )  # fmt: skip
        if action.get("deletion_vector"):
            fragment.deleted = deleted[unquote(uri) + path]
        yield fragment.measured


def _filesystem(uri: str, options: Any, actions: Mapping[str, Any]) -> tuple[Any, str]:
    """An Arrow file system, and the table's folder in it."""
    from deltalake.fs import DeltaStorageHandler

    if uri.startswith("file://"):
        local, folder = LocalFileSystem.from_uri(uri)
        return local, folder.rstrip("/") + "/"
    # Without the sizes, each opening makes a request, and holds the GIL until it is answered.
    sizes = {path: action["size_bytes"] for path, action in actions.items()}
    return PyFileSystem(DeltaStorageHandler(uri, options, sizes)), ""


def _partition(values: Mapping[str, Any], fields: Mapping[str, Any]) -> Any:
    expression = ds.scalar(True)
    for name, value in values.items():
        column = ds.field(fields[name].name)
        if value is None:
            expression &= column.is_null()
        else:
            expression &= column == pa.scalar(value, fields[name].type)
    return expression
