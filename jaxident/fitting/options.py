"""Checks on the arguments of a fit, made before any work is done."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, Literal, NamedTuple, cast, get_args

import numpy as np

from jaxident.deadline import time_limit
from jaxident.errors import InputError, check_known, unknown_name
from jaxident.estimators import BY_NAME, Estimator, WeakForm
from jaxident.fitting.attempts import is_default
from jaxident.fitting.noise_options import check_noise, missing_columns, noise_formulas
from jaxident.fitting.refined import Refined
from jaxident.language.expression import Name, names, to_text
from jaxident.language.formula import Formula
from jaxident.model import Model, as_model
from jaxident.model.censoring import Limits, check_limits
from jaxident.model.columns import Sigma, has_column, measured_in
from jaxident.model.derived import parse_derived
from jaxident.model.deviations import with_formulas
from jaxident.model.interpolation import UNNAMED, Interpolation, check_interpolation, is_named
from jaxident.model.model import fix
from jaxident.model.parameters import ParameterTable
from jaxident.model.samples import Samples
from jaxident.model.tables import as_tables, column_names
from jaxident.numerics.checks import named_numbers
from jaxident.numerics.compilation import float64_on_cpu
from jaxident.shooting.settings import Bounds, Refinement
from jaxident.text import listing

Outliers = Literal["set-aside", "keep"]


class Request(NamedTuple):
    """`model` is reported and `free` is fitted. A linear one has the `fixed` values built in, and
    for any other most are in the `refinement`. `name` is that of a method that has both steps.
    `may_refine` says that the method is ours to choose, or that refinement was asked for."""

    model: Model
    free: Model
    fixed: dict[str, float]
    each: tuple[str, ...]
    by: str | None
    sigma: Sigma
    method: Estimator
    refinement: Refinement
    refines: bool
    sets_aside: bool
    name: str | None
    warnings: list[str]
    below: dict[str, float]
    above: dict[str, float]
    may_refine: bool
    derived: dict[str, Formula]

    def refinement_with(self, interpolation: Interpolation) -> Refinement:
        if interpolation == self.refinement.interpolation and not self.free.inputs:
            return self.refinement
        return dataclasses.replace(self.refinement, interpolation=interpolation)


@contextmanager
def requested(*, seconds: float | None, **arguments: Any) -> Iterator[Request]:
    """All the arguments of `fit` or `fit_many`, checked, while float64 and the time limit hold."""
    with float64_on_cpu(), time_limit(seconds):
        yield check_request(**arguments)


def check_request(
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
    below: Limits = None,
    above: Limits = None,
    budget: int | None = None,
    outliers: Outliers = "set-aside",
) -> Request:
    """The arguments are those of `fit`."""
    if outliers not in get_args(Outliers):
        raise unknown_name("choice for outliers:", outliers, get_args(Outliers))
    formulas = noise_formulas(sigma, data)
    model, values = parse_with_fixed(equation, fixed, formulas)
    model, warnings = _without_idle(measured_in(model, data), data, values, formulas)
    below, above = check_limits(model, below, above)
    model, free, values = _split_fixed(model, values)
    each = _own_parameters(each, free, values)
    name, refines = None, refine is not None and refine is not False and refine is not np.False_
    if isinstance(method, Refined):
        refine = refine if isinstance(refine, Refinement) else method.refinement
        name, method, refines = method.name, method.first, True
    interpolation = choose_interpolation(interpolation, method, refine)
    held = {key: value for key, value in values.items() if key.partition("[")[0] in free.parameters}
    settings = {"bounds": bounds, "guess": guess, "budget": budget, "fixed": held}
    refinement = _merged(refine, settings, interpolation)
    if refinement.guess and fixed:
        hints = {key: value for key, value in refinement.guess.items() if key not in fixed}
        refinement = dataclasses.replace(refinement, guess=hints)
    check_noise(free, sigma, refinement)
    meant = {
        *values,
        *each,
        *(refinement.bounds or ()),
        *(refinement.priors or ()),
        *(refinement.guess or ()),
    }
    warnings += missing_columns(free, data, meant)
    method = _estimator(method)
    return Request(
        model=model,
        free=free,
        fixed=values,
        each=each,
        by=by,
        sigma=sigma,
        method=method,
        refinement=refinement,
        refines=refines or bool(refinement.bounds or each or sigma),
        sets_aside=outliers != "keep",
        name=name,
        warnings=warnings + parameters_named_as_columns(free, data),
        below=below,
        above=above,
        may_refine=refines or is_default(method),
        derived=parse_derived(derived, model),
    )


def parse_with_fixed(
    equation: str | Model,
    fixed: Mapping[str, float] | None,
    formulas: Mapping[str, str] | None = None,
) -> tuple[Model, dict[str, float]]:
    """With any noise `formulas`, whose parameters may be fixed too."""
    if not isinstance(equation, str | Model):
        raise InputError(
            f"The equation must be text or a Model, not {type(equation).__name__}. The call is "
            "fit(equation, data); wrap a function with Model.from_functions."
        )
    if not isinstance(fixed, Mapping | None):
        raise InputError(f'fixed maps names to values, as in {{"k": -400}}, not {fixed!r}.')
    keys = list(fixed or {})
    values = dict(zip(keys, named_numbers("fixed value of", fixed or {}, keys), strict=True))
    model = with_formulas(as_model(equation, values), formulas or {})
    for name in values:
        if str(name).partition("[")[0] not in model.parameters:
            raise unknown_name("parameter to fix", name, model.parameters)
    if set(model.parameters) <= set(values):
        raise InputError(
            "The equation has no free parameter, so there is nothing to fit. Write a name in "
            "place of each unknown number, as in \"x'' = a*x + b*x'\"."
        )
    return model, values


def choose_interpolation(interpolation: Interpolation | None, *stages: Any) -> Interpolation:
    """It describes the data, so one given to any stage holds for every stage and for simulation."""
    given: list[Interpolation] = [UNNAMED if interpolation is None else interpolation]
    check_interpolation(given[0])
    given.extend(cast(Interpolation, getattr(stage, "interpolation", UNNAMED)) for stage in stages)
    if "hold" in given and "linear" in given:
        raise InputError("interpolation is given as both hold and linear. Give it once, to fit.")
    return max(given, key=lambda kind: (kind in ("hold", "linear"), is_named(kind)))


def restricted(refinement: Refinement, model: Model) -> Refinement:
    """The same settings for a model that has lost some parameters."""
    known = (*model.parameters, *model.states)
    options = {
        key: getattr(refinement, key) or {} for key in ("bounds", "priors", "fixed", "guess")
    }
    kept = {key: {n: v for n, v in named.items() if n in known} for key, named in options.items()}
    return dataclasses.replace(refinement, **kept)


def check_enough_samples(model: Model, samples: Samples, table: ParameterTable) -> None:
    """A record's own unknowns take as many of its values, whatever the method."""
    exact = ~np.isnan(samples.outputs) & (samples.sides is None or samples.sides == 0)
    counts = np.add.reduceat(exact.sum(axis=1), samples.firsts)
    own, free = np.array(table.own), ~table.fixed
    spare = np.maximum(counts - free[:, own].sum(axis=1), 0).sum()
    levels = max(len(model.outputs) - len(model.deviations.outputs), 1)  # a formula has none
    needed = free[0, ~own].sum() + (2 if model.is_linear else 1) * levels
    if spare < needed:
        raise InputError(
            f"Too few samples: {counts.sum()} measured values"
            f"{'' if samples.sides is None else ' within their limits'} cannot determine "
            f"{len(model.parameters)} parameter(s), the noise and the start of "
            f"{'the' if len(counts) == 1 else 'each'} record. That takes at least {needed - spare} "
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


def _without_idle(
    model: Model, data: Any, fixed: dict[str, float], formulas: Mapping[str, str]
) -> tuple[Model, list[str]]:
    """Without the definitions that nothing measured uses, if they need a value or a column."""
    if (equations := model.equations) is None or not equations.definitions:
        return model, []
    noises = [node for _, node in model.deviations.formulas]
    observed = (*model.outputs, *(name.name for node in noises for name in names(node)))
    nodes = (*equations.driving, *map(equations.observables.get, observed), *noises)
    used = {name for node in nodes if node for name in names(node)}
    used |= {
        n for name, signal in equations.signals.items() if name in used for n in names(signal.delay)
    }
    first = as_tables(data)[0]
    wanting = {Name(name) for name in model.parameters if name not in fixed}
    wanting |= {
        n for n, signal in equations.signals.items() if not has_column(model, first, signal.input)
    }
    idle = [
        name for name, node in equations.definitions.items() if set(names(node)) & (wanting - used)
    ]
    if not idle:
        return model, []
    lines = (
        s.line
        for s in equations.statements
        if s.kind != "definition" or to_text(s.left) not in idle
    )
    smaller = with_formulas(as_model("; ".join(lines), fixed).measuring(model.outputs), formulas)
    for name in set(model.parameters) - set(smaller.parameters):
        fixed.pop(name, None)
    return smaller, [
        f"The data has no column for {listing(idle)}, and no equation uses it, so it was left out. "
        "If it is measured, give its column that name."
    ]


def _split_fixed(model: Model, values: dict[str, float]) -> tuple[Model, Model, dict[str, float]]:
    shared = {name: value for name, value in values.items() if name in model.parameters}
    if not shared or (model.equations is None and not model.is_linear):
        return model, model, values
    free = fix(model, shared)
    if not free.is_linear:
        # A switch at a known time can stay exact, where one that a parameter moves is rounded.
        timed = {name: value for name, value in shared.items() if name in model.jumps.timing}
        return model, fix(model, timed), values
    if model.is_linear:
        return model, free, values
    # Fixing w makes a*sin(w*t) linear. Released programs find such values in the text alone.
    return free, free, {name: value for name, value in values.items() if name not in shared}


def _own_parameters(each: Any, model: Model, fixed: Mapping[str, float]) -> tuple[str, ...]:
    each = [each] if isinstance(each, str) else each or []
    if not isinstance(each, list | tuple | set):
        raise InputError(f'each lists parameters, as in ["k"], not {each!r}.')
    free = [name for name in model.parameters if name not in fixed]
    check_known("free parameter in each:", each, free)
    return tuple(name for name in free if name in each)


def _estimator(method: Estimator | str | None) -> Estimator:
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
    return method


def _merged(refine: Any, settings: Mapping[str, Any], interpolation: Interpolation) -> Refinement:
    """The `refine` argument, with the fit's own `settings` added."""
    refinement = Refinement() if isinstance(refine, bool | np.bool_ | None) else refine
    if not isinstance(refinement, Refinement):
        raise InputError(
            "refine must be True, False or settings such as "
            f'Refinement(likelihood="student-t"), not {refine!r}.'
        )
    changes = {key: value for key, value in settings.items() if value is not None}
    for key, value in changes.items():
        if isinstance(value, Mapping):
            changes[key] = {**(getattr(refinement, key) or {}), **value}
    return dataclasses.replace(refinement, **changes, interpolation=interpolation)
