"""One algorithm, two ways to run it.

Code written against `namespace` and these loops runs at once on NumPy arrays, which suits a single
fit, and traces into one program on JAX arrays, which suits a batch. What such code passes around
are named tuples and registered dataclasses: an Equinox module's methods cost too much in a loop.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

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


def only_if(
    xp: Any, wanted: Any, compute: Callable[[Any], Tree], operand: Any, otherwise: Tree
) -> Tree:
    """`compute(operand)` if any lane has `wanted` it. A loop, unlike `cond`, skips under `vmap`.

    The operand is tied to the loop's state, or the compiler would move the work out of the loop.
    """

    def once(carry: tuple[Any, Tree]) -> tuple[Any, Tree]:
        return ~carry[0], compute(xp.where(carry[0], operand, 0))

    return while_loop(xp, lambda carry: carry[0], once, (wanted.any(), otherwise))[1]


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


def join(xp: Any, parts: Sequence[Any], axis: int) -> Any:
    """`stack`, which for one part copies nothing."""
    return xp.expand_dims(parts[0], axis) if len(parts) == 1 else xp.stack(parts, axis)


def select(tree: Tree, lanes: Any) -> Tree:
    """Some lanes of a batch."""
    return jax.tree.map(lambda part: part[lanes], tree)


def put(xp: Any, tree: Tree, lanes: Any, values: Tree) -> Tree:
    """A copy of a batch, with `values` in some lanes."""

    def changed(part: Any, value: Any) -> Any:
        if xp is jnp:
            return part.at[lanes].set(value, unique_indices=True)
        part = np.array(part)
        part[lanes] = value
        return part

    return jax.tree.map(changed, tree, values)


def lanes_of(values: Any, lanes: Any, axes: int) -> Any:
    """Some lanes of `values`, unless it has only the `axes` of one, and so serves all."""
    return values[lanes] if getattr(values, "ndim", 0) > axes else values


def host_cached(compute: Callable[[Any], Tree]) -> Tree:
    """A property that is kept if it holds NumPy arrays. A tracer must not outlive its loop."""

    def read(self: Any) -> Tree:
        kept = vars(self).get(key := f"_{compute.__name__}")
        if kept is None and namespace(kept := compute(self)) is np:
            vars(self)[key] = kept
        return kept

    return cast(Tree, property(read, doc=compute.__doc__))


def choose(xp: Any, condition: Any, chosen: Tree, otherwise: Tree) -> Tree:
    """`where` on every leaf. The axes of `condition` are the leaves' first."""
    if xp is np and np.ndim(condition) == 0:
        return chosen if condition else otherwise
    condition = xp.asarray(condition)

    def pick(a: Any, b: Any) -> Any:
        return xp.where(condition[(..., *(None,) * (xp.ndim(a) - condition.ndim))], a, b)

    return jax.tree.map(pick, chosen, otherwise)
