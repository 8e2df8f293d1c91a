"""Dask arrays as rows.

The tasks that make one stretch of rows, and that nothing else needs, are run inside the task that
reads those rows, a chunk at a time. So chunks cannot pile up ahead of their readers, and they do
not travel. Only what several stretches share stays in the graph.
"""

import itertools
import math
import re
import uuid
from collections import Counter
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from daskrecon._errors import DataError
from daskrecon._sources.arrays.grid import Box
from daskrecon._sources.arrays.readers import (
    BoxReader,
    Index,
    MemoryReader,
    Part,
    Read,
    Reader,
    Values,
    hashed,
    overlapping,
    regular_edges,
)
from daskrecon._types import Array

if TYPE_CHECKING:
    import dask.array as da

_SAMPLED_CHUNKS = 8
_HELD_BYTES = 4 << 20
_SHARED = -1
_UUID4 = re.compile(r"[0-9a-f]{8}-?[0-9a-f]{4}-?4[0-9a-f]{3}-?[89ab][0-9a-f]{3}-?[0-9a-f]{12}")


class _Chunks:
    """The chunks of a Dask collection from the index `first` on, which lie between `edges`."""

    def __init__(self, name: str, first: Index, edges: Sequence[Array]) -> None:
        self.name, self.first, self.edges = name, first, edges

    def open(self, values: Values, room: float) -> Read:
        def fetch(indices: list[Index]) -> Iterator[Array]:
            for index in indices:
                at = (i + first for i, first in zip(index, self.first, strict=True))
                chunk = values((self.name, *at))
                chunk = np.asanyarray(chunk.todense() if hasattr(chunk, "todense") else chunk)
                shape = tuple(int(e[i + 1] - e[i]) for e, i in zip(self.edges, index, strict=True))
                if chunk.shape != shape:
                    raise DataError(
                        f"a chunk of the Dask array {self.name} has the shape {chunk.shape}, but "
                        f"the array says {shape}; correct its chunks="
                    )
                yield np.asarray(chunk) if isinstance(chunk, np.matrix) else chunk

        return BoxReader(self.edges, fetch, room)


class _Keyed(Reader):
    """An array whose chunks are the values of the keys (name, i, j, ...)."""

    _name: str
    _edges: list[Array]

    def part(self, box: Box) -> Part:
        touched = overlapping(self._edges, box)
        edges = [e[r.start : r.stop + 1] for e, r in zip(self._edges, touched, strict=True)]
        return _Chunks(self._name, tuple(r.start for r in touched), edges)

    def keys(self, box: Box) -> Sequence[Hashable]:
        return [(self._name, *at) for at in itertools.product(*overlapping(self._edges, box))]


class DaskReader(_Keyed):
    """A Dask array. Chunks of unknown size are measured, which computes them once."""

    #: The size and version of the file that it reads, which stand for a name drawn at random.
    stamp: object = None

    def __init__(self, array: "da.Array", client: Any) -> None:
        import dask

        self._scheduler = "threads" if client is None else client
        if math.isnan(array.size):
            with dask.config.set(scheduler=self._scheduler):
                array = array.copy().compute_chunk_sizes()
        self.array, self.dtype, self._name = array, array.dtype, array.name
        self.shape = tuple(map(int, array.shape))
        self._edges = [np.cumsum([0, *sizes], dtype=np.int64) for sizes in array.chunks]

    @property
    def identity(self) -> object:
        return self._name

    def edges(self, axis: int) -> Array | None:
        return np.unique(self._edges[axis])

    def load(self, box: Box) -> Array:
        return np.asanyarray(self.array[box].compute(scheduler=self._scheduler))

    def fingerprint(self) -> object:
        import dask.array as da

        # A name is a digest of how the array is made, unless Dask drew part of it at random.
        # It does not cover the files that tasks read, hence the sample.
        drawn = any(_UUID4.search(str(layer)) for layer in self.array.dask.layers)
        chunks = self.array.to_delayed().ravel()
        chosen = np.unique(np.linspace(0, len(chunks) - 1, _SAMPLED_CHUNKS).astype(int))
        digests = [da.core.delayed(_chunk_digest)(chunk) for chunk in chunks[chosen]]
        sample = da.compute(*digests, scheduler=self._scheduler)
        return [self.stamp if drawn else self._name, self._edges, sample]


def _chunk_digest(chunk: Any) -> str:
    return hashed(np.asanyarray(chunk.todense() if hasattr(chunk, "todense") else chunk))


def _same(value: Any) -> Any:
    return value


