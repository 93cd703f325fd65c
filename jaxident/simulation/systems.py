"""Systems with known parameters: the ground truth of a study."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxident.errors import InputError, unknown_name
from jaxident.integrate.ground_truth import Trajectory, check_doses, read_signals, simulate
from jaxident.language.formula import Formula
from jaxident.model import Model, as_model
from jaxident.numerics.checks import Values, is_number, named_numbers, one_for_each
from jaxident.numerics.compilation import float64_on_cpu

# A start value may be its initial condition, rounded to six digits.
_ROUNDING = 1e-5


@dataclass(frozen=True, init=False)
class System:
    """A `model` with its true `params`, its `start` at time 0 and the `duration` observed.

    `params` and `start` go by name or in the model's order. `start` lists every state, and must
    agree with the model's initial conditions; leave it out if they give every state. `inputs` gives
    each input as a formula of `t`, such as `{"u": "cos(1.2*t)"}`. `measured` names the states or
    observations that are sampled, by default the model's outputs. `stiff` selects an implicit
    solver.

    In a study, each trial multiplies a parameter in `spread` by its own log-normal factor, whose
    logarithm has that standard deviation. The rate of a state in `process_noise` gains that
    multiple of white noise, afresh in each trial. `solve` leaves both out.
    """

    model: Model
    params: tuple[float, ...]
    start: tuple[float, ...]
    duration: float
    inputs: tuple[Formula, ...]
    stiff: bool
    # One entry for each parameter, and for each state; or none.
    spread: tuple[float, ...]
    process_noise: tuple[float, ...]

    def __init__(
        self,
        model: str | Model,
        params: Values,
        start: Values | None = None,
        duration: float | None = None,
        *,
        inputs: Mapping[str, str] | None = None,
        measured: str | Sequence[str] | None = None,
        stiff: bool = False,
        spread: Mapping[str, float] | None = None,
        process_noise: Mapping[str, float] | None = None,
    ) -> None:
        model = as_model(model).measuring(measured)
        if duration is None or not is_number(duration) or duration <= 0:
            raise InputError(f"duration must be a positive number, not {duration!r}.")
        check_doses(model, None)
        model.jumps.check_count(duration)
        formulas = one_for_each("input", inputs or {}, model.inputs)
        if start is None and len(model.given_states) < len(model.states):
            raise InputError(f"Give start, with a value for each of {', '.join(model.states)}.")
        listed = [0] * len(model.states) if start is None else start
        vars(self).update(
            model=model,
            params=named_numbers("parameter", params, model.parameters),
            start=named_numbers("start value", listed, model.states),
            duration=float(duration),
            inputs=tuple(Formula.parse(text, ["t"]) for text in formulas),
            stiff=bool(stiff),
            spread=_levels("spread", spread, "parameter", model.parameters),
            process_noise=_levels("process_noise", process_noise, "state", model.states),
        )
        if start is None:
            vars(self).update(start=named_numbers("start", _given(self, self.params), model.states))
        if model.given_states:
            _check_start(self)

    @staticmethod
    def named(name: str) -> "System":
        """The built-in of this `name`: `van-der-pol`, `duffing`, `pendulum`, `jerk` or `lorenz`."""
        if not isinstance(name, str) or name not in BUILT_IN:
            raise unknown_name("system", name, BUILT_IN)
        return BUILT_IN[name]

    def times(self, samples: int) -> Float[np.ndarray, " samples"]:
        """So many `samples`, evenly spaced from one step after the start to `duration`."""
        return np.arange(1, samples + 1) / samples * self.duration

    def input_at(self, t: ArrayLike) -> Float[Array, "*times inputs"]:
        """The inputs at `t`: one time, or an array of times."""
        return formulas_at(self.inputs, t)

    def solve(self, times: Float[ArrayLike, " samples"]) -> Trajectory:
        """The true trajectory, in the dtype of `times`."""
        params, start = np.array(self.params), np.array(self.start)
        return simulate(
            self.model, params, start, times, inputs=self.input_at, start_time=0, stiff=self.stiff
        )


def formulas_at(formulas: Sequence[Formula], t: ArrayLike) -> Float[Array, "*times formulas"]:
    t = jnp.asarray(t)
    columns = [jnp.broadcast_to(formula({"t": t}), t.shape) for formula in formulas]
    return jnp.stack(columns, -1).astype(t.dtype) if columns else t[..., None][..., :0]


def with_values(system: System, params: Values, duration: float) -> System:
    """The system with other `params` and `duration`. Its start follows the initial conditions."""
    model = system.model
    values = named_numbers("parameter", params, model.parameters)
    return System(
        model,
        values,
        _given(system, values) if model.given_states else system.start,
        duration,
        inputs=dict(zip(model.inputs, map(str, system.inputs), strict=True)),
        stiff=system.stiff,
        spread=dict(zip(model.parameters, system.spread, strict=False)),
        process_noise=dict(zip(model.states, system.process_noise, strict=False)),
    )


def signals_at(system: System, params: ArrayLike, t: ArrayLike) -> Float[Array, " signals"]:
    """What the model reads of the system's inputs at one time."""
    return read_signals(system.model, params, system.input_at, t, 0.0)


