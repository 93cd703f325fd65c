"""Where a study hands its records to `ji.fit`."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jaxident.errors import FitError, InputError
from jaxident.model import Estimate, Model, Record, Status, first_failure


def fit_records(
    model: Model,
    pilot: Record,
    outputs: Float[np.ndarray, "records samples outputs"],
    options: Mapping[str, Any],
) -> Estimate:
    """An independent fit of each record, batched. All have the times and inputs of `pilot`.

    A record's result must depend on that record and the pilot alone, and never on its batch.
    """

    def attempt(record: np.ndarray) -> Estimate:
        try:
            return fit_record(model, Record(pilot.times, record, pilot.inputs), options)
        except (FitError, InputError):  # the pilot has shown that the call itself is sound
            count = len(model.parameters)
            lost = np.full((count, count), np.nan)
            return _estimate(lost[0], lost, False, np.nan)

    return jax.tree.map(lambda *parts: np.stack(parts), *map(attempt, outputs))


def fit_record(model: Model, record: Record, options: Mapping[str, Any]) -> Estimate:
    from jaxident.fitting import fit  # slow to import

    columns = np.column_stack([record.times, record.outputs, record.inputs]).T
    data = dict(zip(("t", *model.outputs, *model.inputs), columns, strict=True))
    found = fit(model, data, **options)
    # A fit may list parameters of the noise, and leave out those that are fixed or idle.
    values, listed = dict(options.get("fixed") or {}) | found.params, list(found.params)
    params = np.array([values.get(name, np.nan) for name in model.parameters], float)
    places = [listed.index(name) if name in listed else -1 for name in model.parameters]
    covariance = np.pad(found.covariance, (0, 1))[np.ix_(places, places)]
    return _estimate(params, covariance, found.ok, found.degrees_of_freedom)


def _estimate(params: Any, covariance: Any, ok: bool, freedom: float) -> Estimate:
    """A `Fit` gives its cause of failure in words, so the status is read from its numbers."""
    status = first_failure(
        (ok, Status.OK),
        (np.isnan(params).any(), Status.NON_FINITE),
        (np.isinf(covariance).any(), Status.SINGULAR),
        (True, Status.NOT_CONVERGED),
    )
    return Estimate(params, covariance, status, diagnostics={"degrees_of_freedom": freedom})
