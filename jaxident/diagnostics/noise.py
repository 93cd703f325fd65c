"""Each output's residuals, with the tests of whether they are white and of one size.

The residuals of all records with equally many samples are tested as one array.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxident.diagnostics.correlation import Correlation, correlation
from jaxident.diagnostics.fitted import Fitted, by_length, present, stacked
from jaxident.diagnostics.outliers import Event, brief_event, may_stand_out
from jaxident.diagnostics.unequal import growing_noise, unequal_noise, unequal_records
from jaxident.numerics.backend import choose

Vector = Float[np.ndarray, " samples"]

# Scores in normal standard deviations, by how often clean data pass them: 5 %, 1 % and 0.1 %. The
# last serves tests with heavier tails than the normal. A flaw that is suspected widens the errors,
# and one that is shown draws a warning too.
_HINTED, SUSPECTED, SHOWN, _CERTAIN = 1.65, 2.33, 3.1, 5.0
_FEWEST = 5  # degrees of freedom of an output, for any test
_EXACT = 1e-5  # of the signal: residuals this small are the rounding of simulated data
_SHORT = 50  # samples, up to which a hint must do, and the parameters may hide unequal noise


class OutputNoise(NamedTuple):
    """One output's residuals as `scores` of variance 1, at its `rows`, and their tests.

    `deviations` are the samples' standard deviations, over the level that the fit assumed. `share`
    is the part of the output's variation that is left. `unequal` scores the evidence for noise that
    is a `power` of the signal, or differs `by_record`, or else varies along the samples.
    `stands_out` says whether any residual is large enough to be an outlier or an event.
    """

    rows: np.ndarray | slice
    scores: Vector
    deviations: Vector | float
    freedom: float
    share: float
    unequal: float
    power: int
    by_record: bool
    correlation: Correlation
    stands_out: bool

    @property
    def is_unequal(self) -> bool:
        return self.unequal > SUSPECTED

    @property
    def grows(self) -> bool:
        return bool(self.power) and self.unequal > SHOWN

    @property
    def event(self) -> Event | None:
        """Unequal noise may account for one loud sample, but hardly for two on the same side.

        A lone sample with under a tenth of the sum of squares is only a heavy tail.
        """
        found = brief_event(self.scores * self.deviations) if self.stands_out else None
        if not found or found.lasts:
            return found
        found, squares = brief_event(self.scores), self.scores**2
        return found if found and (found.lasts or squares.max() > squares.sum() / 10) else None

    @property
    def is_plain(self) -> bool:
        """Whether nothing in it would draw a warning."""
        return not (self.unequal > SHOWN or self.is_correlated(SHOWN) or self.event)

    def is_correlated(self, limit: float | None = None) -> bool:
        found = self.correlation
        limit = limit or (_HINTED if self.freedom <= _SHORT else SUSPECTED)
        return found.neighbours_score > limit or found.overall_score > _CERTAIN


Noises = dict[int, OutputNoise]


@np.errstate(all="ignore")
def describe_noise(fits: Sequence[Fitted]) -> list[Noises]:
    """For each output that has enough residuals to test, and more in them than rounding."""
    found: list[Noises] = [{} for _ in fits]
    outputs = range(fits[0].curve.shape[1] if fits else 0)
    rows = [[present(fitted.residuals[:, j]) for fitted in fits] for j in outputs]
    values = [[f.residuals[at, j] for f, at in zip(fits, rows[j], strict=True)] for j in outputs]
    counts = np.array([list(map(len, column)) for column in values]).sum(axis=0)
    absorbed = np.array([fitted.unknowns for fitted in fits]) / np.maximum(counts, 1)
    for j in outputs:
        for group in by_length(values[j]):
            group = [i for i in group if (1 - absorbed[i]) * len(values[j][i]) >= _FEWEST]
            if group:
                own = [fits[i] for i in group], [rows[j][i] for i in group]
                tests = _test(*own, j, stacked([values[j][i] for i in group]), absorbed[group])
                for i, noise in zip(group, tests, strict=True):
                    found[i] |= {j: noise} if noise.share > _EXACT else {}
    return found


def _test(
    fits: list[Fitted], rows: list, column: int, values: np.ndarray, absorbed: np.ndarray
) -> list[OutputNoise]:
    """One output of some records, whose fits have `absorbed` a share of the degrees of freedom."""
    pairs, freedom = list(zip(fits, rows, strict=True)), (1 - absorbed) * values.shape[1]
    curve = stacked([fitted.curve[at, column] for fitted, at in pairs])
    misses = stacked([fitted.task.samples.outputs[at, column] for fitted, at in pairs]) - curve
    centred = curve - curve.mean(axis=1, keepdims=True)
    left, variation = np.vecdot(misses, misses), np.vecdot(centred, centred)
    scale = np.array([fitted.noise[column] for fitted in fits])[:, None]
    values = values * fits[0].task.likelihoods[column].pull(values, scale)

    unequal = unequal_noise(values, curve)
    if values.shape[1] <= _SHORT and fits[0].response is not None:
        influence = stacked([fitted.influence[at, column] for fitted, at in pairs])
        growing = growing_noise(values, curve, np.dstack([influence, curve]))
        better = (unequal.power > 0) | (growing.score > unequal.score)
        unequal = choose(np, better, growing, unequal)
    score, power, by_record = unequal.score, unequal.power, np.zeros(len(fits), bool)
    variances = np.ones_like(values)
    if (suspected := score > SUSPECTED).any():
        variances = np.where(suspected[:, None], unequal.variances(curve), 1)
    level = np.where(suspected, unequal.level, 0)
    for i, (fitted, at) in enumerate(pairs):
        records = len(fitted.task.origins)
        if 1 < records <= freedom[i] / _FEWEST / 2:
            evidence, levels = unequal_records(values[i], fitted.task.samples.owner[at])
            rest = unequal_noise(values[i] / np.sqrt(levels), curve[i]).score
            if evidence > SHOWN and (evidence > score[i] or rest < SHOWN):
                score[i], power[i], by_record[i], variances[i], level[i] = evidence, 0, 1, levels, 0
    level = np.where(level > 0, level, (values**2 / variances).sum(axis=1) / freedom)
    deviations = np.sqrt(variances * (level * freedom / np.vecdot(values, values))[:, None])
    scores = values / np.sqrt(variances * level[:, None])

    smoothness = np.vecdot(centred[:, 1:], centred[:, :-1]) / (variation + 1e-300)
    serial = correlation(values, variances, absorbed, smoothness)
    for i in np.flatnonzero(serial.neighbours_score > SHOWN):
        # A converter's last digit follows the signal, but is no misfit.
        serial.brief[i] |= _is_rounded(misses[i] + curve[i], misses[i])
    numbers = freedom, np.sqrt(left / (left + variation)), score, power, by_record
    serials = map(Correlation, *(part.tolist() for part in serial))
    loud = may_stand_out(values, freedom).tolist()
    return list(
        map(OutputNoise, rows, scores, deviations, *(n.tolist() for n in numbers), serials, loud)
    )


def _is_rounded(values: Vector, misses: Vector) -> bool:
    """Whether the residuals are little more than a converter's last digit leaves."""
    steps = np.abs(np.diff(values))
    steps = steps[steps > 1e-6 * np.std(misses)]
    return bool(2 * len(steps) < len(values) and steps.min(initial=np.inf) > 2 * np.std(misses))
