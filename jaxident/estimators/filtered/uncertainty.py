"""The covariance of a filter estimate, and how well its residuals agree with the noise."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxident.estimators.filtered.regression import Derivatives, FilterSolution, Square
from jaxident.estimators.filtered.windows import Bank
from jaxident.model import Record

Effects = Float[Array, "parameters values"]

_COSINES = 16
_CHANCE = 3.0  # deviations by which the misfit may exceed 1 before it is believed


class Uncertainty(NamedTuple):
    covariance: Square
    # The part of it that the noise level accounts for.
    from_noise: Square
    freedom: Float[Array, ""]
    # For each equation: the residual variance over what the noise explains, how much of that
    # chance could give, and the residuals' size beside the left side's.
    misfit: Float[Array, " outputs"]
    misfit_limit: Float[Array, " outputs"]
    unexplained: Float[Array, " outputs"]


def assess(
    solution: FilterSolution,
    record: Record,
    bank: Bank,
    mock_noise: Float[Array, "samples outputs"],
    noise_freedom: Float[Array, " outputs"],
) -> Uncertainty:
    """Carry the noise through the filter and the regression, then add what it leaves unexplained.

    Each sample's effect is summed over all windows that hold it, on both sides of the equation,
    before it is squared. So overlap and noisy regressors need no further allowance.
    """
    regression, windows = solution.regression, solution.regression.windows
    signed = jnp.append(-solution.whitened, 1)

    def conditions(derivatives: Derivatives) -> tuple[Array, Array]:
        """Each window's pull on the parameters, and its residuals."""
        table = regression.table(derivatives)
        residuals = jnp.matmul(table, signed, precision="highest")
        scores = (regression.instruments(table) * residuals[..., None]).sum(axis=(1, 2))
        return jnp.matmul(scores, solution.gain.T, precision="highest"), residuals.mean(axis=1)

    def sensitivities(derivatives: Derivatives) -> tuple[Array, Array]:
        influence, responses = jax.lax.map(
            lambda direction: regression.along(conditions, direction)(derivatives),
            regression.directions,
        )
        return _sample_effects(influence, record, bank), responses

    pulls, residuals = conditions(windows.derivatives)
    shake = bank.differentiate(mock_noise, bank.hop(record))
    effects, shaken, responses = jax.jvp(
        sensitivities, (windows.derivatives,), (shake,), has_aux=True
    )
    from_noise = _noise_covariance(effects, shaken)

    expected = (responses**2).sum(axis=0)
    squares = (residuals**2).sum(axis=0)
    misfit = squares / expected.sum(axis=0)
    span = _correlated_rows(bank, pulls.dtype)
    independent = jnp.maximum(1 / ((expected / expected.sum(axis=0)[None]) ** 2).sum(0) / span, 1)
    limit = jnp.exp(_CHANCE * jnp.sqrt(2 / independent + 2 / noise_freedom))
    excess = jnp.maximum(misfit / limit, 1).max()

    count = jnp.clip(windows.used.sum().astype(pulls.dtype) / span / 2, 1, _COSINES)
    from_residuals = (1 - 1 / excess) * _long_run_covariance(pulls, windows.used, count)
    covariance = from_noise * excess + from_residuals
    share = (jnp.diagonal(from_residuals) / jnp.diagonal(covariance)).max()
    freedom = 1 / (share**2 / count + (1 - share) ** 2 / noise_freedom.min())
    targets = regression.table(windows.derivatives)[..., -1].mean(axis=1)
    unexplained = jnp.sqrt(squares / (targets**2).sum(axis=0))
    return Uncertainty(covariance, from_noise, freedom, misfit, limit, unexplained)


def _sample_effects(
    influence: Float[Array, "sources windows parameters"], record: Record, bank: Bank
) -> Effects:
    """The parameters' response to each sample's noise, from that to each mode of each window."""
    _, rows, count = influence.shape
    by_output = influence.reshape(-1, *bank.modes.shape[:2], rows, count)
    samples = jnp.zeros((count, len(by_output), record.samples), influence.dtype)
    _, transposed = jax.vjp(lambda z: bank.slide(bank.modes, z, bank.hop(record)), samples)
    return transposed(by_output.transpose(4, 0, 3, 1, 2))[0].reshape(count, -1)


def _noise_covariance(effects: Effects, shaken: Effects) -> Square:
    """The effects are taken at noisy data, so their squares count noise-times-noise terms twice.

    How they change under one mock draw of noise measures that part, which is at most the whole.
    """
    covariance = jnp.matmul(effects, effects.T, precision="highest")
    twice = jnp.minimum((shaken**2).sum(axis=1) / jnp.diagonal(covariance), 1)
    shrink = jnp.sqrt(1 - jnp.nan_to_num(twice) / 2)
    return covariance * jnp.outer(shrink, shrink)


def _correlated_rows(bank: Bank, dtype: jnp.dtype) -> Float[Array, ""]:
    """About how many rows hold one independent residual."""
    kernel = jnp.asarray(bank.kernels, dtype)[:, -1].sum(axis=0)
    power = jnp.abs(jnp.fft.rfft(kernel / jnp.abs(kernel).max(), 2 * len(kernel))) ** 2
    return jnp.maximum((power**2).mean() / power.mean() ** 2 / bank.stride, 1)


def _long_run_covariance(
    pulls: Float[Array, "windows parameters"], used: Array, count: Float[Array, ""]
) -> Square:
    """The variance of a sum of correlated terms, from their `count` slowest cosine components."""
    rank = jnp.cumsum(used, dtype=jnp.int32).astype(pulls.dtype)
    position = (rank - 0.5) / jnp.maximum(rank[-1], 1)
    waves = jnp.arange(1, _COSINES + 1, dtype=pulls.dtype)[:, None]
    centred = pulls - used[:, None] * (pulls.sum(axis=0) / jnp.maximum(rank[-1], 1))[None]
    parts = jnp.matmul(jnp.cos(jnp.pi * waves * position[None]), centred, precision="highest")
    kept = jnp.clip(count + 1 - waves, 0, 1)
    return 2 * jnp.matmul(parts.T, kept * parts, precision="highest") / count
