"""The columns of a table, as the selector sees them."""

import re
from functools import partial

import numpy as np

from daskrecon._errors import DataError, option
from daskrecon._schema.columns import Column
from daskrecon._schema.names import find, tidy
from daskrecon._sources.selector import Offer
from daskrecon._sources.tables.decoder import Decoder
from daskrecon._sources.tables.table import Table

_SAVED_INDEX = re.compile(
    r"unnamed: ?0(\.\d+)?|__index_level_\d+__|__null_dask_index__|rownames", re.IGNORECASE
)


def offer_of(table: Table) -> Offer:
    defaults = partial(data_columns, table)
    return Offer(table.label, table.names, partial(_find, table), defaults, table.named)


def data_columns(table: Table) -> list[str]:
    """The columns but those that only label or number the rows."""
    found = [n for n in table.names if n not in table.index and not _SAVED_INDEX.fullmatch(n)]
    if found and found[0].lower() in ("index", "level_0") and _numbers_rows(table, found[0]):
        return found[1:]
    return found


def _numbers_rows(table: Table, name: str) -> bool:
    """Whether the column holds distinct whole numbers, as a refractive index does not."""
    for read in table.batches([name]):
        try:
            values = Decoder(Column(name)).decode(read())
        except DataError:
            return False
        return bool(np.all(values == np.round(values))) and len(np.unique(values)) == len(values)
    return False


def _find(table: Table, name: str, role: str) -> str:
    try:
        return find(tidy(name), table.names, role, table.label)
    except DataError as error:
        if table.named or not table.written:
            raise
        remedy = ", since no header was found; " + option("ReadOptions.header") + " gives its line"
        raise DataError(str(error) + remedy) from None
