"""A record filtered into one row of derivatives for each window."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxident.estimators.filtered.runs import Runs, record_extents, stretches
from jaxident.filters import apply_kernels
from jaxident.model import Record


class Bank(NamedTuple):
    """A filter, as `kernels = mixing @ modes` where the rows of `modes` are orthonormal.

    White noise therefore gives each mode an independent unit of noise. Each view is a filter of
    its own, on samples that no other view uses. Tuning pads the kernels with zeros and traces
    `window` and `stride`, so that one compilation serves every candidate.
    """

    kernels: Float[np.ndarray | Array, "views derivatives length"]
    mixing: Float[np.ndarray | Array, "views derivatives derivatives"]
    modes: Float[np.ndarray | Array, "views derivatives length"]
    window: int | Int[np.ndarray | Array, ""]
    stride: int | Int[np.ndarray | Array, ""]

    @staticmethod
    def of(kernels: Float[np.ndarray, "views derivatives window"], stride: int) -> "Bank":
        modes, mixing = np.linalg.qr(kernels.mT)
        return Bank(kernels, mixing.mT, modes.mT, kernels.shape[-1], stride)

    def padded(self, length: int) -> "Bank":
        padding = (0, 0), (0, 0), (0, length - int(self.window))
        kernels, modes = np.pad(self.kernels, padding), np.pad(self.modes, padding)
        return Bank(kernels, self.mixing, modes, np.array(self.window), np.array(self.stride))

    def hop(self, record: Record) -> int:
        """The stride of the convolution. It is 1 where windows must be picked out afterwards."""
        return self.stride if isinstance(self.stride, int) and record.first is None else 1

    def slide(
        self, kernels: np.ndarray | Array, samples: Float[Array, "*batch samples"], hop: int
    ) -> Float[Array, "*batch windows views derivatives"]:
        length = kernels.shape[-1]
        if not isinstance(self.window, int):
            samples = jnp.pad(samples, [(0, 0)] * (samples.ndim - 1) + [(0, length - 1)])
        filtered = apply_kernels(kernels.reshape(-1, length), samples, hop)
        return filtered.reshape(*filtered.shape[:-1], *kernels.shape[:2])

    def differentiate(
        self, outputs: Float[Array, "samples outputs"], hop: int
    ) -> Float[Array, "windows views outputs derivatives"]:
        return jnp.moveaxis(self.slide(self.kernels, outputs.T, hop), 0, 2)


class FilteredWindows(NamedTuple):
    """Derivatives are for a unit step. A window that is not `used` holds a copy of one that is."""

    derivatives: Float[Array, "windows views outputs derivatives"]
    inputs: Float[Array, "windows views inputs"]
    times: Float[Array, "windows views"]
    step: Float[Array, " windows"]
    used: Bool[Array, " windows"]
    # Rises from 0 to 1 over a window's length from each end of a stretch of usable windows.
    ramp: Float[Array, " windows"]


def filter_record(record: Record, runs: Runs, bank: Bank) -> FilteredWindows:
    """Inputs and time pass through the kernel of derivative 0, which puts them at the centre."""
    hop = bank.hop(record)
    outputs = jnp.where(jnp.isnan(record.outputs), 0, record.outputs)
    derivatives = bank.differentiate(outputs, hop)
    inputs = jnp.moveaxis(bank.slide(bank.kernels[:, :1], record.inputs.T, hop)[..., 0], 0, 2)
    times = bank.slide(bank.kernels[:, :1], record.times - record.times[0], hop)[..., 0]

    rows = jnp.arange(len(times), dtype=jnp.int32)
    begins = rows * hop
    missing = jnp.isnan(record.outputs).any(axis=1).astype(times.dtype)
    box = bank.window > np.arange(bank.kernels.shape[-1])
    usable = bank.slide(box[None, None], missing, hop)[:, 0, 0] < 0.5
    usable &= runs.even[begins] & (runs.last[begins] - begins + 1 >= bank.window)
    first, last = stretches(usable != jnp.roll(usable, 1))
    reach = (jnp.minimum(rows - first, last - rows).astype(times.dtype) + 0.5) * hop / bank.window
    # Each record starts a grid of windows of its own.
    used = usable & ((begins - record_extents(record)[0][begins]) % bank.stride == 0)

    def filled(values: Array) -> Array:
        """Features must stay finite, and differentiable, on the windows that count for nothing."""
        spare = values[jnp.argmax(used)]
        return jnp.where(used.reshape(-1, *[1] * spare.ndim), values, spare[None])

    fields = derivatives, inputs, times + record.times[0], runs.step[begins]
    derivatives, inputs, times, step = map(filled, fields)
    ramp = jnp.sin(jnp.pi / 2 * jnp.clip(reach, 0, 1))
    return FilteredWindows(derivatives, inputs, times, step, used, ramp)
