"""Each output's noise deviation, before anything is fitted."""

import numpy as np
from jaxtyping import Bool, Float

_STENCILS = 2000
_QUIETEST = 1e-6  # of the signal: tests of smoothness cannot resolve less


def noise_level(
    times: Float[np.ndarray, " samples"],
    outputs: Float[np.ndarray, "samples outputs"],
    starts: Bool[np.ndarray, " samples"],
) -> Float[np.ndarray, " outputs"]:
    """Deviations from divided differences, which cancel a smooth signal at any spacing.

    What is left of the signal can only add to them, so the smallest of several orders is kept.
    """
    record = np.cumsum(starts, dtype=np.int32)
    levels = []
    for values in outputs.T:
        rows = np.flatnonzero(~np.isnan(values))
        spread = np.std(values if len(rows) == len(values) else values[rows]) if len(rows) else 0.0
        found = [spread]
        for order in (2, 4, 7):
            count = min(_STENCILS, max(len(rows) - order, 0))
            first = np.linspace(0, len(rows) - order - 1, count).astype(int)
            stencil = rows[first + np.arange(order + 1)[:, None]]
            stencil = stencil[:, record[stencil[0]] == record[stencil[-1]]]
            if stencil.shape[1] > order:
                found.append(_difference_rms(times[stencil], values[stencil]))
        levels.append(max(min(found), _QUIETEST * spread, np.finfo(float).tiny))
    return np.array(levels)


def _difference_rms(times: Float[np.ndarray, "k n"], values: Float[np.ndarray, "k n"]) -> float:
    times = (times - times[0]) / (times[-1] - times[0])
    weights = np.ones_like(times)
    for j, time in enumerate(times):
        weights[:j] /= times[:j] - time
        weights[j + 1 :] /= times[j + 1 :] - time
    differences = (weights * (values - values[0])).sum(axis=0)
    return float(np.sqrt(np.mean(differences**2 / (weights**2).sum(axis=0))))
