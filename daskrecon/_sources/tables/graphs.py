"""Computing a few keys of a large Dask graph."""

import sys
from collections.abc import Mapping, Sequence
from typing import Any

import dask.threaded
from dask.core import get_dependencies


def compute(
    graph: Mapping[Any, Any], tasks: Mapping[Any, Any], keys: Sequence[Any], client: Any
) -> list[Any]:
    """The values of `keys`, from `tasks` and as much of `graph` as they depend on."""
    needed = culled(graph, tasks, keys)
    client = client or _holder(needed)
    return list((dask.threaded.get if client is None else client.get)(needed, list(keys)))


def culled(
    graph: Mapping[Any, Any], tasks: Mapping[Any, Any], keys: Sequence[Any]
) -> dict[Any, Any]:
    needed = dict(tasks)
    pending = [*keys, *(key for task in tasks.values() for key in task.dependencies)]
    while pending:
        if (key := pending.pop()) in graph and key not in needed:
            needed[key] = graph[key]
            pending += get_dependencies(graph, key)
    return needed


def _holder(graph: Mapping[Any, Any]) -> Any:
    """The client of a collection that was persisted on a cluster, which threads cannot read."""
    future = getattr(sys.modules.get("distributed"), "Future", ())
    return next((task.client for task in graph.values() if isinstance(task, future)), None)
