"""Compute one chunk of trials. Threads and Dask workers both run this."""

import contextlib
import dataclasses
import threading
import time
import warnings
from collections.abc import Callable
from concurrent.futures import CancelledError
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxident.errors import FitError
from jaxident.estimators import Estimator
from jaxident.model import Estimate
from jaxident.numerics.compilation import float64_on_cpu
from jaxident.progress import progress
from jaxident.studies.execution.devices import Program, compile_kernel
from jaxident.studies.execution.plan import Plan
from jaxident.studies.execution.precision import with_float32_noise
from jaxident.studies.execution.scenario import trial_record
from jaxident.studies.kernels import AnyMethod, Kernel, Trials, TrialSource
from jaxident.studies.kernels.base import NOT_OFFERED
from jaxident.studies.kernels.general import as_trials
from jaxident.studies.kernels.whole_fit import HostFits, HostProgram
from jaxident.studies.specification.description import library_versions
from jaxident.studies.summary import Tally, tally

# Fewer retries than this in a run are over soon enough to need no warning.
_MANY_RETRIES = 100


class Chunk(NamedTuple):
    """The results of trials `start` to `stop - 1`, if they are wanted, and their sums."""

    start: int
    stop: int
    trials: Trials | None
    tally: Tally
    seconds: float
    versions: dict[str, str]  # of the process that computed it


class Sizes(NamedTuple):
    """Over all programs: trials in the widest batch, trials in the least call, and most bytes."""

    batch: int
    call: int
    memory: int


class Worker:
    """A plan's programs, compiled on first use in each process. Calls may run in parallel."""

    def __init__(
        self, plan: Plan, memory: int, trials: int, warn: Callable[[str], Any] = warnings.warn
    ) -> None:
        self.plan, self.memory, self.trials, self.warn = plan, memory, trials, warn
        self.cancelled = threading.Event()
        self._programs: dict[int, Program | HostProgram] = {}
        self._warned = threading.Lock()
        self._locks = [threading.Lock() for _ in plan.kernels]

    def program(self, number: int) -> Program | HostProgram:
        with self._locks[number]:
            if number not in self._programs:
                self._programs[number] = self._compiled(self.plan.kernels[number][0])
            return self._programs[number]

    def _compiled(self, kernel: Kernel) -> Program | HostProgram:
        if isinstance(kernel, HostFits):
            return HostProgram(dataclasses.replace(kernel, source=self._on_host(kernel.source)))
        return compile_kernel(kernel, self.plan.precision, self.memory, self.trials)

    def _on_host(self, source: TrialSource) -> TrialSource:
        """The host computes in float64, but must see the noise that the devices do."""
        return with_float32_noise(source) if self.plan.precision == "float32" else source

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
        for number, (kernel, cells) in enumerate(self.plan.kernels):
            program = self.program(number)
            for first in range(start, stop, program.capacity):
                if self.cancelled.is_set():
                    raise CancelledError
                last = min(stop, first + program.capacity)
                for whole, part in zip(results, program(first, last), strict=True):
                    if whole is not None and part is not None:
                        _unbatch(part, whole[..., first - start : last - start], cells)
            if isinstance(kernel, AnyMethod) and type(kernel.method).retry is not Estimator.retry:
                self._retry(kernel, cells[0], start, results)
        sums = tally(results, self.plan.header)
        seconds = time.perf_counter() - began
        return Chunk(start, stop, results if keep else None, sums, seconds, library_versions())

    def _retry(self, kernel: AnyMethod, cell: int, start: int, results: Trials) -> None:
        """Replace each failed trial that the method can fit alone.

        There is no limit on time or number, which would make a trial depend on its chunk.
        """
        failed, count = np.flatnonzero(results.status[cell]), results.status.shape[1]
        many = len(failed) > count / 2 and len(failed) * self.trials > _MANY_RETRIES * count
        if many and self._warned.acquire(blocking=False):
            label = self.plan.header.cells[cell]
            self.warn(
                f"{len(failed):,} of {count:,} trials of {label.method} on {label.samples:,} "
                f"samples with noise {label.noise} failed in their batch. Each is tried again "
                "alone, which is slow. To see the outcome sooner, run fewer trials."
            )
        source, model = self._on_host(kernel.source), kernel.model
        rows = [kernel.quantities.names.index(name) for name in model.parameters]
        for i in failed:
            if self.cancelled.is_set():
                raise CancelledError
            params = results.estimate[cell, rows, i].astype(float)
            covariance = np.full((len(params), len(params)), np.nan)
            batched: Any = (params, covariance, np.int32(results.status[cell, i]))
            with float64_on_cpu(), progress("", enabled=False), contextlib.suppress(FitError):
                if (record := trial_record(source, start + int(i))) is None:
                    continue
                found = kernel.method.retry(model, record, Estimate(*batched))
                if found is None or found.status != 0 or not np.isfinite(found.params).all():
                    continue
                found = jax.tree.map(lambda part: np.asarray(part)[None], found)
                alone = as_trials(found, model, kernel.quantities, kernel.intervals)
                for whole, part in zip(results, alone, strict=True):
                    if whole is not None and part is not None:
                        whole[cell, ..., i] = part[0, ..., 0]


def empty_trials(plan: Plan, count: int) -> Trials:
    cells, parameters = len(plan.header.cells), len(plan.header.truth)
    estimate = np.empty((cells, parameters, count), plan.precision)
    status = np.empty((cells, count), np.int8)
    terms = len(plan.header.terms)
    chosen = np.full((cells, terms, count), NOT_OFFERED, np.int8) if terms else None
    truth = None
    if plan.header.draws_truth:  # which some systems of a list may not
        truth = np.repeat(plan.header.true_values[..., None], count, -1).astype(plan.precision)
    if not plan.intervals:
        return Trials(estimate, status, chosen=chosen, truth=truth)
    degrees = np.full((cells, count), np.nan, plan.precision)
    return Trials(estimate, status, np.full_like(estimate, np.nan), degrees, chosen, truth)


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
