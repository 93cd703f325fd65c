"""Each output's noise standard deviation, before anything is fitted."""

import numpy as np
from jaxtyping import Bool, Float

_ORDERS = (2, 4, 7)  # low for rough signals and short records, high for fast ones
_STENCILS = 2000  # enough for a few per cent, whatever the record's length
_QUIETEST = 1e-6  # of the signal: tests of smoothness cannot resolve less


def noise_level(
    times: Float[np.ndarray, " samples"],
    outputs: Float[np.ndarray, "samples outputs"],
    starts: Bool[np.ndarray, " samples"],
) -> Float[np.ndarray, " outputs"]:
    """Standard deviations from divided differences, which cancel a smooth signal at any spacing.

    What is left of the signal can only add to them, so the smallest of several orders is kept.
    """
    record = np.cumsum(starts, dtype=np.int32)
    levels = []
    for values in outputs.T:
        rows = np.flatnonzero(~np.isnan(values))
        spread = np.std(values if len(rows) == len(values) else values[rows]) if len(rows) else 0.0
        found = [spread]
        for order in _ORDERS:
            places = max(len(rows) - order, 0)
            count = min(_STENCILS, places)
            first = np.arange(count) * (places - 1) // max(count - 1, 1)
            first = first[record[rows[first]] == record[rows[first + order]]]
            if len(first) > order:
                stencil = rows[first + np.arange(order + 1)[:, None]]
                found.append(_difference_rms(times[stencil], values[stencil]))
        levels.append(max(min(found), _QUIETEST * spread, np.finfo(float).tiny))
    return np.array(levels)


def _difference_rms(times: Float[np.ndarray, "k n"], values: Float[np.ndarray, "k n"]) -> float:
    """Of the highest divided difference on each stencil, scaled to the noise that it passes."""
    times = (times - times[0]) / (times[-1] - times[0])
    products = np.ones_like(times)
    for lag in range(1, len(times)):
        apart = times[lag:] - times[:-lag]
        products[lag:] *= apart
        products[:-lag] *= apart
    weights = (-1.0) ** np.arange(len(times))[:, None] / products
    differences = np.einsum("kn,kn->n", weights, values - values[0])
    return float(np.sqrt(np.mean(differences**2 / np.einsum("kn,kn->n", weights, weights))))
