"""Whether a record holds a signal at all: a model must beat a constant by more than chance."""

from statistics import NormalDist
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from jaxident.numerics.backend import namespace
from jaxident.shooting.problem import Problem
from jaxident.shooting.rows import Rows


def signal_strength(problem: Problem, loss: Float[Any, "*batch"]) -> Float[Any, "*batch"]:
    """The gain of a fit with this `loss` over a constant, as a multiple of what noise could give.

    On noise, twice the gain is about chi-squared with d degrees of freedom, the unknowns less the
    constants. A search can try about as many shapes as there are samples, n, so the limit is that
    of a false-alarm rate of 1/n^2. By Fisher's square root, it is

        (2 sqrt(log n) + sqrt d - sqrt 2)^2.
    """
    xp, counts = namespace(loss, problem.rows), problem.rows.counts
    freedom = xp.maximum(problem.table.unknowns - counts.shape[-1], 1)
    limit = (2 * xp.sqrt(xp.log(counts.sum(axis=-1))) + xp.sqrt(freedom) - 2**0.5) ** 2
    return 2 * (problem.flat_loss() - loss) / limit


@np.errstate(all="ignore")
def looks_like_noise(rows: Rows, rate: float = 0.005) -> Bool[Any, "*batch"]:
    """Whether every output scatters about its mean with no trend and no rhythm.

    Those are tested by the correlation of neighbours and by the periodogram's highest peak (Fisher,
    Proc. R. Soc. A 125, 1929), each with this false-alarm `rate`.
    """
    xp, squares, seen = namespace(rows), rows.weights**2, rows.weights > 0
    means = (squares * rows.values).sum(axis=-2) / squares.sum(axis=-2)
    scores, counts = rows.weights * (rows.values - means[..., None, :]), seen.sum(axis=-2)
    scores = xp.take_along_axis(scores, xp.argsort(~seen, axis=-2, stable=True), axis=-2)
    total = (scores**2).sum(axis=-2)
    neighbours = (scores[..., 1:, :] * scores[..., :-1, :]).sum(axis=-2) / total + 1 / counts
    power = xp.abs(xp.fft.rfft(scores, 2 * scores.shape[-2], axis=-2))[..., 1:, :] ** 2
    # Near the highest frequency a sine and a cosine are one shape, which would count twice.
    below = np.linspace(1, 0, scores.shape[-2] + 1, dtype=scores.dtype)[1:, None]
    below = below.reshape(*[1] * (counts.ndim - 1), -1, 1)
    overlap = xp.abs(xp.sinc(below * counts[..., None, :]))
    peak = (power / (1 + overlap)).max(axis=-2)
    rhythm = counts * xp.maximum(1 - 2 * peak / (counts * total), 0) ** (counts / 2 - 1) < rate
    return ~((neighbours * xp.sqrt(counts) > -NormalDist().inv_cdf(rate)) | rhythm).any(axis=-1)
