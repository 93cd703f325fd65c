"""Any estimator, mapped over noisy records."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxident.errors import InputError
from jaxident.estimators import Estimator, WeakForm
from jaxident.model import Estimate, Model, Status, first_failure
from jaxident.studies.kernels.base import Kernel, TrialNumbers, Trials, TrialSource, power_of_two


class AnyMethod(Kernel):
    """One cell. The method is handed each record and the model, and nothing of the truth."""

    model: Model
    method: Estimator
    source: TrialSource
    intervals: bool = eqx.field(static=True)

    def __call__(self, trials: TrialNumbers) -> Trials:
        return jax.vmap(self._trial, out_axes=-1)(self.source.noise(trials))

    def cpu_shape(self) -> tuple[int, int]:
        if isinstance(self.method, WeakForm):
            # Its arithmetic runs along the windows, and a batch waits for its slowest trial.
            return power_of_two(2**17 / self.source.outputs.size, 32), 4
        return power_of_two(2**19 / self.source.outputs.size, 128), 1

    def _trial(self, noise: Array) -> Trials:
        estimate = self.method.estimate(self.model, self.source.record(noise))
        self._check(estimate)
        return self._results(estimate, noise.dtype)

    def _results(self, estimate: Estimate, dtype: np.dtype) -> Trials:
        params = jnp.asarray(estimate.params, dtype)
        status = jnp.asarray(estimate.status)
        status = first_failure(
            (status != 0, status), (~jnp.isfinite(params).all(), Status.NON_FINITE)
        )
        parts = [params, status.astype(jnp.int8)]
        if self.intervals:
            degrees = estimate.diagnostics.get("degrees_of_freedom", jnp.inf)
            parts += [jnp.asarray(part, dtype) for part in (estimate.stderr, degrees)]
        return Trials(*(part[None] for part in parts))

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
