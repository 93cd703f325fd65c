"""What a fit's residuals say about its standard errors and its model, whatever the method.

The estimate's error is the sum over samples of influence times noise. So its covariance is

    G' D R D G  +  what the inputs' noise adds  +  the square of an offset's bias,

with G the influence, D each sample's standard deviation and R their correlation. Each departure
from white, equal noise enters only if its test finds it. The result is raised to the method's own
covariance wherever it falls below, so nothing here narrows an error. One warning names the cause.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxident.diagnostics.causes import NOTABLE, likeliest_cause
from jaxident.diagnostics.correlation import (
    at_least,
    chi_squared_score,
    sandwich,
)
from jaxident.diagnostics.influence import Fitted
from jaxident.diagnostics.input_noise import carried, input_noise
from jaxident.diagnostics.noise import SHOWN, OutputNoise, describe_noise
from jaxident.diagnostics.offsets import likeliest_offset

Square = Float[np.ndarray, "parameters parameters"]

# Roughness in an input is its own motion, not noise, if it would add this many times the squares
# that the residuals leave room for.
_PLAUSIBLE = 3


class Checked(NamedTuple):
    """`input_noise` is each input's standard deviation, where it was carried into the errors."""

    covariance: Square
    degrees_of_freedom: float
    warnings: list[str]
    input_noise: dict[str, float]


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
        if offset := likeliest_offset(fitted, noises):
            wider = wider + np.outer(*[np.where(free, offset.bias, 0)] * 2)
    cause = likeliest_cause(fitted, noises, offset, inputs, inflation)
    return Checked(wider, freedom, cause or warnings, inputs)


def _widened(
    fitted: Fitted, noises: dict[int, OutputNoise], covariance: Square, factor: float
) -> tuple[Square, float, dict[str, float], float]:
    """The covariance, its most degrees of freedom, the noisy inputs, and the errors' inflation."""
    own, wider, freedom, inputs = np.diagonal(covariance), covariance * factor, np.inf, {}
    free, levels, added = (own > 0) & np.isfinite(own), input_noise(fitted.task.samples), None
    if levels.any():
        # An input's noise leaves correlated residuals: at most those that show, and what may hide.
        seen = (
            max(each.correlation.neighbours, 0) * each.freedom + SHOWN * each.freedom**0.5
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
        if (np.diagonal(added) > (NOTABLE**2 - 1) * np.diagonal(plain))[free].any():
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


def _weighted(fitted: Fitted, noises: dict[int, OutputNoise]) -> tuple[np.ndarray, np.ndarray]:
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
    if chi_squared_score(ratio, expected) <= SHOWN:
        return 1.0, freedom, []
    warning = (
        f"The residuals are {np.sqrt(ratio):.3g} times the given sigma, so sigma seems too small. "
        "The standard errors are widened by that factor."
    )
    return ratio, expected, [warning]
