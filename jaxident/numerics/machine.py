"""What this machine offers to a batch: its devices, its cores and its memory."""

import os
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

import jax

_HOST_BUDGET = 1_000_000_000  # bytes, where the device does not report its size


def devices() -> list[Any]:
    """JAX's default device if one was set, and otherwise all of the default kind."""
    chosen = getattr(jax.config, "jax_default_device", None)
    if chosen is None or isinstance(chosen, str):
        return jax.local_devices(backend=chosen)
    return [chosen]


def memory_budget(device: Any) -> int:
    """Half of what the `device` has free, which leaves room for the compiler's own buffers."""
    stats = device.memory_stats() or {}
    if "bytes_limit" not in stats:
        return _HOST_BUDGET
    return (stats["bytes_limit"] - stats.get("bytes_in_use", 0)) // 2


def cores() -> int:
    """Those that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def thread_pool(count: int) -> Iterator[ThreadPoolExecutor]:
    """Leaving it drops the work that has not begun, so that an error or Ctrl-C is soon heard."""
    executor = ThreadPoolExecutor(count, "jaxident")
    try:
        yield executor
    finally:
        executor.shutdown(cancel_futures=True)
