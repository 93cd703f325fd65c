"""Optax transformations that use the Gauss–Newton model of the loss.

Besides optax's usual `value` and `value_fn`, their `update` takes the `local` model at the current
point, the `constraints`, and the `resolution` of `value`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float, Int32

from jaxident.likelihood.elimination import without
from jaxident.likelihood.quadratic import Constraints, Reduction, Unknowns, follow, minimise
from jaxident.numerics.linalg import root_and_inverse

Tree = TypeVar("Tree")

_LEAST_DAMPING = 1e-2
_DETOUR = 2  # uphill steps in a row
_ZOOM = 10
_ANCHOR_LIFE = 150


class Local(NamedTuple):
    """The loss near `at`. `distance` is the undamped `step`'s length in standard errors."""

    at: Unknowns
    value: Float[Array, ""]
    gradient: Unknowns
    reduction: Reduction
    step: Unknowns
    held: Bool[Array, " parameters"]
    distance: Float[Array, ""]

    @staticmethod
    def blank(at: Unknowns) -> "Local":
        far, held = jnp.full((), jnp.inf, at.params.dtype), jnp.zeros(len(at.params), bool)
        return Local(at, far, at, Reduction.blank(at), at, held, far)


def choose(condition: Array, chosen: Tree, otherwise: Tree) -> Tree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


def add(a: Unknowns, b: Unknowns, factor: Any = 1) -> Unknowns:
    return Unknowns(a.params + factor * b.params, a.nodes + factor * b.nodes)


class _Damped(NamedTuple):
    best: Local
    damping: Float[Array, ""]
    uphill: Int32[Array, ""]


def gauss_newton() -> optax.GradientTransformationExtraArgs:
    """Fisher scoring, with Marquardt's damping once a full step has failed.

    A good step along a curved valley lands on its wall, and the next comes back down. So the
    search may go uphill briefly before it returns to the best point and damps.
    """

    def init(params: Any) -> _Damped:
        return _Damped(Local.blank(params), jnp.zeros((), params.params.dtype), jnp.int32(0))

    def update(updates: Any, state: Any, params: Any = None, **extra: Any) -> tuple[Any, _Damped]:
        here: Local = extra["local"]
        better = here.value < state.best.value + extra["resolution"]
        detour = ~better & jnp.isfinite(here.value) & (state.uphill < _DETOUR)
        raised = jnp.maximum(10 * state.damping, _LEAST_DAMPING)
        damping = jnp.where(better, state.damping / 3, jnp.where(detour, state.damping, raised))
        base = choose(better | detour, here, state.best)
        step = minimise(base.reduction, base.at, extra["constraints"], damping)[0]
        uphill = jnp.where(better, 0, state.uphill + 1)
        return add(add(base.at, params, -1), step), _Damped(
            choose(better, here, state.best), damping, uphill
        )

    return optax.GradientTransformationExtraArgs(init, update)


class _Whitened(NamedTuple):
    anchor: Local
    scale: Float[Array, ""]
    position: Unknowns
    inner: Any
    age: Int32[Array, ""]


def whitened(optimiser: optax.GradientTransformation) -> optax.GradientTransformationExtraArgs:
    """Run any optimiser where the loss looks like a unit bowl with its bottom a unit away.

    The coordinates come from the curvature at an anchor. The anchor moves, and the optimiser
    starts afresh, whenever the distance has shrunk tenfold or the search has lost its way.
    """
    inner = optax.with_extra_args_support(optimiser)

    def afresh(anchor: Local, scale: Array) -> _Whitened:
        origin = optax.tree.zeros_like(anchor.at)
        state = jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), inner.init(origin))
        return _Whitened(anchor, scale, origin, state, jnp.int32(0))

    def init(params: Any) -> _Whitened:
        return afresh(Local.blank(params), jnp.ones((), params.params.dtype))

    def update(updates: Any, state: Any, params: Any = None, **extra: Any) -> tuple[Any, _Whitened]:
        here, old = extra["local"], state.age >= _ANCHOR_LIFE
        closer = here.distance < state.anchor.distance / _ZOOM
        advance = closer | old | (here.held != state.anchor.held).any()
        advance &= here.value < state.anchor.value + extra["resolution"]
        lost = ~advance & (old | ~jnp.isfinite(here.value))
        state = choose(lost, afresh(state.anchor, state.scale / 4), state)
        state = choose(advance, afresh(here, here.distance), state)
        here, anchor, scale = choose(lost, state.anchor, here), state.anchor, state.scale
        place = _coordinates(anchor, extra["constraints"], scale)

        def loss(position: Unknowns) -> Array:
            return (extra["value_fn"](place(position)) - anchor.value) / scale**2

        slope = optax.tree.scale(scale**-2, jax.vjp(place, state.position)[1](here.gradient)[0])
        level = (here.value - anchor.value) / scale**2
        move, after = inner.update(
            slope, state.inner, state.position, value=level, grad=slope, value_fn=loss
        )
        position = add(state.position, cast(Unknowns, move))
        after = jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), after, state.inner)
        state = state._replace(position=position, inner=after, age=state.age + 1)
        return add(place(position), params, -1), state

    return optax.GradientTransformationExtraArgs(init, update)


def _coordinates(
    anchor: Local, constraints: Constraints, scale: Array
) -> Callable[[Unknowns], Unknowns]:
    """The map from whitened coordinates. Parameters that press on a bound stay there."""
    reduction, limits = anchor.reduction, constraints.limits
    held = anchor.held & (anchor.step.params == 0)

    def spread(curvature: Array, held: Array) -> Array:
        return jnp.where(held[:, None], 0, scale * root_and_inverse(without(curvature, held))[1])

    of_params = spread(reduction.normal[:, :-1], held)
    of_nodes = jax.vmap(spread)(reduction.pivots, constraints.known)

    def place(position: Unknowns) -> Unknowns:
        change = of_params @ position.params
        if limits is not None:
            low, high = limits - anchor.at.params[None]
            change = jnp.where(change < low, low, jnp.where(change > high, high, change))
        offsets = (of_nodes * position.nodes[:, None]).sum(axis=2)
        return add(anchor.at, Unknowns(change, follow(reduction, change, offsets)))

    return place
