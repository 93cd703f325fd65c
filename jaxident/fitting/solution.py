"""What one attempt at a record gives, whichever way it was solved."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property, partial
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxident.diagnostics import findings
from jaxident.diagnostics.caveats import caveats
from jaxident.diagnostics.errors import Errors, allow_for_flaws
from jaxident.diagnostics.fitted import Fitted
from jaxident.diagnostics.identifiability import idle_starts, inseparable
from jaxident.diagnostics.noise import Noises, describe_noise
from jaxident.diagnostics.responses import of_method, of_optima
from jaxident.estimators import Estimator
from jaxident.estimators.base import ReportedSettings
from jaxident.integrate.steady import never_rests
from jaxident.model import Estimate, Status
from jaxident.numerics.backend import lanes_of, select
from jaxident.search.search import Search
from jaxident.search.signal import signal_strength
from jaxident.shooting.covariance import identify
from jaxident.shooting.refit import DIRECTLY, Runner
from jaxident.shooting.settings import Refinement
from jaxident.shooting.solve import STEP_ERROR, Optimum, Start
from jaxident.shooting.task import Task

DISPERSION = "dispersion of {}"  # among the settings


@dataclass
class Solution:
    """An estimate, with the method's own errors, and what can be learnt about it.

    `states` is the fitted trajectory, and `fitted` holds the residuals, where there are any.
    `remarks` are what the solver had to say. `caveats` cost refits, so they wait until asked for.
    A maximum of the likelihood has a `restart`, from which to solve a changed task, and a `search`
    if one found it. `height` is the log-likelihood, even where the iteration stopped short.
    """

    task: Task
    params: Float[np.ndarray, " listed"]
    covariance: Float[np.ndarray, "listed listed"]
    status: Status
    method: str
    settings: ReportedSettings
    degrees_of_freedom: float = np.inf
    noise: Float[np.ndarray, " outputs"] | None = None
    states: Float[np.ndarray, "samples states"] | None = None
    height: float | None = None
    fitted: Fitted | None = None
    noises: Noises = field(default_factory=dict)
    remarks: list[findings.Finding | str] = field(default_factory=list)
    caveats: Callable[[], list[findings.Finding]] = list
    restart: Start | None = None
    search: Search | None = None

    @cached_property
    def errors(self) -> Errors:
        """With what the residuals add."""
        if self.fitted is None:
            return Errors(self.covariance, self.degrees_of_freedom, None, {})
        return allow_for_flaws(self.fitted, self.noises, self.covariance, self.degrees_of_freedom)

    @property
    def is_maximum(self) -> bool:
        """Whether it comes from maximising the likelihood, and not from a method alone."""
        return self.restart is not None

    @property
    def converged(self) -> bool:
        """Whether it lies at an optimum, even if undetermined parameters make that one of many."""
        return self.status == Status.OK or (self.fitted is not None and self.is_maximum)

    @property
    def stopped_short(self) -> bool:
        """Whether it is a search's best trajectory, in one piece, though not yet an optimum."""
        whole = self.search is not None and self.settings["shooting"] == "single"
        return whole and self.status == Status.NOT_CONVERGED and bool(np.isfinite(self.height or 0))

    @property
    def describes_data(self) -> bool:
        """Whether it converged and leaves no gross misfit."""
        cause = self.errors.cause
        return self.converged and not (isinstance(cause, findings.Misfit) and cause.is_gross)

    @property
    def is_plain(self) -> bool:
        """Whether it leaves nothing but white noise of one size."""
        if (fitted := self.fitted) is None:
            return False
        exact = fitted.equation_error is None or not fitted.equation_error.any()
        return exact and all(noise.is_plain for noise in self.noises.values())

    @property
    def unexplained(self) -> float:
        """The largest share of an output's RMS, or of an equation's, that is left."""
        if self.fitted is None:
            return 0.0 if self.converged else np.inf
        errors = () if self.fitted.equation_error is None else self.fitted.equation_error
        return max([0.0, *errors, *(noise.share for noise in self.noises.values())])


