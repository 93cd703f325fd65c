"""Trajectories of a model, by diffrax."""

from collections.abc import Callable
from functools import partial
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int32

from jaxident.errors import InputError
from jaxident.integrate.events import Timeline
from jaxident.integrate.forcing import tabulate
from jaxident.integrate.intervals import PROBES
from jaxident.integrate.steady import at_rest, just_before_zero
from jaxident.language.calculus import depends_on
from jaxident.language.expression import TIME, evaluate_all, to_text
from jaxident.language.smoothing import smoothed
from jaxident.model import Model, Status, first_failure
from jaxident.model.dynamics import rates_from_terms
from jaxident.model.interpolation import Interpolant

Inputs = Callable[[Array], ArrayLike]

# A short record is also probed at this many even times, for a pulse between two samples.


class Trajectory(eqx.Module):
    """A solution at the requested times. Where `status` is not `OK`, unreached values are NaN."""

    states: Float[Array, "samples states"]
    outputs: Float[Array, "samples outputs"]
    status: Int32[Array, ""]


def simulate(
    model: Model,
    params: Float[ArrayLike, " parameters"],
    start: Float[ArrayLike, " states"],
    times: Float[ArrayLike, " samples"],
    *,
    inputs: Inputs | None = None,
    start_time: ArrayLike | None = None,
    stiff: bool = False,
    tolerance: float | None = None,
    max_steps: int = 1_000_000,
    forward_mode: bool = False,
) -> Trajectory:
    """Solve `model` with `params` from `start`, the state at `start_time`, through `times`.

    `start_time` is by default that of the model's initial conditions, or else the first of
    `times`. At their own time, initial conditions replace their entries of `start`. Jumps of a
    state at `start_time` come after that, and before the first sample. If there is no steady state
    where the text asks for one, the status is not `OK`.

    `inputs` maps a time to the input values; `interpolate` makes one from samples or doses.
    A delayed input
    keeps its first value before the start, or before its first sample. No pulse is stepped over
    that a condition of time in the text makes, or that shows at one of `times`.

    `stiff` swaps the explicit Tsitouras 5(4) solver for the implicit Kvaerno 5(4). `tolerance` is
    relative and defaults to 1e-11 in float64. After `max_steps` the status is `DIVERGED`. Use
    `forward_mode` under `jacfwd`, and leave it off under `grad`. Derivatives miss the shift of a
    jump in the rates that a state sets, or a plain comparison such as `t < T`.
    """
    import diffrax  # slow to import, and many runs never solve

    from jaxident.integrate.piecewise import through_events
    from jaxident.integrate.step_control import ResolvingController

    times = jnp.asarray(times, jnp.result_type(jnp.asarray(times), 0.0))
    params, start = (jnp.asarray(values, times.dtype) for values in (params, start))
    _check_shapes(model, params, start, inputs)
    start_time = model.start_time if start_time is None else start_time
    origin = times[0] if start_time is None else jnp.asarray(start_time, times.dtype)
    tolerance = tolerance or max(1e-11, 10 * float(jnp.finfo(times.dtype).eps))
    sampled = inputs.times if isinstance(inputs, Interpolant) and model.inputs else None
    first = jnp.minimum(origin, times[-1]) if sampled is None else sampled[0]

    def signals(params: Array, t: Array) -> Array:
        return read_signals(model, params, inputs, t, first)

    # Solving in time since the start keeps short steps exact at epoch-second times.
    def field(elapsed: Any, state: Array, args: tuple[Array, Any]) -> Array:
        t, (params, sides) = origin + elapsed, args
        return _stacked(_rates(model, sides, params, state, signals(params, t), t), times.dtype)

    if model.given_states:
        read = signals(params, origin)
        given = _stacked(model.initial_state(params, start, read, origin), times.dtype)
        if model.starts_at_rest:
            early = read_signals(model, params, inputs, origin - np.finfo(np.float32).max, first)
            before = params, given, early, just_before_zero(origin)
            given = model.set_anew(params, _rested(model, tolerance, *before), read, origin)
            given = _stacked(given, times.dtype)
        start = jnp.where(origin == model.start_time, given, start)

    # The absolute tolerance only guards states that are exactly zero. It follows the start's
    # size, so that signals in very small units are solved as well as any.
    size = jax.lax.stop_gradient(jnp.abs(start[jnp.array(model.output_indices)]).max())
    floor = tolerance * 1e-3 * jnp.where(size > 0, jnp.minimum(size, 1), 1e-6)
    opening = params, start, signals(params, origin), origin
    edges = [edge - origin for edge in model.jumps.times(*opening)]
    probes = _probes(times - origin, edges) if is_forced(model) else None
    controller: Any = diffrax.PIDController(rtol=tolerance, atol=floor)
    controller = cast(Any, ResolvingController)(controller, field, probes)
    if sampled is not None and model.signals:
        # An interpolated input is not smooth at its samples, so steps must end there.
        pairs = zip(model.signals, model.delays(params), strict=True)
        delays = {signal.delay: delay for signal, delay in pairs if signal.moves}
        jumps = [sampled - origin + delay for delay in delays.values() or [0]]
        controller = diffrax.ClipStepSizeController(controller, jump_ts=jnp.concatenate(jumps))
        max_steps += 20 * len(jumps) * len(sampled)

    def solve(begin: Array, state: Array, elapsed: Array, args: tuple[Array, Any]) -> Array:
        """Infinite at the times that it does not reach."""
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(field),
            diffrax.Kvaerno5() if stiff else diffrax.Tsit5(),
            begin,
            elapsed[-1],
            None,
            state,
            args,
            saveat=diffrax.SaveAt(ts=elapsed),
            stepsize_controller=controller,
            adjoint=diffrax.ForwardMode() if forward_mode else diffrax.RecursiveCheckpointAdjoint(),
            max_steps=max_steps,
            throw=False,
        )
        found = jnp.asarray(solution.ys)
        return found.at[-1].add(jnp.where(solution.result == diffrax.RESULTS.successful, 0, np.inf))

    if model.has_events:
        timeline = Timeline(model, opening, *_dose_table(model, inputs, times.dtype))
        states = through_events(timeline, field, solve, signals, times, forward_mode=forward_mode)
    else:
        states = solve(jnp.zeros_like(origin), start, times - origin, (params, ()))
    reached = jnp.isfinite(states).all(axis=1, keepdims=True)
    read = jax.vmap(partial(signals, params))(times)
    outputs = _outputs(model, tolerance, opening, states, read, times)
    status = first_failure(
        (~reached.all(), Status.DIVERGED),
        (~jnp.isfinite(outputs).all(), Status.NON_FINITE),
    )
    states, outputs = (jnp.where(reached, part, jnp.nan) for part in (states, outputs))
    return Trajectory(states, outputs, status)


