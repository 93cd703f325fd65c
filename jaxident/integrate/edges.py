"""The next edge of a model's conditions of time, found without fail however short the pulse.

Over a window of time, interval arithmetic bounds each condition's quantity q and its slope. If q
stays within its limits, the window is clear. Otherwise q still needs the time

    distance to a limit / greatest slope towards it

to get there, and the search moves on by that much. This is the interval Newton method (Moore,
Interval Analysis, 1966) from one side: it converges quadratically, and never passes a root.

Times are scalars or have one entry for each lane, and `sides` has a row for each condition.
"""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxident.language.bounds import bounds
from jaxident.language.calculus import depends_on, derivative
from jaxident.language.conditions import Condition
from jaxident.language.expression import TIME, Expression, Name, evaluate_all
from jaxident.language.smoothing import smoothed

# Only a quantity that is zero but for rounding, such as sin(t)^2 + cos(t)^2 - 1, takes this many.
_MOST_WINDOWS = 10_000


class Edges(NamedTuple):
    """`values` are those of the parameters and of the inputs that are read at a fixed time."""

    conditions: list[Condition]
    values: Mapping[Name, Any]

    def sides(self, t: Array) -> Array:
        found: list[Array] = []
        for condition in self.conditions:
            found.append(self._evaluate([condition.side], found, t)[0])
        return jnp.stack(found) if found else jnp.zeros((0, *t.shape), t.dtype)

    def first(self, sides: Array, start: Array, stop: Array) -> tuple[Array, Array]:
        """The first time from `start` to `stop` at which a side changes, and which one.

        Without any they are `stop` and -1. The time is NaN if the search stalls.
        """
        limits = jnp.finfo(start.dtype)
        least = 2 * limits.eps * jnp.maximum(jnp.abs(start), jnp.abs(stop)) + limits.tiny
        sign = jnp.where(stop < start, -1, 1).astype(start.dtype)

        def look(at: tuple[Array, ...]) -> tuple[Array, ...]:
            t, window, which, going, count = at
            changed = self._evaluate((each.side for each in self.conditions), sides, t) != sides
            which = jnp.where(going & changed.any(axis=0), changed.argmax(axis=0), which)
            left = sign * (stop - t)
            going &= (which < 0) & (left > 0)
            window = jnp.minimum(window, left)
            clear = jnp.maximum(self._clearance(sides, t, sign * window), least)
            t = jnp.where(going, jnp.where(clear >= left, stop, t + sign * clear), t)
            return t, jnp.maximum(2 * clear, window / 4), which, going, count + 1

        none, everywhere = jnp.full(start.shape, -1), jnp.ones(start.shape, bool)
        t, _, which, going, _ = jax.lax.while_loop(
            lambda at: at[3].any() & (at[4] < _MOST_WINDOWS),
            look,
            (start, jnp.abs(stop - start), none, everywhere, jnp.int32(0)),
        )
        return jnp.where(going, jnp.nan, t), which

    def crossed(self, sides: Array, which: Array, t: Array) -> Array:
        """The sides beyond that edge. Another that falls at the same time gets its own turn."""
        rests_on = np.eye(len(self.conditions) + 1, len(self.conditions), dtype=bool)
        for outer, condition in enumerate(self.conditions):
            for inner, other in enumerate(self.conditions[:outer]):
                if depends_on(condition.side, (other.name,)):
                    rests_on[:, outer] |= rests_on[:, inner]
        return jnp.where(jnp.asarray(rests_on).T[:, which], self.sides(t), sides)

    def shift(self, sides: Array, which: Array, t: Array) -> Array:
        """Zero, with the derivative of that edge's time: dt = -dq / (dq/dt)."""
        quantities = [each.quantity for each in self.conditions]
        slopes = self._evaluate((derivative(each, TIME) for each in quantities), sides, t)
        quantities, slopes = self._evaluate(quantities, sides, t), jax.lax.stop_gradient(slopes)
        moves = (jax.lax.stop_gradient(quantities) - quantities) / jnp.where(slopes != 0, slopes, 1)
        chosen = jnp.stack([which == index for index in range(len(sides))])
        return jnp.where(chosen & jnp.isfinite(moves), moves, 0).sum(axis=0)

    def _clearance(self, sides: Array, t: Array, move: Array) -> Array:
        """How much of the `move` from `t` is sure to change no side."""
        quantities, window = [each.quantity for each in self.conditions], jnp.abs(move)[None]
        nodes = [*quantities, *(derivative(each, TIME) for each in quantities)]
        times = jnp.minimum(t, t + move), jnp.maximum(t, t + move)
        found = zip(*bounds(nodes, self._named(sides), times), strict=True)
        (lowest, falls), (highest, rises) = (jnp.split(stacked(ends, t), 2) for ends in found)
        back = (move < 0)[None]
        falls, rises = jnp.where(back, rises, -falls), jnp.where(back, -falls, rises)
        low = self._evaluate((each.low for each in self.conditions), sides, t)
        high = self._evaluate((each.high for each in self.conditions), sides, t)
        here, there = (self._evaluate(quantities, sides, at) for at in (t, t + move))
        needed = jnp.minimum(
            jnp.where((falls <= 0) | (lowest >= low), jnp.inf, (here - low) / falls),
            jnp.where((rises <= 0) | (highest <= high), jnp.inf, (high - here) / rises),
        )
        # A slope says nothing across a pole, and a quantity that has no value has no edge.
        needed = jnp.where(jnp.isfinite(highest - lowest) & (needed > 0), needed, 0)
        clear = ((lowest >= low) & (highest <= high)) | (jnp.isnan(here) & jnp.isnan(there))
        return jnp.where(clear, window, jnp.minimum(needed, window)).min(axis=0)

    def _named(self, sides: Any) -> dict[Name, Any]:
        return {**self.values, **{c.name: s for c, s in zip(self.conditions, sides, strict=False)}}

    def _evaluate(self, nodes: Iterable[Expression], sides: Any, t: Array) -> Array:
        return stacked(evaluate_all(smoothed(nodes, ())[0], self._named(sides) | {TIME: t}), t)


def stacked(values: Iterable[Any], like: Array) -> Array:
    """A row for each value, with the shape and type of `like`."""
    rows = [jnp.broadcast_to(jnp.asarray(value, like.dtype), like.shape) for value in values]
    return jnp.stack(rows) if rows else jnp.zeros((0, *like.shape), like.dtype)
