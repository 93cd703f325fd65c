"""The quickest plan that is safe for many records like a pilot. Host level."""

import dataclasses

import jax
import numpy as np

from jaxident.likelihood.kernel import FIRST_TIGHTNESS, first_guess, search
from jaxident.likelihood.plan import Plan
from jaxident.likelihood.search import ROUGHNESS
from jaxident.likelihood.strategy import Attempt, attempt, settle
from jaxident.likelihood.survey import Survey
from jaxident.model import Estimate
from jaxident.numerics.compilation import on_host

_EASY = 12  # iterations
_FARTHER = (2.0, -2.0)  # multiples of the pilot's own first error
_LONGEST = 0.6  # a cell, times the fastest rate
_WHITE = 1.5
_FEWEST_CELLS = 64


def plan_batch(survey: Survey) -> tuple[Plan, Attempt]:
    """Single shooting if the pilot converges by it with room to spare; cells as long as is safe."""
    pilot = None
    if survey.refinement.shooting == "auto":
        pilot = attempt(survey, survey.plan(multiple=False))
    if pilot is None or not _is_easy(survey, pilot):
        pilot = settle(survey)
    plan = pilot.task.plan
    unrefined = plan.substeps.max() == survey.plan(multiple=plan.chained).substeps.max()
    if pilot.estimate.ok and survey.interpolates and unrefined:
        plan = survey.plan(multiple=plan.chained, stride=_stride(survey, pilot.estimate))
    return dataclasses.replace(plan, expects_fit=_fits(pilot)), pilot


def _stride(survey: Survey, fitted: Estimate) -> int:
    """The most samples in a cell that the solver can cross, and interpolation can follow."""
    longest = _LONGEST / max(survey.fastest * survey.step, 1e-300)
    most = max(min(longest, len(survey.times) / _FEWEST_CELLS), 1)
    outputs = np.asarray(fitted.states)[:, survey.model.output_indices] / np.asarray(fitted.noise)
    records, safe = np.cumsum(survey.starts), 1
    for stride in np.unique(np.geomspace(1, most, 24).astype(int))[1:].tolist():
        # The sixth divided difference, in half cells, is the error of a quintic at a cell's middle.
        times, errors = survey.times[::stride] / (stride * survey.step / 2), outputs[::stride]
        for order in range(1, 7):
            within = records[::stride][order:] == records[::stride][:-order]
            spans = np.where(within, times[order:] - times[:-order], np.inf)
            errors = np.diff(errors, axis=0) / spans[:, None]
        if not errors.any() or stride * (errors**2).sum() / 3 > (ROUGHNESS / 5) ** 2:
            break
        safe = stride
    return safe


def _fits(pilot: Attempt) -> bool:
    diagnostics = pilot.estimate.diagnostics
    white = "widening" not in diagnostics and diagnostics["misfit"] < _WHITE
    return bool(pilot.estimate.ok and white)


def _is_easy(survey: Survey, pilot: Attempt) -> bool:
    task, estimate = pilot.task, pilot.estimate
    if not _fits(pilot):
        return False
    start, best = on_host(first_guess)(task, survey.first), pilot.solution.outcome.at
    limits = task.limits(0)
    if survey.refinement.transformation is None:
        limits = limits._replace(iterations=np.int32(_EASY))
    for factor in _FARTHER:
        farther = jax.tree.map(lambda a, b, factor=factor: b + factor * (a - b), start, best)
        tightness = np.array(FIRST_TIGHTNESS, start.params.dtype)
        found = on_host(search)(task, farther, tightness, limits).outcome
        distance = np.abs(found.at.params - best.params)
        if not (found.converged and (distance <= np.sqrt(estimate.covariance.diagonal())).all()):
            return False
    return True
