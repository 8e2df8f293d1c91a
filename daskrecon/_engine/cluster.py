"""Running a pass on a `distributed` cluster, and noticing when the cluster cannot run it."""

import asyncio
import concurrent.futures
import math
import queue
import sys
import time
import uuid
import warnings
from collections.abc import Awaitable, Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from typing import Any

import dask
import numpy as np
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, TaskRef
from dask.utils import parse_timedelta

from daskrecon._engine.remote import Gate, Sealed, blind, different
from daskrecon._engine.tree import Key, Setup, Tree
from daskrecon._engine.workers import check_room
from daskrecon._errors import ClusterError, option
from daskrecon._forks import is_inherited
from daskrecon._sources.source import Source
from daskrecon._types import Partial
from daskrecon._version import __version__

_POLL_SECONDS = 1.0
#: After this long a process that has not answered is reported, or left out of a check.
_SILENT_SECONDS = 30.0
#: Up to this many bytes in all, each task carries the setup: fetching it takes a round trip.
_INLINE_BYTES = 4 << 20
#: Results of short passes are let go together, once they may come to this many bytes or keys.
_SPENT_BYTES, _SPENT_KEYS = 16 << 20, 128
_ANY_SIZE = {"distributed.admin.large-graph-warning-threshold": "1 TB"}


def current_client(client: Any = None) -> Any:
    """The client that was passed, else the current one, else None for threads."""
    if client is not None:
        if not hasattr(client, "nthreads"):
            raise ValueError(f"client must be a distributed.Client, not {type(client).__name__}")
        if client.asynchronous:
            raise ValueError("client must be a blocking one, not one made with asynchronous=True")
        if is_inherited(client):
            raise ValueError("client was made before this process was forked; connect a new one")
        return client
    distributed = sys.modules.get("distributed")
    if distributed is None:  # then nobody has made a client, and importing it is slow
        return None
    with suppress(ValueError):
        distributed.get_worker()
        return None  # tasks that wait for tasks of their own can take up every thread there is
    try:
        client = distributed.Client.current()
    except ValueError:
        return None
    return None if client.asynchronous or is_inherited(client) else client


def _lost(cause: object) -> ClusterError:
    return ClusterError(
        f"the scheduler was lost or the work was cancelled ({cause}); with "
        + option("checkpoint", ...)
        + " a fit resumes where it stopped"
    )


