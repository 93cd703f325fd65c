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
from jaxtyping import Array

from jaxident.language.bounds import bounds
from jaxident.language.calculus import derivative
from jaxident.language.conditions import Condition
from jaxident.language.expression import TIME, Expression, Name, evaluate_all, names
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
        return stacked(found, t)

    def first(self, sides: Array, start: Array, stop: Array) -> tuple[Array, Array, Array]:
        """The first time from `start` to `stop` at which a side changes, which, and all beyond.

        Without any they are `stop`, -1 and `sides`. The time is NaN if the search stalls.
        """
        limits = jnp.finfo(start.dtype)
        least = 2 * limits.eps * jnp.maximum(jnp.abs(start), jnp.abs(stop)) + limits.tiny
        sign = jnp.where(stop < start, -1, 1).astype(start.dtype)

        # At an edge, rounding decides a side. So it is read once at each time, and then kept.
        def read(t: Array) -> Array:
            return self._evaluate((each.side for each in self.conditions), sides, t)

        def going(at: tuple[Array, ...]) -> Array:
            return (at[1] == sides).all(axis=0) & (sign * (stop - at[0]) > 0)

        def look(at: tuple[Array, ...]) -> tuple[Array, ...]:
            (t, seen, window, count), goes = at, going(at)
            window = jnp.minimum(window, left := sign * (stop - t))
            clear = jnp.maximum(self._clearance(sides, t, sign * window), least)
            t = jnp.where(goes, jnp.where(clear >= left, stop, t + sign * clear), t)
            window = jnp.maximum(2 * clear, window / 4)
            return t, jnp.where(goes[None], read(t), seen), window, count + 1

        t, seen, *_ = final = jax.lax.while_loop(
            lambda at: going(at).any() & (at[3] < _MOST_WINDOWS),
            look,
            (start, read(start), jnp.abs(stop - start), jnp.int32(0)),
        )
        which = jnp.where((seen != sides).any(axis=0), (seen != sides).argmax(axis=0), -1)
        t = jnp.where(going(final) | jnp.isnan(stop), jnp.nan, t)
        return t, which, self._crossed(sides, seen, which, t)

    def _crossed(self, sides: Array, seen: Array, which: Array, t: Array) -> Array:
        """One side changes, and those that rest on it. Any other at this time has its own turn."""
        found, touched = [], {}
        for index, each in enumerate(self.conditions):
            side, inner = jnp.where(which == index, seen[index], sides[index]), False
            for name in (name for name in names(each.side) if name in touched):
                inner |= touched[name]
            found.append(jnp.where(inner, self._evaluate([each.side], found, t)[0], side))
            touched[each.name] = inner | (which == index)
        return jnp.stack(found)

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
