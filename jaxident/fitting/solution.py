"""One task through its method and, where that is asked for or needed, maximum likelihood."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxident.diagnostics.influence import Fitted, of_filter, of_optimum, of_weak_form
from jaxident.diagnostics.noise import describe_noise
from jaxident.errors import InputError
from jaxident.estimators import Estimator, WeakForm
from jaxident.estimators.filtered.method import FilterMethod
from jaxident.estimators.filtered.runs import even_times
from jaxident.estimators.weak_form.right_sides import right_sides
from jaxident.estimators.weak_form.warnings import coarse_sampling
from jaxident.fitting.maximum import Maximum, Settings, as_start, conclude, first_step, maximise
from jaxident.model import Estimate, Status
from jaxident.numerics.compilation import on_host
from jaxident.search.search import AS_GOOD, Found
from jaxident.shooting.solve import settle
from jaxident.shooting.task import Task

_SHORT = 100  # samples, in which an error in the equation cannot be told from a flaw in the noise
_FEW, _BRIEF = 1000, 192  # samples and starts, with which a search costs little
_NOISIEST = 0.05  # the most of an output's variance that noise may be, after such a search
_AS_CLOSE = 1.2  # a free run's noise level over the weak form's, if the equation is exact


class Solution(NamedTuple):
    """`fitted` is `None` where there are no residuals, and `maximum` without a likelihood."""

    task: Task
    estimate: Estimate
    fitted: Fitted | None
    method: str
    settings: Settings
    warnings: list[str]
    maximum: Maximum | None = None


class Recipe(NamedTuple):
    """`names` are the listed parameters', and `label` that of a method that has both steps."""

    method: Estimator
    refines: bool
    names: Sequence[str]
    label: str | None = None

    def solve(self, task: Task, near: Solution | None = None) -> Solution:
        """If the solution `near` is a likelihood's maximum, begin there and search no more."""
        if near is not None and near.maximum is not None and near.maximum.found is not None:
            found = _moved(task, near.maximum.found)
            return self._refined(task, conclude(task, found.best, found, self.names), None)
        method = self.method
        if isinstance(method, WeakForm):
            method = dataclasses.replace(method, interpolation=task.refinement.interpolation)
        tuned, estimate = first_step(method, task, task.samples.record)
        if estimate is None:
            return self._refined(task, maximise(task, None, self.names), None)
        if self.refines:
            start = as_start(task, estimate)
            if near is not None and near.maximum is not None and near.estimate.ok:
                start = near.maximum.optimum.as_start
            found = maximise(task, start, self.names)
            if found.identified is not None or any(task.table.own[len(task.model.states) :]):
                return self._refined(task, found, tuned)
            ignored = ", which ignores the bounds" * task.table.bounded
            warnings = tuned.warnings(task.model, task.samples.record, estimate)
            warnings += [f"{found.warnings[0]} The values shown are the first estimate's{ignored}."]
            estimate = dataclasses.replace(estimate, status=found.estimate.status)
            refined = self._refined(task, found, tuned)
            return refined._replace(estimate=estimate, warnings=warnings, maximum=None)
        warnings = tuned.warnings(task.model, task.samples.record, estimate)
        fitted = fitted_by(task, tuned, estimate)
        first = Solution(task, estimate, fitted, tuned.name, tuned.settings(), warnings)
        is_default = type(method) is WeakForm and not (method.window or method.degree)
        if is_default and _is_sparse(first):
            return self._searched(first)
        return self._simulated(first, tuned) if is_default and _is_rough(first) else first

    def _searched(self, first: Solution) -> Solution:
        """The search's fit in place of a failure, if it leaves only noise, and little of that."""
        task, budget = first.task, first.task.refinement.budget or _BRIEF
        brief = dataclasses.replace(task.refinement, budget=budget)
        try:
            found = maximise(dataclasses.replace(task, refinement=brief), None, self.names)
        except InputError:  # beyond the search's limits
            return first
        left = found.optimum.local.assessment.variance / task.single.spreads
        if not (found.estimate.ok and found.found and found.found.certain) or max(left) > _NOISIEST:
            return first
        coarse = coarse_sampling(task.model, task.samples.record, found.estimate)
        return self._refined(task, found._replace(warnings=coarse + found.warnings), None)

    def _simulated(self, first: Solution, tuned: Estimator) -> Solution:
        """Maximum likelihood in place of the weak form, if a free run fits to within the noise."""
        task, noise = first.task, np.asarray(first.estimate.noise)
        near = settle(task, as_start(task, first.estimate))
        if near.status != Status.OK:
            return first
        refined = self._refined(task, conclude(task, near, None, self.names), tuned)
        if refined.fitted is None or not refined.estimate.ok:
            return first
        follows = all(
            found.correlation.brief
            or not found.is_correlated()
            or refined.fitted.noise[column] < _AS_CLOSE * noise[column]
            for column, found in describe_noise(refined.fitted).items()
        )
        return refined if follows else first

    def _refined(self, task: Task, found: Maximum, first: Estimator | None) -> Solution:
        name, settings = "search", found.settings
        if first is not None and found.found is None:
            name, settings = first.name, first.settings() | settings
        fitted = found.identified and of_optimum(task, found.optimum, found.identified)
        name = self.label or f"{name}, then maximum likelihood"
        return Solution(task, found.estimate, fitted, name, settings, found.warnings, found)


