"""Filtered derivatives to the rows of a linear regression."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxident.model import Model


def regression_rows(
    model: Model,
    derivatives: Float[Array, "windows outputs derivatives"],
    inputs: Float[Array, "windows inputs"],
    times: Float[Array, " windows"],
) -> tuple[Float[Array, "windows outputs parameters"], Float[Array, "windows outputs"]]:
    """Features and targets, with `targets = features @ params` where the derivatives are exact.

    `derivatives[w, i, d]` is derivative `d` of output `i`, from 0 up to the highest order.
    """

    def row(jet: Array, forcing: Array, t: Array) -> tuple[Array, Array]:
        state = jnp.concatenate([jet[i, :order] for i, order in enumerate(model.orders)])
        highest = jnp.stack([jet[i, order] for i, order in enumerate(model.orders)])
        known, features = model.features(state, forcing, t)
        return features, highest - known

    return jax.vmap(row)(derivatives, inputs, times)
