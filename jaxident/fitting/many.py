"""`fit_many`: an independent fit of each of many records, in chunks over the cores and devices."""

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np

from jaxident.batch.compiled import compiled_runner
from jaxident.errors import InputError
from jaxident.estimators import Estimator
from jaxident.fitting import pipeline
from jaxident.fitting.case import Case
from jaxident.fitting.derived import parse_derived
from jaxident.fitting.fits import Fits
from jaxident.fitting.options import Outliers, Request, check_request
from jaxident.fitting.result import Fit
from jaxident.fitting.together import PILOTS, Together, can_share, choose_pilots, joins
from jaxident.model import Model
from jaxident.model.censoring import Limits
from jaxident.model.columns import Checked, Part, Sigma, check_varies, each_record, split_records
from jaxident.model.interpolation import Interpolation
from jaxident.model.parameters import ParameterTable
from jaxident.model.tables import as_records
from jaxident.numerics import machine
from jaxident.numerics.compilation import float64_on_cpu
from jaxident.progress import progress
from jaxident.shooting.refit import DIRECTLY
from jaxident.shooting.settings import Bounds, Refinement
from jaxident.text import counted

# On a CPU, fewer records are done on NumPy before the compiler would be.
_WORTH_COMPILING = 4096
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
) -> Fits:
    """Fit `equation` to each record of `data` on its own, with no guess, as `fit` would.

    `data` is a list of records, a long table whose column `by` names each row's record, or a
    mapping whose columns may have the shape `(records, samples)`; one of a single dimension is
    shared. Records may differ in times, length, gaps and inputs.

    `method`, `refine`, `fixed`, `bounds`, `derived`, `interpolation`, `guess`, `sigma`, `below`,
    `above`, `budget` and `outliers` are as in `fit`. A named method fits one record after another,
    and so is slower.

    A fault in the call raises `InputError`. A record that is blank, empty or hopeless is not `ok`,
    and its warning says why.
    """
    devices, data = machine.devices(), as_records(data, by)
    with float64_on_cpu():
        request = check_request(
            equation,
            data,
            method=method,
            refine=refine,
            fixed=fixed,
            bounds=bounds,
            interpolation=interpolation,
            guess=guess,
            by=by,
            sigma=sigma,
            below=below,
            above=above,
            budget=budget,
            outliers=outliers,
        )
        parse_derived(derived, request.model)
        parts = split_records(data, by)
        fits = fit_parts(request, parts, devices)
        fits = [fit.derive(derived) for fit in fits] if derived else fits
        return Fits([part.label for part in parts], fits)


class _Batch(NamedTuple):
    request: Request
    table: ParameterTable
    records: list[Checked | InputError]
    labels: list[str]

    def case(self, index: int) -> Case | InputError:
        if isinstance(record := self.records[index], InputError):
            return record
        try:
            check_varies(self.request.free, record.samples.outputs)
            table = self.table if len(record.labels) == 1 else self._table(record)
            return pipeline.prepare(self.request, record, table)
        except InputError as error:
            return error

    def fit(self, chunk: Sequence[int], together: Together | None) -> Iterator[tuple[int, Fit]]:
        cases = {index: self.case(index) for index in chunk}
        lanes = [case for case in cases.values() if isinstance(case, Case) and joins(case)]
        solved = set(map(id, together.solve(lanes))) if together and lanes else set()
        for index, case in cases.items():
            if isinstance(case, InputError):
                yield index, _unfitted(self.request, self.labels[index], case)
            else:
                yield index, pipeline.report(case) if id(case) in solved else self._alone(index)

    def _alone(self, index: int) -> Fit:
        record = self.records[index]
        assert isinstance(record, Checked)
        try:
            with progress(f"record {self.labels[index]}", enabled=False):
                return pipeline.fit_alone(self.request, record)
        except InputError as error:
            return _unfitted(self.request, self.labels[index], error)

    def _table(self, record: Checked) -> ParameterTable:
        return self.request.refinement.table(self.request.free, record.labels)


