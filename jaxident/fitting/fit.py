"""`fit`: from an equation and columns of samples to parameters."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, Literal, cast, get_args

import numpy as np

from jaxident.diagnostics.residuals import check_residuals
from jaxident.errors import InputError, unknown_name
from jaxident.estimators import Estimator, WeakForm
from jaxident.fitting.caveats import caveats
from jaxident.fitting.cleaning import outlier_warning, solve_cleanly
from jaxident.fitting.derived import parse_derived
from jaxident.fitting.diagnosis import dependent_terms, entangled_warning
from jaxident.fitting.maximum import searches
from jaxident.fitting.options import (
    Request,
    check_enough_samples,
    check_request,
    parameters_named_as_columns,
    restricted,
)
from jaxident.fitting.result import Fit
from jaxident.fitting.solution import Recipe
from jaxident.model import Estimate, Model, Status
from jaxident.model.columns import Sigma, to_samples
from jaxident.model.interpolation import Interpolation
from jaxident.model.model import fix
from jaxident.model.parameters import listed_names
from jaxident.numerics.compilation import float64_on_cpu
from jaxident.progress import progress
from jaxident.shooting.settings import Bounds, Refinement
from jaxident.shooting.task import Task

Outliers = Literal["set-aside", "keep"]

_MISFIT = "The model does not fit"


def fit(
    equation: str | Model,
    data: Any,
    *,
    method: Estimator | str | None = None,
    refine: bool | Refinement = False,
    fixed: Mapping[str, float] | None = None,
    bounds: Bounds | None = None,
    derived: Mapping[str, str] | None = None,
    interpolation: Interpolation | None = None,
    guess: Mapping[str, float] | None = None,
    by: str | None = None,
    each: str | Sequence[str] = (),
    sigma: Sigma = None,
    budget: int | None = None,
    outliers: Outliers = "set-aside",
) -> Fit:
    """Estimate the parameters of `equation`, a text or a `Model`, from `data`, with no guess.

    `data` maps `"t"`, each input and whatever is measured to a column, with NaN where a sample is
    missing. A DataFrame will do. A list of either is several records, and so is a long table whose
    column `by` names each row's record. Records share the parameters, except those in `each`.
    `sigma` maps an output to its known standard deviation: a number or a column's name.
    `interpolation` says what the inputs do between samples: `"hold"`, `"linear"` or `"cubic"`.
    Left out, the data choose. Gross `outliers` are set aside and listed, unless that is `"keep"`.

    An equation that is linear in its parameters and fully measured is fitted by `method`, an
    estimator or its name; the default, `WeakForm()`, tunes itself. `refine` goes on to maximum
    likelihood, and takes a `Refinement` for other than Gaussian noise. Any other model is always
    fitted by maximum likelihood, after a search of at most `budget` starts, which `guess` may help
    with values for any of the parameters.

    `fixed` holds parameters at known values, and `bounds` maps a name to `(low, high)`. `derived`
    names formulas of the parameters, such as `{"M": "1/b"}`. `bounds`, `each`, `sigma` and
    repeated times imply `refine`.

    Bad input raises `InputError`. A fit that fails returns `ok` false, and says why in `warnings`.
    """
    with float64_on_cpu(), progress("Fitting"):
        settings = {"bounds": bounds, "guess": guess, "budget": budget}
        request = check_request(
            equation, data, method, refine, fixed, each, interpolation, settings
        )
        parse_derived(derived, request.model)
        if outliers not in get_args(Outliers):
            raise unknown_name("choice for outliers:", outliers, get_args(Outliers))
        result = _fit(request, data, by, sigma, outliers)
    return result.derive(derived)


def _fit(request: Request, data: Any, by: str | None, sigma: Sigma, outliers: Outliers) -> Fit:
    model, free, method, each = request.model, request.free, request.method, request.each
    samples, labels, warnings = to_samples(free, data, by=by, sigma=sigma, unbroken=bool(each))
    table = request.refinement.table(free, labels, each)
    check_enough_samples(free, samples, table)
    warnings += request.warnings + parameters_named_as_columns(free, data)
    record, refinement = samples.record, request.refinement

    relations = dependent_terms(free, record) if free.is_linear and not each else []
    # A pulse between two samples is in no sample's terms, but a simulation feels it.
    unseen = bool(relations) and free.jumps.timed and type(method) is WeakForm
    relations = [] if unseen else relations
    if relations:
        if len(relations) == len(free.parameters):
            raise InputError(" ".join(relation.warning for relation in relations))
        free = fix(free, {relation.redundant: 0.0 for relation in relations})
        refinement = restricted(refinement, free)
        table = refinement.table(free, labels)
        warnings += [relation.warning for relation in relations]
    replicated = type(method) is WeakForm and not samples.distinct.all()
    refines = (
        request.refines or bool(each or sigma) or replicated or unseen or searches(free, method)
    )
    names = listed_names(free, each, labels)
    solution, set_aside = solve_cleanly(
        Recipe(method, refines, names, request.name),
        Task(free, samples, refinement, table),
        labels,
        sets_aside=outliers != "keep",
    )
    task, estimate, more, extras = solution.task, solution.estimate, solution.warnings, {}
    kind, settings = cast(Interpolation, str(task.refinement.interpolation)), solution.settings
    found, remarks = solution.maximum, caveats(solution.maximum, names)
    more = [*more, *remarks.warnings]
    # Before widening, since an offset's bias ties together parameters that the data do separate.
    params, covariance = np.asarray(estimate.params), np.asarray(estimate.covariance)
    entangled = [] if remarks.untidy else entangled_warning(names, params, covariance)
    if solution.fitted is not None and np.isfinite(params).all():
        freedom = float(estimate.diagnostics.get("degrees_of_freedom", np.inf))
        checked = check_residuals(solution.fitted, covariance, freedom)
        diagnostics = estimate.diagnostics | {"degrees_of_freedom": checked.degrees_of_freedom}
        estimate = dataclasses.replace(
            estimate, covariance=checked.covariance, diagnostics=diagnostics
        )
        # A method on its own can only say that it does not fit. The residuals say why.
        more = [text for text in more if not (checked.warnings and text.startswith(_MISFIT))]
        more = more + checked.warnings if found else checked.warnings + more
        extras["input_noise"] = checked.input_noise
    warnings += outlier_warning(set_aside, len(labels) > 1)

    result = _named(
        model,
        request,
        task,
        labels,
        dict(zip(names, params.tolist(), strict=True)),
        estimate,
    )
    for undetermined in (key for relation in relations for key in relation.parameters):
        index = list(result.params).index(undetermined)
        result.covariance[index, :] = result.covariance[:, index] = 0
        result.covariance[index, index] = np.inf
    if not (result.ok or more):
        more = [f"The fit failed: {Status(int(estimate.status)).message}."]
    return dataclasses.replace(
        result,
        ok=result.ok and not relations,
        warnings=warnings + more + entangled,
        method=solution.method,
        settings=settings,
        refinement=dataclasses.replace(request.refinement, interpolation=kind)
        if refines or found
        else None,
        untidy=remarks.untidy,
        alternatives=remarks.alternatives,
        outliers=tuple(set_aside),
        by=by,
        sigma=dict(sigma or {}),
        **extras,
    )


def _named(
    model: Model,
    request: Request,
    task: Task,
    labels: list[str],
    values: dict[str, float],
    estimate: Estimate,
) -> Fit:
    """Put the `values` that were estimated in their places among all of the model's parameters."""
    samples, names = task.samples, listed_names(model, request.each, labels)
    fixed = {
        name: request.fixed.get(name, request.fixed.get(name.partition("[")[0])) for name in names
    }
    fixed = {name: value for name, value in fixed.items() if value is not None}
    places = [names.index(name) for name in values]
    covariance = np.zeros((len(names),) * 2)
    covariance[np.ix_(places, places)] = estimate.covariance
    starts, noise = [], [] if estimate.noise is None else np.asarray(estimate.noise).tolist()
    if estimate.states is not None:
        own = samples if len(estimate.states) == len(samples.times) else samples.merged
        starts = np.asarray(estimate.states)[own.firsts].tolist()
    log_likelihood = _log_likelihood(task, estimate)
    unknowns = round((~task.table.fixed * task.table.share).sum()) + len(model.outputs)
    unknowns -= 0 if samples.sigma is None else int(task.single.known.sum())
    return Fit(
        model=model,
        params={name: (values | fixed).get(name, 0.0) for name in names},
        covariance=covariance,
        ok=int(estimate.status) == Status.OK and bool(np.isfinite(list(values.values())).all()),
        warnings=[],
        method="",
        settings={},
        samples=int((~np.isnan(samples.outputs)).any(axis=1).sum()),
        records=len(labels),
        degrees_of_freedom=float(estimate.diagnostics.get("degrees_of_freedom", np.inf)),
        noise=dict(zip(model.outputs, noise, strict=False)),
        starts=[dict(zip(model.states, start, strict=True)) for start in starts],
        fixed=tuple(fixed),
        interpolation=cast(Interpolation, str(task.refinement.interpolation)),
        each=request.each,
        labels=tuple(labels),
        log_likelihood=log_likelihood,
        aic=None if log_likelihood is None else 2 * (unknowns - log_likelihood),
    )


def _log_likelihood(task: Task, estimate: Estimate) -> float | None:
    """The weak form has one too where it found the equation exact: its curve is a trajectory."""
    diagnostics = estimate.diagnostics
    if "log_likelihood" in diagnostics:
        return float(diagnostics["log_likelihood"])
    exact = "equation_error" in diagnostics and not np.any(diagnostics["equation_error"])
    if not (exact and estimate.ok and estimate.states is not None):
        return None
    total = 0.0
    for measured, index in zip(task.samples.outputs.T, task.model.output_indices, strict=True):
        seen = ~np.isnan(measured)
        residuals = measured - np.asarray(estimate.states)[:, index]
        residuals = residuals if seen.all() else residuals[seen]
        with np.errstate(all="ignore"):
            total -= (
                len(residuals)
                / 2
                * (np.log(2 * np.pi * (residuals @ residuals) / len(residuals)) + 1)
            )
    return float(total) if np.isfinite(total) else None
