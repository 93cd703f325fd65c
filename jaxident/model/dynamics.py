"""The three functions behind a model, from text or from a user's code.

Each takes `(params, state, signals, t)` at one instant, where the first three are sequences, and
returns a list. Those of text also work entry by entry on arrays, NumPy's included.
"""

import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import accumulate
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxident.errors import InputError, check_known
from jaxident.language.equations import Equations, Signal, Term
from jaxident.language.expression import (
    UNRESERVED,
    Call,
    Expression,
    Name,
    Number,
    calls,
    evaluate_all,
    map_children,
)
from jaxident.language.smoothing import smoothed
from jaxident.model.jumps import Jumps
from jaxident.numerics.checks import finite_number

_ONE_NUMBER_EACH = (
    "Each parameter is one number with a name of its own. For an array, list a name for each "
    'entry, as in parameters=["a11", "a12", "a21", "a22"], and build it in the function with '
    "params[:4].reshape(2, 2)."
)


@dataclass(frozen=True)
class Text:
    equations: Equations

    def terms(self, state: Any, signals: Any, t: Any) -> list[Term]:
        terms, values = self.equations.terms or (), self.equations.bind(None, state, signals, t)
        found = evaluate_all((node for _, _, node in terms), values)
        return [(row, column, v) for (row, column, _), v in zip(terms, found, strict=True)]

    def rates(self, *point: Any) -> list[Any]:
        return evaluate_all(self.equations.rates, self.equations.bind(*point))

    def observe(
        self, names: tuple[str, ...], *point: Any, earlier: Any = None, limit: Any = None
    ) -> list[Any]:
        """`earlier` is what `changing` gave at the time before, and `limit` the state at rest."""
        known: dict[Expression, Any] = {}
        if changes := self.along(names, "change"):
            pairs = zip(self.changing(names, *point), _needed(earlier), strict=True)
            known |= {call: now - then for call, (now, then) in zip(changes, pairs, strict=True)}
        if limits := self.along(names, "limit"):
            there = point[0], _needed(limit), *point[2:]
            found = self._values((call.arguments[0] for call in limits), there)
            known |= dict(zip(limits, found, strict=True))
        labels = {call: Name(f"along {index}") for index, call in enumerate(known)}

        def labelled(node: Expression) -> Expression:
            return labels[node] if node in labels else map_children(node, labelled)

        nodes = (self.equations.observables[name] for name in names)
        more = {labels[call]: value for call, value in known.items()}
        return self._values(map(labelled, nodes) if known else nodes, point, more)

    def along(self, names: tuple[str, ...], function: str) -> list[Call]:
        """The calls of "change" or of "limit" in these observables."""
        return calls((self.equations.observables[name] for name in names), function)

    def changing(self, names: tuple[str, ...], *point: Any) -> list[Any]:
        return self._values((call.arguments[0] for call in self.along(names, "change")), point)

    def initial(self, *point: Any, anew: bool = False) -> dict[int, Any]:
        given = self.equations.anew if anew else self.equations.initial
        values = evaluate_all(given.values(), self.equations.bind(*point))
        return dict(zip(map(self.equations.states.index, given), values, strict=True))

    @cached_property
    def jumps(self) -> Jumps:
        return Jumps(self.equations)

    @cached_property
    def beyond_terms(self) -> str | None:
        """What the text has that only a simulation can follow."""
        if self.equations.impulses:
            return "a state jumps"
        used = calls(self.equations.sides, *UNRESERVED)
        return f"the text uses {used[0].function}" if used else None

    def _values(self, nodes: Iterable[Expression], point: tuple, more: Any = None) -> list[Any]:
        return evaluate_all(smoothed(nodes, ())[0], self.equations.bind(*point) | (more or {}))


@dataclass(frozen=True)
class Features:
    """The paper's feature function. Stored studies hold the names of these fields."""

    features: Callable[..., Any]
    known: Callable[..., Any] | None
    outputs: int

    def matrix(self, state: Any, inputs: Any, t: Any) -> Float[Array, "outputs parameters"]:
        matrix = jnp.atleast_2d(_call(self.features, state, inputs, t))
        if matrix.ndim != 2 or len(matrix) != self.outputs:
            raise InputError(
                f"The feature function returns shape {matrix.shape}, "
                f"but must return one row for each of the {self.outputs} output(s)."
            )
        return matrix

    def terms(self, state: Any, inputs: Any, t: Any) -> list[Term]:
        matrix = self.matrix(state, inputs, t)
        rows, columns = map(range, matrix.shape)
        terms: list[Term] = [(i, j, matrix[i, j]) for i in rows for j in columns]
        if self.known is not None:
            known = _call(self.known, state, inputs, t).reshape(self.outputs)
            terms += [(i, None, known[i]) for i in rows]
        return terms


@dataclass(frozen=True)
class HeldFeatures:
    """`inner`, with the parameters at some columns held at `values`."""

    inner: "Features | HeldFeatures"
    values: tuple[tuple[int, float], ...]

    def terms(self, state: Any, inputs: Any, t: Any) -> list[Term]:
        values, known, terms = dict(self.values), {}, []
        for row, column, value in self.inner.terms(state, inputs, t):
            if column is None or column in values:
                value = value if column is None else values[column] * value
                known[row] = known.get(row, 0) + value
            else:
                terms.append((row, column - sum(held < column for held in values), value))
        return [*terms, *((row, None, value) for row, value in known.items())]


