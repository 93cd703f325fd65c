"""The model: rates, observations and an initial state, each a function of the parameters."""

import dataclasses
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from functools import cached_property
from itertools import accumulate
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxident.errors import InputError, check_known
from jaxident.language.equations import (
    MAX_ORDER,
    Equations,
    Signal,
    Term,
    parse_equations,
    with_values,
)
from jaxident.language.expression import Expression, Name, evaluate_all, to_text
from jaxident.language.impulses import Impulse
from jaxident.model.deviations import Deviations, standard_deviations, with_deviations
from jaxident.model.dynamics import (
    Features,
    Functions,
    HeldFeatures,
    Text,
    checked_functions,
    feature_names,
    rates_from_terms,
)
from jaxident.model.jumps import Jumps
from jaxident.numerics.backend import namespace

State = Float[Array, " states"]
Inputs = Float[Array, " inputs"]
Params = Float[Array, " parameters"]
Names = str | Sequence[str]


class Model(eqx.Module):
    """Differential equations for some `variables`, of which the `outputs` are measured.

    The state lists each variable with its derivatives below its order: for `x'' = ...; y' = ...` it
    is `(x, x', y)`. An output is a variable or an observation. `orders` gives each variable's
    order, `parameters` and `inputs` are names, and `dynamics` and `deviations` are internal. A
    model holds no arrays, so it passes through `jit` and `vmap` freely. Build one with
    `Model.parse`, `Model.from_functions` or `Model.from_features`.
    """

    outputs: tuple[str, ...] = eqx.field(static=True)
    orders: tuple[int, ...] = eqx.field(static=True)
    parameters: tuple[str, ...] = eqx.field(static=True)
    inputs: tuple[str, ...] = eqx.field(static=True)
    variables: tuple[str, ...] = eqx.field(static=True)
    dynamics: Text | Functions | Features | HeldFeatures = eqx.field(static=True, repr=False)
    deviations: Deviations = eqx.field(static=True, repr=False, default=Deviations())

    @staticmethod
    def parse(text: str, *, measured: Names | None = None) -> "Model":
        """Read `text`, such as `"m*x'' + k*x = u(t)"`. Parameters keep their written order.

        `measured` names the outputs, which are by default the variables.
        """
        return from_equations(parse_equations(text)).measuring(measured)

    @staticmethod
    def from_functions(
        rates: Callable[..., Any],
        states: Names,
        parameters: Names,
        *,
        inputs: Names = (),
        observations: Mapping[str, Callable[..., Any]] | None = None,
        initial: Mapping[str, float | Callable[..., Any]] | None = None,
        start_time: float = 0.0,
        delays: Mapping[str, str | float] | None = None,
        measured: Names | None = None,
    ) -> "Model":
        """A first-order system of JAX functions, which take arrays in the order of the names.

        `rates(params, state, inputs, t)` returns the derivative of each of `states`. `parameters`
        and `inputs` name the entries of the other arrays. `observations` maps a name to a function
        of the same arguments. `initial` maps a state to its value at `start_time`: a number or a
        function `(params, inputs)`. `delays` maps an input to its delay: a number or the name of
        a parameter. `measured` names the outputs, which are by default the states.
        """
        parameters = _names(parameters) if isinstance(parameters, Iterable) else (parameters,)
        states, inputs, observations = _names(states), _names(inputs), observations or {}
        functions = checked_functions(
            rates, states, parameters, inputs, observations, initial or {}, start_time, delays or {}
        )
        model = Model(states, (1,) * len(states), parameters, inputs, states, functions)
        return model.measuring(measured)

    @staticmethod
    def from_features(
        features: Callable[..., Any],
        order: int | Sequence[int],
        *,
        parameters: Sequence[str] | None = None,
        outputs: Names = "x",
        inputs: Names = (),
        known: Callable[..., Any] | None = None,
    ) -> "Model":
        """`y^(order) = known + features @ params` for each of `outputs`: the paper's form.

        `features(state)` or `features(state, inputs, t)` returns an array shaped
        `(outputs, parameters)`, or `(parameters,)` for one output. `known`, called the same way,
        returns each output's term without a parameter. `inputs` names the measured inputs, and
        `parameters` default to `theta1, theta2, ...`.
        """
        outputs, inputs = _names(outputs), _names(inputs)
        orders = tuple(order) if isinstance(order, Sequence) else (order,) * len(outputs)
        if len(orders) != len(outputs) or not all(m in range(1, MAX_ORDER + 1) for m in orders):
            raise InputError(
                f"order is {order!r} and outputs is {outputs!r}. Name each output, and give it a "
                f"whole order from 1 to {MAX_ORDER}."
            )
        orders, terms = tuple(int(m) for m in orders), Features(features, known, len(outputs))
        names = feature_names(terms, parameters, sum(orders), outputs, inputs)
        return Model(outputs, orders, names, inputs, outputs, terms)

    def measuring(self, measured: Names | None) -> "Model":
        """The same model with the outputs `measured`, each a variable or an observation."""
        if measured is None:
            return self
        if not isinstance(measured, str | list | tuple) or not measured:
            raise InputError(f'measured must list names, such as ["x"], not {measured!r}.')
        check_known("state or observation to measure:", _names(measured), self.observables)
        return dataclasses.replace(self, outputs=tuple(dict.fromkeys(_names(measured))))

    @cached_property
    def equations(self) -> Equations | None:
        return self.dynamics.equations if isinstance(self.dynamics, Text) else None

    @property
    def text(self) -> str | None:
        """The equations as written, or `None` for a model of functions."""
        return None if self.equations is None else self.equations.text

    @cached_property
    def states(self) -> tuple[str, ...]:
        """The name of each entry of the state."""
        pairs = zip(self.variables, self.orders, strict=True)
        return tuple(name + "'" * primes for name, order in pairs for primes in range(order))

    @property
    def observables(self) -> tuple[str, ...]:
        """The names that may be measured: the variables, then the observations."""
        if isinstance(self.dynamics, Functions):
            return (*self.variables, *(name for name, _ in self.dynamics.observations))
        return self.variables if self.equations is None else tuple(self.equations.observables)

    @property
    def hidden(self) -> tuple[str, ...]:
        """The variables that are not outputs."""
        return tuple(name for name in self.variables if name not in self.outputs)

    @cached_property
    def output_indices(self) -> tuple[int, ...]:
        """Where each variable sits in the state. In a linear model those are the outputs."""
        return tuple(accumulate(self.orders[:-1], initial=0))

    @cached_property
    def signals(self) -> tuple[Signal, ...]:
        """The readings of inputs that the functions take. Without delays they are the inputs."""
        if isinstance(self.dynamics, Functions):
            return self.dynamics.signals
        equations = self.equations
        return tuple(equations.signals.values() if equations else map(Signal, self.inputs))

    @cached_property
    def start_time(self) -> float | None:
        """When the initial conditions apply, or `None` if there are none."""
        return getattr(self.equations or self.dynamics, "start_time", None)

    @property
    def given_states(self) -> tuple[str, ...]:
        """The states that have an initial condition."""
        if isinstance(self.dynamics, Functions):
            return tuple(name for name, _ in self.dynamics.conditions)
        return tuple(map(to_text, self.equations.initial)) if self.equations else ()

    @cached_property
    def is_linear(self) -> bool:
        """Whether it has the paper's form: linear in its parameters, and fully measured."""
        return self._beyond_linear() is None

    def require_linear(self, what: str) -> None:
        """Raise an error that names `what` needs a linear model, if this is not one."""
        if reason := self._beyond_linear():
            raise InputError(
                f"{what} needs equations that are linear in their parameters, with every state "
                f"measured, but {reason}. Use the default method, or Refined() in a batch: they "
                "take any model."
            )

    def terms(self, state: Any, inputs: Any, t: ArrayLike) -> list[Term]:
        """`(output, parameter, value)` for each term, at the `state` and `inputs` of `t`.

        A known term has parameter `None`.
        """
        if isinstance(self.dynamics, Functions) or (self.equations and not self.equations.terms):
            self.require_linear("A feature matrix")
        assert not isinstance(self.dynamics, Functions)
        listed = self.dynamics.terms(state, inputs, t)
        xp = namespace(state, [value for _, _, value in listed])
        dtype = xp.result_type(state[0], 0.0)
        return [(row, column, xp.asarray(value, dtype)) for row, column, value in listed]

    def features(
        self, state: State, inputs: Inputs, t: ArrayLike
    ) -> tuple[Float[Array, " outputs"], Float[Array, "outputs parameters"]]:
        """A linear model's known terms and feature matrix, at the `state` and `inputs` of `t`."""
        values = {(row, column): value for row, column, value in self.terms(state, inputs, t)}
        zero = jnp.zeros_like(state[0], jnp.result_type(state[0], 0.0))
        rows, columns = range(len(self.variables)), range(len(self.parameters))
        known = jnp.array([values.get((row, None), zero) for row in rows], zero.dtype)
        matrix = [[values.get((row, column), zero) for column in columns] for row in rows]
        return known, jnp.array(matrix, zero.dtype)

    def rates(self, params: Any, state: Any, signals: Any, t: ArrayLike) -> list[Any]:
        """The derivative of each entry of `state` under `params` and the `signals` of `t`.

        The result is a list. Text takes arrays of points too.
        """
        if isinstance(self.dynamics, Text | Functions):
            return self.dynamics.rates(self.own_parameters(params), state, signals, t)
        return rates_from_terms(self.terms(state, signals, t), self.orders, params, state)

    def own_parameters(self, params: Any) -> Any:
        """`params` without those of the noise formulas, which a user's functions do not expect."""
        return params[: -len(self.deviations.parameters)] if self.deviations.parameters else params

    @cached_property
    def jumps(self) -> Jumps:
        return self.dynamics.jumps if isinstance(self.dynamics, Text) else Jumps()

    @property
    def has_events(self) -> bool:
        """Whether a solver must look for the times at which to stop."""
        return bool(self.jumps.conditions or self.impulses)

    @cached_property
    def impulses(self) -> tuple[Impulse, ...]:
        """The jumps of its states."""
        return self.equations.impulses if self.equations else ()

    @cached_property
    def doses(self) -> tuple[str, ...]:
        """The inputs that give a jump at each row where they are neither zero nor empty."""
        return tuple(dict.fromkeys(name for each in self.impulses for name in each.amounts))

    @cached_property
    def interpolated(self) -> tuple[str, ...]:
        """The inputs that are read between their rows: not doses, nor those read as `u(0)`."""
        moving = {signal.input for signal in self.signals if signal.moves}
        return tuple(name for name in self.inputs if name in moving)

    @cached_property
    def is_interpolated(self) -> Bool[np.ndarray, " inputs"]:
        return np.array([name in self.interpolated for name in self.inputs], bool)

    @property
    def starts_at_rest(self) -> bool:
        """Whether the state at time 0 is the steady state that `x(-inf)` leads to."""
        return bool(self.equations and self.equations.at_rest)

    @cached_property
    def changes(self) -> tuple[str, ...]:
        """The outputs that use `change`. They need each row's own time, so none may be pooled."""
        return self._outputs_with("change")

    @property
    def changed(self) -> list[Expression]:
        """Each expression whose `change` an output takes."""
        text = self.dynamics
        found = text.along(self.outputs, "change") if isinstance(text, Text) else []
        return [call.arguments[0] for call in found]

    @cached_property
    def limits(self) -> tuple[str, ...]:
        """The outputs that use a value at rest, such as `x(inf)`."""
        return self._outputs_with("limit")

    def _outputs_with(self, function: str) -> tuple[str, ...]:
        if not isinstance(text := self.dynamics, Text):
            return ()
        observed = (name for name in self.outputs if name not in self.variables)
        return tuple(name for name in observed if text.along((name,), function))

    def rounded_rates(self, widths: Any, sides: Any, *point: Any) -> list[Any]:
        """`rates` at `point`, with the `jumps` held on their `sides` or rounded over `widths`."""
        return self.jumps.rates(widths, sides, *point) if self.equations else self.rates(*point)

    def vector_field(self, params: Params, state: State, inputs: Inputs, t: ArrayLike) -> State:
        """The time derivative of `state` under `params`, given the `inputs` at time `t`.

        Where inputs are delayed, give the values that `read_inputs` returns.
        """
        return _stacked(self.rates(params, state, inputs, t), state)

    def highest(
        self, params: Params, state: State, inputs: Inputs, t: ArrayLike
    ) -> Float[Array, " variables"]:
        """Each variable's highest derivative under `params`, at the `state` and `inputs` of `t`."""
        rates = self.rates(params, state, inputs, t)
        return _stacked([rates[end - 1] for end in accumulate(self.orders)], state)

    def observations(self, names: tuple[str, ...], *point: Any, **along: Any) -> list[Any]:
        """The observables in `names`, as a list, at a `point` `(params, state, signals, t)`.

        `along` holds what only a trajectory gives: for `change`, what was `changing` at the time
        before, as `earlier`; and for `x(inf)` the state at rest, as `limit`.
        """
        if isinstance(self.dynamics, Text):
            return self.dynamics.observe(names, *point, **along)
        if isinstance(self.dynamics, Functions):
            return self.dynamics.observe(names, self.own_parameters(point[0]), *point[1:])
        return [point[1][self.states.index(name)] for name in names]

    @property
    def channels(self) -> int:
        """How many values `observed` gives."""
        return len(self.outputs) * (2 if self.deviations.formulas else 1)

    def observed(self, *point: Any, **along: Any) -> list[Any]:
        """The outputs at `point` and, if any has a noise formula, their standard deviations.

        `along` is as in `observations`.
        """
        outputs = self.observations(self.outputs, *point, **along)
        if not self.deviations.formulas:
            return outputs
        return [*outputs, *standard_deviations(self, outputs, point)]

    def changing(self, *point: Any) -> list[Any]:
        """The values of what is `changed`, at `point`."""
        assert isinstance(self.dynamics, Text)
        return self.dynamics.changing(self.outputs, *point)

    def observe(
        self, params: Params, state: State, inputs: Inputs, t: ArrayLike
    ) -> Float[Array, " outputs"]:
        """The outputs under `params`, at the `state` and `inputs` of time `t`."""
        return _stacked(self.observations(self.outputs, params, state, inputs, t), state)

    def initial_state(self, params: Any, state: Any, signals: Any, t: ArrayLike) -> list[Any]:
        """`state`, with the initial conditions that `params` and the `signals` of `t` give."""
        given = {}
        if isinstance(self.dynamics, Text | Functions):
            given = self.dynamics.initial(self.own_parameters(params), state, signals, t)
        return [given.get(index, state[index]) for index in range(sum(self.orders))]

    def set_anew(self, params: Any, state: Any, signals: Any, t: ArrayLike) -> list[Any]:
        """The steady `state`, with the conditions at `t` = 0 that `params` and `signals` give."""
        assert isinstance(self.dynamics, Text)
        given = self.dynamics.initial(params, state, signals, t, anew=True)
        return [given.get(index, state[index]) for index in range(sum(self.orders))]

    def delays(self, params: Any) -> list[Any]:
        """The delay of each of the `signals` under `params`."""
        values = {Name(name): params[i] for i, name in enumerate(self.parameters)}
        return evaluate_all((signal.delay for signal in self.signals), values)

    def read_inputs(self, params: Params, inputs: Callable[[Any], Any] | None, t: Any) -> Inputs:
        """What the model needs at time `t` of `inputs`, a function of time, under `params`."""
        if inputs is None or not self.signals:
            return jnp.zeros(0, jnp.result_type(t))
        if self.signals == tuple(map(Signal, self.inputs)):
            return jnp.atleast_1d(inputs(t))
        times = (
            s.moves * t - lag for s, lag in zip(self.signals, self.delays(params), strict=True)
        )
        columns = (self.inputs.index(signal.input) for signal in self.signals)
        return jnp.stack(
            [jnp.atleast_1d(inputs(at))[i] for at, i in zip(times, columns, strict=True)]
        )

    def describe(self, params: Sequence[float] | None = None, digits: int = 6) -> list[str]:
        """One line for each statement, with any `params`, to so many `digits`, for the names."""
        values = {} if params is None else dict(zip(self.parameters, params, strict=True))
        if self.equations is not None:
            return [each.to_text(values, digits) for each in self.equations.statements]
        shown = ", ".join([f"{v:.{digits}g}" for v in values.values()] or self.parameters)
        right = f"f({shown})" if isinstance(self.dynamics, Functions) else f"[{shown}] . phi"
        return [f"{to_text(name)} = {right}" for name in map(Name, self.variables, self.orders)]

    def line_of(self, name: str) -> str:
        """The statement that gives the variable or observation `name`, for messages."""
        if self.equations is None:
            return name
        lines = [each.line for each in self.equations.statements if each.kind == "equation"]
        defined = {to_text(each.left): each.line for each in self.equations.statements}
        return lines[self.variables.index(name)] if name in self.variables else defined[name]

    def _beyond_linear(self) -> str | None:
        if self.deviations.formulas:
            return "the noise is a formula"
        if isinstance(self.dynamics, Functions):
            return "this model is given as functions"
        if isinstance(self.dynamics, Text) and self.dynamics.beyond_terms:
            return self.dynamics.beyond_terms
        if self.equations and not self.equations.terms:
            return "a parameter enters nonlinearly"
        if self.hidden:
            return f"{self.hidden[0]} is not measured"
        if self.outputs != self.variables:
            return "the outputs are not just the states, in their order"
        if self.given_states:
            return "the text gives an initial condition"
        if self.signals != tuple(map(Signal, self.inputs)):
            return "an input is read at another time than t"
        used = {column for _, column, _ in self.equations.terms or ()} if self.equations else None
        if used is not None and len(used - {None}) < len(self.parameters):
            return "a parameter stands only in an observation"
        return None