def read_signals(
    model: Model, params: Any, inputs: Inputs | None, t: Any, first: ArrayLike
) -> Float[Array, " signals"]:
    """`model.read_inputs`, where one that is read early has its value at the time `first`."""
    t = jnp.asarray(t)
    if inputs is None or model.is_linear:  # which reads them at t alone
        return model.read_inputs(params, inputs, t).astype(t.dtype)
    held = model.read_inputs(params, lambda at: inputs(jnp.where(at < first, first, at)), t)
    return held.astype(t.dtype)


def _outputs(
    model: Model, tolerance: float, opening: tuple, states: Array, signals: Array, times: Array
) -> Float[Array, "samples outputs"]:
    params, along = opening[0], {}

    def each(function: Callable[..., Any], **more: Array) -> Array:
        def row(*point: Any, **more: Array) -> Array:
            return _stacked(list(function(params, *point, **more)), times.dtype)

        return jax.vmap(row)(states, signals, times, **more)

    if model.changes:
        values = [_stacked(model.changing(*opening), times.dtype)[None], each(model.changing)]
        first_at_time = jnp.where(times != jnp.roll(times, 1), jnp.arange(len(times)), 0)
        along["earlier"] = jnp.concatenate(values)[jax.lax.cummax(first_at_time)]
    if model.limits:
        along["limit"] = each(partial(_rested, model, tolerance))
    return each(partial(model.observations, model.outputs), **along)


