"""What a fit's residuals say about its standard errors and its model, whatever the method.

The estimate's error is the sum over samples of influence times noise. So its covariance is

    G' D R D G  +  what the inputs' noise adds  +  the square of an offset's bias,

with G the influence, D each sample's standard deviation and R their correlation. Each departure
from white, equal noise enters only if its test finds it. The result is raised to the method's own
covariance wherever it falls below, so nothing here narrows an error. One warning names the cause.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxident.inference.correlation import (
    Correlation,
    at_least,
    chi_squared_score,
    correlation,
    sandwich,
)
from jaxident.inference.influence import Fitted
from jaxident.inference.input_noise import carried, input_noise
from jaxident.inference.outliers import Event, brief_event
from jaxident.inference.unequal import Unequal, growing_noise, unequal_noise
from jaxident.text import listing

Square = Float[np.ndarray, "parameters parameters"]
Vector = Float[np.ndarray, " samples"]

# Scores in normal standard deviations. Clean data pass the first in 1 % of fits, the second in
# 0.1 %, and the third, which serves tests with heavier tails than the normal, hardly ever.
_SUSPECTED, _SHOWN, _CERTAIN = 2.33, 3.1, 5.0
_HINTED = 1.65  # 5 %, for correlation in a record too short to show it more clearly
_OFFSET = 2.8  # either way, so 0.5 %: an offset that goes unnoticed biases a fit the most
_FEWEST = 5  # degrees of freedom of an output, for any test
_NOTABLE = 1.2  # an inflation worth a warning
_EXACT = 1e-5  # of the signal: residuals this small are the rounding of simulated data
GROSS = 0.15  # of the signal: a misfit that leaves only an approximation
_LOUD = 0.1  # of the sum of squares: a lone sample with less is only a heavy tail
_MOST_OF = 0.6  # the misfit, for an offset to be its cause
_SHORT = 300  # samples, below which the parameters may hide most of an offset
_VERY_SHORT = 50  # samples, up to which they may hide unequal noise too
# A misfit that is largest where the signal is looks like growing noise, and spans too few samples
# for a test of correlation. Such noise leaves neighbours more alike than this in about 1 % of fits.
_SMOOTH = 0.6
# Roughness in an input is its own motion, not noise, if it would add this many times the squares
# that the residuals leave room for.
_PLAUSIBLE = 3


class Noise(NamedTuple):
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
        return self.unequal.score > _SUSPECTED

    @property
    def grows(self) -> bool:
        return bool(self.unequal.power) and self.unequal.score > _SHOWN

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
        flawed = self.unequal.score > _SHOWN or self.is_correlated(_SHOWN)
        return not flawed and self.event is None

    def is_correlated(self, limit: float | None = None) -> bool:
        found = self.correlation
        limit = limit or (_HINTED if self.freedom <= _VERY_SHORT else _SUSPECTED)
        return found.neighbours_score > limit or found.overall_score > _CERTAIN


class Offset(NamedTuple):
    column: int
    size: float
    share: float  # of the output's sum of squares
    bias: Float[np.ndarray, " parameters"]


class Checked(NamedTuple):
    """`input_noise` is each input's standard deviation, where it was carried into the errors."""

    covariance: Square
    degrees_of_freedom: float
    warnings: list[str]
    input_noise: dict[str, float]


@np.errstate(all="ignore")
def describe_noise(fitted: Fitted) -> dict[int, Noise]:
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
        if not share > _EXACT:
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
        if unequal.score > _SUSPECTED:
            variances = unequal.variances(curve)
            variances *= (unequal.level or (values**2 / variances).sum() / freedom) / level
            deviations = np.sqrt(variances)
        smoothness = (centred[1:] @ centred[:-1]) / (variation or 1)
        serial = correlation(values, variances, 1 - kept, smoothness)
        if serial.neighbours_score > _SHOWN and _is_rounded(misses + curve, misses):
            serial = serial._replace(brief=True)  # it follows the signal, but is no misfit
        found[column] = Noise(
            rows, scores / deviations, deviations, freedom, share, unequal, serial
        )
    return found


