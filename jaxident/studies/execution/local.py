"""Run chunks on this machine's cores and devices."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

import jax

from jaxident.numerics.machine import cores, thread_pool
from jaxident.studies.execution.devices import compile_kernel
from jaxident.studies.execution.memory import for_batches, largest_chunk, warn_if_over
from jaxident.studies.execution.plan import Plan
from jaxident.studies.execution.schedule import Pool
from jaxident.studies.execution.worker import Worker
from jaxident.studies.kernels import Kernel
from jaxident.studies.specification.study import Study, systems
from jaxident.theory.trajectory import compile_solver


@contextmanager
def local_pool(plan: Plan, memory: int, trials: int, threads: int | None) -> Iterator[Pool]:
    threads = threads or _thread_count()
    worker = Worker(plan, for_batches(memory) // threads, trials)
    if len(plan.kernels) > 1:
        with thread_pool(threads) as compilers:
            list(compilers.map(worker.program, range(len(plan.kernels))))
    sizes = worker.sizes()
    warn_if_over(sizes.memory, memory)
    slots = min(threads, max(1, for_batches(memory) // max(sizes.memory, 1)))
    with thread_pool(slots) as runners:
        try:
            yield Pool(
                partial(runners.submit, worker.chunk),
                lambda: slots,
                sizes.batch,
                sizes.call,
                partial(largest_chunk, plan, memory),
            )
        finally:
            worker.cancelled.set()


@contextmanager
def early_compiler(
    study: Study, memory: int, threads: int | None
) -> Iterator[Callable[[list[Kernel]], None]]:
    """Compiles in the background what `local_pool` and the bound will ask for, and find cached."""
    threads = threads or _thread_count()

    def start(kernels: list[Kernel]) -> None:
        if threads > 1:
            share = for_batches(memory) // threads
            for kernel in kernels:
                compiler.submit(compile_kernel, kernel, study.precision, share, study.trials)
            compiler.submit(compile_solver, systems(study)[0])

    with thread_pool(1) as compiler:
        yield start


def _thread_count() -> int:
    """A single CPU device stands for all cores but uses about one, so each core gets a thread."""
    devices = jax.local_devices()
    if len(devices) > 1 or devices[0].platform != "cpu":
        return 2  # one feeds the devices while the other sums up
    return cores()
