"""A linear model's right sides and their slopes, at many points at once.

Points are laid out as `(windows, entries, nodes)`. Text is differentiated symbolically, so NumPy
can evaluate it. A feature function is opaque, and takes one small compiled program.
"""

from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxident.language.calculus import derivative, product, total
from jaxident.language.equations import Equations
from jaxident.language.expression import (
    COMPARISONS,
    ONE,
    TIME,
    ZERO,
    Call,
    Expression,
    Name,
    Product,
    evaluate_all,
    map_children,
    names,
    walk,
)
from jaxident.model import Model
from jaxident.numerics.backend import namespace
from jaxident.numerics.compilation import on_host, primitives

_POINTS = 1024  # in each call of a feature function's program, so that one shape serves all
_CORNERS = {"sign", "abs", "min", "max", *COMPARISONS}
_CORNER_PRIMITIVES = _CORNERS | {"clamp", "gt", "ge", "lt", "le", "floor", "round"}

Points = Float[Any, "windows entries nodes"]


class Linearised(NamedTuple):
    value: Float[Any, "windows outputs nodes"]
    features: Float[Any, "windows outputs parameters nodes"]
    slopes: Float[Any, "windows outputs states nodes"]


@dataclass(frozen=True, eq=False)
class RightSides:
    model: Model
    # Whether they have jumps or kinks.
    has_corners: bool
    # Whether any is sharper than quadratic drag's, `v*abs(v)`, whose slope is continuous.
    has_sharp_corners: bool
    # For text: the values, then the features, then the slopes, in terms of the `parts`.
    nodes: tuple[Expression, ...] = ()
    parts: tuple[tuple[Expression, Name], ...] = ()

    def signals(self, inputs: Points, t: Float[Any, "windows nodes"]) -> Points:
        """The parts that depend on inputs and time alone, such as `u(t)^2`.

        The average of such a part over a window differs from its value at the average input.
        """
        if self.model.equations is None or not self.parts:
            return inputs
        values = dict(zip(self.model.equations.signals, inputs.swapaxes(0, 1), strict=True))
        found = evaluate_all((part for part, _ in self.parts), values | {TIME: t})
        return namespace(inputs).stack(found, axis=1)

    def linearise(
        self, params: Any, states: Points, signals: Points, t: Float[Any, "windows nodes"]
    ) -> Linearised:
        xp, equations = namespace(params, states, signals, t), self.model.equations
        if equations is None:
            found = _from_features(xp, self.model, params, states, signals, t)
        else:
            values = {TIME: t} | {name: states[:, i] for i, name in enumerate(equations.states)}
            values |= {name: signals[:, i] for i, (_, name) in enumerate(self.parts)}
            values |= {Name(name): params[i] for i, name in enumerate(equations.parameters)}
            zero = xp.zeros(t.shape, t.dtype)
            found = xp.asarray([zero + v for v in evaluate_all(self.nodes, values)]).swapaxes(0, 1)
        outputs = len(self.model.outputs)
        end, shape = outputs * (1 + len(params)), (len(t), outputs, -1, t.shape[1])
        features, slopes = found[:, outputs:end].reshape(shape), found[:, end:].reshape(shape)
        return Linearised(found[:, :outputs], features, slopes)


@lru_cache(maxsize=256)
def right_sides(model: Model) -> RightSides:
    if model.equations is not None:
        return _from_text(model, model.equations)
    point = np.ones(len(model.states)), np.ones(len(model.inputs)), np.ones(())
    corners = bool(primitives(model.features, *point) & _CORNER_PRIMITIVES)
    return RightSides(model, corners, corners)


def _from_text(model: Model, equations: Equations) -> RightSides:
    parts: dict[Expression, Name] = {}

    def lift(node: Expression) -> Expression:
        symbols = set(names(node)) - {TIME}
        if symbols and all(name.signal for name in symbols):
            return parts.setdefault(node, Name(f"part {len(parts)}"))
        return map_children(node, lift)

    terms = {(row, column): lift(node) for row, column, node in equations.terms or ()}
    factors = {None: ONE} | {i: Name(name) for i, name in enumerate(model.parameters)}
    rows, columns = range(len(model.outputs)), range(len(model.parameters))
    values = [
        total(product((factors[j], term)) for (i, j), term in terms.items() if i == row)
        for row in rows
    ]
    features = [terms.get((row, column), ZERO) for row in rows for column in columns]
    slopes = [derivative(value, state) for value in values for state in equations.states]
    every = [node for side in equations.sides for node in walk(side)]
    corners = sum(isinstance(node, Call) and node.function in _CORNERS for node in every)
    products = (node.factors for node in every if isinstance(node, Product))
    drags = sum(any(Call("abs", (factor,)) in each for factor in each) for each in products)
    nodes = (*values, *features, *slopes)
    return RightSides(model, corners > 0, corners > drags, nodes, tuple(parts.items()))


def _from_features(
    xp: Any, model: Model, params: Any, states: Points, inputs: Points, t: Any
) -> Points:
    points = xp.concatenate([states, inputs, t[:, None]], axis=1).mT.reshape(t.size, -1)
    if xp is jnp:
        found = _at_points(model, params, points)
    else:
        batches = np.resize(points, (-(-t.size // _POINTS), _POINTS, points.shape[1]))
        with jax.enable_x64(True):
            found = np.concatenate([on_host(_at_points)(model, params, each) for each in batches])
    return found[: t.size].reshape(*t.shape, -1).mT


def _at_points(model: Model, params: Any, points: Float[Any, "points entries"]) -> Any:
    def linearised(point: Any) -> Any:
        arguments = point[: len(model.states)], point[len(model.states) : -1], point[-1]
        highest = partial(model.highest, params)
        parts = highest(*arguments), model.features(*arguments)[1], jax.jacfwd(highest)(*arguments)
        return jnp.concatenate([part.ravel() for part in parts]).astype(point.dtype)

    return jax.vmap(linearised)(points)
