"""The model: differential equations that are linear in their parameters."""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxident.errors import InputError
from jaxident.language.equations import MAX_ORDER, Equations, Term, parse_equations
from jaxident.language.expression import Name, Number, substitute, to_text

State = Float[Array, " states"]
Inputs = Float[Array, " inputs"]
Params = Float[Array, " parameters"]


class Model(eqx.Module):
    """`y^(m) = known + features @ params` for each output `y`, of order `m`.

    The state lists each output with its derivatives below its order: for `x'' = ...; y' = ...`
    it is `(x, x', y)`. A model holds no arrays, so it passes through `jit` and `vmap` freely.
    Build one with `Model.parse` or `Model.from_features`.
    """

    outputs: tuple[str, ...] = eqx.field(static=True)
    orders: tuple[int, ...] = eqx.field(static=True)
    parameters: tuple[str, ...] = eqx.field(static=True)
    inputs: tuple[str, ...] = eqx.field(static=True)
    # (state, inputs, t) to the terms that are not identically zero.
    _terms: Callable[[Any, Any, Any], list[Term]] = eqx.field(static=True, repr=False)

    @staticmethod
    def parse(text: str) -> "Model":
        """Read equations such as `"x'' = a*x + b*u(t)"`. Parameters keep their written order."""
        parsed = parse_equations(text)
        return Model(parsed.outputs, parsed.orders, parsed.parameters, parsed.inputs, parsed)

    @staticmethod
    def from_features(
        features: Callable[..., Any],
        order: int | Sequence[int],
        *,
        parameters: Sequence[str] | None = None,
        outputs: str | Sequence[str] = "x",
        inputs: str | Sequence[str] = (),
        known: Callable[..., Any] | None = None,
    ) -> "Model":
        """Wrap a JAX feature function, the paper's phi.

        `features(state)` or `features(state, inputs, t)` returns an array shaped
        `(outputs, parameters)`, or `(parameters,)` for one output. `known`, called the same way,
        returns each output's term without a parameter. Parameters default to `theta1, theta2, ...`.
        """
        outputs, inputs = ((n,) if isinstance(n, str) else tuple(n) for n in (outputs, inputs))
        orders = tuple(order) if isinstance(order, Sequence) else (order,) * len(outputs)
        if len(orders) != len(outputs) or not all(m in range(1, MAX_ORDER + 1) for m in orders):
            raise InputError(
                f"order is {order!r} and outputs is {outputs!r}. Name each output, and give it a "
                f"whole order from 1 to {MAX_ORDER}."
            )
        orders = tuple(int(m) for m in orders)
        terms = _FunctionTerms(features, known, len(outputs))
        shapes = [
            jax.ShapeDtypeStruct(s, jnp.float32) for s in ((sum(orders),), (len(inputs),), ())
        ]
        count = jax.eval_shape(terms.matrix, *shapes).shape[1]
        names = tuple(parameters or (f"theta{i + 1}" for i in range(count)))
        if len(names) != count:
            raise InputError(f"There are {count} features but {len(names)} names in parameters.")
        every = ("t", *outputs, *inputs, *names)
        if len(set(every)) < len(every):
            raise InputError(f"Names must differ from each other and from t, but are {every[1:]}.")
        return Model(outputs, orders, names, inputs, terms)

    @property
    def equations(self) -> Equations | None:
        return self._terms if isinstance(self._terms, Equations) else None

    @property
    def text(self) -> str | None:
        """The equations as written, or `None` for a feature function."""
        return None if self.equations is None else self.equations.text

    @property
    def states(self) -> tuple[str, ...]:
        """The name of each entry of the state."""
        pairs = zip(self.outputs, self.orders, strict=True)
        return tuple(output + "'" * primes for output, order in pairs for primes in range(order))

    @property
    def output_indices(self) -> tuple[int, ...]:
        """Where each output sits in the state."""
        return tuple(accumulate(self.orders[:-1], initial=0))

    def terms(self, state: State, inputs: Inputs, t: ArrayLike) -> list[Term]:
        """`(output, parameter, value)` for each term; a known term has parameter `None`."""
        dtype = jnp.result_type(state[0])
        listed = self._terms(state, inputs, t)
        return [(row, column, jnp.asarray(value, dtype)) for row, column, value in listed]

    def features(
        self, state: State, inputs: Inputs, t: ArrayLike
    ) -> tuple[Float[Array, " outputs"], Float[Array, "outputs parameters"]]:
        """The known terms and the feature matrix at one instant."""
        values = {(row, column): value for row, column, value in self.terms(state, inputs, t)}
        zero = jnp.zeros_like(state[0])
        rows, columns = range(len(self.outputs)), range(len(self.parameters))
        known = jnp.array([values.get((row, None), zero) for row in rows], zero.dtype)
        matrix = [[values.get((row, column), zero) for column in columns] for row in rows]
        return known, jnp.array(matrix, zero.dtype)

    def highest(
        self, params: Params, state: State, inputs: Inputs, t: ArrayLike
    ) -> Float[Array, " outputs"]:
        """The right sides: each output's highest derivative."""
        return jnp.stack(self._right_sides(params, state, inputs, t))

    def vector_field(self, params: Params, state: State, inputs: Inputs, t: ArrayLike) -> State:
        """The time derivative of the state."""
        sides = self._right_sides(params, state, inputs, t)
        rates = []
        for first, order, side in zip(self.output_indices, self.orders, sides, strict=True):
            rates += [*(state[first + d] for d in range(1, order)), side]
        return jnp.stack(rates)

    def describe(self, params: Sequence[float] | None = None, digits: int = 6) -> list[str]:
        """One line for each equation, with `params` in place of the names if given."""
        lefts = [to_text(Name(*pair)) for pair in zip(self.outputs, self.orders, strict=True)]
        values = {} if params is None else dict(zip(self.parameters, params, strict=True))
        if self.equations is None:
            shown = [f"{v:.{digits}g}" for v in values.values()] or self.parameters
            return [f"{left} = [{', '.join(shown)}] . phi" for left in lefts]
        numbers = {Name(name): Number(float(value)) for name, value in values.items()}
        sides = (substitute(side, lambda n: numbers.get(n, n)) for side in self.equations.sides)
        return [f"{a} = {to_text(b, digits)}" for a, b in zip(lefts, sides, strict=True)]

    def _right_sides(
        self, params: Params, state: State, inputs: Inputs, t: ArrayLike
    ) -> list[Float[Array, ""]]:
        parts: list[list[Array]] = [[] for _ in self.outputs]
        for row, column, value in self.terms(state, inputs, t):
            parts[row].append(value if column is None else params[column] * value)
        return [sum(rest, first) for first, *rest in parts]


def as_model(model: "str | Model") -> Model:
    return model if isinstance(model, Model) else Model.parse(model)


@dataclass(frozen=True)
class _FunctionTerms:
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

    def __call__(self, state: Any, inputs: Any, t: Any) -> list[Term]:
        matrix = self.matrix(state, inputs, t)
        rows, columns = map(range, matrix.shape)
        terms: list[Term] = [(i, j, matrix[i, j]) for i in rows for j in columns]
        if self.known is not None:
            known = _call(self.known, state, inputs, t).reshape(self.outputs)
            terms += [(i, None, known[i]) for i in rows]
        return terms


def _call(function: Callable[..., Any], state: Any, inputs: Any, t: Any) -> Array:
    arguments = (jnp.asarray(state), jnp.asarray(inputs), t)
    try:
        inspect.signature(function).bind(state)
        arguments = arguments[:1]
    except TypeError:
        pass
    return jnp.asarray(function(*arguments))
