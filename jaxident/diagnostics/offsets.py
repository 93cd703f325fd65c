"""A constant left in a sensor's readings: whether the residuals show one, and its bias."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxident.diagnostics.fitted import Fitted
from jaxident.diagnostics.noise import SHOWN, Noises

# Chi-squared at 0.5 %, less strict than other warnings: an unnoticed offset biases a fit the most.
_CLEAR = 7.88


class Offset(NamedTuple):
    column: int
    size: float
    share: float  # of the output's sum of squares
    bias: Float[np.ndarray, " parameters"]


def likeliest_offset(fitted: Fitted, noises: Noises) -> Offset | None:
    """The output that a constant would help most, if the F test of that constant is clear."""
    assert fitted.response is not None
    found, freedom = [], sum(noise.freedom for noise in noises.values())
    for column, noise in noises.items():
        if fitted.task.likelihoods[column].by_sample:  # shifted samples would have other noise
            continue
        scores = noise.scores * noise.deviations
        # The mean residual understates an offset by as much as the parameters have absorbed, which
        # in a record of a few hundred samples may be most of it.
        visible = abs(scores.sum()) / np.sqrt(len(scores))
        relative = fitted.task.likelihoods[column].is_relative
        flawed = fitted.inexact or noise.is_correlated() or relative
        if not flawed and visible < (SHOWN if len(scores) > 300 else SHOWN / 5):
            continue
        size, gain, squares, bias = fitted.response.shift(column)
        share = min(gain / (noise.freedom * max(1, squares / freedom)), 0.99)
        if not share > 0:
            continue
        # What is left may be correlated, and then its mean wanders further.
        centred, absorbed = scores - scores.mean(), 1 - (noise.freedom - 1) / len(scores)
        left = centred[1:] @ centred[:-1] / (centred @ centred) + absorbed
        left = min(max(min(left, (noise.correlation.neighbours - share) / (1 - share)), 0), 0.999)
        ratio = share / (1 - share) * (1 - left) / (1 + left)
        if fitted.equation_error is not None and fitted.equation_error.any():
            # The weak form has put the misfit into the equation. An offset must explain most of it.
            in_equation = squares - np.nansum((fitted.residuals / fitted.noise) ** 2)
            if gain > max(_CLEAR, 0.6 * in_equation):
                share, ratio = 1.0, np.inf
        if (noise.freedom - 1.5) * np.log1p(ratio) > _CLEAR:
            found.append(Offset(column, float(size), share, bias))
    return max(found, key=lambda offset: offset.share, default=None)
