"""The log-likelihood around its maximum: slices, surfaces and profiles. Host level."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxident.diagnostics.profiles import held_fits
from jaxident.errors import FitError, InputError, check_known
from jaxident.estimators import Estimator, WeakForm
from jaxident.fitting.attempts import as_start, first_estimate, is_default
from jaxident.fitting.maximum import maximise
from jaxident.fitting.refined import Refined
from jaxident.integrate.accuracy import refinements
from jaxident.integrate.march import Path
from jaxident.model import Model, as_model
from jaxident.model.checked import to_samples
from jaxident.model.columns import measured_in
from jaxident.numerics.compilation import float64_on_cpu
from jaxident.shooting.covariance import identify
from jaxident.shooting.priors import prior_terms
from jaxident.shooting.problem import Point, Problem
from jaxident.shooting.settings import Refinement
from jaxident.shooting.task import Task

_AGREEMENT = 0.01, 1e-5  # between solvers: in log-likelihood, and as a share of its fall
_LANES, _NUMBERS = 64, 20_000_000  # at a time


class Landscape:
    """Fit `equation` to `data` by maximum likelihood, and explore the likelihood from there.

    `method` gives the first estimate, and `refinement` the likelihood's settings and any guess.
    `params` is the maximum and `peak` the value there. Noise levels are always maximised out, and
    the log of any prior is added. A value is `-inf` where the simulation diverges, and NaN where
    it cannot be found accurately.
    """

    def __init__(
        self,
        equation: str | Model,
        data: Any,
        *,
        method: Estimator | None = None,
        refinement: Refinement | None = None,
    ) -> None:
        steps = Refined(method or WeakForm(), refinement or Refinement())
        model = measured_in(as_model(equation, steps.refinement.fixed or ()), data)
        with float64_on_cpu():
            samples = to_samples(model, data).samples
            self._task = task = Task.of(model, samples, steps.refinement)
            start = None
            if model.is_linear or not is_default(steps.first):
                first = first_estimate(task, steps.first, final=False)
                start = as_start(task, first.params, first.states)
            optimum, _, found = maximise(task, start)
            if not found.converged:
                raise FitError(f"The likelihood's maximum was not found: {found.status.message}.")
            self._optimum, self._identified = optimum, identify(optimum.problem, optimum.local)
            self.peak = float(_height(optimum.problem, optimum.point, optimum.path))
        self.params = dict(zip(model.parameters, found.params.tolist(), strict=True))

    def slice(
        self, name: str, values: ArrayLike, at: Mapping[str, float] | None = None
    ) -> Float[np.ndarray, " values"]:
        """The log-likelihood at `values` of the parameter `name`, with the start held.

        The other parameters are at their best, except those that `at` gives values for.
        """
        return self.surface({name: values}, at)

    def surface(
        self, grid: Mapping[str, ArrayLike], at: Mapping[str, float] | None = None
    ) -> Float[np.ndarray, "*grid"]:
        """As `slice` with `at`, over every combination of the values in `grid`: an axis each."""
        points = self._points(grid, at or {})
        flat = points.reshape(-1, points.shape[-1])
        size = int(np.clip(_NUMBERS // self._optimum.path.outputs.size, 1, _LANES))
        with float64_on_cpu():
            found = [self._held(flat[first : first + size]) for first in range(0, len(flat), size)]
        return np.concatenate(found).reshape(points.shape[:-1])

    def profile(self, name: str, values: ArrayLike) -> Float[np.ndarray, " values"]:
        """At `values` of the parameter `name`, with the others and the start fitted again.

        The values within 1.92 of `peak` form a 95 % interval, which need not be symmetric.
        """
        targets = self._points({name: values}, {})
        targets = targets[:, index := list(self.params).index(name)]
        chosen, problem = np.full(len(targets), index), self._optimum.problem
        with float64_on_cpu(), np.errstate(all="ignore"):
            found = held_fits(self._optimum, self._identified, chosen, targets, iterations=300)
            heights = _height(problem, found.point, problem.shoot(found.point))
        lost = np.where(np.isfinite(found.best.assessment.loss), np.nan, -np.inf)
        return np.where(found.converged, heights, lost)

    def _points(self, grid: Mapping[str, ArrayLike], at: Mapping[str, float]) -> np.ndarray:
        names = list(self.params)
        check_known("parameter", (*grid, *at), names)
        axes = np.meshgrid(*(_values(*pair) for pair in grid.items()), indexing="ij")
        columns = self.params | {name: _values(name, [value])[0] for name, value in at.items()}
        columns |= dict(zip(grid, axes, strict=True))
        return np.stack(np.broadcast_arrays(*columns.values()), axis=-1)

    @np.errstate(all="ignore")
    def _held(self, params: Float[np.ndarray, "lanes parameters"]) -> Float[np.ndarray, " lanes"]:
        problem, states = self._task.single, len(self._task.model.states)
        values = np.repeat(self._optimum.point.values[None], len(params), axis=0)
        values[..., states:] = params[:, None]
        point, found = Point(values, values[..., :states]), np.full(len(params), np.nan)
        before = found.copy()
        stiff = self._optimum.problem.solver.stiff
        for path in refinements(problem.model, partial(problem.shoot_with, point), stiff=stiff):
            now = _height(problem, point, path)
            allowed = _AGREEMENT[0] + _AGREEMENT[1] * np.abs(self.peak - now)
            found, before = (
                np.where(np.isnan(found) & (np.abs(now - before) <= allowed), now, found),
                now,
            )
            if not (np.isnan(found) & np.isfinite(now)).any():
                break
        return np.where(np.isnan(found) & ~np.isfinite(before), -np.inf, found)


def _height(problem: Problem, point: Point, path: Path) -> Float[np.ndarray, "*lanes"]:
    return problem.log_likelihood(path) - prior_terms(np, problem.table, point.values)[0]


def _values(name: str, values: ArrayLike) -> Float[np.ndarray, " values"]:
    try:
        array = np.atleast_1d(np.asarray(values, float))
    except (TypeError, ValueError):
        array = np.array([np.nan])
    if array.ndim != 1 or not array.size or not np.isfinite(array).all():
        raise InputError(f"The values of {name} must be a list of finite numbers.")
    return array
