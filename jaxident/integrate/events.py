"""What happens at an instant, in order of time: the edges of conditions. Both solvers stop there.

Times are scalars or have one entry for each lane. An event's time may depend on the parameters.
With f the rates on either side of it, the sensitivities then gain (f_before - f_after) dt.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxident.integrate.edges import Edges
from jaxident.model import Model


class Agenda(NamedTuple):
    """Every event up to the time `reached` is past, and has left the conditions' `sides`."""

    reached: Array
    sides: Array


class Event(NamedTuple):
    """`edge` numbers a condition, or is -1 if nothing happens at this `time`."""

    time: Array
    edge: Array

    @property
    def happens(self) -> Array:
        return self.edge >= 0


class Timeline(NamedTuple):
    """The events of `model` at a `point` `(params, state, signals, t)`, which begins a run."""

    model: Model
    point: tuple[Any, ...]

    def opening(self) -> Agenda:
        t = jax.lax.stop_gradient(self.point[3])
        return Agenda(t, self._edges().sides(t))

    def first(self, agenda: Agenda, stop: Array) -> Event:
        """The next event up to `stop`, or else that time. A NaN time means failure."""
        return Event(*self._edges().first(agenda.sides, agenda.reached, stop))

    def shift(self, params: Any, agenda: Agenda, event: Event) -> Array:
        """Zero, with the derivative of the event's time along `params`."""
        return self._edges(params).shift(agenda.sides, event.edge, event.time)

    def after(self, agenda: Agenda, event: Event, taken: Any = True) -> Agenda:
        """The agenda beyond `event`, where a step to it was `taken`."""
        sides = self._edges().crossed(agenda.sides, jnp.where(taken, event.edge, -1), event.time)
        return Agenda(jnp.where(taken, event.time, agenda.reached), sides)

    def _edges(self, params: Any = None) -> Edges:
        assert self.model.equations is not None
        fixed, *rest = jax.lax.stop_gradient(self.point)
        values = self.model.equations.bind(fixed if params is None else params, *rest)
        return Edges(self.model.jumps.conditions, values)
