"""Run chunks on the workers of a Dask cluster, which need not share a disk with the caller."""

import contextlib
import importlib.metadata
import io
import sys
import threading
import uuid
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from functools import lru_cache, partial
from typing import Any

import equinox as eqx

from jaxident.errors import FitError, InputError
from jaxident.studies.execution.memory import for_batches, largest_chunk, warn_if_over
from jaxident.studies.execution.plan import Plan
from jaxident.studies.execution.schedule import Pool
from jaxident.studies.execution.worker import Chunk, Sizes, Worker
from jaxident.studies.specification.description import library_versions

try:
    import cloudpickle
    import distributed
    from distributed.comm.core import CommClosedError
except ImportError:
    raise InputError('A cluster needs Dask. Install jaxident with its "dask" extra.') from None

_CONNECT_SECONDS, _POLL_SECONDS = 10, 1.0
# The libraries that decide what a trial is.
_MATCHED = ("jaxident", "jax", "jaxlib")


class _Pickler(cloudpickle.Pickler):
    """Keeps the fields of an Equinox module whose class is defined in a script or notebook.

    Such a class is sent by value, and arrives registered with JAX as if it had no fields, so that
    `jit` would replace its settings by their defaults. A subclass made on arrival has them all.
    """

    def reducer_override(self, obj: Any) -> Any:
        if isinstance(obj, eqx.Module):
            return _empty_module, (type(obj),), vars(obj)
        return super().reducer_override(obj)


def _empty_module(kind: type) -> Any:
    imported = getattr(sys.modules.get(kind.__module__), kind.__qualname__, None) is kind
    return object.__new__(kind if imported else _registered(kind))


@lru_cache(maxsize=128)
def _registered(kind: Any) -> type:
    return type(kind)(kind.__name__, (kind,), {"__init__": kind.__init__})


class _Installed(distributed.WorkerPlugin):
    """Dask sends this once to each worker, also to those that join or restart later."""

    def __init__(self, plan: Plan, memory: int, trials: int) -> None:
        _Pickler(pickled := io.BytesIO()).dump(plan)
        self.plan, self.memory, self.trials = pickled.getvalue(), memory, trials

    def setup(self, worker: Any) -> None:
        memory = self.memory // worker.state.nthreads
        self.worker = Worker(cloudpickle.loads(self.plan), memory, self.trials, distributed.warn)

    def teardown(self, worker: Any) -> None:
        self.worker.cancelled.set()


class _Uninstaller(distributed.SchedulerPlugin):
    """Frees the workers of a study whose client was killed before it could do so."""

    def __init__(self, name: str, client: str) -> None:
        self.name, self.client = name, client

    def remove_client(self, scheduler: Any, client: str) -> None:
        if client == self.client:
            scheduler.remove_plugin(self.name)
            if self.name in scheduler.worker_plugins:
                scheduler.loop.add_callback(scheduler.unregister_worker_plugin, None, self.name)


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
    executor, watching = client.get_executor(pure=False), contextlib.ExitStack()
    try:
        _check_workers(client, plan)
        client.register_plugin(_Uninstaller(name, client.id))
        client.register_plugin(_Installed(plan, for_batches(memory), trials), name)
        slots = watching.enter_context(_watched_threads(client))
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
        watching.close()
        # The scheduler may be gone, and then there is nothing left to clean.
        with contextlib.suppress(Exception):
            executor.shutdown(wait=False)
            client.unregister_scheduler_plugin(name)
            client.unregister_worker_plugin(name)


@contextlib.contextmanager
def _watched_threads(client: Any) -> Iterator[Callable[[], int]]:
    """The workers' number of threads, at least 1. Warns whenever the run is left with none."""
    threads, ended = None, threading.Event()

    def look() -> None:
        nonlocal threads
        before, threads = threads, sum(client.nthreads().values())
        if threads == 0 and before != 0:
            warnings.warn("The Dask scheduler has no workers. Waiting for one.", stacklevel=2)

    def watch() -> None:
        with contextlib.suppress(Exception):  # the run itself reports a lost scheduler
            while not ended.wait(_POLL_SECONDS):
                look()

    look()
    threading.Thread(target=watch, name="jaxident-workers", daemon=True).start()
    try:
        yield lambda: threads or 1
    finally:
        ended.set()


def _check_workers(client: Any, plan: Plan) -> None:
    """Asks with none of jaxident's code, which a worker with another version may not load."""
    for library in _MATCHED:
        answers = client.run(importlib.metadata.version, library, on_error="return")
        for address, found in answers.items():
            if isinstance(found, str | ImportError):  # any other is a worker that has just left
                _check_version(address, library, found if isinstance(found, str) else None, plan)


def _check_version(address: str, library: str, found: str | None, plan: Plan) -> None:
    if found != (wanted := plan.header.versions[library]):
        has = f"{library} {found}" if found else f"no {library}"
        raise InputError(
            f"The Dask worker at {address} has {has}, and this process has {wanted}. Install the "
            "same version on every machine."
        )


def _worker(name: str) -> Worker:
    host: Any = distributed.get_worker()
    worker = host.plugins[name].worker
    for library in _MATCHED:  # it may have joined after the first check
        _check_version(host.address, library, library_versions()[library], worker.plan)
    return worker


def _sizes(name: str) -> Sizes:
    return _worker(name).sizes()


def _chunk(name: str, start: int, stop: int, keep: bool) -> Chunk:
    return _worker(name).chunk(start, stop, keep)
