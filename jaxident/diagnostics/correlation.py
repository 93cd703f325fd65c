"""Residuals that are correlated in time: the tests, and the covariance that allows for them."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

Series = Float[np.ndarray, "samples outputs"]

_LAGS = (8, 64, 512)  # of Ljung and Box's test: short, middle and long
_STRETCH, _STRETCHES = 4096, 8  # enough samples for the tests, however long the record
_PIECE = 1 << 18  # samples in one transform, which bounds the sandwich's memory
_MOST_PREWHITENED = 0.9  # nearer 1, the correlation of a misfit would be taken for a random walk
_DECAYED = 0.1  # a correlation that has as good as ended
_ECHO = 3  # times the mean square that chance leaves at later lags (Bartlett's formula)


class Correlation(NamedTuple):
    """`neighbours` is the correlation at lag one. The scores are in normal standard deviations.

    It is `brief` if it dies away for good, as that of filtered noise does and a misfit's does not.
    """

    neighbours: float
    neighbours_score: float
    overall_score: float
    brief: bool


def chi_squared_score(ratio: float, freedom: float) -> float:
    """Chi-squared over its `freedom`, in normal deviations: Wilson and Hilferty's cube root."""
    return float((math.cbrt(ratio) - 1 + 2 / (9 * freedom)) * (4.5 * freedom) ** 0.5)


def correlation(
    residuals: Float[np.ndarray, " samples"],
    variances: Float[np.ndarray, " samples"],
    absorbed: float = 0.0,
    smoothness: float = 1.0,
) -> Correlation:
    """`variances` is each residual's up to a factor, and zero where there is none.

    A fit has `absorbed` a share of the degrees of freedom, which can shift any correlation by as
    much. At lag one it lowers it by that times the fitted signal's own, its `smoothness`.
    """
    bias = absorbed * smoothness
    products, stretches = _lagged_products(residuals), _sampled(variances)
    if (stretches == variances[0]).all():
        pairs = variances[0] ** 2 * (stretches.size - len(stretches) * np.arange(len(products)))
    else:
        pairs = _lagged_products(variances)
    if len(products) < 2 or not (products[0] > 0 and pairs[1] > 0):
        return Correlation(0.0, 0.0, 0.0, True)
    values = products[1:] / products[0]
    total = stretches.sum()
    scores = (
        np.maximum(np.abs(values) - absorbed, 0)
        * total
        / np.sqrt(np.maximum(pairs[1:], 1e-6 * pairs[1]))
    )
    tests = [chi_squared_score(scores[:n] @ scores[:n] / n, n) for n in _LAGS if n <= len(scores)]
    decayed = values < _DECAYED
    reach = 1 + (int(decayed.argmax()) if decayed.any() else len(values))
    later, chance = scores[reach : 17 * reach], 1 + 2 * values[:reach] @ values[:reach]
    brief = len(later) > reach and later @ later < _ECHO * chance * len(later)
    score = (values[0] + bias) * total / np.sqrt(pairs[1])
    return Correlation(float(values[0] + bias), float(score), max(tests, default=0.0), bool(brief))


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


def _sampled(values: Float[np.ndarray, " samples"]) -> Float[np.ndarray, "stretches n"]:
    """The whole of a short series, and evenly spread stretches of a long one."""
    if (samples := values.shape[-1]) <= _STRETCH * _STRETCHES:
        return values[..., None, :]
    firsts = np.linspace(0, samples - _STRETCH, _STRETCHES).astype(int)
    return values[..., firsts[:, None] + np.arange(_STRETCH)]


def _lagged_products(values: Float[np.ndarray, " samples"]) -> Float[np.ndarray, " lags"]:
    stretches = _sampled(values)
    lags = min(max(stretches.shape[-1] // 4, 1), _LAGS[-1])
    size = -(-(stretches.shape[-1] + lags) // 256) * 256
    spectrum = np.fft.rfft(stretches, size)
    return np.fft.irfft((spectrum.real**2 + spectrum.imag**2).sum(axis=0), size)[: lags + 1]
