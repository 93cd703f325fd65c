"""Checks on the arguments of a fit, made before any work is done."""

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxident.errors import InputError, unknown_name
from jaxident.estimators import BY_NAME, Estimator, WeakForm
from jaxident.model import Model, Record, as_model
from jaxident.model.columns import as_tables, column_names
from jaxident.model.interpolation import Interpolation, check_interpolation
from jaxident.model.model import fix
from jaxident.numerics.checks import named_numbers

if TYPE_CHECKING:
    from jaxident.likelihood import Refinement


def split_fixed(
    equation: str | Model, fixed: Mapping[str, float] | None
) -> tuple[Model, Model, dict[str, float]]:
    """The model to report, the model to fit, and the values that are in the first alone."""
    if not isinstance(equation, str | Model):
        raise InputError(
            f"The equation must be text or a Model, not {type(equation).__name__}. The call is "
            "fit(equation, data); wrap a feature function with Model.from_features."
        )
    if not isinstance(fixed, Mapping | None):
        raise InputError(f'fixed maps names to values, as in {{"k": -400}}, not {fixed!r}.')
    names = list(fixed or {})
    values = dict(zip(names, named_numbers("fixed value of", fixed or {}, names), strict=True))
    model = as_model(equation, values)
    if not model.is_linear and model.equations and values:
        model, values = fix(model, values), {}
    for name in values:
        if name not in model.parameters:
            raise unknown_name("parameter to fix", name, model.parameters)
    free = fix(model, values)
    if not free.parameters:
        raise InputError(
            "The equation has no free parameter, so there is nothing to fit. Write a name in "
            "place of each unknown number, as in \"x'' = a*x + b*x'\"."
        )
    return model, free, values


def choose_interpolation(interpolation: Interpolation, *stages: Any) -> Interpolation:
    """It describes the data, so one given to any stage holds for every stage and for simulation."""
    check_interpolation(interpolation)
    given: set[Interpolation] = {interpolation}
    given |= {getattr(stage, "interpolation", "cubic") for stage in stages}
    given &= {"hold", "linear"}
    if len(given) > 1:
        raise InputError("interpolation is given as both hold and linear. Give it once, to fit.")
    return given.pop() if given else "cubic"


def choose_method(method: Estimator | str | None, interpolation: Interpolation) -> Estimator:
    if method is None:
        method = WeakForm.name
    if isinstance(method, str):
        if method not in BY_NAME:
            raise unknown_name("method", method, BY_NAME)
        method = BY_NAME[method]()
    if not isinstance(method, Estimator):
        raise InputError(
            f"method must be a name or an estimator such as PlugIn(window=200), not {method!r}."
        )
    if isinstance(method, WeakForm) and interpolation != "cubic":
        return dataclasses.replace(method, interpolation=interpolation)
    return method


def choose_refinement(
    model: Model, refine: "bool | Refinement", bounds: Any, interpolation: Interpolation
) -> "Refinement | None":
    if isinstance(refine, bool | np.bool_ | None):
        if not refine and not bounds:
            return None
        refine = True
    from jaxident.fitting.refinement import as_refinement  # loads optax

    refinement = as_refinement(refine, bounds, interpolation)
    refinement.check_names(model)
    return refinement


def without(refinement: "Refinement", dropped: list[str]) -> "Refinement":
    """The same settings for a model that has lost some parameters."""
    if not dropped:
        return refinement
    options = {key: getattr(refinement, key) or {} for key in ("bounds", "priors", "fixed")}
    kept = {
        key: {name: value for name, value in named.items() if name not in dropped}
        for key, named in options.items()
    }
    return dataclasses.replace(refinement, **kept)


def check_enough_samples(model: Model, record: Record) -> None:
    """Each record's start state takes as many values as it has entries, whatever the method."""
    measured = ~np.isnan(np.asarray(record.outputs))
    firsts = [0] if record.first is None else np.flatnonzero(record.first)
    counts = np.array([np.count_nonzero(part) for part in np.split(measured, firsts[1:])])
    spare = np.maximum(counts - sum(model.orders), 0).sum()
    needed = len(model.parameters) + 2 * len(model.outputs)
    if spare < needed:
        raise InputError(
            f"Too few samples: {counts.sum()} measured values cannot determine "
            f"{len(model.parameters)} parameter(s), the noise and the start of "
            f"{'the' if len(firsts) == 1 else 'each'} record. That takes at least {needed - spare} "
            "more, and a useful fit takes many more."
        )


def parameters_named_as_columns(model: Model, data: Any) -> list[str]:
    columns = column_names(as_tables(data)[0])
    return [
        f"{name} was fitted as a constant, though the data has a column of that name. "
        f"To use the column as an input, write {name}(t)."
        for name in model.parameters
        if name in columns
    ]
