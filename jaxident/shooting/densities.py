"""The noise distributions and the priors as losses, with each noise level maximised out."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxident.model.parameters import ParameterTable
from jaxident.numerics.backend import while_loop
from jaxident.numerics.compilation import on_host

Residuals = Float[Any, "*batch segments outputs knots"]
PerOutput = Float[Any, "*batch outputs"]

# The scale of Student's t is iterated to this relative change, or for this many rounds.
_SCALE_TOLERANCE, _SCALE_ROUNDS = 1e-6, 200
# Fisher's information, counted as this many samples more, steadies the sandwich in short records.
_STEADYING = 10


class NoiseModel(NamedTuple):
    """Each output's `freedom` (samples less unknowns) and least variance. A `known` one's is 1."""

    freedom: Float[Any, " outputs"]
    floor: Float[Any, " outputs"]
    known: Bool[Any, " outputs"]


class Weighing(NamedTuple):
    """`loss` is the negative log-likelihood less `constant`, and `scores` its gradient.

    `curvature` is the information in one residual, and `variance` the squared noise scale.
    """

    loss: Float[Any, "*batch"]
    scores: Residuals
    curvature: PerOutput
    variance: PerOutput


def total(rows: Residuals) -> PerOutput:
    return rows.sum(axis=-1).sum(axis=-2)


def spread_over(values: PerOutput) -> Residuals:
    return values[..., None, :, None]


def gaussian(xp: Any, residuals: Residuals, extra: PerOutput, noise: NoiseModel) -> Weighing:
    """`extra` adds to each sum of squares."""
    squares = total(residuals * residuals) + extra
    variance = xp.where(noise.known, 1, squares / noise.freedom + noise.floor)
    loss = xp.where(noise.known, squares, noise.freedom * xp.log(variance / noise.floor))
    return Weighing(
        loss.sum(axis=-1) / 2, residuals / spread_over(variance), 1 / variance, variance
    )


def student_t(
    xp: Any,
    residuals: Residuals,
    extra: PerOutput,
    noise: NoiseModel,
    measured: Any,
    degrees: float,
) -> Weighing:
    """As `gaussian`, for heavy tails. `extra` stays a Gaussian term."""
    count, squares = noise.freedom, residuals * residuals
    extra = extra + count * noise.floor

    def weights(variance: PerOutput) -> Residuals:
        return (degrees + 1) / (degrees + squares / spread_over(variance))

    def unsettled(carry: tuple[Any, Any, Any]) -> Any:
        variance, before, rounds = carry
        return (xp.abs(variance / before - 1) > _SCALE_TOLERANCE).any() & (rounds < _SCALE_ROUNDS)

    def rescale(carry: tuple[Any, Any, Any]) -> tuple[Any, Any, Any]:
        variance, _, rounds = carry
        fitted = (total(weights(variance) * squares) + extra) / count
        return xp.where(noise.known, 1, fitted), variance, rounds + 1

    guess = (total(xp.abs(residuals)) / count) ** 2 + extra / count
    variance = while_loop(xp, unsettled, rescale, (guess, 2 * guess, xp.int32(0)))[0]
    variance = variance if xp is np else jax.lax.stop_gradient(variance)
    scale, weight = spread_over(variance), weights(variance)
    level = xp.where(noise.known, 0, count * (xp.log(variance / noise.floor) - 1))
    loss = level + (degrees + 1) * total(xp.log1p(squares / (degrees * scale))) + extra / variance

    # Fisher's value is right only for this very distribution. The sandwich is right for any.
    fisher, samples = (degrees + 1) / (degrees + 3), total(measured.astype(residuals.dtype))
    slopes = xp.where(measured, weight * (2 * degrees / (degrees + 1) * weight - 1), 0)
    slope, spread = (
        (total(values) + _STEADYING * fisher) / (samples + _STEADYING)
        for values in (slopes, weight**2 * squares / scale)
    )
    scores = weight * residuals / scale
    return Weighing(loss.sum(axis=-1) / 2, scores, slope**2 / spread / variance, variance)


def constant(xp: Any, noise: NoiseModel, degrees: float | None) -> Float[Any, ""]:
    """What each loss leaves out of the negative log-likelihood. `None` stands for Gaussian."""
    each = math.log(2 * math.pi)
    if degrees is not None:
        each = math.log(degrees * math.pi)
        each += 2 * (math.lgamma(degrees / 2) - math.lgamma((degrees + 1) / 2))
    return (noise.freedom * (xp.where(noise.known, 0, xp.log(noise.floor) + 1) + each)).sum() / 2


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
