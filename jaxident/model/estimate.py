"""What an estimator returns for one record."""

from dataclasses import field

import equinox as eqx
from jaxtyping import Array, Bool, Float, Int32

from jaxident.model.status import Status
from jaxident.numerics.backend import namespace


class Estimate(eqx.Module):
    """`params` in the model's order, with their `covariance`, and a `Status` number as `status`.

    Under `vmap` every array gains the batch axis. `states` is the fitted trajectory at the samples
    and `noise` each output's noise level, from the methods that estimate them. `diagnostics` holds
    a method's further numbers. Under `jit`, fields that the caller does not use cost nothing.
    """

    params: Float[Array, "*batch parameters"]
    covariance: Float[Array, "*batch parameters parameters"]
    status: Int32[Array, "*batch"]
    states: Float[Array, "*batch samples states"] | None = None
    noise: Float[Array, "*batch outputs"] | None = None
    diagnostics: dict[str, Array] = field(default_factory=dict)

    @property
    def stderr(self) -> Float[Array, "*batch parameters"]:
        xp = namespace(self.covariance)
        return xp.sqrt(xp.diagonal(self.covariance, axis1=-2, axis2=-1))

    @property
    def ok(self) -> Bool[Array, "*batch"]:
        return self.status == int(Status.OK)
