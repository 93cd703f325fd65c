"""diffrax's step-size control, made to notice what happens between a step's stages.

A Runge–Kutta step reads the rates at a few times only, so a system at rest steps over a pulse and
reports no error. Here each step also reads them, at one state, at every probe time that it spans.
If a polynomial through a few nodes of the step does not reproduce those readings, the step is
taken again, to end at the worst of them. Steps that resolve the forcing are left as they are.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

# Chebyshev nodes. Their polynomial is far more accurate than a step of order five.
_NODES = (1 - np.cos(np.linspace(0, np.pi, 9))) / 2
_TO_POWERS = np.linalg.inv(np.vander(2 * _NODES - 1))
# Below this share of the rates, a misfit may be rounding or the polynomial's own.
_MISFIT = {"float64": 1e-7, "float32": 1e-3}
_PROBES_AT_ONCE = 32
# From rest, no step across a jump meets a relative tolerance. One of this many roundings of the
# time is therefore taken whatever its error. A run of them is a singularity.
_SHORTEST, _MOST_FORCED = 4, 64


class ResolvingController(diffrax.AbstractAdaptiveStepSizeController):
    """`inner`, checked at the increasing `probes` against `rates(t, state, args)`."""

    inner: diffrax.PIDController
    rates: Callable[..., Array] = eqx.field(static=True)
    probes: Float[Array, " probes"] | None
    direction: Any = 1

    @property
    def rtol(self) -> Any:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.inner.rtol

    @property
    def atol(self) -> Any:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.inner.atol

    @property
    def norm(self) -> Any:  # pyright: ignore[reportIncompatibleMethodOverride]
        return self.inner.norm

    def wrap(self, direction: Any) -> "ResolvingController":
        return dataclasses.replace(self, inner=self.inner.wrap(direction), direction=direction)

    def init(self, *arguments: Any) -> Any:  # pyright: ignore[reportIncompatibleMethodOverride]
        end, state = self.inner.init(*arguments)
        return end, (state, jnp.int32(0))

    def adapt_step_size(  # pyright: ignore[reportIncompatibleMethodOverride]
        self, t0: Any, t1: Any, y0: Any, y1: Any, args: Any, error: Any, order: Any, state: Any
    ) -> Any:
        state, forced = state
        keep, _, end, jumped, state, result = self.inner.adapt_step_size(
            t0, t1, y0, y1, args, error, order, state
        )
        shortest = jax.lax.stop_gradient(_SHORTEST * jnp.finfo(t0.dtype).eps * jnp.abs(t1))
        force = ~keep & (t1 - t0 <= 2 * shortest)
        forced = jnp.where(keep, 0, forced + force)
        stuck = (forced > _MOST_FORCED) | (force & ~jnp.isfinite(y1).all())
        result = diffrax.RESULTS.where(stuck, diffrax.RESULTS.dt_min_reached, result)
        keep |= force
        if self.probes is not None:
            missed = self._missed(*jax.lax.stop_gradient((t0, t1, (y0 + y1) / 2, args)))
            again = keep & ~force & (missed < t1)
            keep, end = keep & ~again, jnp.where(again, missed, end)
        begin = jnp.where(keep, t1, t0)
        return keep, begin, jnp.maximum(end, begin + shortest), jumped, (state, forced), result

    def _missed(self, t0: Array, t1: Array, y: Array, args: Any) -> Array:
        """The probe within the step whose rates it represents worst, or `t1` if all are met."""
        assert self.probes is not None
        probes, length = self.probes, t1 - t0
        atol = jax.lax.stop_gradient(self.atol)

        def read(times: Array) -> Float[Array, "times states"]:
            rates = jax.vmap(self.rates, (0, None, None))(self.direction * times, y, args)
            return jax.lax.stop_gradient(rates)

        known = read(t0 + length * _NODES.astype(t0.dtype))
        powers = jnp.matmul(_TO_POWERS.astype(y.dtype), known - known[:1], precision="highest")
        allowed = jnp.maximum(
            (atol + self.rtol * jnp.abs(y)) / length,
            _MISFIT[y.dtype.name] * jnp.abs(known).max(axis=0),
        )

        def unfinished(at: tuple[Array, Array, Array]) -> Array:
            return (at[0] < len(probes)) & (probes[at[0]] < t1)

        def check(at: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            first, worst, missed = at
            rows = first + jnp.arange(_PROBES_AT_ONCE, dtype=first.dtype)
            times = jnp.minimum(probes[jnp.minimum(rows, len(probes) - 1)], t1)
            place, curve = (2 * (times - t0) / length - 1)[:, None], powers[:1]
            for row in range(1, len(_NODES)):
                curve = curve * place + powers[row][None]
            misfit = (jnp.abs(read(times) - known[:1] - curve) / allowed[None]).max(axis=1)
            misfit = jnp.where(times < t1, misfit, 0)
            missed = jnp.where(misfit.max() > worst, times[misfit.argmax()], missed)
            return first + _PROBES_AT_ONCE, jnp.fmax(worst, misfit.max()), missed

        first = jnp.searchsorted(probes, t0, side="right")
        return jax.lax.while_loop(unfinished, check, (first, jnp.ones((), y.dtype), t1))[2]