def from_estimate(task: Task, tuned: Estimator, estimate: Estimate, *, judged: bool) -> Solution:
    """Of a method that solves no equation. A first estimate need not be `judged`."""
    params, states = np.asarray(estimate.params), estimate.states
    known = int(estimate.status) in list(Status)
    status = Status(int(estimate.status)) if known else Status.NOT_CONVERGED
    if estimate.diagnostics.get("featureless"):
        status = Status.NO_SIGNAL
    elif status == Status.OK and not np.isfinite(params).all():
        status = Status.NON_FINITE
    if states is not None:  # the method saw each set of replicates as one sample
        states = np.asarray(states, float)
        states = (
            states if task.samples.distinct.all() else states[task.samples.distinct.cumsum() - 1]
        )
    fitted = of_method(task, tuned, estimate) if judged and np.isfinite(params).all() else None
    return Solution(
        task,
        params,
        np.asarray(estimate.covariance),
        status,
        tuned.name,
        tuned.settings(),
        float(estimate.diagnostics.get("degrees_of_freedom", np.inf)),
        None if estimate.noise is None else np.asarray(estimate.noise),
        states,
        _height(estimate, fitted),
        fitted,
        describe_noise([fitted])[0] if fitted else {},
        list(tuned.warnings(task.model, task.samples.record, estimate)),
    )


@np.errstate(all="ignore")
def _height(estimate: Estimate, fitted: Fitted | None) -> float | None:
    """The weak form has a likelihood if it found the equation exact: its curve is a trajectory."""
    diagnostics = estimate.diagnostics
    if "log_likelihood" in diagnostics:
        return float(diagnostics["log_likelihood"])
    if fitted is None or np.any(diagnostics.get("equation_error", True)):
        return None
    counts = (~np.isnan(fitted.residuals)).sum(axis=0)
    variances = np.nansum(fitted.residuals**2, axis=0) / counts
    total = float(-counts @ (np.log(2 * np.pi * variances) + 1) / 2)
    return total if np.isfinite(total) else None


@np.errstate(all="ignore")
def from_optima(
    tasks: Sequence[Task],
    optima: Optimum,
    search: Search | None,
    names: Sequence[str],
    runner: Runner = DIRECTLY,
) -> list[Solution]:
    """Of a batch of likelihoods' maxima, one for each task. `names` are the listed parameters'."""
    problem, identified = optima.problem, identify(optima.problem, optima.local)
    weak = (optima.status == Status.OK) & (signal_strength(problem, optima.loss) < 1)
    status = np.where(weak, Status.NO_SIGNAL, optima.status)
    if problem.model.deviations.formulas:
        status[problem.collapsed(optima.path).any(axis=(1, 2, 3))] = Status.DIVERGED
    sound, lost = status == Status.OK, identified.undetermined
    status[sound & lost.any(axis=1)] = Status.SINGULAR

    # What a finer solver might still change is part of the error.
    coarse = np.where(optima.step_error > STEP_ERROR, optima.step_error, 0)
    covariance = identified.covariance * (1 + coarse**2)[:, None, None]
    infinite = np.where(np.eye(len(names), dtype=bool) & lost[:, None], np.inf, 0)
    covariance = np.where(lost[:, :, None] | lost[:, None], infinite, covariance)
    covariance[~sound] = np.nan
    freedom = np.inf if problem.known.all() else problem.noise.freedom.sum(axis=-1)
    freedom = np.broadcast_to(freedom, len(tasks))

    fits = of_optima(tasks, optima, identified, runner)
    noises = iter(describe_noise([fitted for fitted, ok in zip(fits, sound, strict=True) if ok]))
    later = cache(partial(caveats, optima, identified, search, names, sound, runner))
    states, idle = problem.segments.by_lane_and_row(optima.path.states), idle_starts(optima)
    common, params = describe(tasks[0].refinement, optima), optima.params
    heights = problem.log_likelihood(optima.path).tolist()
    # The estimate lies a short step beyond the path, and its starts must go with its parameters.
    last_steps = (optima.point.values - optima.local.point.values)[..., : states.shape[-1]]
    solutions = []
    for lane, task in enumerate(tasks):
        own = states[lane, : len(task.samples.times)]
        own[task.samples.firsts] += last_steps[lane] * task.opens_with_a_sample[:, None]
        scales = None if optima.scales is None else optima.scales[lane]
        widths = lanes_of(problem.solver.widths, lane, 2)
        solution = Solution(
            task,
            params[lane],
            covariance[lane],
            Status(status[lane]),
            "search",
            dict(common),
            height=heights[lane],
            caveats=lambda lane=lane: later()[lane],
            restart=Start(optima.point.values[lane], own, scales, widths, problem.solver.stiff),
        )
        if search is not None:
            solution.search = found = Search(*(part[lane] for part in search))
            solution.settings = {"starts": int(found.tried), "agreed": int(found.agreed)} | common
        if sound[lane]:
            solution.degrees_of_freedom = float(freedom[lane])
            solution.noise, solution.states = _noise_level(task, fits[lane]), own
            solution.fitted, solution.noises = fits[lane], next(noises)
            solution.settings["iterations"] = int(optima.iterations[lane])
            solution.settings["log_likelihood"] = heights[lane]
            solution.settings |= _dispersions(fits[lane])
            if status[lane] == Status.SINGULAR:
                solution.remarks += inseparable(optima.take(lane), select(identified, lane), names)
            solution.remarks += [idle[lane]] if lane in idle else []
            solution.remarks += [findings.CoarseSolver(coarse[lane])] if coarse[lane] else []
        elif never_rests(task.model, optima.path.outputs[lane, 0, 0, :, 0]):
            solution.remarks.append(findings.NoSteadyState(solution.status))
        else:
            cause = (
                _without_noise(task, optima.take(lane)) if task.model.deviations.formulas else None
            )
            solution.remarks.append(cause or findings.Failure(solution.status))
        solutions.append(solution)
    return solutions


