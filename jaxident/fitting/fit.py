"""`fit`: from an equation and columns of samples to parameters."""

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxident.errors import InputError
from jaxident.estimators import Estimator, WeakForm
from jaxident.fitting.derived import parse_derived
from jaxident.fitting.diagnosis import dependent_terms, entangled_warning
from jaxident.fitting.options import (
    check_enough_samples,
    choose_interpolation,
    choose_method,
    choose_refinement,
    parameters_named_as_columns,
    split_fixed,
    without,
)
from jaxident.fitting.result import Fit
from jaxident.fitting.steps import stepped_input_warnings
from jaxident.model import Estimate, Model, Record, Status
from jaxident.model.columns import to_record
from jaxident.model.interpolation import Interpolation
from jaxident.model.model import fix

if TYPE_CHECKING:
    from jaxident.likelihood import Refinement


def fit(
    equation: str | Model,
    data: Any,
    *,
    method: Estimator | str | None = None,
    refine: "bool | Refinement" = False,
    fixed: Mapping[str, float] | None = None,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    derived: Mapping[str, str] | None = None,
    interpolation: Interpolation = "cubic",
) -> Fit:
    """Estimate the parameters of `equation` from `data`, with no starting guess.

    `data` maps `"t"`, each output and each input to a column, with NaN where a sample is missing.
    A DataFrame will do, and a list of either is several records that share the parameters.

    `method` is an estimator or its name; the default, `WeakForm()`, tunes itself. `refine` goes on
    to maximum likelihood, and takes a `Refinement` for other than Gaussian noise. `fixed` holds
    parameters at known values. `bounds` maps a name to `(low, high)` and implies `refine`.
    `derived` names formulas of the parameters, such as `{"M": "1/b"}`. `interpolation` says what
    the inputs do between samples: `"hold"`, `"linear"` or `"cubic"`.

    Bad input raises `InputError`. A fit that fails returns `ok` false, and says why in `warnings`.
    """
    with jax.enable_x64(True):
        model, free, fixed = split_fixed(equation, fixed)
        parse_derived(derived, model)
        interpolation = choose_interpolation(interpolation, method, refine)
        method = choose_method(method, interpolation)
        refinement = choose_refinement(free, refine, bounds, interpolation)
        record = to_record(free, data)
        check_enough_samples(free, record)

        relations = dependent_terms(free, record)
        if len(relations) == len(free.parameters):
            raise InputError(" ".join(relation.warning for relation in relations))
        free = fix(free, {relation.redundant: 0.0 for relation in relations})
        warnings = parameters_named_as_columns(free, data)
        warnings += [relation.warning for relation in relations]
        if interpolation == "cubic" and (refinement or isinstance(method, WeakForm)):
            warnings += stepped_input_warnings(free, record)

        method, estimate = method.tune_and_estimate(free, record)
        name, settings = method.name, method.settings()
        doubts = method.warnings(free, record, estimate)
        if refinement is not None:
            from jaxident.fitting.refinement import refine_fit

            refinement = without(refinement, [relation.redundant for relation in relations])
            estimate, chosen, later = refine_fit(free, record, estimate, refinement)
            name, settings = f"{name}, then maximum likelihood", settings | chosen
            doubts = later if estimate.ok else doubts + later
        result = _to_fit(model, free, record, estimate, fixed)

    covariance = result.covariance
    for undetermined in (key for relation in relations for key in relation.parameters):
        index = model.parameters.index(undetermined)
        covariance[index, :] = covariance[:, index] = 0
        covariance[index, index] = np.inf
    if not (result.ok or doubts):
        doubts = [f"The fit failed: {Status(int(estimate.status)).message}."]
    return dataclasses.replace(
        result,
        ok=result.ok and not relations,
        warnings=warnings + doubts + result.warnings,
        method=name,
        settings=settings,
        interpolation=interpolation,
    ).derive(derived)


def _to_fit(
    model: Model, free: Model, record: Record, estimate: Estimate, fixed: dict[str, float]
) -> Fit:
    """Put the estimate of the `free` parameters in its place among all of `model`'s."""
    params, block = np.asarray(estimate.params), np.asarray(estimate.covariance)
    values = fixed | dict(zip(free.parameters, params.tolist(), strict=True))
    places = [model.parameters.index(name) for name in free.parameters]
    covariance = np.zeros((len(model.parameters),) * 2)
    covariance[np.ix_(places, places)] = block
    firsts = [0] if record.first is None else np.flatnonzero(record.first)
    starts = [] if estimate.states is None else np.asarray(estimate.states)[firsts].tolist()
    noise = [] if estimate.noise is None else np.asarray(estimate.noise).tolist()
    return Fit(
        model=model,
        params={name: values.get(name, 0.0) for name in model.parameters},
        covariance=covariance,
        ok=int(estimate.status) == Status.OK and bool(np.isfinite(params).all()),
        warnings=entangled_warning(free.parameters, params, block),
        method="",
        settings={},
        samples=int((~np.isnan(np.asarray(record.outputs))).any(axis=1).sum()),
        records=len(firsts),
        degrees_of_freedom=float(estimate.diagnostics.get("degrees_of_freedom", np.inf)),
        noise=dict(zip(model.outputs, noise, strict=False)),
        starts=[dict(zip(model.states, start, strict=True)) for start in starts],
        fixed=tuple(name for name in model.parameters if name in fixed),
    )
