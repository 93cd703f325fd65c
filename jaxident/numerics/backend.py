"""One algorithm, two ways to run it.

Code written against `namespace` and these loops runs at once on NumPy arrays, which suits a single
fit, and traces into one program on JAX arrays, which suits a batch. What such code passes around
are named tuples and registered dataclasses: an Equinox module's methods cost too much in a loop.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

Tree = TypeVar("Tree")


def namespace(*trees: Any) -> Any:
    """`jax.numpy` if any leaf is a JAX array or tracer, and otherwise `numpy`."""
    for leaf in jax.tree.leaves(trees):
        if type(leaf) is not np.ndarray and isinstance(leaf, jax.Array):  # the first test is quick
            return jnp
    return np


def while_loop(
    xp: Any, condition: Callable[[Tree], Any], body: Callable[[Tree], Tree], state: Tree
) -> Tree:
    if xp is jnp:
        return jax.lax.while_loop(condition, body, state)
    while condition(state):
        state = body(state)
    return state


def scan(
    xp: Any,
    step: Callable[[Tree, Any], tuple[Tree, Any]],
    carry: Tree,
    items: Any,
    *,
    reverse: bool = False,
) -> tuple[Tree, Any]:
    """As `jax.lax.scan`, along the first axis of `items`."""
    if xp is jnp:
        return jax.lax.scan(step, carry, items, reverse=reverse)
    leaves, structure = jax.tree.flatten(items)
    results = []
    for item in zip(*(leaf[::-1] if reverse else leaf for leaf in leaves), strict=True):
        carry, result = step(carry, structure.unflatten(item))
        results.append(result)
    return carry, jax.tree.map(lambda *parts: np.stack(parts), *results[:: -1 if reverse else 1])


def choose(xp: Any, condition: Any, chosen: Tree, otherwise: Tree) -> Tree:
    """`where` on every leaf. The axes of `condition` are the leaves' first."""
    if xp is np and np.ndim(condition) == 0:
        return chosen if condition else otherwise

    def pick(a: Any, b: Any) -> Any:
        spare = (1,) * (xp.ndim(a) - xp.ndim(condition))
        return xp.where(xp.reshape(condition, xp.shape(condition) + spare), a, b)

    return jax.tree.map(pick, chosen, otherwise)
