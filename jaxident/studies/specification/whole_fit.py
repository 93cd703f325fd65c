"""The method `fit`: all that `ji.fit` does, as a study's method."""

import dataclasses
import inspect
from collections.abc import Mapping
from typing import Any, ClassVar, Self

from jaxident.errors import InputError, unknown_name
from jaxident.estimators import Estimator
from jaxident.estimators.base import ReportedSettings
from jaxident.model import Estimate, Model, Record
from jaxident.studies.fit_records import fit_record

# A trial is one record, the study has its own `derived`, and a clock would make trials differ.
_NOT_IN_A_STUDY = ("equation", "data", "by", "each", "derived", "seconds")


class WholeFit(Estimator):
    """`options` are those of `ji.fit`. Unlike other estimators it runs on the host alone."""

    name: ClassVar[str] = "fit"
    options: dict[str, Any]

    def __init__(self, **options: Any) -> None:
        from jaxident.shooting.settings import Refinement

        if isinstance(table := options.get("refine"), Mapping):  # as TOML gives one
            known = [field.name for field in dataclasses.fields(Refinement)]
            if unknown := [key for key in table if key not in known]:
                raise unknown_name("setting of refine:", unknown[0], known)
            options["refine"] = Refinement(**table)
        self.options = options

    @staticmethod
    def keys() -> list[str]:
        from jaxident.fitting import fit

        return [key for key in inspect.signature(fit).parameters if key not in _NOT_IN_A_STUDY]

    @property
    def refinement(self) -> Any:
        """Its settings for maximum likelihood, which tell what it is given of the truth."""
        from jaxident.shooting.settings import Refinement

        refine, method = self.options.get("refine"), self.options.get("method")
        if not isinstance(refine, Refinement):
            refine = getattr(method, "refinement", Refinement())
        fixed = {**(refine.fixed or {}), **(self.options.get("fixed") or {})}
        return dataclasses.replace(refine, fixed=fixed)

    def estimate(self, model: Model, record: Record) -> Estimate:
        return fit_record(model, record, self.options)

    def tune(self, model: Model, record: Record) -> Self:
        """It tunes itself in each trial. Fitting the pilot shows a fault in the options at once."""
        try:
            self.estimate(model, record)
        except InputError as error:
            raise InputError(f"The method fit cannot take a trial's record: {error}") from None
        return self

    def settings(self) -> ReportedSettings:
        # The key "method" labels the cell.
        named = {"first" if key == "method" else key: v for key, v in self.options.items()}
        return {key: _label(value) for key, value in named.items() if value is not None}


def _label(value: Any) -> Any:
    if isinstance(value, Estimator):
        return _label({"name": value.name} | value.settings())
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        given = ((field, getattr(value, field.name)) for field in dataclasses.fields(value))
        value = {field.name: each for field, each in given if each and each != field.default}
    if isinstance(value, Mapping):
        return ", ".join(f"{key} {_label(each)}" for key, each in value.items())
    return (
        value if isinstance(value, bool | int | float) else getattr(value, "__name__", str(value))
    )
