"""Loops of our own over diffrax's solver steps, for a plain model that starts at time 0.

They leave out what `diffeqsolve` adds for derivatives, events and errors. So they trace and compile
in half its time, hold no call back to the host, and cannot be differentiated in reverse.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, cast

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int32

from jaxident.integrate.ground_truth import Inputs, Trajectory, is_forced, read_signals
from jaxident.integrate.intervals import PROBES, Intervals
from jaxident.integrate.step_control import ResolvingController
from jaxident.language.expression import evaluate_all
from jaxident.language.smoothing import smoothed
from jaxident.model import Model, Status, first_failure

State = Float[Array, " states"]

# Those of `simulate`, so that both take the same steps.
_TOLERANCE, _MAX_STEPS = 1e-11, 1_000_000
# Far below what the noise itself does to a path.
_NOISY_TOLERANCE = 1e-7
# One interval of the noise is shorter than the fastest motion. Needing more, a path has stalled.
_STEPS_AN_INTERVAL = 1000


class Equation(NamedTuple):
    """A `model` with its `params`, and its `inputs` as a function of time."""

    model: Model
    params: Float[Array, " parameters"]
    inputs: Inputs

    def signals(self, t: Any) -> Array:
        return read_signals(self.model, self.params, self.inputs, t, 0.0)

    def rates(self, t: Any, state: State) -> State:
        """With roots that are 0 below 0, so that a tank can run dry."""
        point = self.params, state, self.signals(t), t
        if (text := self.model.equations) is None:
            return self.model.vector_field(*point)
        return jnp.array(evaluate_all(smoothed(text.rates, ())[0], text.bind(*point)), state.dtype)

    def initial(self, start: State) -> State:
        zero = jnp.zeros((), start.dtype)
        given = self.model.initial_state(self.params, start, self.signals(zero), zero)
        return jnp.array(given, start.dtype)

    def trajectory(self, times: Array, states: Array) -> Trajectory:
        """`states` are NaN where they were not reached."""
        observe = jax.vmap(self.model.observe, (None, 0, 0, 0))
        outputs = observe(self.params, states, jax.vmap(self.signals)(times), times)
        reached = jnp.isfinite(states).all(axis=1, keepdims=True)
        status = first_failure(
            (~reached.all(), Status.DIVERGED), (~jnp.isfinite(outputs).all(), Status.NON_FINITE)
        )
        return Trajectory(states, jnp.where(reached, outputs, jnp.nan), status)


class _Progress(NamedTuple):
    """The state `y` at `t`, where the next step would end, and what diffrax carries along."""

    t: Array
    proposal: Array
    y: State
    solver: Any
    controller: Any
    attempts: Int32[Array, ""]
    sound: Bool[Array, ""]


class _Stepper:
    """Adaptive steps of `y' = field(t, y)` from time 0 to `end`."""

    def __init__(
        self, field: Callable[..., State], solver: Any, control: Any, probes: Any, end: Array
    ) -> None:
        self.term, self.solver, self.end = diffrax.ODETerm(field), solver, end
        self.controller = cast(Any, ResolvingController)(control, field, probes)
        self.order = solver.error_order(self.term)

    def begin(self, y: State, step: Array | None = None) -> _Progress:
        t, term, solver = jnp.zeros_like(self.end), self.term, self.solver
        first, control = self.controller.init(
            term, t, self.end, y, step, None, solver.func, self.order
        )
        state = solver.init(term, t, first, y, None)
        return _Progress(t, first, y, state, control, jnp.int32(0), jnp.bool_(True))

    def goes_on(self, at: _Progress, limit: int) -> Array:
        return (at.t < self.end) & at.sound & (at.attempts < limit)

    def attempt(self, at: _Progress) -> tuple[_Progress, Any]:
        """After one step, which may have been rejected; and the interpolant within that step."""
        # No sliver is left before the end, since an interpolant on it would be all rounding.
        sliver = 100 * jnp.finfo(self.end.dtype).eps * self.end
        to = jnp.where(at.proposal > self.end - sliver, self.end, at.proposal)
        y, error, dense, state, solved = self.solver.step(
            self.term, at.t, to, at.y, None, at.solver, False
        )
        error = jnp.where(jnp.isnan(error), jnp.inf, error)
        keep, t, proposal, _, control, result = self.controller.adapt_step_size(
            at.t, to, at.y, y, None, error, self.order, at.controller
        )
        y, state = jax.tree.map(lambda a, b: jnp.where(keep, a, b), (y, state), (at.y, at.solver))
        fine = diffrax.RESULTS.successful
        sound = (result == fine) & (~keep | (solved == fine))
        after = _Progress(t, proposal, y, state, control, at.attempts + 1, sound)
        return after, self.solver.interpolation_cls(t0=at.t, t1=to, **dense)


def _control(model: Model, start: State, tolerance: float) -> Any:
    """As in `simulate`, the absolute tolerance only guards states that are exactly zero."""
    tolerance = max(tolerance, 10 * float(jnp.finfo(start.dtype).eps))
    size = jnp.abs(start[np.array(model.output_indices)]).max()
    floor = tolerance * 1e-3 * jnp.where(size > 0, jnp.minimum(size, 1), 1e-6)
    return diffrax.PIDController(rtol=tolerance, atol=floor)


def solve(equation: Equation, start: State, times: Float[Array, " samples"]) -> Trajectory:
    """What `simulate` gives with its explicit solver, by the same steps and so up to rounding.

    It finds a pulse only by probing, so use it for rates that do not switch at a time.
    """
    model, start = equation.model, equation.initial(start)
    even = times[-1] * np.linspace(0, 1, PROBES + 1, dtype=times.dtype)
    stepper = _Stepper(
        lambda t, y, _: equation.rates(t, y),
        diffrax.Tsit5(scan_kind="lax"),
        _control(model, start, _TOLERANCE),
        jnp.sort(jnp.append(times, even)) if is_forced(equation.model) else None,
        times[-1],
    )

    def step(carry: tuple[_Progress, Array, Array]) -> tuple[_Progress, Array, Array]:
        before, row, states = carry
        at, curve = stepper.attempt(before)

        def is_passed(saved: tuple[Array, Array]) -> Array:
            return (at.t > before.t) & (saved[0] < len(times)) & (times[saved[0]] <= at.t)

        def save(saved: tuple[Array, Array]) -> tuple[Array, Array]:
            row, states = saved
            return row + 1, states.at[row].set(curve.evaluate(times[row]))

        return at, *jax.lax.while_loop(is_passed, save, (row, states))

    first = stepper.begin(start), jnp.int32(0), jnp.full((len(times), len(start)), jnp.nan)
    states = jax.lax.while_loop(lambda carry: stepper.goes_on(carry[0], _MAX_STEPS), step, first)[2]
    return equation.trajectory(times, states)


def solve_with_noise(
    equation: Equation,
    start: State,
    times: Float[Array, " samples"],
    intervals: Intervals,
    draw: Callable[[Array], Float[Array, "2 states"]],
) -> Trajectory:
    """One path of `dy = rates dt + levels dW`. `draw(i)` gives interval i's normals times `levels`.

    On an interval of length h, white noise is replaced by the first two terms of its Legendre
    series, `(a + b √3 (2t/h - 1)) / √h` with standard normal a and b, and the ordinary equation
    that results is solved. This is the parabola method of Foster, Lyons and Oberhauser (SIAM J.
    Numer. Anal., 2020). The noise's integral and double integral have their exact joint law, and
    a mode of rate λ loses a share (λh)⁴/720 of its variance.
    """
    model, start = equation.model, equation.initial(start)
    control = _control(model, start, _NOISY_TOLERANCE)
    shares = np.linspace(0, 1, intervals.probes, dtype=start.dtype)

    def cross(carry: tuple[State, Array, Array], interval: tuple) -> tuple[tuple, None]:
        (y, step, states), (number, begin, length, row) = carry, interval
        level, slope = draw(number) / jnp.sqrt(length)

        def field(t: Array, y: State, _: None) -> State:
            return equation.rates(begin + t, y) + level + slope * 3**0.5 * (2 * t / length - 1)

        probes = length * shares if intervals.probes and is_forced(equation.model) else None
        stepper = _Stepper(field, diffrax.Tsit5(scan_kind="lax"), control, probes, length)
        at = stepper.begin(y, step)._replace(sound=jnp.isfinite(y).all())
        at = jax.lax.while_loop(
            lambda at: stepper.goes_on(at, _STEPS_AN_INTERVAL),
            lambda at: stepper.attempt(at)[0],
            at,
        )
        y = jnp.where(at.t < length, jnp.nan, at.y)
        return (y, at.proposal - at.t, states.at[row].set(y)), None

    numbers = jnp.arange(len(intervals.rows), dtype=jnp.uint32)
    first = start, intervals.lengths[0], jnp.tile(start, (len(times), 1))
    listed = numbers, intervals.begins, intervals.lengths, intervals.rows
    return equation.trajectory(times, jax.lax.scan(cross, first, listed)[0][2])