def _moved(task: Task, found: Found) -> Found:
    """A search's best optima, followed to those of a slightly changed `task`."""
    near = [other for other in found.others if other.loss < found.best.loss + 2 * AS_GOOD]
    best, *others = (
        settle(task, each.as_start, single_first=not each.problem.segments.chained)
        for each in (found.best, *near)
    )
    return found._replace(best=best, others=others)


def fitted_by(task: Task, tuned: Estimator, estimate: Estimate) -> Fitted | None:
    """Any other method is judged by the weak form's residuals, which cost it little."""
    if not (task.model.is_linear and task.samples.distinct.all()):
        return None
    if isinstance(tuned, WeakForm):
        return of_weak_form(task, tuned, estimate) if estimate.ok else None
    if isinstance(tuned, FilterMethod):  # it takes stamps that were rounded as even
        times = np.asarray(on_host(even_times)(task.samples.record))
        task = dataclasses.replace(task, samples=dataclasses.replace(task.samples, times=times))
    try:
        default = WeakForm(interpolation=task.refinement.interpolation)
        reference = fitted_by(task, *default.tune_and_estimate(task.model, task.samples.record))
    except InputError:
        return None
    if reference is None:
        return None
    if isinstance(tuned, FilterMethod) and estimate.ok:
        return of_filter(tuned, reference)
    return dataclasses.replace(reference, response=None)


def _is_sparse(first: Solution) -> bool:
    """Whether the weak form failed for want of samples, which a simulation needs fewer of."""
    failed = int(first.estimate.status) in (Status.UNRESOLVED, Status.NOT_CONVERGED)
    short = len(first.task.samples.times) <= _FEW
    return failed and short and not first.estimate.diagnostics["featureless"]


def _is_rough(first: Solution) -> bool:
    """Polynomials do not follow a jump or a kink, and a few samples give them little to go on."""
    task, estimate = first.task, first.estimate
    if estimate.diagnostics["featureless"] or not np.isfinite(estimate.params).all():
        return False
    if right_sides(task.model).has_sharp_corners:
        return True
    kinked = task.refinement.interpolation != "cubic" and bool(task.model.inputs)
    if first.fitted is None:
        return kinked
    if np.any(estimate.diagnostics["equation_error"]):
        return kinked or len(task.samples.times) < _SHORT
    return kinked and not all(noise.is_plain for noise in describe_noise(first.fitted).values())
