"""Noise on a measured input: its level, and how far it moves the parameters."""

import dataclasses
import math

import numpy as np
from jaxtyping import Float

from jaxident.inference.influence import Fitted
from jaxident.model.samples import Samples

_ORDERS = (4, 8)  # of differences. White noise gives both one level, and a smooth signal does not.
_WHITE = 1.25
_ROUGH = 0.5  # of the input's standard deviation: more is the test signal itself
_FEWEST = 30  # samples, for any level
_MOST = 20_000  # samples, beyond which the residuals show the effect as well and sooner
_PROBES, _FIRST_PROBES = 32, 3
_NEGLIGIBLE = 0.02  # of a parameter's variance


def input_noise(samples: Samples) -> Float[np.ndarray, " inputs"]:
    """The standard deviation of each input's white floor, or zero. Medians pass over its steps."""
    inputs = samples.inputs
    if not (inputs.size and _FEWEST <= len(inputs) <= _MOST and samples.distinct.all()):
        return np.zeros(inputs.shape[1])
    low, high = (
        np.median(np.abs(np.diff(inputs, order, axis=0)), axis=0)
        / (0.6745 * np.sqrt(math.comb(2 * order, order)))
        for order in _ORDERS
    )
    spread = inputs.std(axis=0)
    white = (low < _WHITE * high) & (high < _WHITE * low) & (high > 1e-6 * spread)
    return np.where(white & (high < _ROUGH * spread), (low + high) / 2, 0)


def carried(
    fitted: Fitted, levels: Float[np.ndarray, " inputs"], variances: Float[np.ndarray, " p"]
) -> Float[np.ndarray, "p p"] | None:
    """The covariance of refits to inputs with that much noise again; `None` if it is negligible."""
    assert fitted.response is not None
    samples, kind = fitted.task.samples, fitted.task.refinement.interpolation
    # Seeded by the data: a fit repeats, but the probes' own scatter is not the same in every fit.
    random = np.random.default_rng(np.abs(samples.inputs).sum().view(np.uint64))
    params, moves = fitted.response.refit(samples, kind)[0], []
    for count in range(1, _PROBES + 1):
        inputs = samples.inputs + levels * random.standard_normal(samples.inputs.shape)
        moved = fitted.response.refit(dataclasses.replace(samples, inputs=inputs), kind)[0]
        moves.append(moved - params)
        if count == _FIRST_PROBES and (np.square(moves) <= _NEGLIGIBLE * variances).all():
            return None
    return np.transpose(moves) @ moves / _PROBES if np.isfinite(moves).all() else None
