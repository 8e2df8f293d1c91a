"""Running a graph on a `distributed` cluster, and noticing when the cluster cannot run it."""

import queue
import sys
import time
import uuid
import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from concurrent.futures import CancelledError
from typing import Any

import dask

from daskrecon._data.source import Source
from daskrecon._errors import ClusterError
from daskrecon._version import __version__

_POLL_SECONDS = 2.0


def current_client(client: Any = None) -> Any:
    """The client that was passed, else the current one, else None for threads."""
    if client is not None:
        if not hasattr(client, "nthreads"):
            raise ValueError(f"client must be a distributed.Client, not {type(client).__name__}")
        return client
    distributed = sys.modules.get("distributed")
    if distributed is None:  # then nobody has made a client, and importing it is slow
        return None
    try:
        return distributed.Client.current()
    except ValueError:
        return None


def _same(value: Any) -> Any:
    return value


class Cluster:
    """The part of a client that passes use."""

    def __init__(self, client: Any) -> None:
        self.client = client
        self._checked = False
        self._probed: list[Source] = []

    def check(self, source: Source) -> None:
        """Make sure, once, that every process has this daskrecon and can see the data."""
        if self.client.status != "running":
            raise ClusterError(f"the Dask client is {self.client.status}; connect a new one")
        if not self._checked:
            self._check_versions()
            self._checked = True
        if not any(source is seen for seen in self._probed) and (probe := source.probe()):
            self._probed.append(source)
            for worker, problem in self._everywhere(probe).items():
                if problem is not None:
                    raise ClusterError(
                        f"worker {worker} cannot see {source.label} ({problem}); put the data "
                        "where every worker has it under the same path or URL"
                    )

    def _everywhere(self, function: Callable[[], Any]) -> dict[str, Any]:
        """Each worker's result or error message. A worker that dies meanwhile is left out."""

        def guarded() -> Any:
            try:
                return function()
            except Exception as error:
                return str(error)

        return dict(self.client.run(guarded, on_error="ignore"))

    def _check_versions(self) -> None:
        # Nested, so that it travels by value to processes that lack the package.
        def version() -> str | None:
            try:
                return str(__import__("daskrecon._version")._version.__version__)
            except ImportError:
                return None

        found = {f"worker {name}": v for name, v in self._everywhere(version).items()}
        found["the scheduler"] = self.client.run_on_scheduler(version)
        for who, theirs in found.items():
            if theirs != __version__:
                has = f"has daskrecon {theirs}" if theirs else "does not have daskrecon"
                raise ClusterError(
                    f"{who} {has}, and this program has {__version__}; install the same version "
                    "on the scheduler and on every worker"
                )

    def hold(self, name: str, value: Any) -> Any:
        """A future of the value. Unlike scattered data it outlives its worker."""
        return self.client.submit(_same, value, key=f"{name}-{uuid.uuid4().hex}")

    def get(
        self,
        graph: Mapping[Any, Any],
        wanted: Sequence[Any],
        watched: Collection[Any],
        finished: Callable[[Any, Callable[[], Any]], None],
    ) -> list[Any]:
        """Compute `wanted`, calling `finished(key, fetch)` once for each of `watched`."""
        from distributed import KilledWorker

        keys = list(dict.fromkeys([*wanted, *watched]))
        futures: dict[Any, Any] = {}
        try:
            futures.update(zip(keys, self.client.get(graph, keys, sync=False), strict=True))
            self._follow(futures, set(wanted), watched, finished)
            return [self._result(futures[key]) for key in wanted]
        except KilledWorker as error:
            raise ClusterError(
                f"the task {error.task} was running on {error.allowed_failures + 1} workers in "
                "turn when they died; they probably have too little memory for this m or these "
                "chunks"
            ) from error
        except (CancelledError, ConnectionError) as error:
            raise ClusterError(
                f"the scheduler was lost or the work was cancelled ({error}); with checkpoint= "
                "a fit resumes where it stopped"
            ) from error
        finally:
            # Work that nobody wants is cancelled and forgotten, also after Ctrl-C.
            for future in futures.values():
                future.release()

    def _follow(
        self,
        futures: dict[Any, Any],
        wanted: set[Any],
        watched: Collection[Any],
        finished: Callable[[Any, Callable[[], Any]], None],
    ) -> None:
        done: queue.SimpleQueue[Any] = queue.SimpleQueue()
        for key in watched:
            futures[key].add_done_callback(done.put)

        def next_done(seconds: float) -> Any:
            try:
                return done.get(timeout=seconds)
            except queue.Empty:
                raise TimeoutError from None

        for _ in watched:
            future = self._patiently(next_done)
            if future.status in ("error", "cancelled"):
                self._result(future)
            finished(future.key, lambda future=future: self._result(future))  # type: ignore[misc]
            if future.key not in wanted:
                futures.pop(future.key).release()

    def _result(self, future: Any) -> Any:
        def attempt(seconds: float) -> Any:
            # Only the wait has a time limit: fetching a large result may take long.
            if not future.done():
                future.exception(timeout=seconds)
            return future.result()

        return self._patiently(attempt, failed=lambda: future.status == "error")

    def _patiently(
        self, attempt: Callable[[float], Any], failed: Callable[[], bool] = lambda: False
    ) -> Any:
        """Repeat a timed wait for as long as the cluster is able to end it."""
        limit = dask.utils.parse_timedelta(dask.config.get("daskrecon.worker-timeout", "10m"))
        staffed, warned = time.monotonic(), False
        while True:
            try:
                return attempt(_POLL_SECONDS)
            except TimeoutError:
                if failed():  # the task's own TimeoutError
                    raise
            if self.client.status != "running":
                raise ConnectionError(f"the client is {self.client.status}")
            if self.client.nthreads():
                staffed, warned = time.monotonic(), False
            elif time.monotonic() - staffed > limit:
                raise ClusterError(
                    f"the cluster has had no workers for {limit:g} s; start some, or raise the "
                    "Dask setting daskrecon.worker-timeout"
                )
            elif not warned:
                warned = True
                message = f"the cluster has no workers; waiting up to {limit:g} s for one"
                warnings.warn(message, RuntimeWarning, stacklevel=2)
