"""Run chunks on the workers of a Dask cluster, which need not share a disk with the caller."""

import contextlib
import time
import uuid
import warnings
from collections.abc import Iterator
from concurrent.futures import CancelledError
from functools import lru_cache, partial
from typing import Any

from jaxident.errors import FitError, InputError
from jaxident.studies.execution.memory import for_batches, largest_chunk, warn_if_over
from jaxident.studies.execution.plan import Plan
from jaxident.studies.execution.schedule import Pool
from jaxident.studies.execution.worker import Chunk, Sizes, Worker

try:
    import distributed
    from distributed.comm.core import CommClosedError
except ImportError:
    raise InputError('A cluster needs Dask. Install jaxident with its "dask" extra.') from None

_CONNECT_SECONDS = 10


class _Installed(distributed.WorkerPlugin):
    """Dask sends this once to each worker, also to those that join or restart later."""

    def __init__(self, plan: Plan, memory: int, trials: int) -> None:
        self.plan, self.memory, self.trials = plan, memory, trials

    def setup(self, worker: Any) -> None:
        self.worker = Worker(self.plan, self.memory // worker.state.nthreads, self.trials)

    def teardown(self, worker: Any) -> None:
        self.worker.cancelled.set()


@contextlib.contextmanager
def connected(client: Any) -> Iterator[Any]:
    """The caller's client, left open, or one that lasts for this run if given an address."""
    if isinstance(client, distributed.Client):
        yield client
        return
    if not isinstance(client, str) or not client.strip():
        raise InputError(f"client must be a Dask Client or a scheduler's address, not {client!r}.")
    try:
        opened = distributed.Client(client, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {client}: {error}. Give the address that "
            "`dask scheduler` prints."
        ) from None
    with opened:
        yield opened


@contextlib.contextmanager
def cluster_pool(plan: Plan, memory: int, trials: int, client: Any) -> Iterator[Pool]:
    """Dask itself runs again whatever a lost worker held. `memory` is for each worker."""
    name = f"jaxident-{uuid.uuid4().hex}"
    executor = client.get_executor(pure=False)

    @lru_cache(maxsize=1)
    def threads(second: int) -> int:
        return max(1, sum(client.nthreads().values()))

    def slots() -> int:
        return threads(int(time.monotonic()))

    try:
        if not client.nthreads():
            warnings.warn("The Dask scheduler has no workers yet. Waiting for one.", stacklevel=2)
        client.register_plugin(_Installed(plan, for_batches(memory), trials), name)
        # Every worker compiles now, so that no chunk waits behind a compilation.
        places = [{"workers": [at], "allow_other_workers": True} for at in client.nthreads()]
        compiling = [client.submit(_sizes, name, pure=False, **place) for place in places or [{}]]
        sizes = max(client.gather(compiling))
        warn_if_over(sizes.memory, memory)
        largest = partial(largest_chunk, plan, memory)
        yield Pool(partial(executor.submit, _chunk, name), slots, sizes.batch, sizes.call, largest)
    except distributed.KilledWorker:
        raise FitError(
            "Workers died again and again on one chunk. If they ran out of memory, lower the "
            "memory budget."
        ) from None
    except (CancelledError, CommClosedError):
        raise FitError("The Dask scheduler was lost, or cancelled the work.") from None
    finally:
        # The scheduler may be gone, and then there is nothing left to clean.
        with contextlib.suppress(Exception):
            executor.shutdown(wait=False)
            client.unregister_worker_plugin(name)


def _worker(name: str) -> Worker:
    plugin: Any = distributed.get_worker().plugins[name]
    return plugin.worker


def _sizes(name: str) -> Sizes:
    return _worker(name).sizes()


def _chunk(name: str, start: int, stop: int, keep: bool) -> Chunk:
    return _worker(name).chunk(start, stop, keep)
