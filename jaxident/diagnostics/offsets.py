"""A constant left in a sensor's readings: whether the residuals show one, and its bias."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxident.diagnostics.influence import Fitted
from jaxident.diagnostics.noise import SHOWN, OutputNoise

_OFFSET = 2.8  # either way, so 0.5 %: an offset that goes unnoticed biases a fit the most
_MOST_OF = 0.6  # the misfit, for an offset to be its cause
_SHORT = 300  # samples, below which the parameters may hide most of an offset


class Offset(NamedTuple):
    column: int
    size: float
    share: float  # of the output's sum of squares
    bias: Float[np.ndarray, " parameters"]


def likeliest_offset(fitted: Fitted, noises: dict[int, OutputNoise]) -> Offset | None:
    """The output that a constant would help most, if the F test of that constant is clear."""
    assert fitted.response is not None
    samples, kind, found = fitted.task.samples, fitted.task.refinement.interpolation, []
    for column, noise in noises.items():
        scores = noise.scores * noise.deviations
        # The mean residual understates an offset by as much as the parameters have absorbed.
        visible = abs(scores.sum()) / np.sqrt(len(scores))
        flawed = fitted.inexact or noise.is_correlated() or fitted.task.logarithmic
        if not flawed and visible < (SHOWN if len(scores) > _SHORT else SHOWN / 5):
            continue
        misses = np.abs(samples.outputs[noise.rows, column] - fitted.curve[noise.rows, column])
        step = 0.1 * np.median(misses)
        shift = step * (np.arange(samples.outputs.shape[1]) == column)
        if fitted.task.logarithmic and step >= np.nanmin(samples.outputs[:, column]):
            continue
        (_, middle), (above, high), (below, low) = (
            fitted.response.refit(dataclasses.replace(samples, outputs=samples.outputs - s), kind)
            for s in (0 * shift, shift, -shift)
        )
        slope, bend = (high - low) / 2, high + low - 2 * middle
        if not bend > 1e-5:  # the model has a constant of its own
            continue
        gain = slope**2 / (2 * bend)
        share = min(gain / max(noise.freedom, middle * noise.freedom / _total(noises)), 0.99)
        # What is left may be correlated, and then its mean wanders further.
        centred, absorbed = scores - scores.mean(), 1 - (noise.freedom - 1) / len(scores)
        left = centred[1:] @ centred[:-1] / (centred @ centred) + absorbed
        left = np.clip(min(left, (noise.correlation.neighbours - share) / (1 - share)), 0, 0.999)
        ratio = share / (1 - share) * (1 - left) / (1 + left)
        if fitted.equation_error is not None and fitted.equation_error.any():
            # The weak form has put the misfit into the equation, so the gain is a share of that.
            in_equation = middle - np.nansum((fitted.residuals() / fitted.noise) ** 2)
            if gain > _OFFSET**2 and gain > _MOST_OF * in_equation:
                share, ratio = 1.0, np.inf
        if (noise.freedom - 1.5) * np.log1p(ratio) > _OFFSET**2:
            size = -slope / bend
            found.append(Offset(column, size * step, share, size * (above - below) / 2))
    return max(found, key=lambda offset: offset.share, default=None)


def _total(noises: dict[int, OutputNoise]) -> float:
    return sum(noise.freedom for noise in noises.values())
