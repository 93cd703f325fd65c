"""The one program that depends on the equation: many trajectories, with their sensitivities.

Each lane has its own parameters, start, times and step size, so lanes serve as the segments of a
record, the starts of a search or the trials of a study. Steps end at every requested time, every
sample of an input, every jump of a state and every edge of a condition of time, so no such pulse
is stepped over.

diffrax does this job for ground truth. For 32 lanes of the paper's system with their sensitivities
at 128 times, it compiled in 1.4 s against 0.5 s here. It ran five times more slowly over the whole
record, and about as fast where one of its steps spans many times.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxident.integrate import forcing
from jaxident.integrate.events import Agenda
from jaxident.integrate.lanes import Lanes, LaneSystem
from jaxident.integrate.sensitivities import passive_columns
from jaxident.integrate.steppers import (
    carrier,
    cash_karp,
    cash_karp_loop,
    error_ratio,
    rosenbrock,
    step_factor,
)
from jaxident.language.expression import names
from jaxident.model import Model
from jaxident.model.jumps import MAX_EVENTS

# The shortest step, as a share of an interval: while a lane has steps left, and after.
_SHORTEST, _SHORTEST_WHEN_EXHAUSTED = 1e-10, 0.25
# Stages keep this many roundings from the ends of a step, where a switch in time may sit.
_INSIDE = 1e4
# Steps after an event that the budget does not count, since it is set by the number of samples.
_FREE_STEPS = 8
# Where a parameter sets a period, edges do count. Out of steps, an interval may have this many.
_EVENTS_WHEN_EXHAUSTED = 64


class Position(NamedTuple):
    """Where each lane has got to.

    `step_budget` counts the steps left, besides those that end an interval. Once it is
    exhausted, steps stay long whatever their error, so that one hard lane cannot hold up the rest.
    `excess` is the largest error that this let through. `earlier` is what each `change` is taken
    from, or NaN before the first interval.
    """

    bundle: Float[Any, "one_and_unknowns states lanes"]
    peak: Float[Any, "states lanes"]
    excess: Float[Any, "states lanes"]
    step: Float[Any, " lanes"]
    step_budget: Float[Any, " lanes"]
    earlier: Float[Any, "one_and_unknowns changes lanes"] | None = None


class Knots(NamedTuple):
    """At each time but the first: the outputs' bundle, then the state and the switches."""

    outputs: Float[Any, "knots one_and_unknowns outputs lanes"]
    values: Float[Any, "knots states_and_switches lanes"]


class _Events(NamedTuple):
    agenda: Agenda
    passed: Int[Any, " lanes"]  # in this interval
    free_steps: Int[Any, " lanes"]


class _Interval(NamedTuple):
    position: Position
    events: _Events | None
    place: Int[Array, "signals lanes"]
    elapsed: Float[Array, " lanes"]
    drift: Float[
        Array, "unknowns lanes"
    ]  # of `elapsed`, when a step has ended at a time that moves
    running: Bool[Array, " lanes"]