def _levels(
    option: str, given: Mapping[str, float] | None, kind: str, names: Sequence[str]
) -> tuple[float, ...]:
    if not isinstance(given, Mapping | None):
        raise InputError(f"{option} maps a {kind}'s name to a standard deviation, not {given!r}.")
    for name, level in (given or {}).items():
        if name not in names:
            raise unknown_name(f"{kind} in {option}:", name, names)
        if not is_number(level) or level < 0:
            raise InputError(
                f"The {option} of {name} must be a finite number that is not negative, not "
                f"{level!r}."
            )
    levels = tuple(float((given or {}).get(name, 0)) for name in names)
    return levels if any(levels) else ()


def _given(system: System, values: Sequence[float]) -> list[float]:
    """The start, with what the initial conditions give for these values of the parameters."""
    model, params = system.model, np.array(values)
    with float64_on_cpu():
        signals = np.asarray(signals_at(system, params, 0.0)) if model.inputs else np.zeros(0)
        given = model.initial_state(params, np.array(system.start), signals, np.float64(0))
    return [float(value) for value in given]


def _check_start(system: System) -> None:
    model = system.model
    if model.start_time != 0:
        raise InputError(
            f"The initial conditions are at t = {model.start_time:g}, but a System starts at "
            "t = 0. Count time from them, as in x(0) = 1."
        )
    given = _given(system, system.params)
    for name, listed, value in zip(model.states, system.start, given, strict=True):
        if not np.isclose(listed, value, _ROUNDING, 1e-15 * max(map(abs, system.start))):
            raise InputError(
                f"start has {name} = {listed:.10g}, but the initial condition gives {name}(0) = "
                f"{value:.10g}. Make them agree."
            )


BUILT_IN = {
    "van-der-pol": System("x'' = theta1*(1 - x^2)*x' + theta2*x", (40, -400), (1, 20), 1),
    "duffing": System(
        "x'' = -delta*x' - alpha*x - beta*x^3 + gamma*u(t)",
        {"delta": 0.2, "alpha": 1, "beta": 0.5, "gamma": 0.8},
        (1, 0),
        40,
        inputs={"u": "cos(1.2*t)"},
    ),
    "pendulum": System("x'' = -g*sin(x) - c*x'", {"g": 9.81, "c": 0.2}, (2, 0), 10),
    "jerk": System(
        "x''' = -a*x'' - b*x' - c*x + d*x^2",
        {"a": 0.5, "b": 1.1, "c": 1, "d": 1},
        (0.1, 0.1, 0),
        30,
    ),
    "lorenz": System(
        "x' = sigma*(y - x); y' = rho*x - y - x*z; z' = x*y - beta*z",
        {"sigma": 10, "rho": 28, "beta": 8 / 3},
        (-8, 8, 27),
        20,
    ),
}
