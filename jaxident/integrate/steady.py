"""The steady state that a system runs to, with its sensitivities.

Newton's method on the rates fails where a total is conserved, and may find a state that the system
would never reach. So this follows the system, by Rosenbrock steps that grow as it settles. Long
steps are Newton's (pseudo-transient continuation: Kelley & Keyes, SIAM J. Numer. Anal. 35, 1998),
but each keeps every linear total, and carries the derivatives along the first values.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxident.integrate.steppers import Bundle, State, carrier, error_ratio, rosenbrock, step_factor
from jaxident.model import Model

Rates = Callable[[Array, State], State]

NO_STEADY_STATE = (
    "No steady state was reached: with the time and the inputs held, the system keeps growing or "
    "oscillating. Check for a state that only accumulates, or for the signs of the rates."
)

# Steps allowed at a tolerance of 1. They follow about a hundred swings of a dying oscillation.
_STEPS = 200
_FINEST = 1e-10
# A step this long settles a system that has no time scale at all.
_FOREVER = 1e30


class _Run(NamedTuple):
    bundle: Bundle
    peak: State
    step: Float[Array, " lanes"]
    running: Bool[Array, " lanes"]
    settled: Bool[Array, " lanes"]
    steps: Array


def steady_state(
    rates: Rates,
    params: Float[Array, "parameters lanes"],
    seeds: Float[Array, "unknowns parameters lanes"],
    bundle: Bundle,
    tolerance: Float[Array, " lanes"],
    wanted: Bool[Array, " lanes"],
) -> Bundle:
    """Where `rates(params, state)` take `bundle`; NaN if to no rest, or if that is not `wanted`.

    A lane is at rest once a step changes it by less than sqrt(eps), though it lasts eps^(-1/3)
    times the fastest time scale. In a longer step, rounding would move a conserved total.
    """
    eps, carry = float(jnp.finfo(bundle.dtype).eps), carrier(params, seeds)
    tolerance = jnp.maximum(tolerance, _FINEST)
    most = _STEPS * tolerance ** (-1 / 3)
    # What each derivative is multiplied by to compare with a state.
    units = jnp.concatenate([jnp.ones_like(tolerance)[None], jnp.abs(seeds * params[None]).sum(1)])

    def fastest(state: State) -> Float[Array, " lanes"]:
        def diagonal(direction: Array) -> Array:
            direction = jnp.broadcast_to(direction[:, None], state.shape)
            return (jax.jvp(partial(rates, params), (state,), (direction,))[1] * direction).sum(0)

        return jnp.abs(jax.vmap(diagonal)(jnp.eye(len(state), dtype=state.dtype))).max(axis=0)

    def advance(at: _Run) -> _Run:
        moved, error = rosenbrock(lambda p, _, x: at.step[None] * rates(p, x), carry, at.bundle)
        reach = jnp.maximum(jnp.abs(at.bundle[0]), jnp.abs(moved[0]))
        ratio = error_ratio(jnp.abs(error), reach, at.peak, tolerance)
        # No step is short enough for the relative error of a state that rises from 0 as t^5.
        forced = (at.step <= shortest) & jnp.isfinite(ratio) & (at.steps < _STEPS)
        taken = at.running & ((ratio <= 1) | forced)
        sizes = jnp.abs(moved) * units[:, None] + (reach + eps**0.5 * at.peak)[None]
        still = (jnp.abs(moved - at.bundle) * units[:, None] <= eps**0.5 * sizes).all(axis=(0, 1))
        long = (at.step * fastest(moved[0]) >= eps ** (-1 / 3)) | (at.step >= _FOREVER)
        settled = at.settled | (taken & still & long)
        step = at.step * step_factor(ratio, stiff=True)
        step = jnp.where(forced, jnp.maximum(step, at.step), step)
        return _Run(
            jnp.where(taken[None, None], moved, at.bundle),
            jnp.where(taken[None], jnp.maximum(at.peak, reach), at.peak),
            step,
            at.running
            & ~settled
            & (at.steps < most)
            & (step > 1 / _FOREVER)
            & (step < 1e3 * _FOREVER),
            settled,
            at.steps + 1,
        )

    pace = fastest(bundle[0])
    step = jnp.where((pace > 0) & (pace < _FOREVER), 1 / pace, 1)
    shortest = step * eps**0.5
    running = wanted & jnp.isfinite(bundle[0].sum(0) + params.sum(0))
    first = _Run(bundle, jnp.abs(bundle[0]), step, running, jnp.zeros_like(running), jnp.int32(0))
    final = jax.lax.while_loop(lambda at: at.running.any(), advance, first)
    return jnp.where(final.settled[None, None], final.bundle, jnp.nan)


def at_rest(
    rates: Callable[[Array, Array], Array], params: Array, state: Array, tolerance: float
) -> Float[Array, " states"]:
    """`steady_state` of one system, as a function that JAX can differentiate in either mode."""

    def run(params: Array, state: Array, unknowns: int) -> Array:
        seeds = jnp.eye(unknowns, len(state) + len(params), dtype=state.dtype)[..., None]
        bundle = jnp.concatenate([state[None, :, None], seeds[:, : len(state)]])
        lane = jnp.full(1, tolerance, state.dtype), jnp.ones(1, bool)
        each = jax.vmap(rates, -1, -1)
        return steady_state(each, params[:, None], seeds[:, len(state) :], bundle, *lane)[..., 0]

    @jax.custom_jvp
    def rest(params: Array, state: Array) -> Array:
        return run(params, state, 0)[0]

    @rest.defjvp
    def with_slopes(point: tuple[Array, Array], moves: tuple[Array, Array]) -> tuple[Array, Array]:
        found = run(*point, sum(map(len, point)))
        return found[0], (jnp.concatenate(moves[::-1])[:, None] * found[1:]).sum(axis=0)

    return rest(params, state)


def never_rests(model: Model, first: Float[np.ndarray, " outputs"]) -> bool:
    """Whether the outputs at a run's `first` sample show that it found no steady state."""
    needs = np.isin(model.outputs, model.limits) | model.starts_at_rest
    return bool(np.isnan(first[needs]).any())


def just_before_zero(like: Any) -> Array:
    """Negative even when it has been scaled by a parameter."""
    return jnp.full_like(like, -(float(jnp.finfo(like.dtype).tiny) ** 0.25))
