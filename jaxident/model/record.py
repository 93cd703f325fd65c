"""Samples as arrays: what estimators see."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Bool, Float

from jaxident.errors import InputError
from jaxident.numerics.backend import namespace


class Record(eqx.Module):
    """Increasing `times`, with `outputs` and `inputs` in the model's order.

    A NaN output is a missing sample. One signal may be given as a vector. Several records that
    share parameters are laid end to end, with `first` set on the first sample of each; time may
    start again there. To `vmap` over trials, build the record inside the mapped function.
    The fields are NumPy arrays unless one of the arguments is a JAX array.
    """

    times: Float[Any, " samples"]
    outputs: Float[Any, "samples outputs"]
    inputs: Float[Any, "samples inputs"]
    first: Bool[Any, " samples"] | None

    def __init__(
        self,
        times: ArrayLike,
        outputs: ArrayLike,
        inputs: ArrayLike | None = None,
        first: ArrayLike | None = None,
    ) -> None:
        xp = namespace(times, outputs, inputs, first)
        self.outputs = _columns(xp, outputs, "outputs", np.shape(times))
        dtype = self.outputs.dtype
        self.times = xp.asarray(times, dtype)
        if inputs is None:
            inputs = np.zeros((len(self.times), 0), dtype)
        self.inputs = xp.asarray(_columns(xp, inputs, "inputs", self.times.shape), dtype)
        self.first = None if first is None else xp.asarray(first, bool)

    @property
    def samples(self) -> int:
        return self.times.shape[-1]

    @property
    def starts(self) -> Bool[Any, " samples"]:
        """`first`, also for a single record."""
        xp = namespace(self.outputs)
        return xp.arange(self.samples) == 0 if self.first is None else self.first


def _columns(
    xp: Any, values: ArrayLike, name: str, times: tuple[int, ...]
) -> Float[Any, "samples n"]:
    array = xp.asarray(values)
    if len(times) != 1 or array.ndim not in (1, 2) or len(array) != times[0]:
        raise InputError(
            f"times has shape {times} and {name} has shape {array.shape}. Give one row for each "
            "time, and use vmap for a batch of records."
        )
    dtype = array.dtype if jnp.issubdtype(array.dtype, jnp.floating) else float
    array = xp.asarray(array, jax.dtypes.canonicalize_dtype(dtype))
    return array[:, None] if array.ndim == 1 else array
