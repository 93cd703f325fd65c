"""What every kernel reads and returns."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int8, UInt32

from jaxident.model import Record
from jaxident.simulation.noise import Sampler

TrialNumbers = UInt32[Array, " trials"]
NOT_OFFERED = -1  # in `chosen`, for a term that is no candidate in that cell


class Trials(NamedTuple):
    """Results for consecutive trials. That axis is last, so that arithmetic runs along it."""

    estimate: Float[Any, "cells parameters trials"]
    status: Int8[Any, "cells trials"]
    stderr: Float[Any, "cells parameters trials"] | None = None
    degrees_of_freedom: Float[Any, "cells trials"] | None = None
    # 1 or 0, where some cells choose their terms.
    chosen: Int8[Any, "cells terms trials"] | None = None

    def take(self, trials: slice) -> "Trials":
        parts: list[Any] = [None if part is None else part[..., trials] for part in self]
        return Trials(*parts)


class TrialSource(eqx.Module):
    """A true trajectory, and the noise that turns it into each trial's record."""

    sampler: Sampler = eqx.field(static=True)
    key: UInt32[Any, " 2"]
    times: Float[Any, " samples"]
    outputs: Float[Any, "samples outputs"]
    inputs: Float[Any, "samples inputs"]
    scale: Float[Any, "#samples outputs"]

    def draw(self, trials: TrialNumbers) -> Float[Array, "trials outputs samples"]:
        return self.sampler(self.key, trials, self.times, self.outputs)

    def noise(self, trials: TrialNumbers) -> Float[Array, "trials outputs samples"]:
        return self.draw(trials) * self.scale.T[None]

    def record(self, noise: Float[Array, "outputs samples"]) -> Record:
        return Record(self.times, jnp.add(self.outputs, noise.T), self.inputs)


class Kernel(eqx.Module):
    """Some cells of a study. Its arrays are arguments, so other values need no new compilation."""

    @abc.abstractmethod
    def __call__(self, trials: TrialNumbers) -> Trials: ...

    @abc.abstractmethod
    def cpu_shape(self) -> tuple[int, int]:
        """Trials a batch, so that it stays in cache, and batches a call, so that calls are few."""


def power_of_two(value: float, most: int) -> int:
    """The largest power of two from 1 to `most` that is not above `value`."""
    return min(most, 1 << (max(1, int(value)).bit_length() - 1))