class HeldReader(_Keyed):
    """A NumPy array that was sent to a cluster once, for all passes.

    Its parts are tasks, not scattered data, so the scheduler can replace those of a lost worker.
    """

    def __init__(self, local: MemoryReader, client: Any) -> None:
        self._local, self.shape, self.dtype = local, local.shape, local.dtype
        self._name = f"rows-{uuid.uuid4().hex}"
        rows = max(_HELD_BYTES * self.shape[0] // local.array.nbytes, 1)
        self._edges = [regular_edges(self.shape[0], rows)]
        self._edges += [np.array([0, n]) for n in self.shape[1:]]
        rest = (0,) * (len(self.shape) - 1)
        self._futures = [
            client.submit(_same, _plain(local.array[a : a + rows]), key=(self._name, i, *rest))
            for i, a in enumerate(range(0, self.shape[0], rows))
        ]

    def load(self, box: Box) -> Array:
        return self._local.load(box)

    def fingerprint(self) -> object:
        return self._local.fingerprint()

    def release(self) -> None:
        while self._futures:
            self._futures.pop().release()


def _plain(array: Array) -> Array:
    return np.asarray(array) if isinstance(array, np.memmap) else array


class Upstream:
    """The tasks behind some Dask arrays, given the keys that each stretch of rows reads."""

    def __init__(
        self, arrays: Sequence["da.Array"], stretches: Iterable[Iterable[Hashable]]
    ) -> None:
        tasks = _tasks_of(arrays) if arrays else {}
        # A persisted chunk is a key that stands for itself: the cluster has it already.
        self._tasks = {key: task for key, task in tasks.items() if key not in task.dependencies}
        owners: dict[Hashable, int] = {}
        for stretch, keys in enumerate(stretches):
            stack = list(keys)
            while stack:
                key = stack.pop()
                if key in self._tasks and owners.get(key) not in (stretch, _SHARED):
                    owners[key] = _SHARED if key in owners else stretch
                    stack += self._tasks[key].dependencies
        # The tasks of a peer-to-peer shuffle work only where the scheduler places them.
        stack = [key for key in owners if _is_of_distributed(self._tasks[key])]
        while stack:
            if owners.get(key := stack.pop(), _SHARED) != _SHARED:
                owners[key] = _SHARED
                stack += self._tasks[key].dependencies
        #: The tasks that stay in the graph.
        self.shared = {key: self._tasks[key] for key, owner in owners.items() if owner == _SHARED}

    def behind(self, keys: Iterable[Hashable]) -> tuple[dict[Any, Any], tuple[Hashable, ...]]:
        """The tasks to run in place for `keys`, and the keys that those need from the graph."""
        inner: dict[Any, Any] = {}
        needs: dict[Hashable, None] = {}
        stack = list(keys)
        while stack:
            key = stack.pop()
            if key in self.shared or key not in self._tasks:
                needs[key] = None
            elif key not in inner:
                inner[key] = self._tasks[key]
                stack += inner[key].dependencies
        return inner, tuple(needs)


def _tasks_of(arrays: Sequence["da.Array"]) -> Mapping[Any, Any]:
    from dask._task_spec import convert_legacy_graph
    from dask.core import flatten
    from dask.highlevelgraph import HighLevelGraph

    merged = HighLevelGraph.merge(*(array.dask for array in arrays))
    graph = merged.cull(set(flatten([array.__dask_keys__() for array in arrays])))
    return convert_legacy_graph(dict(graph))


def _is_of_distributed(task: Any) -> bool:
    return str(getattr(getattr(task, "func", None), "__module__", "")).startswith("distributed.")


class Evaluator:
    """Runs tasks on demand, and forgets each result once all of its users have had it."""

    def __init__(
        self, tasks: Mapping[Any, Any], wanted: Iterable[Hashable], given: Mapping[Any, Any]
    ) -> None:
        self._tasks, self._values = tasks, dict(given)
        self._uses = Counter(wanted)
        self._uses.update(key for task in tasks.values() for key in task.dependencies)

    def __call__(self, key: Hashable) -> Any:
        stack = [key]
        while stack:
            if stack[-1] in self._values:
                stack.pop()
                continue
            task = self._tasks[stack[-1]]
            lacking = next((k for k in task.dependencies if k not in self._values), None)
            if lacking is None:
                self._values[stack.pop()] = task({k: self._take(k) for k in task.dependencies})
            else:
                stack.append(lacking)
        return self._take(key)

    def _take(self, key: Hashable) -> Any:
        self._uses[key] -= 1
        if self._uses[key] <= 0 and key in self._tasks:
            return self._values.pop(key)
        return self._values[key]
