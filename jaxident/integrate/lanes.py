"""A model's functions on lanes of bundles, and the steady state with which a record may open."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxident.errors import InputError
from jaxident.integrate import forcing
from jaxident.integrate.events import Timeline
from jaxident.integrate.steady import just_before_zero, steady_state
from jaxident.integrate.steppers import Bundle, carrier
from jaxident.language.calculus import depends_on, simplified
from jaxident.language.expression import TIME, Number, substitute
from jaxident.model import Model

Place = Int[Array, "signals lanes"]  # the piece of the inputs' table that each signal reads


class Lanes(NamedTuple):
    """What each lane solves. `fresh` lanes begin by applying the model's initial conditions."""

    params: Float[Any, "parameters lanes"]
    widths: Float[Any, "switches lanes"]
    times: Float[Any, "knots lanes"]
    span: Int[Any, "2 lanes"]
    fresh: Bool[Any, " lanes"]
    tolerance: Float[Any, " lanes"]


class LaneSystem(NamedTuple):
    """Its bundles hold derivatives along these `columns` of the start and the parameters."""

    model: Model
    lanes: Lanes
    pieces: Float[Any, "pieces entries"]
    columns: Int[Any, " unknowns"]

    @property
    def seeds(self) -> Float[Array, "unknowns parameters lanes"]:
        """The derivative of the parameters along each column."""
        params = self.lanes.params
        chosen = self.columns[:, None] == len(self.model.states) + np.arange(len(params))[None]
        return jnp.broadcast_to(
            chosen.astype(params.dtype)[..., None], (len(chosen), *params.shape)
        )

    @property
    def moves(self) -> Bool[np.ndarray, "signals 1"]:
        return np.array([signal.moves for signal in self.model.signals], bool)[:, None]

    def each_lane(self, function: Callable[..., list[Any]], *arguments: Any) -> Array:
        """The list that one of the model's functions returns, as rows."""
        dtype, width = self.lanes.params.dtype, self.lanes.fresh.shape
        if self.model.equations is None:  # a user's function takes one point
            function = jax.vmap(function, -1, -1)
        rows = [jnp.broadcast_to(jnp.asarray(row, dtype), width) for row in function(*arguments)]
        return jnp.stack(rows) if rows else jnp.zeros((0, *width), dtype)

    def point(self, params: Array, state: Array, place: Place, begin: Array, elapsed: Any) -> tuple:
        """The arguments of the model's functions."""
        model = self.model
        rows = self.pieces[place].transpose(0, 2, 1) if model.signals else []
        signals = forcing.read(model, rows, self.each_lane(model.delays, params), begin, elapsed)
        return params, state, signals, begin + elapsed

    def at_knot(
        self, function: Callable[..., list], bundle: Bundle, place: Place, t: Array
    ) -> Array:
        """The bundle of one of the model's functions."""
        carry = carrier(self.lanes.params, self.seeds)
        return carry(lambda p, x: self.each_lane(function, *self.point(p, x, place, t, 0)), bundle)

    def delays(self, bundle: Bundle) -> Float[Array, "one_and_unknowns signals lanes"]:
        carry = carrier(self.lanes.params, self.seeds)
        return carry(lambda params, _: self.each_lane(self.model.delays, params), bundle)

    def opening(self, bundle: Bundle) -> tuple[Place, Timeline]:
        """The place at the first time, and the events from there on."""
        model, lanes, pieces, _ = self
        place = jnp.zeros((0, *lanes.fresh.shape), jnp.int32)
        if model.signals:
            delays = self.each_lane(model.delays, lanes.params)
            place = forcing.locate(model, pieces, lanes.span, delays, lanes.times[0])
        first = self.point(lanes.params, bundle[0], place, lanes.times[0], 0)
        return place, Timeline(model, first, pieces, lanes.span)

    def rested(
        self, bundle: Bundle, place: Place, t: Array, timeline: Timeline, wanted: Array
    ) -> Bundle:
        """The steady state, with the time and the inputs held."""
        lanes, held = self.lanes, timeline.sides(t)

        def rates(params: Array, state: Array) -> Array:
            here = self.point(params, state, place, t, 0)
            return self.each_lane(self.model.rounded_rates, lanes.widths, held, *here)

        return steady_state(rates, lanes.params, self.seeds, bundle, lanes.tolerance, wanted)


def come_to_rest(model: Model, columns: Any, lanes: Lanes, bundle: Bundle, pieces: Array) -> Bundle:
    """Run the `fresh` lanes from their values at minus infinity until just before time 0."""
    system, t = LaneSystem(model, lanes, pieces, columns), lanes.times[0]
    place, timeline = system.opening(bundle)
    given = system.at_knot(model.initial_state, bundle, place, t)
    earliest = jnp.where(system.moves, lanes.span[:1], place)
    rest = system.rested(given, earliest, just_before_zero(t), timeline, lanes.fresh)
    return jnp.where(lanes.fresh[None, None], rest, bundle)


@lru_cache(maxsize=256)
def rest_reads_inputs(model: Model) -> bool:
    """Unless it does, records with the same values come to the same rest."""
    equations = model.equations
    assert equations is not None
    before = {TIME: Number(float(just_before_zero(np.zeros(()))))}
    try:
        rates = [simplified(substitute(rate, before)) for rate in equations.rates]
    except InputError:  # some part has no value at that time
        return True
    nodes = (*rates, *equations.initial.values())
    return any(depends_on(node, equations.signals) for node in nodes)
