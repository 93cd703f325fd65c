"""Keep XLA's CPU compiler from computing a value again for each of its uses."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, UInt32

Result = TypeVar("Result")


def computed_once(compute: Callable[[], Result], key: UInt32[Array, " 2"]) -> Result:
    """`compute()`, held in memory. `key` may be any key that is not known when compiling.

    The CPU compiler copies cheap operations into every loop that reads them, however long the
    chain, and it drops `optimization_barrier` first. It does not look across a conditional.
    """
    compute = jax.jit(compute)  # traced once for its three uses

    def never() -> Result:
        return jax.tree.map(jnp.zeros_like, jax.eval_shape(compute))

    def on_cpu() -> Result:
        return jax.lax.cond((key[0] | 1) != 0, compute, never)

    return jax.lax.platform_dependent(cpu=on_cpu, default=compute)
