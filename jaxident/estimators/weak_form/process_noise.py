"""The search for each equation's process-noise variance, one step for each solve.

Restricted maximum likelihood is stationary where the weak residuals' sum of squares equals their
degrees of freedom, the sum of one minus their leverage (Harville, JASA 72, 1977). The search works
in logarithms, speeds up while it keeps its direction, and bisects when it turns back.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

PerOutput = Float[Any, " outputs"]

_NEGLIGIBLE = 0.1  # degrees of freedom, below which the equation is as good as exact
_SETTLED = 0.3  # a change in the logarithm, too small to move the parameters
_SHORTEST_REACH = 0.25  # just below that, so that a search that keeps turning back ends


class ProcessNoise(NamedTuple):
    # The variance per unit of bandwidth, and the last change in its logarithm.
    variance: PerOutput
    change: PerOutput
    # The largest change allowed, and the factor that hurries a slow drift along.
    reach: PerOutput
    gain: PerOutput

    @property
    def settled(self) -> Bool[Any, ""]:
        return (abs(self.change) < _SETTLED).all()


def first_process_noise(xp: Any, variance: PerOutput, orders: tuple[int, ...]) -> ProcessNoise:
    zero = xp.zeros(len(orders), variance.dtype)
    return ProcessNoise(variance, zero, zero + _longest_reach(orders, variance), zero + 1)


def next_process_noise(
    xp: Any,
    last: ProcessNoise,
    squares: PerOutput,
    freedom: PerOutput,
    orders: tuple[int, ...],
    exact: bool,
) -> ProcessNoise:
    """If `exact`, move toward no process noise at all, whatever the residuals say."""
    # The margin keeps chance from passing for an error in the equations.
    margin = 4 * xp.minimum(freedom, 1) + 3 * xp.minimum(freedom, xp.sqrt(abs(freedom)))
    excess = (0 if exact else squares) / xp.maximum(freedom + margin, 1e-6)
    wanted = xp.log(xp.maximum(2 * excess - 1, 1e-30))
    wanted = xp.where((freedom < _NEGLIGIBLE) & (wanted < 0), 0, wanted)

    # The gain grows quickly, to cross a flat likelihood, and the reach slowly, so as to bisect.
    turn = wanted * last.change
    gain = xp.where(turn > 0, xp.minimum(1.7 * last.gain, 8), 1)
    longer = xp.minimum(1.2 * last.reach, _longest_reach(orders, freedom))
    shorter = xp.minimum(last.reach / 2, abs(last.change))
    reach = xp.where(turn < 0, shorter, xp.where(turn > 0, longer, last.reach))
    change = xp.maximum(xp.minimum(gain * wanted, reach), -reach)
    variance = last.variance * xp.exp(change)
    return ProcessNoise(variance, change, xp.maximum(reach, _SHORTEST_REACH), gain)


def _longest_reach(orders: tuple[int, ...], like: PerOutput) -> PerOutput:
    """The step that makes the curve obey its equation over ten times the distance."""
    return 2 * math.log(10) * np.array(orders, like.dtype)
