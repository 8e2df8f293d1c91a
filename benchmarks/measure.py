"""Timing and peak memory, each in a process of its own so that one run cannot tint the next."""

import importlib
import json
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parent.parent


def peak_megabytes() -> float:
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, getrusage carries the parent's peak over into the child
        line = next(line for line in status.read_text().splitlines() if line.startswith("VmHWM"))
        return int(line.split()[1]) * 1024 / 1e6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def timed(action: Callable[[], Any]) -> tuple[float, Any]:
    started = time.perf_counter()
    result = action()
    return time.perf_counter() - started, result


def fresh(function: Callable[..., dict[str, Any] | None], *arguments: Any) -> dict[str, Any]:
    """Call a function of a benchmark module in a new process. Its result gains "megabytes"."""
    module = sys.modules[function.__module__].__spec__.name
    call = json.dumps([module, function.__name__, arguments], default=str)
    output = subprocess.check_output([sys.executable, "-m", __spec__.name, call], cwd=ROOT)
    return json.loads(output.splitlines()[-1])


def best_of(repeats: int, function: Callable[..., dict[str, Any]], *arguments: Any) -> dict:
    """The fastest of several fresh runs."""
    return min((fresh(function, *arguments) for _ in range(repeats)), key=lambda r: r["seconds"])


def record(path: Path | None, results: dict[str, Any]) -> None:
    """Add results to a JSON file, for `benchmarks.plots`."""
    if path is not None:
        earlier = json.loads(path.read_text()) if path.exists() else {}
        path.write_text(json.dumps({**earlier, **results}, indent=1))


if __name__ == "__main__":
    module, name, arguments = json.loads(sys.argv[1])
    result = getattr(importlib.import_module(module), name)(*arguments) or {}
    print(json.dumps({**result, "megabytes": peak_megabytes()}))
