"""Tables: files as people save them, and DataFrames. pandas and pyarrow load on first use."""

from daskrecon._data.tables.detect import is_table, is_table_output

__all__ = ["is_table", "is_table_output"]
