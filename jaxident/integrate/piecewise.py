"""A solution by diffrax, from one event to the next."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxident.integrate.edges import stacked
from jaxident.integrate.events import Agenda, Timeline
from jaxident.model.jumps import MAX_EVENTS

# A piece also ends after this many of the requested times, so the cost is linear in both counts.
_TIMES_IN_A_PIECE = 32


class _Progress(NamedTuple):
    agenda: Agenda
    state: Float[Array, " states"]
    done: Array
    states: Float[Array, "samples states"]


def through_events(
    timeline: Timeline,
    field: Callable[..., Array],
    solve: Callable[..., Array],
    signals: Callable[[Array, Array], Array],
    times: Float[Array, " samples"],
    *,
    forward_mode: bool,
) -> Float[Array, "samples states"]:
    """The states at `times`, and infinity where they were not reached.

    `field(elapsed, state, args)` gives the rates, where `args` are the parameters and the sides.
    `solve(begin, state, elapsed, args)` gives the states at the times `elapsed`, and
    `signals(params, t)` what the model reads of its inputs.
    """
    (params, start, _, origin), count = timeline.point, len(times)
    length = min(_TIMES_IN_A_PIECE, count)
    padded, fixed = jnp.pad(times, (0, length), "edge"), jax.lax.stop_gradient
    sign = jnp.where(times[-1] < origin, -1, 1)

    def piece(at: _Progress) -> _Progress:
        wanted = jax.lax.dynamic_slice_in_dim(padded, at.done, length)
        event = timeline.first(at.agenda, fixed(wanted[-1]))
        stalled = jnp.isnan(event.time)
        event = event._replace(time=jnp.where(stalled, at.agenda.reached, event.time))
        begin, end = at.agenda.reached - fixed(origin), event.time - fixed(origin)
        inside = (sign * wanted < sign * event.time) | ~(event.happens | stalled)
        elapsed = jnp.append(jnp.where(inside, wanted - origin, end), end)
        found = solve(begin, at.state, elapsed, (params, at.agenda.sides))
        agenda = timeline.after(at.agenda, event)

        # The state is carried to the event's moved time, and then back to its fixed one.
        late = timeline.shift(params, at.agenda, event) - (origin - fixed(origin))

        def drift(state: Array, sides: Array) -> Array:
            rates = fixed(field(end, state, (params, sides)))
            return jnp.where(event.happens & jnp.isfinite(rates), rates, 0) * late

        state = found[-1] + drift(found[-1], at.agenda.sides)
        if timeline.model.impulses:
            t = origin + (end + late)
            gains = timeline.gains(at.agenda, event, params, state, signals(params, t), t)
            state += stacked(gains, t)
        state -= drift(state, agenda.sides)
        rows = jnp.where(inside[:, None], found[:-1], jnp.inf)
        states = jax.lax.dynamic_update_slice_in_dim(at.states, rows, at.done, 0)
        done = at.done + inside.sum(dtype=at.done.dtype)
        return _Progress(agenda, jnp.where(stalled, jnp.nan, state), done, states)

    blank = jnp.full((count + length, len(start)), jnp.inf, start.dtype)
    final: Any = eqxi.while_loop(
        lambda at: (at.done < count) & jnp.isfinite(at.state).all(),
        piece,
        _Progress(timeline.opening(), start, jnp.int32(0), blank),
        max_steps=MAX_EVENTS + count + len(timeline.pieces) * len(timeline.model.impulses),
        kind="lax" if forward_mode else "checkpointed",
    )
    return final.states[:count]
