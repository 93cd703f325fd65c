"""What the residuals of a finished refinement say about its standard errors and its model."""

import dataclasses

import numpy as np
from jaxtyping import Float

from jaxident.likelihood.correlation import Series, at_least, is_correlated, sandwich
from jaxident.likelihood.kernel import Task, trace
from jaxident.likelihood.quadratic import Unknowns
from jaxident.likelihood.search import Solution
from jaxident.model import Estimate, Model, Record
from jaxident.numerics.compilation import on_host
from jaxident.numerics.noise_level import noise_level

_NUDGE = 0.1  # of a standard error, for finite differences
_NOTABLE = 1.3  # a widening, or a ratio of residual to noise, worth a warning
_EXACT = 1e-5  # of the signal: residuals this small are the rounding of simulated data
_LOST = 0.5  # of the signal


def widen(task: Task, solution: Solution, estimate: Estimate) -> Estimate:
    """The estimate with a covariance that allows for correlated residuals, if they are."""
    model, record, refinement, _ = task
    measured, fitted = _compared(model, record, estimate.states, refinement.likelihood)
    scores = np.nan_to_num((measured - fitted) / np.asarray(estimate.noise))
    if refinement.likelihood == "student-t":
        scores /= 1 + scores**2 / refinement.degrees_of_freedom
    covariance = np.asarray(estimate.covariance)
    if not (covariance.any() and is_correlated(scores)):
        return estimate
    scores /= np.sqrt((scores**2).sum(axis=0) / np.count_nonzero(scores, axis=0))
    influence = _responses(task, solution, fitted) / np.asarray(estimate.noise)[:, None]
    influence[np.isnan(measured)] = 0
    # With Student t noise the scale is not the deviation, so restore the sizes of white noise.
    if refinement.likelihood == "student-t":
        influence *= np.sqrt(np.median(_ratios(covariance, (influence**2).sum(axis=(0, 1)))))
    records = int((~task.plan.layout.joined).sum())
    reach = int(min(4 + len(covariance) + len(model.states) * records, len(scores) // 8 + 1))
    wider = at_least(sandwich(influence, scores, reach), covariance)
    freedom = min(float(estimate.diagnostics["degrees_of_freedom"]), 3 * reach)
    widening = np.sqrt(_ratios(np.diag(np.diagonal(wider)), np.diagonal(covariance)))
    diagnostics = {"degrees_of_freedom": freedom, "widening": widening}
    return dataclasses.replace(
        estimate, covariance=wider, diagnostics=estimate.diagnostics | diagnostics
    )


def misfit_warnings(model: Model, record: Record, estimate: Estimate, likelihood: str) -> list[str]:
    measured, fitted = _compared(model, record, estimate.states, likelihood)
    residuals = measured - fitted
    size, signal = np.sqrt(np.nanmean(residuals**2, axis=0)), np.nanstd(measured, axis=0)
    if (size < _EXACT * signal).all():
        return []
    # Twice the gain in log-likelihood over a constant, against what searching noise would yield.
    counts = (~np.isnan(measured)).sum(axis=0)
    chance = 10 + 2 * (len(model.parameters) + len(model.states) + np.log(counts.sum()))
    if (2 * counts * np.log(signal / size)).sum() < chance and likelihood != "student-t":
        return [
            "The model does not fit: it follows the data no better than it could follow noise, so "
            "the estimates may mean nothing. Check the equation, the columns and the time range."
        ]
    starts = np.arange(len(measured)) == 0 if record.first is None else np.asarray(record.first)
    noise = noise_level(np.asarray(record.times), residuals, starts)
    widening = np.max(estimate.diagnostics.get("widening", 1))
    widened = f" Standard errors are widened up to {widening:.3g} times." * int(widening > 1.05)
    poor = [
        f"{model.outputs[i]} are {size[i] / noise[i]:.3g} times its noise and "
        f"{100 * size[i] / signal[i]:.2g} % of its variation"
        for i in np.flatnonzero((size > _NOTABLE * noise) & (size > _EXACT * signal))
        if is_correlated(np.nan_to_num(residuals[:, [i]]))
        or size[i] > max(_LOST * signal[i], 2 * noise[i])
    ]
    if poor:
        return [
            f"The model does not fit to within the noise: the residuals of {'; of '.join(poor)}. "
            f"A term or an input may be missing, or the noise may be coloured.{widened}"
        ]
    if widening > _NOTABLE:
        return [
            "The residuals are correlated in time, so the model is inexact or the noise is "
            f"coloured.{widened}"
        ]
    return []


def _compared(
    model: Model, record: Record, states: object, likelihood: str
) -> tuple[Series, Series]:
    """The measured and the fitted outputs, on the scale where the noise adds."""
    measured, fitted = np.asarray(record.outputs), np.asarray(states)[:, model.output_indices]
    if likelihood == "log-normal":
        return np.log(measured), np.log(np.maximum(fitted, np.finfo(float).tiny))
    return measured, fitted


def _ratios(covariance: np.ndarray, variances: np.ndarray) -> np.ndarray:
    free = variances > 0
    return np.diagonal(covariance)[free] / variances[free]


def _responses(
    task: Task, solution: Solution, fitted: Series
) -> Float[np.ndarray, "samples outputs parameters"]:
    """How the outputs move along each column of the covariance, with the nodes following."""
    covariance, outcome = np.asarray(solution.covariance), solution.outcome
    stderr = np.sqrt(np.diagonal(covariance))
    changes = _NUDGE * covariance / np.where(stderr > 0, stderr, 1)
    nodes = [np.zeros((len(task.model.states), len(stderr)))]
    for response in np.asarray(outcome.reduction.response)[..., :-1]:
        nodes.append(response @ np.vstack([nodes[-1], changes]))
    params, base = np.asarray(outcome.at.params), np.asarray(outcome.at.nodes)
    responses = []
    for change, moves in zip(changes.T, np.stack(nodes[1:], axis=1).T, strict=True):
        at = Unknowns(params + change, base + moves)
        states = on_host(trace)(task, at, solution.halvings, np.array(False)).states
        moved = _compared(task.model, task.record, states, task.refinement.likelihood)[1]
        responses.append(moved - fitted)
    return np.stack(responses, axis=-1) * stderr / _NUDGE