def _rested(
    model: Model, tolerance: float, params: Array, state: Array, signals: Array, t: Array
) -> Array:
    """The steady state, with the time and the inputs held."""

    def rates(held: Array, state: Array) -> Array:
        point = held[: len(params)], state, held[len(params) : -1], held[-1]
        sides = Timeline(model, point, None, None).sides(point[3])
        return _stacked(model.jumps.sharp_rates(sides, *point), state.dtype)

    return at_rest(rates, jnp.concatenate([params, signals, t[None]]), state, tolerance)


def _dose_table(model: Model, inputs: Inputs | None, dtype: Any) -> tuple[Array, np.ndarray]:
    """The rows of the inputs, and their span."""
    times, values = np.zeros(1), np.zeros((1, 0))
    if model.doses:
        check_doses(model, inputs)
        times, values = (
            cast(Interpolant, inputs).times,
            cast(Interpolant, inputs).coefficients[:, 0],
        )
    pieces, spans = tabulate(times, values, np.arange(len(times)) == 0, "hold")
    return jnp.asarray(pieces, dtype), spans[0]


def check_doses(model: Model, inputs: object) -> None:
    """Doses come in rows, which a function of time does not have."""
    if model.doses and not isinstance(inputs, Interpolant):
        state = next(to_text(each.state) for each in model.impulses if each.amounts)
        raise InputError(
            f"{model.doses[0]} is a column of doses, and a formula has no rows. Write each dose in "
            f"the text, as in {state}(12) += 80, or give simulate inputs=interpolate(times, doses)."
        )


def _rates(model: Model, sides: Any, params: Array, state: Array, signals: Array, t: Array) -> list:
    """With exact jumps, but with the lane solver's roots, so that a tank can run dry."""
    if (equations := model.equations) is None:
        return model.rates(params, state, signals, t)
    if equations.terms is None or model.has_events:
        return model.jumps.sharp_rates(sides, params, state, signals, t)
    values = equations.bind(params, state, signals, t)
    # Term by term. Chaos magnifies any other rounding, and stored studies resume on this truth.
    rows, columns, nodes = zip(*equations.terms, strict=True)
    terms = zip(rows, columns, evaluate_all(smoothed(nodes, ())[0], values), strict=True)
    return rates_from_terms(list(terms), model.orders, params, state)


def _stacked(values: list[Any], dtype: Any) -> Array:
    return jnp.stack([jnp.asarray(value, dtype) for value in values])


def is_forced(model: Model) -> bool:
    """Whether the rates may depend on the time."""
    if model.inputs or model.equations is None:
        return True
    return any(depends_on(side, (TIME,)) for side in model.equations.sides)


def _probes(elapsed: Float[Array, " samples"], edges: list[Array]) -> Array:
    """The samples, even times, and one time between each of the `edges` and the next."""
    parts = [elapsed := jnp.abs(jax.lax.stop_gradient(elapsed))]
    if len(elapsed) <= 4 * PROBES:
        parts.append(elapsed[-1] * np.linspace(0, 1, PROBES + 1, dtype=elapsed.dtype))
    if len(edges) > 1:
        ordered = jnp.sort(jax.lax.stop_gradient(_stacked(edges, elapsed.dtype)))
        parts.append(jnp.abs(ordered[1:] + ordered[:-1]) / 2)
    # The compiler would take seconds to sort constant times itself.
    return jnp.sort(jax.lax.optimization_barrier(jnp.concatenate(parts))) if parts[1:] else elapsed


def _check_shapes(model: Model, params: Array, start: Array, inputs: object) -> None:
    for name, values, labels in (
        ("params", params, model.parameters),
        ("start", start, model.states),
    ):
        if values.shape != (len(labels),):
            raise InputError(
                f"{name} has shape {values.shape}. Give one value for each of {', '.join(labels)}."
            )
    if model.inputs and inputs is None:
        raise InputError(f"The model has inputs ({', '.join(model.inputs)}), so pass inputs=.")
