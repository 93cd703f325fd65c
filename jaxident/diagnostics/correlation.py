"""Residuals that are correlated in time: the tests, and the covariance that allows for them."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

Series = Float[np.ndarray, "samples outputs"]
Vectors = Float[np.ndarray, "*batch samples"]

_LAGS = (8, 64, 512)  # of Ljung and Box's test: short, middle and long
_STRETCH, _STRETCHES = 4096, 8  # enough samples for the tests, however long the record
_PIECE = 1 << 18  # samples in one transform, which bounds the sandwich's memory
_MOST_PREWHITENED = 0.9  # nearer 1, the correlation of a misfit would be taken for a random walk


class Correlation(NamedTuple):
    """`neighbours` is the correlation at lag one. The scores are in normal standard deviations.

    It is `brief` if it dies away for good, as that of filtered noise does and a misfit's does not.
    """

    neighbours: Any
    neighbours_score: Any
    overall_score: Any
    brief: Any


def chi_squared_score(ratio: Any, freedom: float) -> Any:
    """Chi-squared over its `freedom`, in normal deviations: Wilson and Hilferty's cube root."""
    return (np.cbrt(ratio) - 1 + 2 / (9 * freedom)) * (4.5 * freedom) ** 0.5


@np.errstate(all="ignore")
def correlation(
    residuals: Vectors, variances: Vectors, absorbed: Any = 0.0, smoothness: Any = 1.0
) -> Correlation:
    """`variances` is each residual's up to a factor, and zero where there is none.

    A fit has `absorbed` a share of the degrees of freedom, which can shift any correlation by as
    much. At lag one it lowers it by that times the fitted signal's own, its `smoothness`.

    A correlation has died away once it is under 0.1. It is brief if the mean square at the next 16
    times as many lags is under 3 times what chance leaves there, by Bartlett's formula.
    """
    products, pairs = _lagged_products(residuals), _lagged_products(variances)[..., 1:]
    values = np.nan_to_num(products[..., 1:] / products[..., :1])
    total = _sampled(variances).sum(axis=(-2, -1))
    noise = np.sqrt(np.maximum(pairs, 1e-6 * pairs[..., :1])) / total[..., None]
    squares = (np.maximum(np.abs(values) - np.asarray(absorbed)[..., None], 0) / noise) ** 2
    lags = np.arange(values.shape[-1])
    tests = [chi_squared_score(squares[..., :n].mean(-1), n) for n in _LAGS if n <= len(lags)]

    reach = 1 + np.where(values < 0.1, lags, len(lags)).min(axis=-1, keepdims=True)
    later, chance = (
        (reach <= lags) & (lags < 17 * reach),
        1 + 2 * (values**2 * (lags < reach)).sum(-1),
    )
    count = later.sum(axis=-1)
    brief = (count > reach[..., 0]) & ((squares * later).sum(axis=-1) < 3 * chance * count)
    neighbours = values[..., 0] + absorbed * smoothness
    overall = np.max([0 * total, *tests], axis=0)
    return Correlation(neighbours, neighbours / noise[..., 0], overall, brief)


def sandwich(
    influence: Float[np.ndarray, "samples outputs parameters"], scores: Series, reach: int
) -> Float[np.ndarray, "parameters parameters"]:
    """The covariance of the sum of `influence` times `scores`, given the spectrum of the scores.

    A fit empties the very frequencies that it is sensitive to, so the spectrum there is read from
    `reach` neighbours on either side. That would flatten a peak, so the spectrum of a first-order
    autoregression is divided out before, and put back after (Andrews & Monahan, 1992).
    """
    if (count := -(-len(scores) // _PIECE)) > 1:
        pieces = zip(np.array_split(influence, count), np.array_split(scores, count), strict=True)
        return np.sum([sandwich(*piece, reach) for piece in pieces], axis=0)
    samples, squares = len(scores), np.maximum((scores**2).sum(axis=0), 1e-300)
    neighbours = np.clip((scores[1:] * scores[:-1]).sum(axis=0) / squares, 0, _MOST_PREWHITENED)
    gain = np.abs(1 - neighbours * np.exp(2j * np.pi * np.fft.fftfreq(samples))[:, None])
    weights = np.fft.fft(influence, axis=0) / gain[..., None]
    spectrum = np.fft.fft(scores, axis=0) * gain
    cross = spectrum[:, :, None] * spectrum[:, None].conj()
    sums = np.cumsum(cross[np.arange(-reach - 1, samples + reach) % samples], axis=0)
    cross = (sums[2 * reach + 1 :] - sums[: -2 * reach - 1]) / (2 * reach + 1)
    flat = weights.reshape(-1, weights.shape[2])
    return (flat.conj().T @ (cross @ weights).reshape(flat.shape)).real / samples**2


def at_least(
    covariance: Float[np.ndarray, "p p"], floor: Float[np.ndarray, "p p"]
) -> Float[np.ndarray, "p p"]:
    """`covariance`, raised to `floor` in each direction where it is smaller.

    Parameters that `floor` holds fixed or leaves undetermined stay as they are there.
    """
    variances = np.diagonal(floor)
    free = np.ix_(*[np.flatnonzero((variances > 0) & np.isfinite(variances))] * 2)
    scale = np.sqrt(np.diagonal(floor[free]))
    values, vectors = np.linalg.eigh(floor[free] / np.outer(scale, scale))
    roots = np.sqrt(np.maximum(values, 1e-16))
    whiten = vectors.T / scale / roots[:, None]
    ratios, directions = np.linalg.eigh(whiten @ covariance[free] @ whiten.T)
    root = (scale[:, None] * vectors * roots) @ directions * np.sqrt(np.maximum(ratios, 1))
    raised = floor.copy()
    raised[free] = root @ root.T
    return raised


def _sampled(values: Vectors) -> Float[np.ndarray, "*batch stretches n"]:
    """The whole of a short series, and evenly spread stretches of a long one."""
    if (samples := values.shape[-1]) <= _STRETCH * _STRETCHES:
        return values[..., None, :]
    firsts = np.linspace(0, samples - _STRETCH, _STRETCHES).astype(int)
    return values[..., firsts[:, None] + np.arange(_STRETCH)]


def _lagged_products(values: Vectors) -> Float[np.ndarray, "*batch lags"]:
    stretches = _sampled(values)
    lags = min(max(stretches.shape[-1] // 4, 1), _LAGS[-1])
    size = -(-(stretches.shape[-1] + lags) // 32) * 32
    spectrum = np.fft.rfft(stretches, size)
    return np.fft.irfft((spectrum.real**2 + spectrum.imag**2).sum(axis=-2), size)[..., : lags + 1]