@dataclass(frozen=True)
class Functions:
    """A first-order system that a user wrote in JAX."""

    field: Callable[..., Any]
    states: tuple[str, ...]
    observations: tuple[tuple[str, Callable[..., Any]], ...]
    conditions: tuple[tuple[str, Callable[..., Any] | float], ...]
    start_time: float | None
    signals: tuple[Signal, ...]

    def rates(self, *point: Any) -> list[Any]:
        rates = jnp.atleast_1d(jnp.asarray(self.field(*_arrays(*point))))
        if rates.shape != (len(self.states),):
            raise InputError(
                f"rates returns shape {rates.shape}. Return one value for each of "
                f"{', '.join(self.states)}."
            )
        return list(rates)

    def observe(self, names: tuple[str, ...], *point: Any) -> list[Any]:
        functions: Mapping[str, Any] = dict(self.observations)
        return [
            _scalar(f"The observation {name}", functions[name](*_arrays(*point)))
            if name in functions
            else point[1][self.states.index(name)]
            for name in names
        ]

    def initial(self, *point: Any) -> dict[int, Any]:
        params, _, inputs, _ = _arrays(*point)
        return {
            self.states.index(name): _scalar(f"The initial value of {name}", value(params, inputs))
            if callable(value)
            else value
            for name, value in self.conditions
        }


def checked_functions(
    rates: Callable[..., Any],
    states: tuple[str, ...],
    parameters: tuple[str, ...],
    inputs: tuple[str, ...],
    observations: Mapping[str, Callable[..., Any]],
    initial: Mapping[str, float | Callable[..., Any]],
    start_time: float,
    delays: Mapping[str, str | float],
) -> Functions:
    """The arguments are those of `Model.from_functions`. Each function is traced once."""
    if not all(isinstance(name, str) for name in parameters):
        raise InputError(f"parameters must list names. {_ONE_NUMBER_EACH}")
    _check_distinct(*states, *observations, *inputs, *parameters)
    check_known("state in initial:", initial, states)
    check_known("input in delays:", delays, inputs)
    check_known("parameter", (v for v in delays.values() if isinstance(v, str)), parameters)
    lags = (delays.get(name, 0.0) for name in inputs)
    lags = (Name(v) if isinstance(v, str) else Number(finite_number("A delay", v)) for v in lags)
    functions = Functions(
        rates,
        states,
        tuple(observations.items()),
        tuple(
            (name, value if callable(value) else finite_number(f"initial[{name!r}]", value))
            for name, value in initial.items()
        ),
        finite_number("start_time", start_time) if initial else None,
        tuple(map(Signal, inputs, lags)),
    )
    observe = partial(functions.observe, (*states, *observations))
    try:
        for function in (functions.rates, functions.initial, observe):
            jax.eval_shape(function, *_shapes(len(parameters), len(states), len(inputs)))
    except (InputError, jax.errors.JAXTypeError):
        raise
    except (TypeError, ValueError, IndexError) as error:
        raise InputError(
            f"A function fails on vectors of {len(parameters)} parameter(s), {len(states)} "
            f"state(s) and {len(inputs)} input(s): {error}. {_ONE_NUMBER_EACH}"
        ) from error
    return functions


def feature_names(
    features: Features,
    given: Sequence[str] | None,
    states: int,
    outputs: tuple[str, ...],
    inputs: tuple[str, ...],
) -> tuple[str, ...]:
    """A parameter for each column of the matrix, by default `theta1, theta2, ...`."""
    count = jax.eval_shape(features.matrix, *_shapes(states, len(inputs))).shape[1]
    names = tuple(given or (f"theta{i + 1}" for i in range(count)))
    if len(names) != count:
        raise InputError(f"There are {count} features but {len(names)} names in parameters.")
    _check_distinct(*outputs, *inputs, *names)
    return names


def rates_from_terms(
    terms: list[Term], orders: tuple[int, ...], params: Any, state: Any
) -> list[Any]:
    parts: list[list[Any]] = [[] for _ in orders]
    for row, column, value in terms:
        parts[row].append(value if column is None else params[column] * value)
    firsts = accumulate(orders, initial=0)
    return [
        rate
        for first, order, (side, *rest) in zip(firsts, orders, parts, strict=False)
        for rate in (*(state[first + d] for d in range(1, order)), sum(rest, side))
    ]


def _needed(values: Any) -> Any:
    if values is None:
        raise InputError(
            "An observation with change(...) or x(inf) has no value at one instant alone. Take "
            "the outputs of simulate."
        )
    return values


def _arrays(*point: Any) -> list[Array]:
    dtype = jnp.result_type(point[1][0], 0.0)
    return [jnp.asarray(part, dtype) for part in point]


def _scalar(what: str, value: Any) -> Array:
    if jnp.size(value := jnp.asarray(value)) != 1:
        raise InputError(f"{what} has shape {value.shape}. Return one number.")
    return value.reshape(())


def _call(function: Callable[..., Any], state: Any, inputs: Any, t: Any) -> Array:
    arguments = (jnp.asarray(state), jnp.asarray(inputs), t)
    try:
        inspect.signature(function).bind(state)
        arguments = arguments[:1]
    except TypeError:
        pass
    return jnp.asarray(function(*arguments))


def _check_distinct(*names: str) -> None:
    if len({"t", *names}) <= len(names):
        raise InputError(f"Names must differ from each other and from t, but are {names}.")


def _shapes(*sizes: int) -> list[jax.ShapeDtypeStruct]:
    """Vectors of these sizes, and a time."""
    return [jax.ShapeDtypeStruct(shape, np.float32) for shape in (*((n,) for n in sizes), ())]
