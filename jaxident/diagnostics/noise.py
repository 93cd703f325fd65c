"""Each output's residuals, with the tests of whether they are white and of one size."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxident.diagnostics.correlation import (
    Correlation,
    correlation,
)
from jaxident.diagnostics.influence import Fitted
from jaxident.diagnostics.outliers import Event, brief_event
from jaxident.diagnostics.unequal import Unequal, growing_noise, unequal_noise

Vector = Float[np.ndarray, " samples"]

# Scores in normal standard deviations. Clean data pass the first in 1 % of fits, the second in
# 0.1 %, and the third, which serves tests with heavier tails than the normal, hardly ever.
SUSPECTED, SHOWN, _CERTAIN = 2.33, 3.1, 5.0
_HINTED = 1.65  # 5 %, for correlation in a record too short to show it more clearly
_FEWEST = 5  # degrees of freedom of an output, for any test
EXACT = 1e-5  # of the signal: residuals this small are the rounding of simulated data
_LOUD = 0.1  # of the sum of squares: a lone sample with less is only a heavy tail
_VERY_SHORT = 50  # samples, up to which the parameters may hide unequal noise


class OutputNoise(NamedTuple):
    """One output's residuals as `scores` of variance 1, at its `rows`, and their tests.

    `deviations` are the samples' standard deviations, over the level that the fit assumed.
    """

    rows: np.ndarray | slice
    scores: Vector
    deviations: Vector | float
    freedom: float
    share: float  # of the output's variation
    unequal: Unequal
    correlation: Correlation

    @property
    def is_unequal(self) -> bool:
        return self.unequal.score > SUSPECTED

    @property
    def grows(self) -> bool:
        return bool(self.unequal.power) and self.unequal.score > SHOWN

    @property
    def event(self) -> Event | None:
        """Unequal noise may account for one loud sample, but hardly for two on the same side."""
        found = brief_event(self.scores * self.deviations)
        if not found or found.lasts:
            return found
        found, squares = brief_event(self.scores), self.scores**2
        return found if found and (found.lasts or squares.max() > _LOUD * squares.sum()) else None

    @property
    def is_plain(self) -> bool:
        """Whether nothing in it would draw a warning."""
        flawed = self.unequal.score > SHOWN or self.is_correlated(SHOWN)
        return not flawed and self.event is None

    def is_correlated(self, limit: float | None = None) -> bool:
        found = self.correlation
        limit = limit or (_HINTED if self.freedom <= _VERY_SHORT else SUSPECTED)
        return found.neighbours_score > limit or found.overall_score > _CERTAIN


@np.errstate(all="ignore")
def describe_noise(fitted: Fitted) -> dict[int, OutputNoise]:
    """For each output that has enough residuals to test, and more in them than rounding."""
    task, residuals, found = fitted.task, fitted.residuals(), {}
    seen = ~np.isnan(residuals)
    kept = 1 - fitted.unknowns / max(np.count_nonzero(seen), 1)
    for column, present in enumerate(seen.T):
        rows = slice(None) if present.all() else np.flatnonzero(present)
        values, curve = residuals[rows, column], fitted.curve[rows, column]
        if (freedom := kept * len(values)) < _FEWEST:
            continue
        centred = curve - curve.mean()
        misses, variation = task.samples.outputs[rows, column] - curve, centred @ centred
        share = float(np.sqrt(misses @ misses / (misses @ misses + variation)))
        if not share > EXACT:
            continue
        if task.refinement.likelihood == "student-t":
            scale = task.refinement.degrees_of_freedom * fitted.noise[column] ** 2
            values = values / (1 + values**2 / scale)
        unequal, variances = unequal_noise(values, curve), np.ones(len(values))
        if len(values) <= _VERY_SHORT and fitted.response is not None:
            patterns = np.column_stack([fitted.influence[rows, column], curve])
            growing = growing_noise(values, curve, patterns)
            unequal = growing if unequal.power or growing.score > unequal.score else unequal
        level, deviations = values @ values / freedom, 1.0
        scores = values / np.sqrt(level)
        if unequal.score > SUSPECTED:
            variances = unequal.variances(curve)
            variances *= (unequal.level or (values**2 / variances).sum() / freedom) / level
            deviations = np.sqrt(variances)
        smoothness = (centred[1:] @ centred[:-1]) / (variation or 1)
        serial = correlation(values, variances, 1 - kept, smoothness)
        if serial.neighbours_score > SHOWN and _is_rounded(misses + curve, misses):
            serial = serial._replace(brief=True)  # it follows the signal, but is no misfit
        found[column] = OutputNoise(
            rows, scores / deviations, deviations, freedom, share, unequal, serial
        )
    return found


def _is_rounded(values: Vector, misses: Vector) -> bool:
    """Whether the residuals are little more than a converter's last digit leaves."""
    steps = np.abs(np.diff(values))
    steps = steps[steps > 1e-6 * np.std(misses)]
    return bool(2 * len(steps) < len(values) and steps.min(initial=np.inf) > 2 * np.std(misses))