def advance(
    model: Model,
    stiff: bool,
    columns: Int[Any, " unknowns"],
    lanes: Lanes,
    position: Position,
    pieces: Array,
    count: Any,
    *,
    unrolled: bool = False,
) -> tuple[Position, Knots]:
    """Cross the first `count` intervals of `lanes.times`.

    The bundle holds derivatives along these `columns` of the start and the parameters. That of the
    outputs goes on with the `passive_columns`, which need no integrating. Where the model
    starts at rest, the bundle must have `come_to_rest`. `unrolled` stages suit a large batch.
    """
    unknowns, states = len(columns), position.bundle.shape[1]
    dtype, width, passive = position.bundle.dtype, position.step.shape, passive_columns(model)
    shifts = any(signal.moves and any(names(signal.delay)) for signal in model.signals)
    drifts = shifts or (model.has_events and bool(model.jumps.timing & {*model.parameters}))
    stepper = rosenbrock if stiff else cash_karp if unrolled else cash_karp_loop
    system = LaneSystem(model, lanes, pieces, columns)
    each_lane, point, at_knot = system.each_lane, system.point, system.at_knot
    seeds, moves, delays = system.seeds, system.moves, system.delays(position.bundle)

    def observed(position: Position, place: Array, t: Array) -> Array:
        parts = [position.bundle]
        if model.limits:
            parts += [system.rested(position.bundle, place, t, timeline, jnp.isfinite(t))]
        parts += [] if position.earlier is None else [position.earlier]

        def observe(params: Array, rows: Array, *rest: Any) -> list[Any]:
            along = {"limit": rows[states : 2 * states]} if model.limits else {}
            along |= {"earlier": rows[states * (1 + len(along)) :]} if model.changes else {}
            return model.observed(params, rows[:states], *rest, **along)

        bundle = jnp.pad(jnp.concatenate(parts, axis=1), [(0, len(passive)), (0, 0), (0, 0)])
        wider = system._replace(columns=jnp.concatenate([columns, passive]))
        return wider.at_knot(observe, bundle, place, t)

    def sides(events: _Events | None) -> Any:
        return () if events is None else events.agenda.sides

    def attempt(begin: Array, end: Array, at: _Interval) -> _Interval:
        (bundle, peak, excess, step, step_budget, _), events, place, elapsed, drift, running = at
        length = end - begin
        target, last, target_drift = length, jnp.ones_like(running), 0
        breaks = jnp.where(moves, (pieces[place, 1] - begin[None]) + delays[0], jnp.inf)
        if model.signals:
            target = jnp.minimum(breaks.min(axis=0), length)
            # A delayed sample that falls on a knot is still crossed, or its move would be missed.
            last = (breaks > length[None] if shifts else breaks >= length[None]).all(axis=0)
            nearest = (np.arange(len(moves))[:, None] == breaks.argmin(axis=0)[None]) & ~last[None]
            target_drift = jnp.where(nearest[None], delays[1:], 0).sum(axis=1)
        least = max(_SHORTEST, 8 * float(jnp.finfo(dtype).eps))
        shortest = length * jnp.where(step_budget > 0, least, _SHORTEST_WHEN_EXHAUSTED)
        wanted = jax.lax.stop_gradient(jnp.maximum(step, shortest))
        arrives = 1.05 * wanted >= target - elapsed
        size = jnp.where(arrives, target - elapsed, wanted)
        cut = arrives
        if len(switch_times):
            ahead = (switch_times - begin[None]) - elapsed[None]
            ahead = jnp.where(ahead > least * length[None], ahead, jnp.inf).min(axis=0)
            ahead = jax.lax.stop_gradient(ahead)
            stops = ahead < size - least * length
            size, arrives, cut = jnp.where(stops, ahead, size), arrives & ~stops, arrives | stops
        event = None
        if events is not None:
            stop = jnp.where(arrives & last, end, jnp.minimum(begin + (elapsed + size), end))
            stop = jnp.maximum(jnp.where(running, stop, -jnp.inf), events.agenda.reached)
            event = timeline.first(events.agenda, stop)
            size = jnp.where(event.happens, jnp.clip((event.time - begin) - elapsed, 0, size), size)
            arrives, cut = arrives & ~event.happens, cut | event.happens
        # A step that is cut short ends at a time of its own, with that time's drift.
        target_drift = jnp.where(arrives[None], target_drift, 0)
        if events is not None and event is not None and drifts:
            shift = partial(timeline.shift, agenda=events.agenda, event=event)
            target_drift += carrier(lanes.params, seeds)(lambda p, _: shift(p), bundle)[1:]
        size_drift = jnp.where(cut[None], target_drift - drift, 0)

        def increment(moving: tuple[Array, ...], fraction: Array, state: Array) -> Array:
            params, since, h = (*moving, elapsed, size)[:3]
            margin = _INSIDE * float(jnp.finfo(dtype).eps) * (dtype == jnp.float64)
            here = point(
                params, state, place, begin, since + (margin + (1 - 2 * margin) * fraction) * h
            )
            return h[None] * each_lane(model.rounded_rates, lanes.widths, sides(events), *here)

        moving = 3 if drifts else 1
        carry = carrier((lanes.params, elapsed, size)[:moving], (seeds, drift, size_drift)[:moving])
        moved, error = stepper(increment, carry, bundle)

        error, reach = jnp.abs(error), jnp.maximum(jnp.abs(bundle[0]), jnp.abs(moved[0]))
        ratio = error_ratio(error, reach, peak, lanes.tolerance)
        taken = running & ((ratio <= 1) | (jnp.minimum(wanted, size) <= shortest))
        change = step_factor(ratio, stiff=stiff)
        # A step that was cut short says nothing against a longer one.
        step = jnp.where(cut & (change >= 1), jnp.maximum(step, size * change), size * change)
        arrived, lost = taken & arrives, taken & ~jnp.isfinite(ratio)
        charged = running & ~arrived
        if events is not None and event is not None:
            if model.impulses:
                gains = partial(timeline.gains, events.agenda, event)

                def jump(moving: tuple[Array, ...], state: Array) -> Array:
                    params, since, h = (*moving, elapsed, size)[:3]
                    return each_lane(gains, *point(params, state, place, begin, since + h))

                moved += carry(jump, moved)
            happened, paced = taken & event.happens, model.jumps.paced
            charged &= paced | ~(happened | (events.free_steps > 0))
            most = jnp.where(paced & (step_budget <= 0), _EVENTS_WHEN_EXHAUSTED, MAX_EVENTS)
            lost |= taken & (jnp.isnan(event.time) | (events.passed > most))
            moved = jnp.where(lost[None, None], jnp.nan, moved)
            events = _Events(
                timeline.after(events.agenda, event, taken),
                events.passed + happened,
                jnp.where(happened, _FREE_STEPS, events.free_steps - running),
            )
        position = Position(
            jnp.where(taken[None, None], moved, bundle),
            jnp.where(taken[None], jnp.maximum(peak, reach), peak),
            jnp.where((taken & (ratio > 1))[None], jnp.maximum(excess, error), excess),
            jnp.where(running, step, at.position.step),
            step_budget - charged,
            at.position.earlier,
        )
        if model.signals:
            place = place + (arrived[None] & (breaks <= target[None]))
        if drifts:
            drift = jnp.where(taken[None], drift + size_drift, drift)
        elapsed = jnp.where(arrived, target, jnp.where(taken, elapsed + size, elapsed))
        running &= ~(arrived & last) & ~lost
        return _Interval(position, events, place, elapsed, drift, running)

    def cross(index: Array, carried: tuple[Any, ...]) -> tuple[Any, ...]:
        position, events, place, knots = carried
        begin, end = lanes.times[index], lanes.times[index + 1]
        total = position.bundle[0].sum(0) + lanes.params.sum(0) + delays[0].sum(0)
        running = end > begin
        if model.changes:
            counts = ~forcing.at_dose(model, pieces, lanes.span, begin) if model.doses else True
            renewed = (running & counts)[None, None] | jnp.isnan(position.earlier[:1])
            now = at_knot(model.changing, position.bundle, place, begin)
            position = position._replace(earlier=jnp.where(renewed, now, position.earlier))
        if model.impulses:
            running |= timeline.jumps_by(events.agenda, end)
        running &= jnp.isfinite(total)
        drift = jnp.zeros((unknowns, *width), dtype)
        events = events and events._replace(passed=0 * events.passed)
        position, events, place, *_ = jax.lax.while_loop(
            lambda at: at.running.any(),
            lambda at: attempt(begin, end, at),
            _Interval(position, events, place, jnp.zeros_like(begin), drift, running),
        )
        bundle = position.bundle
        outputs = observed(position, place, end)
        here = point(lanes.params, bundle[0], place, end, 0)
        switches = each_lane(model.jumps.switches, lanes.widths, sides(events), *here)
        found = Knots(outputs, jnp.concatenate([bundle[0], switches]))
        put = jax.lax.dynamic_update_index_in_dim
        return position, events, place, jax.tree.map(lambda a, b: put(a, b, index, 0), knots, found)

    place, timeline = system.opening(position.bundle)
    first, none = timeline.point, np.zeros(width, np.int32)
    switch_times = each_lane(model.jumps.times, *first) if model.jumps.timed else np.zeros(0)
    events = _Events(timeline.opening(lanes.fresh), none, none) if model.has_events else None
    if model.given_states:
        given = model.set_anew if model.starts_at_rest else model.initial_state
        given = at_knot(given, position.bundle, place, lanes.times[0])
        position = position._replace(
            bundle=jnp.where(lanes.fresh[None, None], given, position.bundle)
        )
    intervals = len(lanes.times) - 1
    knots = Knots(
        jnp.zeros((intervals, 1 + unknowns + len(passive), model.channels, *width), dtype),
        jnp.zeros((intervals, states + len(lanes.widths), *width), dtype),
    )
    position, *_, knots = jax.lax.fori_loop(0, count, cross, (position, events, place, knots))
    return position, knots
