"""Each method's `Fitted`, with its response to small changes of the data."""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jaxident.diagnostics.fitted import Fitted, Influence, Response, Shift, standardised
from jaxident.errors import InputError
from jaxident.estimators import Estimator, WeakForm
from jaxident.estimators.filtered.method import FilterMethod
from jaxident.estimators.filtered.runs import even_times
from jaxident.estimators.weak_form.sensitivity import Sensitivity
from jaxident.model import Estimate, Model, Record
from jaxident.model.interpolation import Interpolation
from jaxident.model.samples import Samples
from jaxident.numerics.compilation import on_host
from jaxident.shooting.covariance import Identified, listed
from jaxident.shooting.problem import Problem
from jaxident.shooting.refit import DIRECTLY, Runner
from jaxident.shooting.solve import Optimum
from jaxident.shooting.stacking import stacked_forcing
from jaxident.shooting.step import evaluate, follow, step_from
from jaxident.shooting.task import Task


def of_method(task: Task, tuned: Estimator, estimate: Estimate) -> Fitted | None:
    """For a method that solves no equation. Any but the weak form leaves no curve, and so is
    judged by the weak form's residuals, which cost it little."""
    if not (task.model.is_linear and task.samples.distinct.all()):
        return None
    if isinstance(tuned, WeakForm):
        return _of_weak_form(task, tuned, estimate) if estimate.ok else None
    if isinstance(tuned, FilterMethod):  # it takes stamps that were rounded as even
        times = np.asarray(on_host(even_times)(task.samples.record))
        task = task.replace(samples=dataclasses.replace(task.samples, times=times))
    try:
        default = WeakForm(interpolation=task.interpolation)
        reference = of_method(task, *default.tune_and_estimate(task.model, task.samples.record))
    except InputError:
        return None
    if reference is None:
        return None
    response = reference.response
    if isinstance(response, _WeakFormResponse) and isinstance(tuned, FilterMethod) and estimate.ok:
        own = _FilterResponse(task, response.curve, response.sensitivity, tuned, reference.noise)
        return dataclasses.replace(reference, response=own)
    return dataclasses.replace(reference, response=None)


def _of_weak_form(task: Task, method: WeakForm, estimate: Estimate) -> Fitted:
    found = Sensitivity.of(method, task.samples.record)
    curve = np.asarray(estimate.states)[:, list(task.model.output_indices)]
    return Fitted(
        task,
        curve,
        task.samples.outputs - curve,
        np.asarray(estimate.noise),
        float(task.table.unknowns),
        found and _WeakFormResponse(task, curve, found),
        np.asarray(estimate.diagnostics["equation_error"]),
        bool(np.any(estimate.diagnostics["does_not_fit"])),
    )


@dataclass(frozen=True)
class _WeakFormResponse(Response):
    task: Task
    curve: np.ndarray
    sensitivity: Sensitivity

    def influence(self) -> Influence:
        return self.sensitivity.influence()

    def shift(self, column: int) -> Shift:
        samples = self.task.samples
        along = np.arange(samples.outputs.shape[1]) == column
        return _best_shift(
            lambda by: self.refit(
                dataclasses.replace(samples, outputs=samples.outputs - by * along)
            ),
            0.1 * np.nanmedian(np.abs(samples.outputs[:, column] - self.curve[:, column])),
        )

    def squares(self, kind: Interpolation) -> float:
        return self.sensitivity.refit(self.task.samples.record, kind)[1]

    def refit(self, samples: Samples) -> tuple[np.ndarray, float]:
        return self.sensitivity.refit(samples.record, self.task.interpolation)


@dataclass(frozen=True)
class _FilterResponse(_WeakFormResponse):
    """The parameters move as the filter `method`'s do. The sums of squares are the weak form's."""

    method: Estimator
    noise: np.ndarray

    def influence(self) -> Influence:
        slopes = on_host(_slopes)(self.method, self.task.model, self.task.samples.record)
        return np.nan_to_num(np.moveaxis(slopes, 0, -1)) * self.noise[:, None]

    def refit(self, samples: Samples) -> tuple[np.ndarray, float]:
        params = self.method.estimate(self.task.model, samples.record).params
        return np.asarray(params), super().refit(samples)[1]


def _slopes(method: Estimator, model: Model, record: Record) -> Float[np.ndarray, "p n outputs"]:
    def params(outputs: np.ndarray) -> np.ndarray:
        changed = Record(record.times, outputs, record.inputs, record.first)
        return method.estimate(model, changed).params

    return jax.jacrev(params)(record.outputs)


def of_optima(
    tasks: Sequence[Task], optima: Optimum, identified: Identified, runner: Runner = DIRECTLY
) -> list[Fitted]:
    """For a batch of `optima`, one for each task. Shorter records were padded at their end."""
    problem, shared = optima.problem, _Responses(tasks, optima, identified, runner)
    curves, noise = problem.segments.by_lane_and_row(optima.path.outputs[:, :, 0]), optima.noise
    residuals = -problem.segments.by_lane_and_row(problem.residuals(optima.path)[0])
    residuals[np.broadcast_to(problem.rows.weights == 0, residuals.shape)] = np.nan
    unknowns, found = float(problem.table.unknowns), []
    scales = _scales(optima) if problem.by_sample else None
    for lane, task in enumerate(tasks):
        own = lane, slice(len(task.samples.times))
        response = _LaneResponse(shared, lane)
        fitted = Fitted(task, curves[own], residuals[own], noise[lane], unknowns, response)
        if scales is not None:
            plain = standardised(task, task.samples, curves[own], scales[own])
            units = np.ones_like(fitted.noise)
            fitted = dataclasses.replace(fitted, residuals=plain, noise=units, scales=scales[own])
        found.append(fitted)
    return found


