"""Passes over checked rows: no NaN, no infinity, and only positive weights."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from daskrecon._digest import StoredKey
from daskrecon._engine.base import Pass, Result
from daskrecon._engine.checkpoint import schema_key
from daskrecon._engine.schemes import Scheme
from daskrecon._errors import DataError, MissingValueError, missing_remedy
from daskrecon._maths.repeats import hashed, scrambled
from daskrecon._maths.transform import Transform
from daskrecon._schema.columns import Schema
from daskrecon._sources.source import Block
from daskrecon._types import Array, Partial, concatenated

#: Beyond this, sums of squares overflow.
_LARGEST = 1e140
_COLUMNS = ("X", "y", "w", "offset", "noise", "places")


@dataclass(frozen=True)
class Rows:
    """The usable rows of a block."""

    X: Array
    y: Array
    w: Array | None
    start: int = 0
    #: Where these rows are in the block, if some were left out.
    positions: Array | None = None
    offset: Array | None = None
    #: The known deviation of each row's error.
    noise: Array | None = None
    #: The columns by which rows are held out, (k, p).
    places: Array | None = None

    def __len__(self) -> int:
        return len(self.X)

    def __getitem__(self, which: slice | Array) -> "Rows":
        return Rows.of({name: values[which] for name, values in self.arrays().items()})

    def arrays(self) -> Partial:
        columns = {name: getattr(self, name) for name in _COLUMNS}
        return {name: values for name, values in columns.items() if values is not None}

    @classmethod
    def of(cls, arrays: Partial) -> "Rows":
        columns: dict[str, Any] = {name: arrays.get(name) for name in _COLUMNS}
        return cls(**columns)

    @classmethod
    def joined(cls, parts: Sequence["Rows"]) -> "Rows":
        return cls.of(concatenated([part.arrays() for part in parts]))

    @property
    def weights(self) -> Array:
        """The weights, scaled so that they average 1."""
        return np.ones(len(self)) if self.w is None else self.w / self.w.mean()

    def numbers(self) -> Array:
        """The global index of each row."""
        return self.start + (np.arange(len(self)) if self.positions is None else self.positions)

    def block(self) -> Block:
        return Block(0, self.X, self.y, self.w)

    def stored_key(self) -> StoredKey:
        more = {} if self.offset is None else {"offset": self.offset}
        return StoredKey(
            "Rows", X=self.X, y=self.y, w=self.w, start=self.start, positions=self.positions, **more
        )


@dataclass(frozen=True)
class Holdout:
    """Rows that are set aside by a key of their own, so that chunking cannot change them.

    Each row has a key in [0, 1). Those from `start` to `start + share` are set aside.
    """

    share: float
    seed: int
    #: Whether a pass sees these rows, in place of the others.
    wanted: bool = False
    #: Whether a key comes from the row's values, so that copies share it, or from its number.
    by_value: bool = False
    start: float = 0.0
    #: What gives the keys from the rows' places, if they are not to be random.
    scheme: Scheme | None = None
    #: With a scheme, the share of a sample's rows that `share` of the keys stands for.
    counted: float | None = None

    @property
    def of_rows(self) -> float:
        """About the share of the rows that is set aside."""
        return self.share if self.counted is None else self.counted

    def keys(self, numbers: Array, X: Array, y: Array, places: Array | None) -> Array:
        if self.scheme is not None and places is not None:
            return self.scheme.keys(places)
        return scrambled(hashed(X, y) if self.by_value else numbers, self.seed)

    def keeps(self, keys: Array) -> Array:
        return ((self.start <= keys) & (keys < self.start + self.share)) == self.wanted

    def identity(self) -> list[object]:
        further = [self.by_value, self.start] if self.by_value or self.start else []
        return [self.share, self.seed, self.wanted, *further, *filter(None, [self.scheme])]


def less_offset(rows: Rows) -> Rows:
    """The response of least squares."""
    return (
        rows if rows.offset is None else replace(rows, y=rows.y - rows.offset[:, None], offset=None)
    )


@dataclass(frozen=True)
class Screen:
    """Checks each block, and refuses or drops what cannot be used."""

    schema: Schema
    #: "raise", "drop" or "impute".
    missing: str
    #: What to call the data in messages.
    label: str
    #: The offset of every row, if the blocks have none.
    offset: float | None = None
    #: The known deviation of every row's error, if the blocks have none.
    noise: float | None = None
    #: If not None, a row's weight is 1 over the sum of this and its known variance.
    further: float | None = None
    #: What passes see in place of the inputs. The range is still that of the inputs.
    transform: Transform = field(default_factory=Transform)
    #: What passes see in place of the targets, the weights and the offset.
    response: Callable[[Rows], Rows] | None = None
    #: The user's holdout, and the rows that validate the fit.
    holdout: Holdout | None = None
    fold: Holdout | None = None
    #: The positions of the targets that passes see, if not all.
    targets: tuple[int, ...] | None = None

    def __call__(self, block: Block) -> tuple[Rows, Partial]:
        """The usable rows, and their count and range."""
        X, y, w = self.schema.by_input(block.X), block.y, block.w
        assert y is not None
        low, high = _range(X)
        keep, dropped = None, 0
        if w is not None and len(w) and not (w.min() > 0 and w.max() < _LARGEST):
            keep = self._weighted(block, w)
        places = self._places(X, block.aside)
        for split in filter(None, (self.holdout, self.fold)):
            ours = split.keeps(split.keys(block.start + np.arange(len(X)), X, y, places))
            keep = ours if keep is None else keep & ours
        rest = np.column_stack([y, *block.arguments.values()]) if block.arguments else y
        if len(X) and not np.abs(np.r_[low, high, rest.min(), rest.max()]).max() < _LARGEST:
            usable = self._finite(replace(block, X=X), rest, keep)
            dropped = int(np.count_nonzero(~usable if keep is None else keep & ~usable))
            keep = usable if keep is None else keep & usable
        offset = block.offset if self.offset is None else np.full(len(y), self.offset)
        noise = self._noise(block)
        if noise is not None and self.further is not None:
            w = 1 / (np.square(noise.clip(max=_LARGEST)) + self.further)
        rows = Rows(block.X, y, w, block.start, offset=offset, noise=noise, places=places)
        if keep is not None:
            rows = replace(rows[keep], start=block.start, positions=np.flatnonzero(keep))
            X = X[keep]
            low, high = _range(np.where(np.isfinite(X), X, np.nan), np.fmin, np.fmax)
        counts = {"kept": np.asarray(len(rows)), "dropped": np.asarray(dropped)}
        if self.transform.maps:
            rows = replace(rows, X=self.transform(rows.X, rows.numbers()))
        if self.targets is not None:
            rows = replace(rows, y=rows.y[:, self.targets])
        if self.response is not None:
            rows = self.response(rows)
        return rows, {**counts, "low": low, "high": high}

    def _places(self, X: Array, aside: Array | None) -> Array | None:
        if not self.schema.places:
            return None
        columns = [*X.T, *(() if aside is None else aside.T)]
        return np.column_stack([columns[j] for j in self.schema.places])

    def _noise(self, block: Block) -> Array | None:
        if block.noise is None:
            return None if self.noise is None else np.full(len(block.X), self.noise)
        if len(bad := np.flatnonzero(block.noise < 0)):
            raise DataError(
                f"the noise in row {block.start + bad[0]} of {self.label} is "
                f"{block.noise[bad[0]]:g}; a standard deviation cannot be negative"
            )
        return block.noise

    def _weighted(self, block: Block, w: Array) -> Array:
        if len(bad := np.flatnonzero(~((w >= 0) & (w < _LARGEST)))):
            raise DataError(
                f"the weight in row {block.start + bad[0]} of {self.label} is {w[bad[0]]:g}; "
                "weights must be finite and not negative (0 leaves a row out)"
            )
        return w > 0

    def _finite(self, block: Block, y: Array, weighted: Array | None) -> Array:
        values = np.hstack([block.X, y])
        good = np.abs(values) < _LARGEST
        refused = ~good if self.missing == "raise" else ~good & np.isfinite(values)
        if weighted is not None:
            refused &= weighted[:, None]
        if refused.any():
            row, column = np.unravel_index(np.argmax(refused), refused.shape)
            raise self._complaint(block, int(row), int(column), values[row, column])
        return good[:, block.X.shape[1] * (self.missing == "impute") :].all(axis=1)

    def _complaint(self, block: Block, row: int, column: int, value: float) -> MissingValueError:
        row += block.start
        names = [column.name for column in self.schema.inputs]
        if (argument := column - len(names) - len(self.schema.targets)) >= 0:
            where = f"the {list(block.arguments)[argument]}"
        elif column >= len(names):
            where = f"the target {self.schema.targets[column - len(names)]!r}"
        else:
            where = f"column {column} ({names[column]!r})"
        if np.isfinite(value):
            problem = f"{value:g}, which is too large to square,"
            remedy = "rescale the column, or use NaN if it marks a missing value"
        else:
            problem = "a missing value (NaN)" if np.isnan(value) else f"infinity ({value})"
            remedy = missing_remedy(column < len(names))
        place = f"row {row}, {where}, counting from 0"
        return MissingValueError(f"{self.label} has {problem} in {place}; " + remedy, row, place)

    def stored_key(self) -> StoredKey:
        form = self.transform.stored()
        points: dict[str, Any] = (
            {"transform": [form.header, form.arrays]} if form.header or form.arrays else {}
        )
        if self.response not in (None, less_offset):
            points["response"] = self.response
        if self.holdout is not None:
            points["holdout"] = self.holdout.identity()
        if self.offset is not None:
            points["offset"] = self.offset
        if self.noise is not None or self.further is not None:
            points["noise"] = [self.noise, self.further]
        if self.fold is not None:
            points["fold"] = self.fold.identity()
        if self.targets is not None:
            points["targets"] = self.targets
        if self.missing == "impute":
            points["impute"] = []
        if any(column.levels for column in self.schema.inputs):
            points["codes"] = []  # results from when blocks held indicators are passed over
        return StoredKey(
            "Screen", schema=schema_key(self.schema), drop=self.missing != "raise", **points
        )


def _range(X: Array, least: Any = np.minimum, greatest: Any = np.maximum) -> tuple[Array, Array]:
    """The least and greatest value of each column; by default NaN if it has one."""
    k, d = X.shape
    lows = highs = X
    if X.flags.c_contiguous and k >= 256:  # NumPy is slow to reduce over short rows
        wide, rest = X[: k - k % 64].reshape(-1, 64 * d), X[k - k % 64 :]
        lows = np.vstack([least.reduce(wide).reshape(64, d), rest])
        highs = np.vstack([greatest.reduce(wide).reshape(64, d), rest])
    return least.reduce(lows, initial=np.inf), greatest.reduce(highs, initial=-np.inf)


@dataclass(frozen=True)
class Tally:
    """How many rows a pass used and dropped, and the range of each input in those that it used."""

    kept: int
    dropped: int
    low: Array
    high: Array

    @classmethod
    def of(cls, total: Partial) -> Self:
        return cls(int(total["kept"]), int(total["dropped"]), total["low"], total["high"])


class RowPass(Pass[Result]):
    """A pass over screened rows, whose `finish` can take `Tally.of(total)`.

    With no screen the rows are trusted, as the sample's are, and there is no tally.
    """

    screen: Screen | None

    @abstractmethod
    def rows(self, rows: Rows) -> Partial:
        """The contribution of some usable rows, possibly of none."""

    def combine(self, parts: Sequence[Partial]) -> Partial:
        """Merge what `rows` returned. By default it is summed."""
        return Pass.merge(self, parts)

    def block(self, block: Block) -> Partial:
        if self.screen is None:
            assert block.y is not None
            return self.rows(Rows(block.X, block.y, block.w, block.start))
        rows, tally = self.screen(block)
        return {**self.rows(rows), **tally}

    def merge(self, parts: Sequence[Partial]) -> Partial:
        if self.screen is None:
            return self.combine(parts)
        own = [{k: v for k, v in part.items() if k not in _TALLY} for part in parts]
        tally = {key: how([part[key] for part in parts], axis=0) for key, how in _TALLY.items()}
        return {**self.combine(own), **tally}


_TALLY: dict[str, Callable[..., Array]] = {
    "kept": np.sum,
    "dropped": np.sum,
    "low": np.min,
    "high": np.max,
}


@dataclass
class Sum(RowPass[Partial]):
    """Adds up a function of (X, y, w). The Gram matrix and its border are such sums."""

    name: str
    function: Callable[[Array, Array, Array | None], Partial]
    screen: Screen | None
    cost: float
    size: int

    def rows(self, rows: Rows) -> Partial:
        return self.function(rows.X, rows.y, rows.w)

    def stored_key(self) -> StoredKey:
        return StoredKey(
            "Sum",
            name=self.name,
            function=self.function,
            screen=self.screen,
            cost=self.cost,
            size=self.size,
        )