@np.errstate(all="ignore")
def check_residuals(fitted: Fitted, covariance: Square, freedom: float) -> Checked:
    """The method's own `covariance` and degrees of `freedom`, with what the residuals add."""
    noises, response, own = describe_noise(fitted), fitted.response, np.diagonal(covariance)
    free = (own > 0) & np.isfinite(own)
    factor, freedom, warnings = against_sigma(fitted, freedom)
    wider, inputs, offset, inflation = covariance * factor, {}, None, 1.0
    if response is not None and free.any() and noises:
        wider, most, inputs, inflation = _widened(fitted, noises, covariance, factor)
        freedom = min(freedom, most)
        if offset := _offset(fitted, noises):
            wider = wider + np.outer(*[np.where(free, offset.bias, 0)] * 2)
    cause = _cause(fitted, noises, offset, inputs, inflation)
    return Checked(wider, freedom, cause or warnings, inputs)


def _widened(
    fitted: Fitted, noises: dict[int, Noise], covariance: Square, factor: float
) -> tuple[Square, float, dict[str, float], float]:
    """The covariance, its most degrees of freedom, the noisy inputs, and the errors' inflation."""
    own, wider, freedom, inputs = np.diagonal(covariance), covariance * factor, np.inf, {}
    free, levels, added = (own > 0) & np.isfinite(own), input_noise(fitted.task.samples), None
    if levels.any():
        # An input's noise leaves correlated residuals: at most those that show, and what may hide.
        seen = (
            max(each.correlation.neighbours, 0) * each.freedom + _SHOWN * each.freedom**0.5
            for each in noises.values()
        )
        added = carried(fitted, levels, own, _PLAUSIBLE * sum(seen))
    correlated = any(noise.is_correlated() for noise in noises.values())
    if not (correlated or added is not None or any(each.is_unequal for each in noises.values())):
        return wider, freedom, inputs, 1.0

    influence, scores = _weighted(fitted, noises)
    if fitted.task.refinement.likelihood == "student-t":
        influence = influence @ _lost_pull(fitted, free)
    flat = influence.reshape(-1, influence.shape[-1])
    plain = factor * flat.T @ flat
    wider = at_least(plain, wider)
    if correlated:
        reach = int(min(4 + fitted.unknowns, len(scores) // 8 + 1))
        # The fit has emptied about half as many frequencies as it has unknowns.
        emptied = min(fitted.unknowns / (4 * reach + 2), 0.5)
        spectral = factor * sandwich(influence, scores, reach) / (1 - emptied)
        wider, freedom = at_least(spectral, wider), 3 * reach
    if added is not None:
        wider, names = at_least(plain + added, wider), fitted.task.model.inputs
        if (np.diagonal(added) > (_NOTABLE**2 - 1) * np.diagonal(plain))[free].any():
            inputs = {name: float(v) for name, v in zip(names, levels, strict=True) if v}
    floor = np.minimum(own, np.diagonal(plain))
    return wider, freedom, inputs, float(np.sqrt(np.max(np.diagonal(wider)[free] / floor[free])))


def _lost_pull(fitted: Fitted, free: np.ndarray) -> Square:
    """Student's t gives loud samples less weight. If they inform most, the errors grow."""
    scale = fitted.task.refinement.degrees_of_freedom * fitted.noise**2
    weights = (1 + fitted.residuals() ** 2 / scale) ** -2
    weights = np.nan_to_num(weights / np.nanmean(weights, axis=0)).reshape(-1, 1)
    flat = fitted.influence.reshape(len(weights), -1)[:, free]
    sizes, factor = np.linalg.norm(flat, axis=0) + 1e-300, np.eye(len(free))
    flat = flat / sizes
    ratio = np.linalg.lstsq(flat.T @ (weights * flat), flat.T @ flat)[0]
    factor[np.ix_(free, free)] = ratio * sizes / sizes[:, None]
    return factor


def _is_rounded(values: Vector, misses: Vector) -> bool:
    """Whether the residuals are little more than a converter's last digit leaves."""
    steps = np.abs(np.diff(values))
    steps = steps[steps > 1e-6 * np.std(misses)]
    return bool(2 * len(steps) < len(values) and steps.min(initial=np.inf) > 2 * np.std(misses))


def _weighted(fitted: Fitted, noises: dict[int, Noise]) -> tuple[np.ndarray, np.ndarray]:
    """G D, and the scores whose spectrum is R's. An untested output counts as white."""
    influence = fitted.influence.copy()
    scores = np.zeros(influence.shape[:2])
    scores[0] = np.sqrt(len(scores))
    for column, noise in noises.items():
        influence[noise.rows, column] *= np.reshape(noise.deviations, (-1, 1))
        scores[0, column] = 0
        scores[noise.rows, column] = noise.scores * np.sqrt(len(scores) / len(noise.scores))
    return influence, scores


def against_sigma(fitted: Fitted, freedom: float) -> tuple[float, float, list[str]]:
    """The factor on the covariance if the residuals exceed a given sigma."""
    task = fitted.task
    if task.samples.sigma is None or task.refinement.likelihood == "student-t":
        return 1.0, freedom, []
    known = task.single.known
    expected = float(task.single.noise.freedom[known].sum())
    ratio = float(np.nansum(fitted.residuals()[:, known] ** 2) / expected)
    if chi_squared_score(ratio, expected) <= _SHOWN:
        return 1.0, freedom, []
    warning = (
        f"The residuals are {np.sqrt(ratio):.3g} times the given sigma, so sigma seems too small. "
        "The standard errors are widened by that factor."
    )
    return ratio, expected, [warning]


def _offset(fitted: Fitted, noises: dict[int, Noise]) -> Offset | None:
    """The output that a constant would help most, if the F test of that constant is clear."""
    assert fitted.response is not None
    samples, kind, found = fitted.task.samples, fitted.task.refinement.interpolation, []
    for column, noise in noises.items():
        scores = noise.scores * noise.deviations
        # The mean residual understates an offset by as much as the parameters have absorbed.
        visible = abs(scores.sum()) / np.sqrt(len(scores))
        flawed = fitted.inexact or noise.is_correlated() or fitted.task.logarithmic
        if not flawed and visible < (_SHOWN if len(scores) > _SHORT else _SHOWN / 5):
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


def _total(noises: dict[int, Noise]) -> float:
    return sum(noise.freedom for noise in noises.values())


def _cause(
    fitted: Fitted,
    noises: dict[int, Noise],
    offset: Offset | None,
    inputs: dict[str, float],
    inflation: float,
) -> list[str]:
    """The one likeliest explanation: each is named only if none before it accounts for the rest."""
    model, widened = fitted.task.model, "The standard errors are widened for it"
    if _follows_nothing(fitted):
        return [
            "The model does not fit: it follows the data no better than it could follow noise, so "
            "the estimates may mean nothing. Check the equation, the columns and the time range."
        ]
    for column, noise in noises.items():
        if event := noise.event:
            time = fitted.task.samples.times[noise.rows][event.at]
            fix = (
                "Look for a brief event that the equation lacks, or leave that stretch out."
                if event.lasts
                else "One sample is far off. If that is usual, the student-t likelihood would suit."
            )
            return [f"The model does not fit {model.outputs[column]} near t = {time:.6g}. {fix}"]
    correlated = {c: noise for c, noise in noises.items() if noise.is_correlated(_SHOWN)}
    left = {
        model.outputs[column]: noise.share * np.sqrt(max(noise.correlation.neighbours, 0.1))
        for column, noise in correlated.items()
        if not noise.correlation.brief
    }
    left |= {
        model.outputs[column]: noise.share
        for column, noise in noises.items()
        if column not in correlated and noise.grows and noise.correlation.neighbours > _SMOOTH
    }
    if fitted.equation_error is not None:
        errors = zip(model.outputs, model.orders, fitted.equation_error.tolist(), strict=True)
        # Filtered noise can pass for an error in the equation, but it correlates positively.
        filtered = not left and any(
            noise.is_correlated() and noise.correlation.neighbours > 0 for noise in noises.values()
        )
        left |= {n + "'" * m: e for n, m, e in errors if e > (2 * GROSS if filtered else 0)}
    worst = max(left, key=left.__getitem__, default="")
    serious = left.get(worst, 0) > GROSS
    if offset and (
        not (left or inputs)
        or offset.share > max(noises[offset.column].correlation.neighbours / 2, GROSS)
    ):
        name = model.outputs[offset.column]
        fix = f"add a constant to {name}"
        if name in model.variables:
            fix = f"name its column y and add the observation y = {name} + offset"
        return [
            f"The model does not fit to within the noise: {name} seems to have an offset of about "
            f"{offset.size:.2g}, which biases the estimates. Subtract it, or {fix}."
        ]
    if not inputs and (apart := [c for c, n in correlated.items() if _records_differ(fitted, n)]):
        return [
            f"The model does not fit to within the noise: in {model.outputs[apart[0]]}, whole "
            "records lie above or below it. If they differ in a parameter, name it in each. "
            f"{widened}."
        ]
    if inputs and not serious:
        levels = listing([f"{name} has noise of {level:.2g}" for name, level in inputs.items()])
        return [f"The input {levels}, which the model passes on. {widened}."]
    if left:
        share = (
            f"{float(f'{100 * min(left[worst], 1):.2g}'):g} % of {worst} is left unexplained (RMS)"
        )
        if serious:
            return [
                f"The model does not fit the data: {share}, so the parameters describe only an "
                "approximation. Look for a missing term or input."
            ]
        return [
            f"The model does not fit to within the noise: {share}. A small term is probably "
            f"missing. {widened}."
        ]
    if inflation > _NOTABLE and correlated:
        column = max(correlated, key=lambda c: correlated[c].correlation.neighbours)
        return [
            f"{model.outputs[column]} has correlated noise, as filtering or rounding leaves: "
            f"{correlated[column].correlation.neighbours:.2f} from one sample to the next. "
            f"{widened}, up to {inflation:.2g} times."
        ]
    for column, noise in noises.items():
        if noise.grows:
            name, positive = model.outputs[column], not (fitted.task.samples.outputs <= 0).any()
            suits = positive and noise.unequal.power == 2 and not fitted.task.logarithmic
            fix = "The log-normal likelihood" if suits else "Giving each sample's sigma"
            return [
                f"The noise in {name} grows with the signal. {widened}. {fix} would give more "
                "precise estimates."
            ]
    if fitted.inexact and not noises:
        return [f"The model does not fit to within the noise. {widened}."]
    return []


def _records_differ(fitted: Fitted, noise: Noise) -> bool:
    """Whether the records' mean residuals account for most of the correlation."""
    owner = fitted.task.samples.owner[noise.rows]
    counts = np.bincount(owner)
    between = (np.bincount(owner, noise.scores) ** 2 / np.maximum(counts, 1)).sum()
    share = (between - len(counts)) / (noise.scores @ noise.scores)
    return len(counts) > 1 and share > max(noise.correlation.neighbours / 2, GROSS)


def _follows_nothing(fitted: Fitted) -> bool:
    """Twice the gain in log-likelihood over a constant, against what noise would yield."""
    task = fitted.task
    if fitted.equation_error is not None or task.refinement.likelihood == "student-t":
        return False  # the weak form has its own test, and outliers would mislead this one
    counts, squares = task.rows.counts, np.nansum(fitted.residuals() ** 2, axis=0)
    gain = -(counts * np.log(np.maximum(squares / counts / task.single.spreads, _EXACT**2))).sum()
    return gain < 2 * (fitted.unknowns + np.log(counts.sum())) + min(10, counts.sum() / 4)
