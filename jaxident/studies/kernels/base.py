"""What every kernel reads and returns."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int8, Int32, UInt32

from jaxident.model import Status, first_failure
from jaxident.numerics.backend import namespace
from jaxident.simulation.noise import Sampler, Scaling, is_negative
from jaxident.simulation.variation import Variation
from jaxident.studies.specification.quantities import Quantities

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
    # Where each trial draws its own.
    truth: Float[Any, "cells parameters trials"] | None = None

    def take(self, trials: slice) -> "Trials":
        parts: list[Any] = [None if part is None else part[..., trials] for part in self]
        return Trials(*parts)


class Drawn(NamedTuple):
    """Trials' samples. Where each has its own trajectory, the `status` of that; and its `truth`."""

    outputs: Float[Any, "trials samples outputs"]
    status: Int32[Any, " trials"] | None = None
    truth: Float[Any, "trials parameters"] | None = None

    def completing(self, found: Trials) -> Trials:
        """One cell's results, in which a trial whose truth failed has failed."""
        if self.status is not None:
            status = namespace(self).where(self.status != 0, self.status, found.status[0])
            found = found._replace(status=status.astype(jnp.int8)[None])
        return found if self.truth is None else found._replace(truth=self.truth.T[None])


class OwnTruths(eqx.Module):
    """What gives each trial its own trajectory, the size of its noise, and its true values."""

    variation: Variation
    scaling: Scaling
    quantities: Quantities = eqx.field(static=True)


class TrialSource(eqx.Module):
    """A true trajectory, and the noise that turns it into each trial's record.

    With `own`, each trial simulates another trajectory in its place. A method that fits another
    equation sees only the `columns` of the outputs that it has.
    """

    sampler: Sampler = eqx.field(static=True)
    key: UInt32[Any, " 2"]
    times: Float[Any, " samples"]
    outputs: Float[Any, "samples outputs"]
    inputs: Float[Any, "samples inputs"]
    scale: Float[Any, "#samples outputs"]
    own: OwnTruths | None = None
    columns: tuple[int, ...] | None = eqx.field(static=True, default=None)

    def records(self, trials: TrialNumbers) -> Drawn:
        if self.own is None:
            drawn = Drawn(
                self.sampler.measure(self.key, trials, self.times, self.outputs, self.scale)
            )
        else:
            drawn = jax.vmap(self._own_record)(trials)
        if self.columns is None:
            return drawn
        return drawn._replace(outputs=drawn.outputs[..., list(self.columns)])

    def draw(self, trials: TrialNumbers) -> Float[Array, "trials outputs samples"]:
        return self.sampler(self.key, trials, self.times, self.outputs)

    def noise(self, trials: TrialNumbers) -> Float[Array, "trials outputs samples"]:
        return self.draw(trials) * self.scale.T[None]

    def _own_record(self, trial: Array) -> Drawn:
        own = self.own
        assert own is not None
        system, path = own.variation(trial, self.times)
        scale = own.scaling(self.times, path.outputs)
        outputs = self.sampler.measure(self.key, trial[None], self.times, path.outputs, scale)[0]
        undefined = ~(scale >= 0).all() | (
            not self.sampler.adds and is_negative(path.outputs).any()
        )
        status = first_failure((path.status != 0, path.status), (undefined, Status.NON_FINITE))
        truth = own.quantities.values(system.model, system.params)
        truth = None if own.variation.spread is None else truth
        return Drawn(jnp.where(status == 0, outputs, jnp.nan), status, truth)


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
