"""What happens at an instant, in order of time: edges of conditions, and jumps of states.

Both solvers stop at each event. Its time may depend on the parameters, so they carry the state to
the moved time, let it jump there, and carry it back: with f the rates on either side, the
sensitivities gain (f_before - f_after) dt besides the jump's own (Galán, Feehery & Barton, Appl.
Numer. Math. 31, 1999). Times are scalars or have one entry for each lane.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxident.integrate.edges import Edges, stacked
from jaxident.integrate.forcing import POWERS, bisect
from jaxident.language.expression import TIME, Expression, Name, evaluate_all
from jaxident.language.smoothing import smoothed
from jaxident.model import Model

# A sample this many roundings before a jump is at the same time, as 0.3 is at 0.1 + 0.2.
_SAME_TIME = 4


class Agenda(NamedTuple):
    """Every event up to the time `reached` is past, and has left the conditions' `sides`.

    Jumps that come together share a clock. `places` has each clock's piece of the table, at whose
    end its next dose may come; for a stated time, it is 1 once that has passed.
    """

    reached: Array
    sides: Array
    places: Array


class Event(NamedTuple):
    """`edge` numbers a condition, or `clock` some jumps. The other is -1, or both are.

    `sides` are those of the conditions beyond it.
    """

    time: Array
    edge: Array
    clock: Array
    sides: Array

    @property
    def happens(self) -> Array:
        return (self.edge >= 0) | (self.clock >= 0)


class Timeline(NamedTuple):
    """The events of `model` from a `point` `(params, state, signals, t)` on.

    Doses come from the rows of `pieces` within `span`, as in a `Forcing`.
    """

    model: Model
    point: tuple[Any, ...]
    pieces: Float[Any, "pieces columns"]
    span: Int[Any, "2 *lanes"]

    def opening(self, fresh: Any = True) -> Agenda:
        """A `fresh` run has the jumps at its first time ahead of it, and any other behind it."""
        t = jax.lax.stop_gradient(self.point[3])

        def is_past(places: Array) -> Array:
            written, earliest, latest = self._due(places)
            missed = (latest < t[None]) & ~(self._dosed & (written >= t[None]))
            return jnp.where(jnp.broadcast_to(fresh, t.shape)[None], missed, earliest <= t[None])

        first, last = (jnp.asarray(edge, jnp.int32)[None] for edge in self.span)
        low, high = jnp.where(self._dosed, first, 0), jnp.where(self._dosed, last, 1)
        return Agenda(t, self.sides(t), bisect(is_past, low, high) if self._clocks else low)

    def sides(self, t: Array) -> Array:
        return self._edges().sides(t)

    def jumps_by(self, agenda: Agenda, stop: Array) -> Array:
        """Whether a jump may come by that time."""
        return (self._due(agenda.places)[1] <= stop[None]).any(axis=0)

    def first(self, agenda: Agenda, stop: Array) -> Event:
        """The next event up to `stop`, or else that time. A NaN time means failure."""
        edge = clock = jnp.full(stop.shape, -1)
        sides = agenda.sides
        if self._clocks:
            due = self._due(agenda.places)[1]
            soonest = jnp.maximum(due.min(axis=0), agenda.reached)
            clock = jnp.where(soonest <= stop, due.argmin(axis=0), -1)
            stop = jnp.where(stop < agenda.reached, jnp.nan, jnp.minimum(soonest, stop))
        if self.model.jumps.conditions:
            stop, edge, sides = self._edges().first(sides, agenda.reached, stop)
        return Event(stop, edge, jnp.where(edge < 0, clock, -1), sides)

    def shift(self, params: Any, agenda: Agenda, event: Event) -> Array:
        """Zero, with the derivative of the event's time along `params`."""
        offsets = self._offsets(params)
        # A dose that a negative delay would put before the start comes at the start.
        moves = self._rings(event) & (self._due(agenda.places)[2] >= self.point[3][None])
        found = jnp.where(moves, offsets - jax.lax.stop_gradient(offsets), 0).sum(axis=0)
        if self.model.jumps.conditions:
            found += self._edges(params).shift(agenda.sides, event.edge, event.time)
        return found

    def gains(self, agenda: Agenda, event: Event, *point: Any) -> list[Any]:
        """What each state gains by the `event`, from the `point` just before it."""
        assert self.model.equations is not None
        values = self.model.equations.bind(*point)
        times = self._due(agenda.places)[0] + self._offsets(point[0])  # as written, with no slack
        gains: dict[Name, Any] = dict.fromkeys(self.model.equations.states, 0.0)
        for each in self.model.impulses:
            clock = self._clocks.index((each.time, bool(each.columns)))
            comes, row = event.clock == clock, {}
            for name, column in each.columns.items():
                place = agenda.places[clock] + 1, 2 + POWERS * self.model.inputs.index(column)
                row[name] = value = jnp.asarray(self.pieces)[place]
                comes &= (jnp.abs(value) > 0) | (column not in each.amounts)
            # A row without a dose may hold anything, which must not spoil a derivative.
            row = {name: jnp.where(comes, value, 1) for name, value in row.items()}
            row[TIME] = jnp.where(comes, times[clock], point[3])
            size = evaluate_all(smoothed([each.size], ())[0], values | row)[0]
            gains[each.state] += jnp.where(comes, size, 0)
        return list(gains.values())

    def after(self, agenda: Agenda, event: Event, taken: Any = True) -> Agenda:
        """The agenda beyond `event`, where a step to it was `taken`."""
        taken = jnp.asarray(taken)
        return Agenda(
            jnp.where(taken, event.time, agenda.reached),
            jnp.where(taken[None], event.sides, agenda.sides),
            agenda.places + (self._rings(event) & taken[None]),
        )

    @property
    def _clocks(self) -> list[tuple[Expression, bool]]:
        """The time or the delay of each, and whether it is one of doses."""
        return list(dict.fromkeys((each.time, bool(each.columns)) for each in self.model.impulses))

    @property
    def _dosed(self) -> np.ndarray:
        return self._by_clock(np.array([dosed for _, dosed in self._clocks], bool))

    def _by_clock(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(-1, *(1,) * self.point[3].ndim)

    def _rings(self, event: Event) -> Array:
        return event.clock[None] == self._by_clock(np.arange(len(self._clocks)))

    def _due(self, places: Array) -> tuple[Array, Array, Array]:
        """For each clock, its next row's time, and the earliest and the latest that it means."""
        written = jnp.where(places == 0, 0, jnp.inf).astype(self.point[3].dtype)
        if self.model.doses:
            written = jnp.where(self._dosed, jnp.asarray(self.pieces)[places, 1], written)
        due = jax.lax.stop_gradient(written + self._offsets())
        slack = _SAME_TIME * jnp.finfo(due.dtype).eps * jnp.where(jnp.isinf(due), 0, jnp.abs(due))
        return written, due - slack, due + slack

    def _offsets(self, params: Any = None) -> Array:
        times = evaluate_all((time for time, _ in self._clocks), self._values(params))
        return stacked(times, self.point[3])

    def _edges(self, params: Any = None) -> Edges:
        return Edges(self.model.jumps.conditions, self._values(params))

    def _values(self, params: Any) -> dict[Name, Any]:
        assert self.model.equations is not None
        fixed, *rest = jax.lax.stop_gradient(self.point)
        return self.model.equations.bind(fixed if params is None else params, *rest)
