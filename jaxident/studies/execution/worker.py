"""Compute one chunk of trials. Threads and Dask workers both run this."""

import threading
import time
from concurrent.futures import CancelledError
from typing import NamedTuple

import numpy as np

from jaxident.studies.execution.devices import Program, compile_kernel
from jaxident.studies.execution.plan import Plan
from jaxident.studies.kernels import Trials
from jaxident.studies.summary import Tally, tally


class Chunk(NamedTuple):
    """The results of trials `start` to `stop - 1`, if they are wanted, and their sums."""

    start: int
    stop: int
    trials: Trials | None
    tally: Tally
    seconds: float = 0.0


class Sizes(NamedTuple):
    """Over all programs: trials in the widest batch, trials in the least call, and most bytes."""

    batch: int
    call: int
    memory: int


class Worker:
    """A plan's programs, compiled on first use in each process. Calls may run in parallel."""

    def __init__(self, plan: Plan, memory: int, trials: int) -> None:
        self.plan, self.memory, self.trials = plan, memory, trials
        self.cancelled = threading.Event()
        self._programs: dict[int, Program] = {}
        self._locks = [threading.Lock() for _ in plan.kernels]

    def program(self, number: int) -> Program:
        with self._locks[number]:
            if number not in self._programs:
                kernel, precision = self.plan.kernels[number][0], self.plan.precision
                self._programs[number] = compile_kernel(kernel, precision, self.memory, self.trials)
            return self._programs[number]

    def sizes(self) -> Sizes:
        programs = [self.program(number) for number in range(len(self.plan.kernels))]
        return Sizes(
            max(program.batch * program.devices for program in programs),
            min(program.capacity for program in programs),
            max(program.memory for program in programs),
        )

    def chunk(self, start: int, stop: int, keep: bool) -> Chunk:
        self.sizes()  # compiling is no part of a chunk's time
        began = time.perf_counter()
        results = empty_trials(self.plan, stop - start)
        for number, (_, cells) in enumerate(self.plan.kernels):
            program = self.program(number)
            for first in range(start, stop, program.capacity):
                if self.cancelled.is_set():
                    raise CancelledError
                last = min(stop, first + program.capacity)
                for whole, part in zip(results, program(first, last), strict=True):
                    if whole is not None and part is not None:
                        _unbatch(part, whole[..., first - start : last - start], cells)
        sums = tally(results, list(self.plan.header.truth.values()))
        return Chunk(start, stop, results if keep else None, sums, time.perf_counter() - began)


def empty_trials(plan: Plan, count: int) -> Trials:
    cells, parameters = len(plan.header.cells), len(plan.header.truth)
    estimate = np.empty((cells, parameters, count), plan.precision)
    status = np.empty((cells, count), np.int8)
    if not plan.intervals:
        return Trials(estimate, status)
    degrees = np.full((cells, count), np.nan, plan.precision)
    return Trials(estimate, status, np.full_like(estimate, np.nan), degrees)


def bytes_per_trial(plan: Plan) -> int:
    return sum(part.nbytes for part in empty_trials(plan, 1) if part is not None)


def _unbatch(batches: np.ndarray, into: np.ndarray, cells: list[int]) -> None:
    """Copy `(batches, cells, ..., batch)` into those rows of `(cells, ..., trials)`."""
    size = batches.shape[-1]
    whole, rest = divmod(into.shape[-1], size)
    by_batch = into[..., : whole * size].reshape(*into.shape[:-1], whole, size, copy=False)
    by_batch[cells] = np.moveaxis(batches[:whole], 0, -2)
    if rest:
        into[cells, ..., -rest:] = batches[whole, ..., :rest]
