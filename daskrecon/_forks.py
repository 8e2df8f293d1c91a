"""What a forked child inherits from threads that it does not have: locks, pools and clients."""

import concurrent.futures.thread  # noqa: F401
import functools
import logging  # noqa: F401
import os
import sys
import threading
import weakref
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

# `logging` and the thread pools lock themselves at a fork, in the reverse order of their imports.
# They are imported above so that a thread can still use them while a fork waits for its lock.

_locks: list[Any] = []
_held = threading.local()
_inherited_clients: weakref.WeakSet[Any] = weakref.WeakSet()


def process_lock() -> AbstractContextManager[Any]:
    """A re-entrant lock for a module. A fork waits for it, so no child sees its work half done."""
    lock = threading.RLock()
    _locks.append(lock)
    return lock


def in_forked_child(function: Callable[[], None]) -> Callable[[], None]:
    """Have each forked child call the function first."""
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=function)
    return function


def is_inherited(client: Any) -> bool:
    """Whether a `distributed.Client` was made before a fork. Its event loop does not run here."""
    return client in _inherited_clients


def _acquire_all() -> None:
    """Threads take the locks in any order, so this never waits for one while it holds another."""
    _held.locks = []
    while (busy := _first_busy()) is not None:
        _release_all()
        busy.acquire()
        _held.locks.append(busy)


def _first_busy() -> Any:
    """Acquire the locks up to the first that another thread holds, and return that one."""
    for lock in _locks:
        if not lock.acquire(blocking=False):
            return lock
        _held.locks.append(lock)
    return None


def _release_all() -> None:
    while _held.locks:
        _held.locks.pop().release()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_acquire_all, after_in_parent=_release_all, after_in_child=_release_all
    )


@in_forked_child
def _forget_dask_pools() -> None:
    """An inherited pool counts its lost threads as idle, and so starts none for new tasks."""
    threaded: Any = sys.modules.get("dask.threaded")
    if hasattr(threaded, "pools_lock"):
        threaded.default_pool = None
        threaded.pools.clear()
        threaded.pools_lock = threading.Lock()


@in_forked_child
def _note_clients() -> None:
    client_class = getattr(sys.modules.get("distributed"), "Client", None)
    _inherited_clients.update(getattr(client_class, "_instances", ()))


@in_forked_child
def _unlock_cached_properties() -> None:
    """Before Python 3.12, a cached property holds one lock for all instances while it computes."""
    if sys.version_info >= (3, 12):
        return
    modules = [module for name, module in sys.modules.items() if name.startswith("daskrecon.")]
    values = [value for module in modules for value in vars(module).values()]
    for one in {value for value in values if isinstance(value, type)}:
        for member in vars(one).values():
            if isinstance(member, functools.cached_property):
                vars(member)["lock"] = threading.RLock()