def _scales(optima: Optimum) -> Float[np.ndarray, "lanes samples outputs"]:
    parts = optima.problem.weigh(optima.path)
    scales = np.stack([np.broadcast_to(each.scale, each.scores.shape) for each in parts], axis=-2)
    return optima.problem.segments.by_lane_and_row(scales)


@dataclass(frozen=True)
class _Responses:
    """What any lane asks for is computed for all at once, and kept."""

    tasks: Sequence[Task]
    optima: Optimum
    identified: Identified
    runner: Runner
    shifts: dict[int, Shift] = field(default_factory=dict)
    sums: dict[Interpolation, np.ndarray] = field(default_factory=dict)

    @cached_property
    @np.errstate(all="ignore")
    def influence(self) -> Float[np.ndarray, "lanes samples outputs parameters"]:
        """The outputs' slopes along the parameters, with the starts following, times the
        covariance."""
        (problem, _, local, path, *_), response = self.optima, self.identified.response
        states, count = response.shape[-2:]
        unit = np.broadcast_to(np.eye(count + 1, count), (*response.shape[:2], count + 1, count))
        nodes = follow(problem, local, np.concatenate([response, unit], axis=-2))
        slopes = np.moveaxis(path.outputs[:, :, 1:], 2, -1)
        slopes = slopes[..., :states] @ nodes[:, :, None] + slopes[..., states:]
        scale = np.stack([each.roots for each in problem.weigh(path)], axis=-2)[..., None]
        rows = problem.table.places(states)[problem.segments.record]
        moves = (
            np.where(scale > 0, slopes * scale, 0) @ self.identified.covariance[:, rows[:, None]]
        )
        return problem.segments.by_lane_and_row(moves.swapaxes(-1, -2))

    @np.errstate(all="ignore")
    def shift(self, column: int) -> Shift:
        if column not in self.shifts:
            problem, optima = self.optima.problem, self.optima
            rows, likelihood = problem.rows, problem.likelihoods[column]
            samples, seen = likelihood.restore(np, rows.values[..., column]), rows.weights > 0
            misses = (
                samples
                - problem.segments.by_lane_and_row(optima.path.outputs[:, :, 0])[..., column]
            )
            step = 0.1 * np.mean(np.abs(misses), axis=-1, where=seen[..., column])

            def lowered(by: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
                changed = likelihood.transform(np, samples - by[:, None])[0][..., None]
                values = np.where(
                    seen & (np.arange(seen.shape[-1]) == column), changed, rows.values
                )
                return _step(
                    optima, problem.replace(rows=rows._replace(values=values)), optima.path
                )

            self.shifts[column] = _best_shift(lowered, step)
        return self.shifts[column]

    def squares(self, kind: Interpolation) -> np.ndarray:
        if kind not in self.sums:
            problem, path = self.optima.problem, self.optima.path
            if kind != self.tasks[0].interpolation:
                problem = problem.replace(forcing=stacked_forcing(self.tasks, kind))
                path = self.runner.shoot(problem, self.optima.local.point)
            self.sums[kind] = _step(self.optima, problem, path)[1]
        return self.sums[kind]


@dataclass(frozen=True)
class _LaneResponse(Response):
    shared: _Responses
    lane: int

    def influence(self) -> Influence:
        return self.shared.influence[self.lane, : len(self.shared.tasks[self.lane].samples.times)]

    def shift(self, column: int) -> Shift:
        return Shift(*(part[self.lane] for part in self.shared.shift(column)))

    def squares(self, kind: Interpolation) -> float:
        return float(self.shared.squares(kind)[self.lane])

    def refit(self, samples: Samples) -> tuple[np.ndarray, float]:
        own, task = self._optimum, self.shared.tasks[self.lane]
        problem = own.problem.replace(forcing=task.replace(samples=samples).forcing)
        return _step(own, problem, problem.shoot(own.local.point))

    @cached_property
    def _optimum(self) -> Optimum:
        return self.shared.optima.take(self.lane)


@np.errstate(all="ignore")
def _step(optimum: Optimum, changed: Problem, path: Any) -> tuple[Any, Any]:
    """The parameters and the sum of squares after one step on a `changed` problem.

    A likelihood that weighs sample by sample has no such sum, but twice its loss changes like one.
    """
    if changed.by_sample:
        local = evaluate(changed, optimum.local.point, optimum.penalty_weight, path)
        step, rise = step_from(changed, local, None), local.assessment.loss - optimum.loss
        squares = changed.noise.freedom.sum(axis=-1) + 2 * rise - step.distance**2
        return listed(changed, step.point.values), squares
    variance, rows = optimum.local.assessment.variance, changed.rows
    problem = changed.replace(
        rows=rows._replace(weights=rows.weights / np.sqrt(variance)[..., None, :]),
        known=np.ones(variance.shape[-1], bool),
        spreads=changed.spreads / variance,
    )
    local = evaluate(problem, optimum.local.point, optimum.penalty_weight, path)
    step = step_from(problem, local, None)
    return listed(problem, step.point.values), 2 * local.assessment.loss - step.distance**2


@np.errstate(all="ignore")
def _best_shift(lowered: Callable[[Any], tuple[Any, Any]], step: Any) -> Shift:
    """From the parabola through the fits of samples `lowered` by 0 and by a `step` each way."""
    (_, middle), (above, high), (below, low) = map(lowered, (0 * step, step, -step))
    slope, bend = (high - low) / 2, high + low - 2 * middle
    steps = np.where(bend > 1e-5, -slope / bend, 0)  # or the model has a constant of its own
    return Shift(steps * step, -steps * slope / 2, middle, steps[..., None] * (above - below) / 2)
