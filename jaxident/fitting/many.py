"""`fit_many`: an independent fit of each of many records, in chunks over the cores and devices."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from jaxident import deadline
from jaxident.batch.compiled import compiled_runner
from jaxident.errors import InputError
from jaxident.estimators import Estimator
from jaxident.fitting.attempts import is_default
from jaxident.fitting.batch import Batch
from jaxident.fitting.fits import Fits
from jaxident.fitting.options import Outliers, Request, requested
from jaxident.fitting.result import Fit, with_derived
from jaxident.fitting.together import PILOTS, Together, can_share, choose_pilots, evenly_spaced
from jaxident.model import Model
from jaxident.model.censoring import Limits
from jaxident.model.checked import Checked
from jaxident.model.columns import Sigma
from jaxident.model.interpolation import Interpolation
from jaxident.model.tables import Part, as_records, named_by_column, split_records
from jaxident.numerics import machine
from jaxident.numerics.compilation import float64_on_cpu
from jaxident.progress import progress
from jaxident.shooting.refit import DIRECTLY
from jaxident.shooting.settings import Bounds, Refinement
from jaxident.text import counted

Chunk = tuple[list[int], Together | None]

# On a CPU, fewer records are done on NumPy before the compiler would be.
WORTH_COMPILING = 4096
_CPU_CHUNK, _DEVICE_CHUNK = 512, 65536  # records, at most
_COPIES = 40  # of a record's outputs and their sensitivities, that its fit holds at once


def fit_many(
    equation: str | Model,
    data: Any,
    *,
    method: Estimator | str | None = None,
    refine: bool | Refinement = False,
    fixed: Mapping[str, float] | None = None,
    bounds: Bounds | None = None,
    derived: Mapping[str, str] | None = None,
    interpolation: Interpolation | None = None,
    guess: Mapping[str, float] | None = None,
    by: str | None = None,
    sigma: Sigma = None,
    below: Limits = None,
    above: Limits = None,
    budget: int | None = None,
    outliers: Outliers = "set-aside",
    seconds: float | None = None,
) -> Fits:
    """Fit `equation` to each record of `data` on its own, with no guess, as `fit` would.

    `data` is a list of records, a long table whose column `by` names each row's record, or a
    mapping whose columns may have the shape `(records, samples)`; one of a single dimension is
    shared. Records may differ in times, length, gaps and inputs.

    `method`, `refine`, `fixed`, `bounds`, `derived`, `interpolation`, `guess`, `sigma`, `below`,
    `above`, `budget` and `outliers` are as in `fit`. Only the default method shares its work
    among the records. It maximises the likelihood even where `fit` uses the weak form, if that
    gives the same estimate. `seconds` is for the whole call: after that, no record is searched or
    revised further.

    A fault in the call raises `InputError`. A record that is blank, empty or hopeless is not `ok`,
    and its warning says why.
    """
    data = as_records(data, by)
    arguments, devices = dict(locals()), machine.devices()  # before the CPU becomes the default
    with requested(**arguments) as request:
        parts = named_by_column(split_records(data, by))
        fits = _fit_all(request, parts, devices)
        fits = [with_derived(fit, request.derived) for fit in fits] if request.derived else fits
        return Fits([part.label for part in parts], fits)


def _fit_all(request: Request, parts: Sequence[Part], devices: Sequence[Any]) -> list[Fit]:
    with progress(f"Fitting {counted(len(parts), 'record')}", logged=True) as stage:
        batch, fits = Batch.of(request, parts), {}
        _check_some_can_be_fitted(batch)

        limit = deadline.current()

        def run(chunk: Chunk) -> dict[int, Fit]:
            with float64_on_cpu(), progress("", enabled=False), deadline.under(limit):
                return batch.fit(*chunk)

        with machine.thread_pool(_thread_count(devices)) as pool:
            for done in pool.map(run, _chunks(batch, devices)):
                fits |= done
                stage.text = f"Fitted {len(fits):,} of {counted(len(parts), 'record')}"
    return [fits[index] for index in range(len(parts))]


def _check_some_can_be_fitted(batch: Batch) -> None:
    """What stops every record is a fault in the call."""
    request = batch.request
    if not is_default(request.method) and not request.refines:
        request.free.require_linear(f"The method {request.method.name}")
    if all(isinstance(batch.case(index), InputError) for index in range(len(batch.records))):
        raise InputError(f"No record can be fitted. Record {batch.labels[0]}: {batch.case(0)}")


def _chunks(batch: Batch, devices: Sequence[Any]) -> Iterator[Chunk]:
    """Records within a factor of two in length are padded alike, and share a compilation."""
    lengths = np.array(
        [len(r.samples.times) if isinstance(r, Checked) else 0 for r in batch.records]
    )
    usable = np.flatnonzero(lengths)
    some = [*batch.lanes(evenly_spaced(usable.tolist(), 8 * PILOTS)).values()]
    if len(some) < PILOTS or not can_share(batch.request):
        yield from (([index], None) for index in range(len(lengths)))
        return
    yield np.flatnonzero(lengths == 0).tolist(), None
    pilots, turns = choose_pilots(some), itertools.cycle(devices)
    classes = np.floor(np.log2(lengths.max() / lengths[usable]))
    for members in (usable[classes == each] for each in np.unique(classes)):
        length = int(lengths[members].max())
        size = _chunk_size(batch.request.free, len(members), length, devices)
        compiles = devices[0].platform != "cpu" or len(members) >= WORTH_COMPILING
        for indices in np.array_split(members, math.ceil(len(members) / size)):
            runner = compiled_runner(next(turns), size, length) if compiles else DIRECTLY
            yield indices.tolist(), Together(pilots, runner, length, some[0].names)


def _chunk_size(model: Model, records: int, length: int, devices: Sequence[Any]) -> int:
    """A power of two that fits a thread's share of the memory, and leaves no thread idle."""
    threads, states = _thread_count(devices), len(model.states)
    memory = machine.memory_budget(devices[0]) * len(devices) // threads
    numbers = length * ((1 + states + len(model.parameters)) * len(model.outputs) + states)
    most = _CPU_CHUNK if devices[0].platform == "cpu" else _DEVICE_CHUNK
    size = 2 ** int(np.log2(np.clip(memory / (8 * _COPIES * numbers), 1, most)))
    return min(size, 2 ** math.ceil(np.log2(math.ceil(records / threads))))


def _thread_count(devices: Sequence[Any]) -> int:
    """While one thread waits for a device, another does the host's share. Unlike a study's trials,
    a fit is mostly Python, so more than a few for each device only wait for Python's lock."""
    return max(len(devices), min(machine.cores(), 2 * len(devices) + 2))
