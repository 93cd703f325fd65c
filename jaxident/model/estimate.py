"""What an estimator returns for one record."""

from dataclasses import field
from typing import Any

import equinox as eqx
from jaxtyping import Bool, Float, Int32

from jaxident.model.status import Status
from jaxident.numerics.backend import namespace


class Estimate(eqx.Module):
    """`params` in the model's order, with their `covariance`, and a `Status` number as `status`.

    Under `vmap` every array gains the batch axis. `states` is the fitted trajectory at the samples
    and `noise` each output's noise level, from the methods that estimate them. `diagnostics` holds
    a method's further numbers. Under `jit`, fields that the caller does not use cost nothing.
    """

    params: Float[Any, "*batch parameters"]
    covariance: Float[Any, "*batch parameters parameters"]
    status: Int32[Any, "*batch"]
    states: Float[Any, "*batch samples states"] | None = None
    noise: Float[Any, "*batch outputs"] | None = None
    diagnostics: dict[str, Any] = field(default_factory=dict)

    @property
    def stderr(self) -> Float[Any, "*batch parameters"]:
        xp = namespace(self.covariance)
        return xp.sqrt(xp.diagonal(self.covariance, axis1=-2, axis2=-1))

    @property
    def ok(self) -> Bool[Any, "*batch"]:
        return self.status == int(Status.OK)
