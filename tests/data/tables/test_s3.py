import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from daskrecon import convert
from daskrecon._errors import DataError
from daskrecon._schema.request import Output, Request
from daskrecon._sources.open import open_source
from tests.data.tables.reading import Whole, assert_sample, read, sample, write_table

FRAME = sample()


def test_tables_are_read_converted_and_written_on_s3(s3):
    given = {"storage_options": s3.options}
    for i in range(2):
        s3.fs.pipe(f"{s3.url}/runs/{i}.parquet", FRAME.iloc[30 * i : 30 * i + 30].to_parquet())
    s3.fs.pipe(f"{s3.url}/t.csv", FRAME.to_csv().encode())
    assert_sample(read(f"{s3.url}/runs/**/*.parquet", **given), FRAME)
    assert_sample(read(f"{s3.url}/t.csv", **given), FRAME)
    with pytest.raises(DataError, match=r"absent\.csv does not exist"):
        read(f"{s3.url}/absent.csv", **given)

    convert(FRAME[["temp", "y"]].add_suffix("0"), f"{s3.url}/t.zarr", **given)
    with pytest.raises(FileExistsError):
        convert(FRAME, f"{s3.url}/t.zarr", **given)
    convert(f"{s3.url}/t.csv", f"{s3.url}/t.zarr", overwrite=True, **given)
    with open_source(f"{s3.url}/t.zarr", Request(**given)) as source:
        assert_sample(Whole(source, 100), FRAME)
    asked = Request(schema=source.schema, **given)
    write_table(f"{s3.url}/t.zarr", f"{s3.url}/o.csv", lambda X: [X[:, -1]], [Output("p")], asked)
    assert_array_equal(pd.read_csv(f"{s3.url}/o.csv", **given)["p"], FRAME["temp"])
    s3.fs.invalidate_cache()
    assert not [name for name in s3.fs.find(s3.url) if ".tmp" in name or "y0" in name]