def from_optimum(
    task: Task, optimum: Optimum, search: Search | None, names: Sequence[str]
) -> Solution:
    """One record is a batch of one."""
    batch: Any = search and Search(*(np.asarray(part)[None] for part in search))
    return from_optima([task], optimum.take(None), batch, names)[0]


def _noise_level(task: Task, fitted: Fitted) -> Float[np.ndarray, " outputs"]:
    """Where it differs from sample to sample, its root mean square."""
    levels = fitted.noise
    if fitted.scales is not None:
        columns = zip(task.likelihoods, fitted.curve.T, fitted.scales.T, strict=True)
        deviations = np.column_stack([each.deviation(*own) for each, *own in columns])
        levels = np.sqrt(np.mean(deviations**2, axis=0, where=~np.isnan(fitted.residuals)))
    if (sigma := task.samples.sigma) is None:
        return levels
    known = ~np.isnan(sigma).all(axis=0)
    return np.where(known, np.sqrt(np.nanmean(np.where(known, sigma, 1) ** 2, axis=0)), levels)


def _dispersions(fitted: Fitted) -> ReportedSettings:
    if fitted.scales is None:
        return {}
    outputs = zip(fitted.task.model.outputs, fitted.task.likelihoods, fitted.scales[0], strict=True)
    return {
        DISPERSION.format(name): float(scale)
        for name, each, scale in outputs
        if each.is_count and each.has_scale
    }


def _without_noise(task: Task, optimum: Optimum) -> findings.Finding | None:
    """The first sample that the model reaches, but at which its formula leaves no noise."""
    assert optimum.path.deviations is not None
    count, model = len(task.samples.times), task.model
    deviations = optimum.problem.segments.by_row(optimum.path.deviations[:, 0])[:count]
    bad = ~(deviations > 0) & np.isfinite(optimum.outputs[:count] + task.samples.outputs)
    bad |= optimum.problem.segments.by_row(optimum.problem.collapsed(optimum.path))[:count]
    for row, column in np.argwhere(bad & np.isin(model.outputs, model.deviations.outputs)):
        time = float(task.samples.times[row])
        return findings.NoiseNotPositive(Status.DIVERGED, model.outputs[column], time)
    return None


def describe(refinement: Refinement, optimum: Optimum | None = None) -> ReportedSettings:
    given = refinement.likelihood
    if not isinstance(given, str):
        given = " and ".join(f"{kind} for {name}" for name, kind in given.items()) or "gaussian"
    settings: ReportedSettings = {"likelihood": given}
    if "student-t" in refinement.likelihood_names:
        settings["degrees_of_freedom"] = refinement.degrees_of_freedom
    if (optimiser := refinement.optimiser) is not None:
        settings["optimiser"] = optimiser if isinstance(optimiser, str) else "optax"
    if refinement.priors:
        settings["priors"] = ", ".join(refinement.priors)
    if refinement.start:
        settings["start_known"] = True
    if optimum is not None:
        settings["shooting"] = "multiple" if optimum.problem.segments.chained else "single"
        if optimum.problem.solver.stiff:
            settings["solver"] = "stiff"
    return settings
