"""A fit and its data together again, for what only the likelihood can tell."""

import dataclasses
from collections.abc import Sequence
from typing import Any, cast

import numpy as np

from jaxident.diagnostics.profiles import profile_intervals
from jaxident.errors import FitError, InputError, check_known
from jaxident.fitting.case import cleaned
from jaxident.fitting.fit_data import FitData
from jaxident.model import Status
from jaxident.model.censoring import censor
from jaxident.model.checked import to_samples
from jaxident.model.interpolation import Interpolation
from jaxident.numerics.compilation import float64_on_cpu
from jaxident.progress import progress
from jaxident.shooting.covariance import identify, listed
from jaxident.shooting.settings import Refinement
from jaxident.shooting.solve import Optimum, Start, settle
from jaxident.shooting.step import log_scales
from jaxident.shooting.task import Task

_MOVED = 10  # standard errors: an optimum this far from the fit is that of other data


def task_of(fit: FitData, data: Any) -> Task:
    """The problem that `fit` solved, or for a fit without refinement, the likelihood's."""
    if not np.isfinite(list(fit.params.values())).all():
        raise FitError("The fit failed and has no parameters to start from. See its warnings.")
    if fit.refinement is None and "priors" in fit.settings:
        raise InputError("The fit had a function as a prior, which a file cannot hold. Fit again.")
    samples, labels, _ = to_samples(
        fit.model, data, by=fit.by, sigma=fit.sigma, unbroken=bool(fit.each)
    )
    samples = cleaned(censor(fit.model, samples, fit.below, fit.above), fit.outliers, fit.model)
    count = int((~np.isnan(samples.outputs)).any(axis=1).sum())
    if (count, len(labels)) != (fit.samples, fit.records) or (
        fit.each and tuple(labels) != fit.labels
    ):
        raise InputError(
            f"The fit had {fit.samples} samples in {fit.records} record(s), and these data have "
            f"{count} in {len(labels)}. Give the data that were fitted."
        )
    censored = 0 if samples.sides is None else np.count_nonzero(samples.sides)
    if censored != fit.censored:
        raise InputError(
            f"The fit had {fit.censored} censored value(s), and these data have {censored}. Give "
            "the data that were fitted, as read gave them."
        )
    refinement = fit.refinement or Refinement(interpolation=cast(Interpolation, fit.interpolation))
    fixed = {**(refinement.fixed or {}), **{name: fit.params[name] for name in fit.fixed}}
    refinement = dataclasses.replace(refinement, fixed=fixed, optimiser=None, max_iterations=None)
    return Task(fit.model, samples, refinement, refinement.table(fit.model, labels, fit.each))


def optimum_of(fit: FitData, task: Task) -> Optimum:
    """The likelihood's maximum next to the fit."""
    states = len(fit.model.states)
    values = np.full(task.table.low.shape, np.nan)
    values[:, states:] = np.array(list(fit.params.values()))[task.table.places(states)]
    if fit.starts:
        values[:, :states] = [[start[name] for name in fit.model.states] for start in fit.starts]
    scales = None if fit.model.is_linear else log_scales(np.nan_to_num(values), 1)
    single = fit.settings.get("shooting") == "single"
    found = settle(task, Start(values, None, scales), single_first=single)
    if found.status != Status.OK:
        raise FitError(f"The likelihood's maximum was not found: {found.status.message}.")
    return found


def profiled(
    fit: FitData, data: Any, names: Sequence[str] | None, level: float
) -> dict[str, tuple[float, float]]:
    every, stderr = list(fit.params), np.array(list(fit.stderr.values()))
    free = [name for name, error in zip(every, stderr, strict=True) if error != 0]
    names = free if names is None else [names] if isinstance(names, str) else list(names)
    check_known("free parameter", names, free)
    indices = list(map(every.index, names))
    with float64_on_cpu(), progress("Profiling"), np.errstate(all="ignore"):
        optimum = optimum_of(fit, task_of(fit, data))
        moves = np.abs(listed(optimum.problem, optimum.point.values) - list(fit.params.values()))
        if fit.refinement is not None and (moves > _MOVED * stderr)[stderr > 0].any():
            raise InputError(
                "These data have another optimum than the fit. Give the data that were fitted."
            )
        identified = identify(optimum.problem, optimum.local)
        # Whatever widened the standard errors, such as correlated residuals, widens these too.
        widened = np.nan_to_num(
            stderr / np.sqrt(np.diagonal(identified.covariance)), nan=1, posinf=1
        )
        limits = fit.quantile(level) * np.maximum(widened[indices], 1)
        ends = profile_intervals(optimum, identified, indices, limits)
    return {name: (low, high) for name, (low, high) in zip(names, ends.tolist(), strict=True)}
