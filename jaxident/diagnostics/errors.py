"""What a fit's residuals say about its standard errors and its model, whatever the method.

The estimate's error is the sum over samples of influence times noise. So its covariance is

    G' D R D G  +  what the inputs' noise adds  +  the square of an offset's bias,

with G the influence, D each sample's standard deviation and R their correlation. Each departure
from white, equal noise enters only if its test finds it. The result is raised to the method's own
covariance wherever it falls below, so nothing here narrows an error, except that a quiet record's
own parameters keep a quiet record's errors. One finding names the cause.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxident.diagnostics.causes import NOTABLE, likeliest_cause
from jaxident.diagnostics.correlation import at_least, chi_squared_score, sandwich
from jaxident.diagnostics.findings import Finding, GrowingNoise, Overdispersed, SigmaTooSmall
from jaxident.diagnostics.fitted import Fitted
from jaxident.diagnostics.input_noise import carried, input_noise
from jaxident.diagnostics.noise import SHOWN, Noises
from jaxident.diagnostics.offsets import likeliest_offset

Square = Float[np.ndarray, "parameters parameters"]


class Errors(NamedTuple):
    """`input_noise` is each input's standard deviation, where it was carried into the errors."""

    covariance: Square
    degrees_of_freedom: float
    cause: Finding | None
    input_noise: dict[str, float]


@np.errstate(all="ignore")
def allow_for_flaws(fitted: Fitted, noises: Noises, covariance: Square, freedom: float) -> Errors:
    """The method's own `covariance` and degrees of `freedom`, with what the residuals add."""
    own = covariance.diagonal()
    free, (factor, most) = (own > 0) & (own < np.inf), against_sigma(fitted)
    wider, inputs, offset, inflation = covariance * factor, {}, None, 1.0
    freedom = freedom if factor == 1 else most
    if fitted.response is not None and free.any() and noises:
        wider, most, inputs, inflation = _widened(fitted, noises, covariance, factor, free)
        freedom = min(freedom, most)
        if offset := likeliest_offset(fitted, noises):
            wider = wider + np.outer(*[np.where(free, offset.bias, 0)] * 2)
    cause = likeliest_cause(fitted, noises, offset, inputs, inflation)
    if factor > 1 and (cause is None or isinstance(cause, GrowingNoise)):
        cause = _overdispersed(fitted) or cause or SigmaTooSmall(factor**0.5)
    return Errors(wider, freedom, cause, inputs)


def _overdispersed(fitted: Fitted) -> Overdispersed | None:
    """The output that scatters most beyond its known noise, if that is one of counts."""
    task, variances = fitted.task, np.nanmean(fitted.residuals**2, axis=0)
    column = int(np.where(task.known, np.nan_to_num(variances), 0).argmax())
    if not task.likelihoods[column].is_count:
        return None
    return Overdispersed(task.model.outputs[column], float(variances[column]))


def _widened(
    fitted: Fitted, noises: Noises, covariance: Square, factor: float, free: np.ndarray
) -> tuple[Square, float, dict[str, float], float]:
    """The covariance, its most degrees of freedom, the noisy inputs, and the errors' inflation."""
    own, wider, freedom, inputs = covariance.diagonal(), covariance * factor, np.inf, {}
    levels, added = input_noise(fitted.task.samples) * fitted.task.model.is_interpolated, None
    if levels.any():
        # An input's noise leaves correlated residuals: at most those that show, and what may hide.
        room = sum(
            max(each.correlation.neighbours, 0) * each.freedom + SHOWN * each.freedom**0.5
            for each in noises.values()
        )
        added = carried(fitted, levels, own, room)
    correlated = any(noise.is_correlated() for noise in noises.values())
    if not (correlated or added is not None or any(each.is_unequal for each in noises.values())):
        return wider, freedom, inputs, 1.0

    influence, scores = _weighted(fitted, noises)
    if any(each.is_robust for each in fitted.task.likelihoods):
        influence = influence @ _lost_pull(fitted, free)
    flat = influence.reshape(-1, influence.shape[-1])
    plain = factor * flat.T @ flat
    if by_record := [each for each in noises.values() if each.by_record]:
        wider = wider * min(np.min(each.deviations) for each in by_record) ** 2
        freedom = by_record[0].freedom / len(fitted.task.origins)  # each has its own level
    wider = at_least(plain, wider)
    if correlated:
        reach = int(min(4 + fitted.unknowns, len(scores) // 8 + 1))
        # The fit has emptied about half as many frequencies as it has unknowns.
        emptied = min(fitted.unknowns / (4 * reach + 2), 0.5)
        spectral = factor * sandwich(influence, scores, reach) / (1 - emptied)
        wider, freedom = at_least(spectral, wider), min(freedom, 3 * reach)
    if added is not None:
        wider, names = at_least(plain + added, wider), fitted.task.model.inputs
        if (np.diagonal(added) > (NOTABLE**2 - 1) * np.diagonal(plain))[free].any():
            inputs = {name: float(v) for name, v in zip(names, levels, strict=True) if v}
    floor = np.minimum(own, np.diagonal(plain))
    return wider, freedom, inputs, float(np.sqrt(np.max(np.diagonal(wider)[free] / floor[free])))


def _lost_pull(fitted: Fitted, free: np.ndarray) -> Square:
    """A likelihood with heavy tails gives loud samples less weight. If they inform most, the
    errors grow."""
    pairs = zip(fitted.task.likelihoods, fitted.residuals.T, fitted.noise, strict=True)
    weights = np.column_stack([each.pull(r, scale) ** 2 + 0 * r for each, r, scale in pairs])
    weights = np.nan_to_num(weights / np.nanmean(weights, axis=0)).reshape(-1, 1)
    flat = fitted.influence.reshape(len(weights), -1)[:, free]
    sizes, factor = np.linalg.norm(flat, axis=0) + 1e-300, np.eye(len(free))
    flat = flat / sizes
    ratio = np.linalg.lstsq(flat.T @ (weights * flat), flat.T @ flat)[0]
    factor[np.ix_(free, free)] = ratio * sizes / sizes[:, None]
    return factor


def _weighted(fitted: Fitted, noises: Noises) -> tuple[np.ndarray, np.ndarray]:
    """G D, and the scores whose spectrum is R's. An untested output counts as white."""
    influence = fitted.influence.copy()
    scores = np.zeros(influence.shape[:2])
    scores[0] = np.sqrt(len(scores))
    for column, noise in noises.items():
        influence[noise.rows, column] *= np.reshape(noise.deviations, (-1, 1))
        scores[0, column] = 0
        scores[noise.rows, column] = noise.scores * np.sqrt(len(scores) / len(noise.scores))
    return influence, scores


def against_sigma(fitted: Fitted) -> tuple[float, float]:
    """The factor on the covariance if the residuals exceed a known noise, and its freedom."""
    if not fitted.task.known.any():
        return 1.0, np.inf
    known = fitted.task.known & [not each.is_robust for each in fitted.task.likelihoods]
    counts = (~np.isnan(fitted.residuals)).sum(axis=0)
    freedom = float(counts[known].sum() * max(1 - fitted.unknowns / counts.sum(), 1 / counts.sum()))
    if not freedom:
        return 1.0, np.inf
    ratio = float(np.nansum(fitted.residuals[:, known] ** 2) / freedom)
    return (ratio if chi_squared_score(ratio, freedom) > SHOWN else 1.0), freedom
