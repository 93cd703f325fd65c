"""What every estimation method provides."""

import abc
import dataclasses
from typing import ClassVar, Self

import equinox as eqx

from jaxident.model import Estimate, Model, Record

ReportedSettings = dict[str, bool | int | float | str]


class MisfitWarning(str):
    """A method's own word that the model does not fit. `fit` can often say why, in its place."""

    __slots__ = ()


class Estimator(eqx.Module):
    """A way from samples to parameters. Subclass it and write `estimate` to study your own."""

    name: ClassVar[str] = "custom"

    @abc.abstractmethod
    def estimate(self, model: Model, record: Record) -> Estimate:
        """Fit `model` to one `record`. It is pure: `jit` it, `vmap` it, differentiate it."""

    def tune(self, model: Model, record: Record) -> Self:
        """A copy with the settings left open chosen for `model` and `record`, the others checked.

        Settings fix array shapes, so this runs outside `jit`. Tune on one record, then `vmap`
        the copy's `estimate` over records like it.
        """
        return self

    def tune_and_estimate(self, model: Model, record: Record) -> tuple[Self, Estimate]:
        """Both steps for `model` and `record`, at once if the method tunes by fitting."""
        tuned = self.tune(model, record)
        return tuned, _estimate(tuned, model, record)

    def retry(self, model: Model, record: Record, estimate: Estimate) -> Estimate | None:
        """Fit `model` again to a `record` whose batched `estimate` failed; `None` if it cannot.

        Internal. A study calls it on the tuned estimator for each failed trial, outside `jit`, in
        float64 and from several threads, so the result must depend on the arguments alone.
        `estimate` holds the batch's `params` and `status`, with a covariance of NaN.
        """
        return None

    def warnings(self, model: Model, record: Record, estimate: Estimate) -> list[str]:
        """What to know about an `estimate` of `model` from `record`: each cause, with its fix."""
        return []

    def settings(self) -> ReportedSettings:
        """The settings worth reporting, by name."""
        values = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return {
            name: value
            for name, value in values.items()
            if isinstance(value, bool | int | float | str) and not name.startswith("_")
        }


@eqx.filter_jit
def _estimate(method: Estimator, model: Model, record: Record) -> Estimate:
    return method.estimate(model, record)
