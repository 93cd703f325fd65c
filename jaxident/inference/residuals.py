"""What the residuals at an optimum say about its standard errors and its model."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxident.estimators.shooting.solve import Optimum
from jaxident.estimators.shooting.step import follow
from jaxident.estimators.shooting.task import Task
from jaxident.inference.correlation import at_least, is_correlated, sandwich
from jaxident.inference.identifiability import Identified
from jaxident.model.samples import Samples

Series = Float[np.ndarray, "samples outputs"]
_NOTABLE = 1.3  # an inflation, or a ratio of residual to noise, worth a warning
_EXACT = 1e-5  # of the signal: residuals this small are the rounding of simulated data
_LOST = 0.5  # of the signal


class Checked(NamedTuple):
    covariance: Float[np.ndarray, "listed listed"]
    degrees_of_freedom: float
    warnings: list[str]


def check_residuals(task: Task, optimum: Optimum, identified: Identified) -> Checked:
    """The covariance, which allows for correlated residuals if they are, and any misfit."""
    problem, covariance = optimum.problem, identified.covariance
    residuals = problem.segments.by_row(problem.residuals(optimum.path)[0])
    scores = residuals / np.sqrt(optimum.local.assessment.variance)
    if problem.degrees is not None:
        scores /= 1 + scores**2 / problem.degrees
    known, freedom = problem.known, float(problem.noise.freedom.sum())
    warnings = []
    if known.any():
        squares, expected = (residuals[:, known] ** 2).sum(), problem.noise.freedom[known].sum()
        freedom = np.inf if known.all() else freedom
        # Wilson and Hilferty's cube root makes chi-squared normal; 3.1 deviations is 0.1 %.
        if (
            np.cbrt(squares / expected) > 1 + 3.1 * np.sqrt(2 / 9 / expected)
            and problem.degrees is None
        ):
            covariance, freedom = covariance * squares / expected, float(expected)
            warnings.append(
                f"The residuals are {np.sqrt(squares / expected):.3g} times the given sigma, so "
                "sigma is too small or the model does not fit. The standard errors are widened "
                "by that factor."
            )
    inflation = 1.0
    if covariance.any() and is_correlated(scores):
        scores /= (
            np.sqrt((scores**2).sum(axis=0) / np.maximum(np.count_nonzero(scores, axis=0), 1))
            + 1e-300
        )
        unknowns = (~task.table.fixed * task.table.share).sum()
        reach = int(min(4 + unknowns, len(scores) // 8 + 1))
        wider = at_least(sandwich(influence(optimum, identified), scores, reach), covariance)
        free = np.diagonal(covariance) > 0
        inflation = float(np.sqrt(np.max(np.diagonal(wider)[free] / np.diagonal(covariance)[free])))
        covariance, freedom = wider, min(freedom, 3 * reach)
    return Checked(covariance, freedom, warnings or _misfit(task, optimum, residuals, inflation))


def influence(
    optimum: Optimum, identified: Identified
) -> Float[np.ndarray, "samples outputs listed"]:
    """How far a unit of each standardised residual moves each parameter."""
    problem, response = optimum.problem, identified.information.response
    (records, states, count), segments = response.shape, problem.segments
    changes = np.concatenate(
        [response, np.broadcast_to(np.eye(count + 1, count), (records, count + 1, count))], 1
    )
    nodes = follow(problem, optimum.local, changes)
    residuals, factor = problem.residuals(optimum.path)
    root = np.sqrt(problem.weigh(residuals, 0, problem.noise).curvature)
    slopes = optimum.path.outputs[:, 1:].transpose(0, 2, 3, 1)
    slopes = slopes[..., :states] @ nodes[:, None] + slopes[..., states:]
    slopes = np.where(factor[..., None] > 0, slopes * (factor * root[:, None])[..., None], 0)
    moves = slopes @ identified.covariance[problem.table.places(states)][segments.record, None]
    return segments.by_row(moves.swapaxes(2, 3))


def _misfit(task: Task, optimum: Optimum, residuals: Series, inflation: float) -> list[str]:
    model, rows = task.model, task.rows
    size, signal = (
        np.sqrt((residuals**2).sum(axis=0) / rows.counts),
        np.sqrt(optimum.problem.spreads),
    )
    if (size < _EXACT * signal).all():
        return []
    # Twice the gain in log-likelihood over a constant, against what searching noise would yield.
    unknowns = (~task.table.fixed * task.table.share).sum()
    chance = 2 * (unknowns + np.log(rows.counts.sum())) + min(10, rows.counts.sum() / 4)
    gain = (2 * rows.counts * np.log(signal / np.maximum(size, _EXACT * signal))).sum()
    if gain < chance and optimum.problem.degrees is None:
        return [
            "The model does not fit: it follows the data no better than it could follow noise, so "
            "the estimates may mean nothing. Check the equation, the columns and the time range."
        ]
    samples = task.samples
    left = Samples(
        samples.times, np.where(rows.weights > 0, residuals, np.nan), samples.inputs, samples.starts
    )
    noise = left.noise * np.sqrt(len(left.times) / len(left.merged.times))
    widened = f" Standard errors are widened up to {inflation:.3g} times." * (inflation > 1.05)
    poor = [
        f"{model.outputs[i]} are {size[i] / noise[i]:.3g} times its noise and "
        f"{100 * size[i] / signal[i]:.2g} % of its variation"
        for i in np.flatnonzero((size > _NOTABLE * noise) & (size > _EXACT * signal))
        if is_correlated(residuals[:, [i]]) or size[i] > max(_LOST * signal[i], 2 * noise[i])
    ]
    if poor:
        return [
            f"The model does not fit to within the noise: the residuals of {'; of '.join(poor)}. "
            f"A term or an input may be missing, or the noise may be coloured.{widened}"
        ]
    if inflation > _NOTABLE:
        return [
            "The residuals are correlated in time, so the model is inexact or the noise is "
            f"coloured.{widened}"
        ]
    return []
