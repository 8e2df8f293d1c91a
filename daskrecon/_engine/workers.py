"""The memory that a cluster's workers have for our work."""

from typing import Any, NamedTuple

from dask.utils import format_bytes

from daskrecon._errors import ClusterError

#: A worker's libraries take so many bytes.
IDLE_BYTES = 280 << 20
#: At these shares of its limit, Dask pauses a worker and kills it.
PAUSED, KILLED = 0.8, 0.95
#: Any worker has room for a value of this size.
_SMALL = 32 << 20


class Worker(NamedTuple):
    name: str
    threads: int
    limit: int


def limited(client: Any) -> list[Worker]:
    """The workers that have a limit on their memory."""
    if client is None:
        return []
    described = client.scheduler_info(n_workers=-1)["workers"].items()
    return [
        Worker(f"worker {address}", one["nthreads"], one["memory_limit"])
        for address, one in described
        if one.get("memory_limit")
    ]


def spare_bytes(client: Any) -> float:
    """What each thread of the tightest worker can take before Dask pauses it."""
    spare = ((PAUSED * one.limit - IDLE_BYTES) / one.threads for one in limited(client))
    return min(spare, default=float("inf"))


def check_room(client: Any, nbytes: int) -> None:
    """Raise unless every worker can hold a sealed value twice: as it arrives, and opened."""
    for worker in limited(client if nbytes > _SMALL else None):
        if (need := IDLE_BYTES + 2 * nbytes) > KILLED * worker.limit:
            raise ClusterError(
                f"{worker.name} needs about {format_bytes(need)} of memory to hold this model, and "
                f"has {format_bytes(worker.limit)}; give the workers more, or use no client"
            )
