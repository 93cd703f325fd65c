"""How a finished weak-form fit responds to its samples. Host level, and computed when asked for."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Float

from jaxident.estimators.weak_form.estimator import WeakForm
from jaxident.estimators.weak_form.regression import Regression, WarmStart, set_up, step_at
from jaxident.estimators.weak_form.samples import (
    Tiles,
    at_samples,
    fit_polynomials,
    project_signals,
    tile_in_groups,
)
from jaxident.estimators.weak_form.windows import Windows
from jaxident.model import Model, Record
from jaxident.model.interpolation import Interpolation


@dataclass(frozen=True)
class Sensitivity:
    model: Model
    record: Record
    windows: Windows
    degree: int
    interpolation: Interpolation
    solution: WarmStart

    @staticmethod
    def of(method: WeakForm, record: Record) -> "Sensitivity | None":
        """For the `record` that `method` was tuned on, unless that failed or went in pieces."""
        pilot = method._pilot
        if pilot is None or pilot.start is None or method.degree is None:
            return None
        settings = pilot.windows, method.degree, method.interpolation
        return Sensitivity(pilot.model, record, *settings, pilot.start)

    @cached_property
    def _groups(self) -> list[Tiles]:
        return tile_in_groups(self.windows.left, self.windows.right)

    @cached_property
    def _problem(self) -> Regression:
        settings = self._groups, self.degree, self.interpolation
        return set_up(self.model, self.record, self.windows, *settings, False)

    def influence(self) -> Float[np.ndarray, "samples outputs parameters"]:
        """Of one standard deviation in each sample, which acts through its window's moments."""
        problem, (samples, outputs) = self._problem, self.record.outputs.shape
        rows = step_at(problem, self.solution).influence[:, len(problem.basis.tested_mode) :]
        series = rows.reshape(*problem.data.coefficients.shape, -1).mT @ problem.data.whitener
        series = series.reshape(len(series), -1, self.degree + 1)
        found = at_samples(self.record.times, self._groups, series).reshape(samples, outputs, -1)
        found[np.isnan(self.record.outputs)] = 0
        return np.nan_to_num(found, copy=False)

    def refit(self, record: Record, kind: Interpolation) -> tuple[np.ndarray, float]:
        """The parameters and the objective after one step on a `record` with the same times."""
        problem, groups = self._problem, self._groups
        if not np.array_equal(record.outputs, self.record.outputs, equal_nan=True):
            data = fit_polynomials(record.times, record.outputs, groups, self.degree)
            problem = dataclasses.replace(problem, data=data)
        if kind != self.interpolation or not np.array_equal(record.inputs, self.record.inputs):
            signals = project_signals(problem.sides, problem.basis, record, groups, kind)
            problem = dataclasses.replace(problem, signals=signals)
        step = step_at(problem, self.solution)
        squares = problem.misfit(self.solution.curve + step.local)[0] / self.solution.noise_variance
        weak = step.residuals[:, : len(problem.basis.tested_mode)]
        return self.solution.params + step.params, float(squares.sum() + (weak**2).sum())
