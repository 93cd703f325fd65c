"""Standard errors when residuals are correlated in time, as they are when a model is inexact."""

import numpy as np
from jaxtyping import Float

Series = Float[np.ndarray, "samples outputs"]

_FALSE_ALARM = 1e-5


def is_correlated(scores: Series) -> bool:
    """Ljung and Box's test at short, middle and long lags. Missing samples are zero."""
    from scipy.special import chdtri

    samples = len(scores)
    for values in scores.T:
        present = (values != 0).astype(float)
        products, pairs = (_lagged_products(series) for series in (values, present))
        if not products[0] > 0:
            continue
        lags = np.flatnonzero(pairs[1 : max(samples // 4, 2)] > 0.5) + 1
        terms = (products[lags] / products[0] * pairs[0]) ** 2 / pairs[lags]
        counts = [count for count in (1, 8, 64, 512) if count <= len(lags)]
        if any(terms[:count].sum() > chdtri(count, _FALSE_ALARM) for count in counts):
            return True
    return False


def sandwich(
    influence: Float[np.ndarray, "samples outputs parameters"], scores: Series, reach: int
) -> Float[np.ndarray, "parameters parameters"]:
    """The covariance of the sum of `influence` times `scores`, given the spectrum of the scores.

    A fit empties the very frequencies that it is sensitive to, so the spectrum there is read from
    `reach` neighbours on either side.
    """
    from scipy.ndimage import uniform_filter1d

    samples = len(scores)
    weights, spectrum = np.fft.fft(influence, axis=0), np.fft.fft(scores, axis=0)
    cross = spectrum[:, :, None] * spectrum[:, None].conj()
    cross = uniform_filter1d(cross, 2 * reach + 1, axis=0, mode="wrap")
    flat = weights.reshape(-1, weights.shape[2])
    present = np.count_nonzero(scores) / scores.size
    return (flat.conj().T @ (cross @ weights).reshape(flat.shape)).real / samples**2 / present


def at_least(
    covariance: Float[np.ndarray, "p p"], floor: Float[np.ndarray, "p p"]
) -> Float[np.ndarray, "p p"]:
    """`covariance`, raised to `floor` in each direction where it is smaller."""
    free = np.ix_(*[np.flatnonzero(np.diagonal(floor) > 0)] * 2)
    scale = np.sqrt(np.diagonal(floor[free]))
    values, vectors = np.linalg.eigh(floor[free] / np.outer(scale, scale))
    roots = np.sqrt(np.maximum(values, 1e-16))
    whiten = vectors.T / scale / roots[:, None]
    ratios, directions = np.linalg.eigh(whiten @ covariance[free] @ whiten.T)
    root = (scale[:, None] * vectors * roots) @ directions * np.sqrt(np.maximum(ratios, 1))
    raised = np.zeros_like(floor)
    raised[free] = root @ root.T
    return raised


def _lagged_products(values: Float[np.ndarray, " samples"]) -> Float[np.ndarray, " lags"]:
    size = 1 << (2 * len(values) - 1).bit_length()
    return np.fft.irfft(np.abs(np.fft.rfft(values, size)) ** 2, size)[: len(values)]
