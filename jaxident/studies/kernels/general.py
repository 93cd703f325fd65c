"""Any estimator, mapped over noisy records."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxident.errors import InputError
from jaxident.estimators import Estimator, WeakForm
from jaxident.model import Estimate, Model, Record, Status, first_failure
from jaxident.numerics.backend import namespace
from jaxident.studies.kernels.base import Kernel, TrialNumbers, Trials, TrialSource, power_of_two
from jaxident.studies.specification.quantities import Quantities


class AnyMethod(Kernel):
    """One cell. The method is handed each record and the model, and nothing of the truth."""

    model: Model
    method: Estimator
    source: TrialSource
    intervals: bool = eqx.field(static=True)
    quantities: Quantities = eqx.field(static=True)

    def __call__(self, trials: TrialNumbers) -> Trials:
        drawn = self.source.records(trials)
        found = jax.vmap(self._trial)(drawn.outputs)
        return drawn.completing(self._results(found))

    def cpu_shape(self) -> tuple[int, int]:
        if isinstance(self.method, WeakForm):
            # Its arithmetic runs along the windows, and a batch waits for its slowest trial.
            return power_of_two(2**17 / self.source.outputs.size, 32), 4
        return power_of_two(2**19 / self.source.outputs.size, 128), 1

    def _trial(self, outputs: Array) -> Estimate:
        record = Record(self.source.times, outputs, self.source.inputs)
        estimate = self.method.estimate(self.model, record)
        self._check(estimate)
        params, covariance = (
            jnp.asarray(p, outputs.dtype) for p in (estimate.params, estimate.covariance)
        )
        used = {
            k: v for k, v in estimate.diagnostics.items() if k in ("degrees_of_freedom", "chosen")
        }
        return Estimate(params, covariance, jnp.asarray(estimate.status), diagnostics=used)

    def _results(self, found: Estimate) -> Trials:
        return as_trials(found, self.model, self.quantities, self.intervals)

    def _check(self, estimate: Estimate) -> None:
        count = len(self.model.parameters)
        shapes = [(count,), (count, count), ()]
        if not isinstance(estimate, Estimate) or shapes != [
            jnp.shape(part) for part in (estimate.params, estimate.covariance, estimate.status)
        ]:
            raise InputError(
                f"{type(self.method).__name__}.estimate must return Estimate(params, covariance, "
                f"status), shaped {', '.join(map(str, shapes))}. The covariance may be NaN."
            )


def as_trials(found: Estimate, model: Model, quantities: Quantities, intervals: bool) -> Trials:
    """One cell's results, from a batch of estimates of the parameters of `model`."""
    xp, params = namespace(found.params), found.params.T
    status = first_failure(
        (found.status != 0, found.status), (~xp.isfinite(params).all(axis=0), Status.NON_FINITE)
    )
    parts = [quantities.values(model, params), status.astype(jnp.int8)]
    if intervals:
        stderr = quantities.stderr(model, params, xp.moveaxis(found.covariance, 0, -1))
        degrees = found.diagnostics.get("degrees_of_freedom", xp.inf)
        parts += [stderr, xp.full_like(params[0], degrees)]
    return Trials(*(part[None] for part in parts))