class Cluster:
    """The part of a client that passes use."""

    def __init__(self, client: Any) -> None:
        self.client = client
        self._checked = False
        self._gates: dict[int, Gate] = {}
        self._sources: list[Source] = []  # kept so that their ids stay theirs
        self._holding = 0
        self._spent: list[Any] = []

    def close(self) -> None:
        while self._spent:
            self._spent.pop().release()

    def check(self, source: Source | None = None) -> None:
        """Make sure, once, that every process has this daskrecon and can see the data."""
        if self.client.status != "running":
            raise ClusterError(f"the Dask client is {self.client.status}; connect a new one")
        if not self._checked:
            if not self._await(self.client.nthreads):
                # An adaptive cluster starts workers only for a task.
                key = f"wait-for-a-worker-{uuid.uuid4().hex}"
                with self._submit({key: DataNode(key, 0)}, [key]) as futures:
                    self._gather(list(futures.values()))
            self._check_versions()
            self._checked = True
        if source is not None and id(source) not in self._gates and (probe := source.probe()):
            gate = Gate(source.label, probe)
            for worker, problem in self._everywhere(gate.admit).items():
                if problem is not None:
                    raise blind(worker, source.label, problem)
            self._gates[id(source)] = gate
            self._sources.append(source)

    def all_can(self, probe: Callable[[], None]) -> bool:
        """Whether every worker calls `probe` without an error."""
        self.check()
        answers = self._everywhere(probe).values()
        return bool(answers) and all(problem is None for problem in answers)

    def get(self, graph: dict[Any, Any], keys: list[Any]) -> list[Any]:
        """The values of some keys of a graph."""
        with self._submit(graph, keys) as futures:
            return self._gather([futures[key] for key in keys])

    def _check_versions(self) -> None:
        # Nested, so that it travels by value to processes that lack the package.
        def has() -> str:
            try:
                package = __import__("daskrecon")
                package.fit  # noqa: B018 (this loads the rest of it)
                return f"has daskrecon {package.__version__}"
            except Exception as error:
                return f"cannot import daskrecon ({error})"

        # The event loop also unpickles tasks, so there this import cannot race with theirs.
        found = {
            f"worker {name}": what for name, what in self._everywhere(has, blocks=False).items()
        }
        found["the scheduler"] = self._await(lambda: self.client.run_on_scheduler(has))
        for who, what in found.items():
            if what != f"has daskrecon {__version__}":
                raise different(who, what, __version__)

    def _everywhere(self, function: Callable[[], Any], blocks: bool = True) -> dict[str, Any]:
        """Each worker's result or error message. One that dies or hangs holds nothing up."""

        async def guarded() -> Any:
            try:
                return await asyncio.to_thread(function) if blocks else function()
            except Exception as error:
                return str(error)

        async def ask() -> dict[str, Any]:
            with suppress(TimeoutError):
                async with asyncio.timeout(_SILENT_SECONDS):
                    return await self.client.run(guarded, on_error="ignore")
            return {}  # each task checks its own worker in any case

        return self._await(ask)

    @contextmanager
    def hold(self, name: str, values: Sequence[Any]) -> Iterator[list[Any]]:
        """Futures of the values, sealed. Unlike scattered data they outlive their workers."""
        self.check()
        name = f"{name}-{uuid.uuid4().hex}"
        graph = {(name, i): DataNode((name, i), Sealed.of(v)) for i, v in enumerate(values)}
        check_room(self.client, max(node.value.nbytes for node in graph.values()))
        with self._submit(graph, list(graph)) as futures:
            self._holding += 1
            try:
                yield list(futures.values())
            finally:
                self._holding -= 1
                self.close()

    def run(
        self,
        tree: Tree,
        source: Source,
        arrived: Callable[[Key, Partial], None],
        advance: Callable[[int], None] | None,
    ) -> None:
        """Compute the tree's parts, with `arrived(key, part)` for each and `advance(rows)`."""
        gate = self._gates.get(id(source)) or Gate(source.label, None)
        setup = Sealed.of(Setup(tree.op, gate))
        check_room(self.client, setup.nbytes)
        if len(setup.data) * len(tree.leaves) <= _INLINE_BYTES:
            graph = tree.tasks(setup)
        else:
            key = f"{tree.op.name}-setup-{uuid.uuid4().hex}"
            graph = {key: DataNode(key, setup), **tree.tasks(TaskRef(key))}
        keys = list(tree.parts if advance is None else {**tree.parts, **tree.leaves})
        carried = getattr(source, "nbytes", 0) + len(setup.data) * len(tree.leaves)
        with self._submit({**source.graph(), **graph}, keys, carried) as futures:
            if advance is not None or tree.level > 0:
                self._follow(tree, futures, arrived, advance)
                return
            for part, value in zip(keys, self._gather(list(futures.values())), strict=True):
                arrived(part, _own(value))
            # A client sends once in 10 ms, so letting these go now would hold up the next pass.
            self._spent += [futures.pop(part) for part in keys]
            most = min(_SPENT_KEYS, _SPENT_BYTES // (tree.op.size + 1))
            if not self._holding or len(self._spent) > most:
                self.close()

    @contextmanager
    def _submit(
        self, graph: dict[Any, Any], keys: list[Any], carried: int = 0
    ) -> Iterator[dict[Any, Any]]:
        """`carried` is the size in bytes of what its tasks hold."""
        futures: dict[Any, Any] = {}
        try:
            # A client would hash all the contents of a plain dict to give it a name.
            layers = HighLevelGraph({"pass": graph}, {"pass": set()})
            # Dask warns of a large graph, but users can do nothing about the sample or the model.
            large = sum(sys.getsizeof(getattr(node, "value", None)) for node in graph.values())
            with dask.config.set(_ANY_SIZE) if large + carried > _INLINE_BYTES else nullcontext():
                futures.update(zip(keys, self.client.get(layers, keys, sync=False), strict=True))
            yield futures
        finally:
            # Work that nobody wants is cancelled and forgotten, also after Ctrl-C.
            for future in futures.values():
                future.release()

    def _follow(
        self,
        tree: Tree,
        futures: dict[Any, Any],
        arrived: Callable[[Key, Partial], None],
        advance: Callable[[int], None] | None,
    ) -> None:
        done: queue.SimpleQueue[Any] = queue.SimpleQueue()
        for future in futures.values():
            future.add_done_callback(done.put)
        with _Watchdog(self.client) as watchdog:
            while futures:
                try:
                    ended = [done.get(timeout=_POLL_SECONDS)]
                except queue.Empty:
                    watchdog.look()
                    continue
                ended += [done.get() for _ in range(done.qsize())]
                if failed := [f for f in ended if f.status in ("error", "cancelled")]:
                    self._gather(failed[:1])
                parts = [future for future in ended if future.key in tree.parts]
                for some in _batches(parts, _SPENT_BYTES // (tree.op.size + 1)):
                    for future, value in zip(some, self._gather(some), strict=True):
                        arrived(future.key, _own(value))
                for future in ended:
                    futures.pop(future.key).release()
                if advance is not None:
                    advance(sum(tree.leaves.get(future.key, 0) for future in ended))

    def _gather(self, futures: list[Any]) -> list[Any]:
        from distributed import KilledWorker

        try:
            return self._await(lambda: self.client.gather(futures, asynchronous=True), futures)
        except KilledWorker as error:
            self._check_versions()  # a worker that joined without daskrecon dies of its tasks
            raise ClusterError(
                f"the task {error.task} was on {error.allowed_failures + 1} workers in turn when "
                "they died. Give them more memory for this m and these chunks; or if they are "
                "often pre-empted, raise the scheduler's distributed.scheduler.allowed-failures"
            ) from error

    def _await(self, call: Callable[[], Awaitable[Any]], tasks: Sequence[Any] = ()) -> Any:
        """Wait for a call of the client, for as long as the cluster is able to answer it."""
        pending = _start(self.client, call)
        try:
            with _Watchdog(self.client) as watchdog:
                while not concurrent.futures.wait([pending], _POLL_SECONDS).done:
                    watchdog.look()
            return pending.result()
        except (concurrent.futures.CancelledError, asyncio.CancelledError, OSError) as error:
            if any(task.status == "error" for task in tasks):  # then the error is the task's
                raise
            raise _lost(" ".join(str(error).split()) or "cancelled") from error
        finally:
            pending.cancel()


def _start(client: Any, call: Callable[[], Awaitable[Any]]) -> concurrent.futures.Future[Any]:
    """Make a call on the client's event loop, where its methods do not block."""

    async def made() -> Any:
        return await call()

    if client.status != "running":
        raise _lost(f"the client is {client.status}")
    return asyncio.run_coroutine_threadsafe(made(), client.loop.asyncio_loop)


def _batches(items: list[Any], size: int) -> Iterator[list[Any]]:
    size = max(size, 1)
    return (items[first : first + size] for first in range(0, len(items), size))


def _own(part: Partial) -> Partial:
    """The part with arrays as threads would give them: aligned and writable."""
    return {
        name: np.require(value, None, ["A", "W"]) if isinstance(value, np.ndarray) else value
        for name, value in part.items()
    }


class _Watchdog:
    """Finds out during a wait whether it can end, without itself waiting for the scheduler."""

    def __init__(self, client: Any) -> None:
        self._client = client
        self._census: concurrent.futures.Future[Any] | None = None
        self._asked = math.inf
        self._empty_since: float | None = None
        self._warned = False

    def __enter__(self) -> "_Watchdog":
        return self

    def __exit__(self, *exception: object) -> None:
        if self._census is not None:
            self._census.cancel()

    def look(self) -> None:
        census, now = self._census, time.monotonic()
        if census is None or census.done() or self._client.status != "running":
            self._census, self._asked = _start(self._client, self._client.nthreads), now
        if census is None or (census.done() and (census.cancelled() or census.exception())):
            return
        if not census.done():
            if now - self._asked > _SILENT_SECONDS:
                self._warn(f"the scheduler has not answered for {_SILENT_SECONDS:g} s; waiting")
        elif census.result():
            self._empty_since, self._warned = None, False
        else:
            limit = parse_timedelta(dask.config.get("daskrecon.worker-timeout", "10m"))
            self._empty_since = self._empty_since or self._asked
            self._warn(f"the cluster has no workers; waiting up to {limit:g} s for one")
            if now - self._empty_since >= limit:
                raise ClusterError(
                    f"the cluster has had no workers for {limit:g} s; start some, or raise the "
                    "Dask setting daskrecon.worker-timeout"
                )

    def _warn(self, message: str) -> None:
        if not self._warned:
            self._warned = True
            warnings.warn(message, RuntimeWarning, stacklevel=2)