def fit_parts(request: Request, parts: Sequence[Part], devices: Sequence[Any]) -> list[Fit]:
    with progress(f"Fitting {counted(len(parts), 'record')}", logged=True) as stage:
        records = list(each_record(request.free, parts, request.sigma))
        if all(isinstance(record, InputError) for record in records):
            raise InputError(f"Record {parts[0].label}: {records[0]}")
        table = request.refinement.table(request.free, ["1"])
        batch = _Batch(request, table, records, [part.label for part in parts])
        fits: dict[int, Fit] = {}
        for done in _in_threads(list(_jobs(batch, devices)), devices):
            fits |= done
            stage.text = f"Fitted {len(fits):,} of {counted(len(parts), 'record')}"
    return [fits[index] for index in range(len(parts))]


def _jobs(batch: _Batch, devices: Sequence[Any]) -> Iterator[Callable[[], dict[int, Fit]]]:
    """A job for each chunk. Records within a factor of two in length share a compilation."""
    model, count = batch.request.free, len(batch.records)
    some = map(batch.case, np.unique(np.linspace(0, count - 1, 8 * PILOTS).astype(int)))
    some = [case for case in some if isinstance(case, Case) and joins(case)]
    if len(some) < PILOTS or not can_share(batch.request):
        yield from (lambda index=index: dict(batch.fit([index], None)) for index in range(count))
        return
    pilots, turns = choose_pilots(some), itertools.cycle(devices)
    lengths = np.array(
        [len(r.samples.times) if isinstance(r, Checked) else 0 for r in batch.records]
    )
    lengths[lengths == 0] = lengths.max()
    classes, on_cpu = np.floor(np.log2(lengths.max() / lengths)), devices[0].platform == "cpu"
    memory = machine.memory_budget(devices[0]) * len(devices) // _threads(devices)
    numbers = (1 + len(model.states) + len(model.parameters)) * len(model.outputs) + len(
        model.states
    )
    for members in (np.flatnonzero(classes == each) for each in np.unique(classes)):
        length = int(lengths[members].max())
        room = max(memory // (8 * _COPIES * numbers * length), 1)
        share = 2 * -(-len(members) // _threads(devices)) - 1
        size = 2 ** int(np.log2(min(room, share, _CPU_CHUNK if on_cpu else _DEVICE_CHUNK)))
        for chunk in np.array_split(members, -(-len(members) // size)):
            runner = compiled_runner(next(turns), size, size * (length + 1))
            runner = DIRECTLY if on_cpu and len(members) < _WORTH_COMPILING else runner
            together = Together(pilots, runner, length, some[0].names)
            yield lambda chunk=chunk.tolist(), own=together: dict(batch.fit(chunk, own))


def _threads(devices: Sequence[Any]) -> int:
    """While one thread waits for a device, another does the host's share. Beyond a few for each
    device, they only wait for Python's lock."""
    return max(len(devices), min(machine.cores(), 2 * len(devices) + 2))


def _in_threads(
    jobs: Sequence[Callable[[], dict[int, Fit]]], devices: Sequence[Any]
) -> Iterator[dict[int, Fit]]:
    def run(job: Callable[[], dict[int, Fit]]) -> dict[int, Fit]:
        with float64_on_cpu(), progress("", enabled=False):
            return job()

    pool = ThreadPoolExecutor(_threads(devices), "jaxident")
    try:
        yield from pool.map(run, jobs)
    finally:
        pool.shutdown(cancel_futures=True)


def _unfitted(request: Request, label: str, cause: InputError) -> Fit:
    names = request.model.parameters
    params, covariance = dict.fromkeys(names, np.nan), np.full((len(names),) * 2, np.nan)
    return Fit(
        request.model, params, covariance, False, [str(cause)], "none", {}, 0, 1, labels=(label,)
    )
