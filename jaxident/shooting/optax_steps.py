"""Any optax optimiser in place of the damped step.

It runs where the loss looks like a unit bowl with its bottom a unit away, so its learning rate has
no units. The coordinates come from the curvature at an anchor, and the Gauss–Newton loop sets a
new anchor whenever the optimiser has covered nine tenths of the way or has run long.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array

from jaxident.numerics.backend import choose
from jaxident.numerics.linalg import root_and_inverse
from jaxident.shooting.priors import prior_terms
from jaxident.shooting.problem import Point, Problem
from jaxident.shooting.step import Local, moved_to

_LONGEST_RUN = 150
_REMAINING = 0.01  # of the expected fall in the loss: a tenth of the distance


@dataclass(frozen=True)
class OptaxSteps:
    optimiser: optax.GradientTransformation

    def __call__(self, problem: Problem, anchor: Local, penalty_weight: Any, reach: Any) -> Point:
        place, distance = _coordinates(problem, anchor, reach)
        optimiser = optax.with_extra_args_support(self.optimiser)

        def loss(position: Array) -> Array:
            value = _loss(place(position), problem, penalty_weight)
            return (value - anchor.assessment.loss) / distance**2

        def step(carry: tuple) -> tuple:
            position, state, best, _, count = carry
            value, slope = jax.value_and_grad(loss)(position)
            move, after = optimiser.update(
                slope, state, position, value=value, grad=slope, value_fn=loss
            )
            after = jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), after, state)
            best = choose(jnp, value < best[0], (value, position), best)
            running = jnp.isfinite(value) & (slope @ slope > _REMAINING) & (count < _LONGEST_RUN)
            return position + move, after, best, running, count + 1

        origin = jnp.zeros(problem.table.places().max() + 1, distance.dtype)
        state = jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), optimiser.init(origin))
        first = origin, state, (jnp.inf + 0 * distance, origin), jnp.bool(True), jnp.int32(0)
        return place(jax.lax.while_loop(lambda carry: carry[3], step, first)[2][1])


def _coordinates(
    problem: Problem, anchor: Local, reach: Any
) -> tuple[Callable[[Array], Point], Array]:
    """The map from whitened coordinates, and its unit. A value that presses on a bound stays."""
    table, values = problem.table, anchor.point.values
    places = table.places()
    size = places.max() + 1
    gradient = jnp.zeros(size, values.dtype).at[places].add(anchor.gradient)
    pressed = jnp.where(gradient[places] > 0, values <= table.low, values >= table.high)
    held = jnp.zeros(size, bool).at[places].max(pressed | table.fixed)
    curvature = jnp.zeros((size, size), values.dtype)
    curvature = curvature.at[places[:, :, None], places[:, None]].add(anchor.curvature)
    held |= jnp.diagonal(curvature) <= 0
    identity = jnp.eye(size, dtype=values.dtype)
    ridged = curvature * (1 + 100 * np.finfo(values.dtype).eps * identity)
    inverse = root_and_inverse(jnp.where(held[:, None] | held[None], identity, ridged))[1]
    spread = jnp.where(held[:, None], 0, inverse)
    distance = reach * jnp.linalg.norm((spread * gradient[:, None]).sum(axis=0)) + 1e-6

    def place(position: Array) -> Point:
        moved = values + distance * (spread * position[None]).sum(axis=1)[places]
        moved = jnp.where(
            moved < table.low, table.low, jnp.where(moved > table.high, table.high, moved)
        )
        return moved_to(problem, anchor, moved, reach)

    return place, distance


@jax.custom_jvp
def _loss(point: Point, problem: Problem, penalty_weight: Any) -> Array:
    """Its gradient comes from the forward sensitivities, so a line search may use reverse mode."""
    return problem.linearise(point, problem.shoot(point), penalty_weight)[0].loss


@_loss.defjvp
def _loss_slope(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (point, problem, penalty_weight), (values, nodes) = primals, tangents[0]
    assessment, quadratic = problem.linearise(point, problem.shoot(point), penalty_weight)
    normal, arrival, weights = quadratic
    change = jnp.concatenate([nodes, values[problem.segments.record, nodes.shape[1] :]], axis=1)
    gaps = (arrival[..., :-1] * jnp.roll(change, 1, axis=0)[:, None]).sum(axis=2) - nodes
    slope = (normal[:, :-1, -1] * change).sum() + (weights * arrival[..., -1] * gaps).sum()
    return assessment.loss, slope + (
        prior_terms(jnp, problem.table, point.values)[1] * values
    ).sum()
