"""A fitted model, run freely over the times and inputs of one record."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxident.model import Model
from jaxident.model.interpolation import Interpolant, Interpolation, interpolate
from jaxident.numerics.compilation import on_host

Vector = Float[np.ndarray, " n"]
Outputs = Float[np.ndarray, "samples outputs"]

_STEPS = 2_000_000  # the step is not halved beyond this many, unless the record has more samples
_LEAST_HALVINGS = 3


class Solution(NamedTuple):
    """`change` is what the last halving of the `step` did, as a share of the outputs' range."""

    outputs: Outputs
    step: float
    change: float


@dataclass
class FreeRun:
    """Host level: call it with float64 enabled.

    Runge–Kutta steps of a checked size are used here, because an adaptive solver stalls where
    dry friction makes the motion stick. A system too stiff for them goes to SciPy's LSODA.
    """

    model: Model
    params: Vector
    times: Vector
    inputs: Float[np.ndarray, "samples inputs"]
    interpolation: Interpolation

    @cached_property
    def _forcing(self) -> Interpolant:
        """Padded to a power of two, so that records of like lengths share one compilation."""
        count = len(self.times)
        index = np.arange(max(256, 1 << (count - 1).bit_length()))
        rows = np.minimum(index, count - 1)
        first = (index == 0) | (index >= count)
        times, inputs, first = jax.device_put((self.times[rows], self.inputs[rows], first))
        return jax.device_put(on_host(interpolate)(times, inputs, self.interpolation, first))

    def outputs(self, start: Vector, step: float, count: int) -> Outputs:
        """At the first `count` times, and NaN from where the solution stops being finite."""
        if self._is_stiff(step):
            return self._implicit(start, count)
        arrays = self.params, np.asarray(start, float), np.float64(step), np.int32(count)
        marched = on_host(_march)(self.model, self._forcing, *jax.device_put(arrays))
        return np.asarray(marched)[:count]

    def solve(self, start: Vector, tolerance: float) -> Solution:
        """Halve the step until that changes the outputs by less than `tolerance`."""
        count, step = len(self.times), self._first_step(start)
        outputs = self.outputs(start, step, count)
        if self._is_stiff(step):
            return Solution(outputs, step, 0.0)
        change, halvings = np.inf, 0
        while change > tolerance and not self._is_stiff(step / 2):
            if halvings >= _LEAST_HALVINGS and self._duration / step > _STEPS / 2:
                break
            step, halvings, coarse = step / 2, halvings + 1, outputs
            outputs = self.outputs(start, step, count)
            with np.errstate(all="ignore"):
                size = np.ptp(outputs, axis=0) + 1e-6 * np.abs(outputs).max(axis=0) + 1e-300
                change = np.nan_to_num(np.abs(outputs - coarse).max(axis=0) / size, nan=1).max()
        return Solution(outputs, step, float(change))

    @property
    def _duration(self) -> float:
        return float(self.times[-1] - self.times[0])

    def _is_stiff(self, step: float) -> bool:
        return self._duration / step > 2**_LEAST_HALVINGS * max(_STEPS, 2 * len(self.times))

    def _first_step(self, start: Vector) -> float:
        arrays = jax.device_put((self.params, start, self.inputs[0], self.times[0]))
        jacobian = on_host(_jacobian)(self.model, *arrays)
        rate = np.abs(np.linalg.eigvals(np.nan_to_num(jacobian, posinf=0, neginf=0))).max()
        # A little over the mean step, so that rounding does not give some intervals two.
        return min(1.001 * self._duration / (len(self.times) - 1), 1 / max(rate, 1e-300))

    def _implicit(self, start: Vector, count: int) -> Outputs:
        from scipy.integrate import ODEintWarning, odeint

        origin, elapsed = self.times[0], self.times[:count] - self.times[0]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ODEintWarning)  # a failure shows as NaN below
            states, progress = odeint(
                lambda state, t: np.asarray(self._rate(state, np.float64(origin + t))),
                start,
                elapsed,
                rtol=1e-9,
                atol=1e-12 * (np.abs(start).max() or 1e-3),
                hmax=np.diff(elapsed).max(initial=0),  # so that no input is stepped over
                mxstep=5000,
                full_output=True,
            )
        reached = np.logical_and.accumulate([True, *(progress["tcur"] >= elapsed[1:] * (1 - 1e-9))])
        outputs = states[:, list(self.model.output_indices)]
        return np.where(reached[:, None] & np.isfinite(outputs), outputs, np.nan)

    @cached_property
    def _rate(self) -> Callable[[Vector, np.float64], Array]:
        params, forcing = jnp.asarray(self.params), self._forcing
        return jax.jit(lambda state, t: self.model.vector_field(params, state, forcing(t), t))


def _jacobian(model: Model, params: Array, state: Array, inputs: Array, t: Array) -> Array:
    return jax.jacfwd(model.vector_field, argnums=1)(params, state, inputs, t)


def _march(
    model: Model, forcing: Interpolant, params: Array, start: Array, step: Array, count: Array
) -> Float[Array, "padded outputs"]:
    times, shown = forcing.times, jnp.array(model.output_indices)

    def across(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        index, state, outputs = carry
        span = times[index + 1] - times[index]
        steps = jnp.ceil(span / step).astype(jnp.int32)
        h = span / steps

        def rate(offset: Array, state: Array) -> Array:
            t = times[index] + offset
            return model.vector_field(params, state, forcing.after(index, t), t)

        def advance(number: Array, state: Array) -> Array:
            a = rate(number * h, state)
            b = rate((number + 0.5) * h, state + h / 2 * a)
            c = rate((number + 0.5) * h, state + h / 2 * b)
            d = rate((number + 1) * h, state + h * c)
            return state + h / 6 * (a + 2 * (b + c) + d)

        state = jax.lax.fori_loop(0, steps, advance, state)
        return index + 1, state, outputs.at[index + 1].set(state[shown])

    outputs = jnp.full((len(times), len(shown)), jnp.nan).at[0].set(start[shown])
    *_, outputs = jax.lax.while_loop(
        lambda carry: (carry[0] + 1 < count) & jnp.isfinite(carry[1]).all(),
        across,
        (jnp.int32(0), start, outputs),
    )
    return jnp.where(jnp.isfinite(outputs), outputs, jnp.nan)