def from_equations(parsed: Equations) -> Model:
    variables = parsed.variables
    return Model(
        variables, parsed.orders, parsed.parameters, parsed.inputs, variables, Text(parsed)
    )


def as_model(model: "str | Model", fixed: Collection[str] = ()) -> Model:
    """`fixed` names the parameters that will be given values, since `e` or `dt` may be."""
    return model if isinstance(model, Model) else from_equations(parse_equations(model, fixed))


def fix(model: Model, values: Mapping[str, float]) -> Model:
    """A text or a feature function with `values` built in. Other parameters keep their order."""
    if not values:
        return model
    if model.equations is not None:
        own = {n: v for n, v in values.items() if n not in model.deviations.parameters}
        fixed = Model.parse(with_values(model.equations, own), measured=model.outputs)
        return with_deviations(fixed, model.deviations.fixing(values))
    assert isinstance(model.dynamics, Features | HeldFeatures)
    held = tuple((model.parameters.index(name), value) for name, value in values.items())
    free = tuple(name for name in model.parameters if name not in values)
    return dataclasses.replace(model, parameters=free, dynamics=HeldFeatures(model.dynamics, held))


def _names(names: Names) -> tuple[str, ...]:
    return (names,) if isinstance(names, str) else tuple(names)


def _stacked(values: list[Any], like: Any) -> Array:
    dtype = jnp.result_type(like[0], *values, 0.0)
    return jnp.stack([jnp.asarray(value, dtype) for value in values])
