"""Priors as terms of the loss: normal ones in closed form, and users' own by autodiff."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jaxident.model.parameters import ParameterTable
from jaxident.numerics.compilation import on_host


def prior_terms(
    xp: Any, table: ParameterTable, values: Float[Any, "*batch records unknowns"]
) -> tuple:
    """The negative log prior, its gradient, and its curvature where that is positive."""
    offset = values - table.mean
    terms = [
        table.precision * offset**2 / 2,
        table.precision * offset,
        table.precision + 0 * offset,
    ]
    for column, density in table.densities:
        evaluate = on_host(_negative_log) if xp is np else _negative_log
        chosen = (np.arange(len(table.own)) == column)[None]
        found = evaluate(density, values[..., column : column + 1])
        terms = [term + xp.where(chosen, part, 0) for term, part in zip(terms, found, strict=True)]
    loss, slope, curvature = (term * table.share[None] for term in terms)
    return loss.sum(axis=(-2, -1)), slope, xp.maximum(curvature, 0)


def _negative_log(density: Callable[[Any], Any], values: Any) -> list[Any]:
    def loss(value: Any) -> Any:
        return -density(value) + 0 * value

    orders = (loss, jax.grad(loss), jax.grad(jax.grad(loss)))
    return [jax.vmap(order)(values.ravel()).reshape(values.shape) for order in orders]
