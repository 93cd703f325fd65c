"""What a finished fit leaves for checking, in one form whatever the method."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxident.diagnostics.identifiability import Identified
from jaxident.estimators import Estimator, WeakForm
from jaxident.estimators.weak_form.sensitivity import Sensitivity
from jaxident.model import Estimate, Model, Record
from jaxident.model.interpolation import Interpolation
from jaxident.model.samples import Samples
from jaxident.numerics.compilation import on_host
from jaxident.shooting.covariance import listed
from jaxident.shooting.solve import Optimum
from jaxident.shooting.step import evaluate, follow, step_from
from jaxident.shooting.task import Task

Series = Float[np.ndarray, "samples outputs"]
Influence = Float[np.ndarray, "samples outputs parameters"]


class Response(NamedTuple):
    """`influence` is how far one standard deviation in each sample moves each parameter.

    `refit` takes one Gauss–Newton step toward the fit of slightly changed samples. It returns the
    parameters, and the sum of squares there in units of the unchanged fit's noise variance.
    """

    influence: Callable[[], Influence]
    refit: Callable[[Samples, Interpolation], tuple[np.ndarray, float]]


@dataclass(frozen=True)
class Fitted:
    """`noise` is the standard deviation of each output's weighted residuals.

    `equation_error` is the share of each equation's left side that the weak form found wrong, and
    `inexact` its own verdict. A record that was fitted in pieces has no `response`.
    """

    task: Task
    curve: Series
    noise: Float[np.ndarray, " outputs"]
    response: Response | None
    equation_error: Float[np.ndarray, " outputs"] | None = None
    inexact: bool = False

    @cached_property
    def influence(self) -> Influence:
        assert self.response is not None
        return self.response.influence()

    @property
    def unknowns(self) -> float:
        return float((~self.task.table.fixed * self.task.table.share).sum())

    @np.errstate(all="ignore")
    def residuals(self, samples: Samples | None = None) -> Series:
        """Weighted as the likelihood weighs them, and NaN without a sample or a curve."""
        samples = samples or self.task.samples
        outputs, logarithmic = samples.outputs, self.task.logarithmic
        residuals = np.log(outputs / self.curve) if logarithmic else outputs - self.curve
        if samples.sigma is None:
            return residuals
        weights = (outputs if logarithmic else 1) / samples.sigma
        return residuals * np.where(np.isnan(samples.sigma), 1, weights)


def of_weak_form(task: Task, method: WeakForm, estimate: Estimate) -> Fitted:
    """`method` is tuned on the task's samples, whose times must be distinct."""
    found, response = Sensitivity.of(method, task.samples.record), None
    if found is not None:
        response = Response(found.influence, lambda own, kind: found.refit(own.record, kind))
    return Fitted(
        task,
        np.asarray(estimate.states)[:, list(task.model.output_indices)],
        np.asarray(estimate.noise),
        response,
        np.asarray(estimate.diagnostics["equation_error"]),
        bool(np.any(estimate.diagnostics["does_not_fit"])),
    )


def of_filter(method: Estimator, reference: Fitted) -> Fitted:
    """A filter leaves no curve, so it borrows a `reference` fit's. The response is its own."""
    task, squares = reference.task, reference.response
    if squares is None:
        return reference

    def influence() -> Influence:
        slopes = on_host(_slopes)(method, task.model, task.samples.record)
        return np.nan_to_num(np.moveaxis(slopes, 0, -1)) * reference.noise[:, None]

    def refit(samples: Samples, kind: Interpolation) -> tuple[np.ndarray, float]:
        params = np.asarray(method.estimate(task.model, samples.record).params)
        return params, squares.refit(samples, kind)[1]

    return dataclasses.replace(reference, response=Response(influence, refit))


def of_optimum(task: Task, optimum: Optimum, identified: Identified) -> Fitted:
    noise = np.sqrt(optimum.local.assessment.variance)
    response = Response(partial(influence, optimum, identified), partial(_refit, task, optimum))
    return Fitted(task, optimum.outputs, noise, response)


def influence(optimum: Optimum, identified: Identified) -> Influence:
    """The outputs' slopes along the parameters, with the starts following, times the covariance."""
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


def _refit(
    task: Task, optimum: Optimum, samples: Samples, kind: Interpolation
) -> tuple[np.ndarray, float]:
    refinement = dataclasses.replace(task.refinement, interpolation=kind)
    changed, problem = (
        dataclasses.replace(task, samples=samples, refinement=refinement),
        optimum.problem,
    )
    variance, same = optimum.local.assessment.variance, kind == task.refinement.interpolation
    same &= samples.inputs is task.samples.inputs
    problem = problem.replace(
        rows=changed.rows._replace(weights=changed.rows.weights / np.sqrt(variance)),
        forcing=problem.forcing if same else changed.forcing,
        known=np.ones(len(variance), bool),
        spreads=problem.spreads / variance,
    )
    path = optimum.path if same else None
    local = evaluate(problem, optimum.local.point, optimum.penalty_weight, path)
    step = step_from(problem, local, None)
    return listed(problem, step.point.values), float(2 * local.assessment.loss - step.distance**2)


def _slopes(method: Estimator, model: Model, record: Record) -> Float[np.ndarray, "p n outputs"]:
    def params(outputs: np.ndarray) -> np.ndarray:
        changed = Record(record.times, outputs, record.inputs, record.first)
        return method.estimate(model, changed).params

    return jax.jacrev(params)(record.outputs)
