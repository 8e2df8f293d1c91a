"""The limits on input, which are checked before any rows are read."""

#: Inputs, and the features that a transform makes of them.
MAX_COLUMNS = 2000
#: Levels of a category.
MAX_LEVELS = 100_000
#: A category with more levels than this is one feature, a number, in knots and gradients.
MAX_INDICATORS = 100
#: A category with more levels than this has shrunken effects by default, and may meet new levels.
FEW_LEVELS = 12
#: Classes of a target. Each has its own Gram matrix.
MAX_CLASSES = 100
#: From here on, float64 does not hold every integer.
EXACT_INTEGERS = 2**53
#: The decoded chunks that one task has to hold in order to read one row.
MAX_CHUNK_BYTES = 1 << 30
#: Chunks of one zarr array, each of which is looked up when it is opened.
MAX_CHUNKS = 10_000_000
#: Cells of a chunked text array, which is encoded on the driver.
MAX_TEXT_CELLS = 5_000_000


def size_text(size: float) -> str:
    return f"{size / 2**30:,.1f} GiB" if size >= 2**30 else f"{size / 2**20:,.1f} MiB"
