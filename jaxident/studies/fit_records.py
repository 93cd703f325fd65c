"""Where a study hands its records to `ji.fit`."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from jaxident.model import Estimate, Model, Record, Status, first_failure
from jaxident.model.tables import split_records
from jaxident.numerics import machine

if TYPE_CHECKING:
    from jaxident.fitting import Fit


def record_fitter(
    model: Model, pilot: Record, options: Mapping[str, Any], lanes: int
) -> Callable[[Float[np.ndarray, "records samples outputs"]], Estimate]:
    """An independent fit of each of up to so many records, with the times and inputs of `pilot`.

    They go the way of `fit_many`, but only the pilot informs the shared search. So a record's
    result never depends on its batch.
    """
    # These are slow to import.
    from jaxident.batch.compiled import compiled_runner
    from jaxident.fitting.batch import Batch
    from jaxident.fitting.options import check_request
    from jaxident.fitting.together import Together, can_share, choose_pilots

    def as_batch(outputs: np.ndarray) -> Batch:
        tables = [_table(model, pilot.times, each, pilot.inputs) for each in outputs]
        return Batch.of(request, split_records(tables, None))

    request = check_request(
        model, _table(model, pilot.times, pilot.outputs, pilot.inputs), **options
    )
    together, case = None, as_batch(np.asarray(pilot.outputs)[None]).lanes([0]).get(0)
    if case and can_share(request):
        length = len(case.task.samples.times)
        runner = compiled_runner(machine.devices()[0], lanes, length)
        together = Together(choose_pilots([case])._replace(few=1), runner, length, case.names)

    def fit_records(outputs: np.ndarray) -> Estimate:
        fits = as_batch(outputs).fit(range(len(outputs)), together).values()
        parts = zip(*(_numbers(model, fit, options) for fit in fits), strict=True)
        return _estimate(*map(np.array, parts))

    return fit_records


def fit_record(model: Model, record: Record, options: Mapping[str, Any]) -> Estimate:
    from jaxident.fitting import fit  # slow to import

    found = fit(model, _table(model, record.times, record.outputs, record.inputs), **options)
    return _estimate(*map(np.asarray, _numbers(model, found, options)))


def _table(model: Model, *columns: Any) -> dict[str, np.ndarray]:
    values = np.column_stack(columns).astype(float).T
    return dict(zip(("t", *model.outputs, *model.inputs), values, strict=True))


def _numbers(model: Model, found: "Fit", options: Mapping[str, Any]) -> tuple[Any, ...]:
    # A fit may list parameters of the noise, and leave out those that are fixed or idle.
    values, listed = dict(options.get("fixed") or {}) | found.params, list(found.params)
    params = np.array([values.get(name, np.nan) for name in model.parameters], float)
    places = [listed.index(name) if name in listed else -1 for name in model.parameters]
    covariance = found.covariance
    if places != list(range(len(listed))):
        covariance = np.pad(covariance, (0, 1))[np.ix_(places, places)]
    return (params, covariance, found.ok, found.degrees_of_freedom)


def _estimate(params: Any, covariance: Any, ok: Any, freedom: Any) -> Estimate:
    """A `Fit` gives its cause of failure in words, so the status is read from its numbers."""
    status = first_failure(
        (ok, Status.OK),
        (np.isnan(params).any(axis=-1), Status.NON_FINITE),
        (np.isinf(covariance).any(axis=(-2, -1)), Status.SINGULAR),
        (~ok, Status.NOT_CONVERGED),
    )
    return Estimate(params, covariance, status, diagnostics={"degrees_of_freedom": freedom})
