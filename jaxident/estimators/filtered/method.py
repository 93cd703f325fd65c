"""The estimator interface, for any filter and any rule of regression."""

import abc
import dataclasses
from typing import Any, Self

import equinox as eqx
import jax
import numpy as np
from jax.core import Tracer
from jaxtyping import Float

from jaxident.errors import InputError
from jaxident.estimators.base import Estimator
from jaxident.estimators.filtered.analysis import analyse, examine, to_estimate
from jaxident.estimators.filtered.design import Design
from jaxident.estimators.filtered.regression import Rule
from jaxident.estimators.filtered.survey import Survey
from jaxident.estimators.filtered.tuning import choose_design
from jaxident.estimators.filtered.warnings import warnings_for
from jaxident.filters import Weight
from jaxident.filters.checks import check_fits
from jaxident.model import Estimate, Model, Record
from jaxident.numerics.checks import is_number, whole_number
from jaxident.numerics.compilation import on_host


def optional_count(name: str) -> Any:
    """A field that fixes array shapes, or is `None`."""

    def checked(value: Any) -> int | None:
        return None if value is None else whole_number(name, value, 1)

    return eqx.field(static=True, default=None, converter=checked)


def check_number(name: str, value: Any, *, zero: bool = False) -> None:
    """A traced value cannot be checked, and passes."""
    if isinstance(value, Tracer):
        return
    number = value.item() if getattr(value, "shape", None) == () else value
    if not is_number(number) or number < 0 or (number == 0 and not zero):
        least = "of at least 0" if zero else "above 0"
        raise InputError(f"{name} must be one finite number {least}, not {value!r}.")


def _deviations(noise: Any) -> float | tuple[float, ...] | None:
    if noise is None:
        return None
    several = np.iterable(noise) and not isinstance(noise, str)
    values: list[Any] = list(noise) if several else [noise]
    for value in values:
        check_number("noise, a standard deviation,", value)
    return tuple(map(float, values)) if several else float(values[0])


class FilterMethod(Estimator):
    """Differentiate each window of evenly spaced samples, then regress."""

    window: eqx.AbstractVar[int | None]
    stride: eqx.AbstractVar[int | None]
    weight: eqx.AbstractVar[Weight | None]
    noise: float | tuple[float, ...] | None = eqx.field(
        static=True, default=None, kw_only=True, converter=_deviations
    )

    @abc.abstractmethod
    def design(self, model: Model) -> Design:
        """The filter's settings for `model`, with `None` for those left open."""

    @abc.abstractmethod
    def rule(self) -> Rule: ...

    def estimate(self, model: Model, record: Record) -> Estimate:
        model.require_linear(f"The method {self.name}")
        if not self.design(model).is_open:
            return _estimate(self, model, record)
        if any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(record)):
            raise InputError(
                f"{type(self).__name__} has settings left open, which cannot be chosen under "
                "jit or vmap. Give them, or call tune(model, record) on one record first."
            )
        return self.tune_and_estimate(model, record)[1]

    def tune(self, model: Model, record: Record) -> Self:
        return self._tuned(model, record)[0]

    def tune_and_estimate(self, model: Model, record: Record) -> tuple[Self, Estimate]:
        tuned, survey = self._tuned(model, record)
        if survey.is_condensed:
            return tuned, on_host(_estimate)(tuned, model, record)
        return tuned, to_estimate(survey.analyse(tuned.design(model), tuned.rule()))

    def warnings(self, model: Model, record: Record, estimate: Estimate) -> list[str]:
        tuned, survey = self._tuned(model, record)
        return warnings_for(survey, tuned.design(model), tuned.rule(), estimate)

    def _tuned(self, model: Model, record: Record) -> tuple[Self, Survey]:
        model.require_linear(f"The method {self.name}")
        design = self.design(model)
        survey = Survey(model, record, design, self._noise(model))
        if not design.is_open:
            return self, survey
        chosen = choose_design(survey, design, self.rule())
        degree = {} if design.paper else {"degree": chosen.degree}
        return dataclasses.replace(self, window=chosen.window, **degree), survey

    def _noise(self, model: Model) -> Float[np.ndarray, " outputs"] | None:
        if isinstance(self.noise, tuple) and len(self.noise) != len(model.outputs):
            raise InputError(
                f"noise has {len(self.noise)} value(s). Give one number, or one for each of "
                f"{', '.join(model.outputs)}."
            )
        return None if self.noise is None else np.full(len(model.outputs), self.noise)


@eqx.filter_jit
def _estimate(method: FilterMethod, model: Model, record: Record) -> Estimate:
    design = method.design(model)
    check_fits(design.window or 0, record.samples)
    sampling = examine(record, method._noise(model))
    return to_estimate(analyse(model, record, sampling, design.bank(), method.rule()))
