"""Noise on a measured input: its level, and how far it moves the parameters."""

import dataclasses
import math
from functools import cache

import numpy as np
from jaxtyping import Float

from jaxident.diagnostics.fitted import Fitted
from jaxident.model.samples import Samples

# Orders of differences. White noise gives each pair one level, and a smooth signal does not. The
# high ones pass over fast motion, and the lowest fit between the jumps of a binary test signal.
_ORDERS = (8, 12), (4, 8), (1, 2)
_WHITE = 1.25
_JUMP = 12  # times the lower quartile of the steps, which is 4 standard deviations of white ones
_ROUGH = 0.5  # of the input's standard deviation: more is the test signal itself
_FEWEST = 18  # differences, for any level
_MOST = 20_000  # samples, beyond which the residuals show the effect as well and sooner
_PROBES, _FIRST_PROBES = 32, 3
_NEGLIGIBLE = 0.02  # of a parameter's variance


def input_noise(samples: Samples) -> Float[np.ndarray, " inputs"]:
    """The standard deviation of each input's white floor, or zero."""
    inputs = samples.inputs
    if not (inputs.size and _FEWEST < len(inputs) <= _MOST and samples.distinct.all()):
        return np.zeros(inputs.shape[1])
    return np.array([_white_floor(values) for values in inputs.T])


def carried(
    fitted: Fitted,
    levels: Float[np.ndarray, " inputs"],
    variances: Float[np.ndarray, " p"],
    room: float,
) -> Float[np.ndarray, "p p"] | None:
    """The covariance of refits to inputs with that much noise again; `None` if it is negligible.

    It is also `None` if the noise adds three times more to the sum of squares than the residuals
    leave `room` for. Then the system has followed the input's roughness, which is its own motion.
    """
    assert fitted.response is not None
    samples = fitted.task.samples
    # Seeded by the data: a fit repeats, but the probes' own scatter is not the same in every fit.
    random = np.random.default_rng(np.abs(samples.inputs).sum().view(np.uint64))
    (params, squares), moves, added = fitted.response.refit(samples), [], 0.0
    for count in range(1, _PROBES + 1):
        inputs = samples.inputs + levels * random.standard_normal(samples.inputs.shape)
        moved, more = fitted.response.refit(dataclasses.replace(samples, inputs=inputs))
        moves.append(moved - params)
        added += more - squares
        if count == _FIRST_PROBES and (np.square(moves) <= _NEGLIGIBLE * variances).all():
            return None
        if count >= _FIRST_PROBES and added > 3 * room * count:
            return None
    return np.transpose(moves) @ moves / _PROBES if np.isfinite(moves).all() else None


def _white_floor(values: Float[np.ndarray, " samples"]) -> float:
    steps, spread = np.diff(values), values.std()
    quartile = np.partition(np.abs(steps), len(steps) // 4)[len(steps) // 4]
    steps[np.abs(steps) > _JUMP * quartile] = np.nan

    @cache
    def level(order: int) -> float:
        sizes = np.abs(np.diff(steps, order - 1))
        if len(sizes := sizes[~np.isnan(sizes)]) < _FEWEST:
            return np.nan
        middle = np.partition(sizes, len(sizes) // 2)[len(sizes) // 2]
        return middle / (0.6745 * math.comb(2 * order, order) ** 0.5)

    for orders in _ORDERS:
        low, high = map(level, orders)
        if high <= 1e-6 * spread or (orders[0] == 1 and np.isfinite(level(8))):
            break
        if low < _WHITE * high and high < _WHITE * low and high < _ROUGH * spread:
            return (low + high) / 2
    return 0.0
