"""A study made ready to run: labelled cells, and the kernels that compute them."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxident.discovery.method import Discover
from jaxident.errors import InputError
from jaxident.estimators import Estimator, PlugIn
from jaxident.files import to_plain
from jaxident.model import Model
from jaxident.numerics.compilation import float64_on_cpu
from jaxident.progress import progress
from jaxident.simulation import Noise, System
from jaxident.studies.execution.scenario import Scenario
from jaxident.studies.execution.truth import blank_truth, true_trajectories
from jaxident.studies.kernels import AnyMethod, Kernel, plug_in_grid
from jaxident.studies.kernels.terms import ChoosingTerms, true_terms
from jaxident.studies.kernels.whole_fit import HostFits
from jaxident.studies.specification.description import (
    Cell,
    Header,
    describe,
    library_versions,
    specification,
)
from jaxident.studies.specification.methods import PAPER, Method, has_paper_schedules
from jaxident.studies.specification.study import (
    Study,
    methods,
    quantities,
    scenarios,
    schedules,
    systems,
)
from jaxident.studies.specification.whole_fit import WholeFit
from jaxident.text import listing

# Set where the process ends with this study, so that no program will be used again.
runs_once = ContextVar("runs_once", default=False)
# The plug-in takes about as long over so many numbers as it does to compile.
_BRIEF = 2e8


@dataclass(frozen=True)
class Plan:
    """Each kernel comes with the numbers of its cells. All arrays are NumPy's, in float64."""

    header: Header
    kernels: list[tuple[Kernel, list[int]]]
    precision: str

    @property
    def intervals(self) -> bool:
        return any(getattr(each, "intervals", False) for each, _ in self.kernels)


class _Choice(NamedTuple):
    """A tuned estimator and its labels. A sweep of ridges shares one, so `ridge` overrides it."""

    name: str
    estimator: Estimator
    model: Model
    window: int | None
    ridge: float | None
    settings: dict[str, Any]


def make_plan(
    study: Study,
    cache: Path | None = None,
    compile_early: Callable[[list[Kernel]], Any] | None = None,
) -> Plan:
    """`compile_early` gets kernels shaped like the plan's, if they are known before the truth."""
    axis, cells, kernels, terms, warnings = quantities(study), [], [], None, []
    truths, listed, last = {}, [], None

    def before_solving() -> None:
        if compile_early is not None and not cells:
            compile_early(_foreseen_kernels(study))

    for number, (system, noise, schedule) in enumerate(scenarios(study)):
        if system is not last:
            listed, last = methods(study, system), system
            with progress("solving the true trajectory"):
                truths = true_trajectories(system, schedules(study), cache, before_solving)
        scenario = Scenario(system, noise, truths[schedule], study.seed, study.holder, cache, axis)
        # Listed times differ in more than their count, so they form no series.
        series = (number if study.times else number // len(schedules(study))) * len(listed)
        with float64_on_cpu(), progress(f"{scenario.samples:,} samples"):
            choices = list(_choices(scenario, listed, _is_fused(study, system, noise)))
            terms = _same_terms(terms, true_terms((each.estimator for each in choices), system))
            found, sampling = _kernels(study, scenario, choices, tuple(terms))
            kernels += [(kernel, [len(cells) + i for i in order]) for kernel, order in found]
            warnings += _warnings(study, scenario, choices)
            for i, (name, tuned, model, window, ridge, settings) in enumerate(choices):
                labels = (name, scenario.samples, str(noise), window, ridge, settings, sampling)
                scheduled, true = has_paper_schedules(listed[i].settings), model is system.model
                proved = scenario.guarantee(tuned, ridge, scheduled) if true else {}
                cells.append(Cell(*labels, series + i, scenario.cramer_rao(tuned, model), **proved))
    header = _header(study, cells, terms or {}, list(dict.fromkeys(warnings)))
    return Plan(header, jax.device_get(kernels), study.precision)


def _header(study: Study, cells: list[Cell], terms: dict[str, bool], warnings: list[str]) -> Header:
    axis, first = quantities(study), systems(study)[0].model
    truths = [to_plain(axis.values(each.model, np.array(each.params))) for each in systems(study)]
    estimated = [axis.given_by(method.model(first).parameters) for method in methods(study)]
    return Header(
        specification(study).data,
        library_versions(),
        dict(zip(axis.names, truths[0], strict=True)),
        cells,
        terms,
        truths if isinstance(study.system, tuple) else [],
        [] if np.all(estimated) else estimated,
        warnings,
    )


def _same_terms(before: dict[str, bool] | None, terms: dict[str, bool]) -> dict[str, bool]:
    if before is not None and list(before.items()) != list(terms.items()):
        raise InputError(
            "discover is scored against one set of true terms, but these systems have different "
            "ones. Run them as separate studies."
        )
    return terms


def _warnings(study: Study, scenario: Scenario, choices: list[_Choice]) -> Iterator[str]:
    for name, tuned, model, *_ in choices:
        yield from getattr(tuned, "pilot_warnings", ())
        if _has_intervals(study, tuned) and (unmet := scenario.unmet_assumptions(tuned, model)):
            law = scenario.noise.law
            told = "" if scenario.noise.sampler.adds else f', with the likelihood "{law}"'
            yield (
                f"The standard errors of {name} assume another noise than this study draws, which "
                f"is {listing(unmet)}, so their coverage may be off. To study errors that allow "
                f'for it, use the method "fit"{told}.'
            )


def _has_intervals(study: Study, estimator: Estimator) -> bool:
    return type(estimator) is not PlugIn if study.intervals is None else study.intervals


def _is_fused(study: Study, system: System, noise: Noise) -> bool:
    """Whether plug-in cells share a kernel that filters one truth, and adds noise to every sample.

    A function may drop any sample.
    """
    varies = system.spread or system.process_noise
    adds = noise.sampler.adds and not callable(noise.law)
    return adds and not (study.intervals or study.times or varies)


def _foreseen_kernels(study: Study) -> list[Kernel]:
    """The first scenario's, on a blank truth, if no method takes a setting from the data."""
    listed, (system, noise, samples) = methods(study), scenarios(study)[0]
    given = (
        method.kind is PlugIn
        and method.equation is None
        and method.settings.get("window")
        and PAPER not in method.settings.values()
        for method in listed
    )
    if not (isinstance(samples, int) and _is_fused(study, system, noise) and all(given)):
        return []
    blank = blank_truth(system, samples)
    scenario = Scenario(system, noise, blank, study.seed, None, None, quantities(study))
    with float64_on_cpu(), contextlib.suppress(InputError):  # the real plan reports it
        choices = list(_choices(scenario, listed, fused=True))
        return [kernel for kernel, _ in _kernels(study, scenario, choices)[0]]
    return []


def _choices(scenario: Scenario, listed: list[Method], fused: bool) -> Iterator[_Choice]:
    shared: dict[tuple, _Choice] = {}
    for method in listed:
        others = dict(method.settings)
        ridge = others.pop("ridge", None)
        sweeps = method.kind is PlugIn and others.get("window") and isinstance(ridge, float)
        if not (fused and sweeps and method.equation is None):
            yield _choose(scenario, method)
            continue
        key = tuple((name, id(value)) for name, value in others.items())
        if key not in shared:
            shared[key] = _choose(scenario, method)
        yield shared[key]._replace(ridge=ridge)


def _choose(scenario: Scenario, method: Method) -> _Choice:
    with progress(f"tuning {method.name}"):
        tuned = scenario.estimator(method)
    first = getattr(tuned, "first", None)
    settings = (first.settings() if isinstance(first, Estimator) else {}) | tuned.settings()
    settings = describe(settings).data
    window = settings.pop("window") if type(settings.get("window")) is int else None
    ridge = float(settings.pop("ridge")) if type(settings.get("ridge")) in (int, float) else None
    if type(tuned) is PlugIn:
        ridge = float(tuned.ridge)  # it may be an array, which `settings` leaves out
    if callable(weight := getattr(tuned, "weight", None)):
        settings["weight"] = getattr(weight, "__name__", None) or str(describe(weight).data)
    model = method.model(scenario.system.model)
    if method.equation is not None:
        settings["equation"] = model.text or "; ".join(model.describe())
    return _Choice(method.name, tuned, model, window, ridge, settings)


def _kernels(
    study: Study, scenario: Scenario, choices: list[_Choice], terms: tuple[str, ...] = ()
) -> tuple[list[tuple[Kernel, list[int]]], str]:
    """One scenario's kernels, and how they sample."""
    true, axis = scenario.system.model, scenario.quantities
    kernels: list[tuple[Kernel, list[int]]] = []
    grid: dict[int, tuple[PlugIn, float]] = {}
    for number, (_, estimator, model, _, ridge, _) in enumerate(choices):
        if type(estimator) is PlugIn:
            if model is true and _is_fused(study, scenario.system, scenario.noise):
                grid[number] = estimator, ridge or 0.0
                continue
            # As an array, the ridge can sweep without compiling again.
            estimator = dataclasses.replace(estimator, ridge=np.asarray(ridge))
        shared = scenario.source_for(model), _has_intervals(study, estimator), axis
        if isinstance(estimator, Discover):
            kernel = ChoosingTerms(model, estimator, *shared, terms)
        elif isinstance(estimator, WholeFit):
            kernel = HostFits(model, estimator, *shared, scenario.pilot_for(model))
        else:
            kernel = AnyMethod(model, estimator, *shared)
        kernels.append((kernel, [number]))
    if not grid:
        return kernels, "full"
    # Beside a method that needs the samples, the plug-in sees the same ones, so trials pair up.
    direct = study.sampling == "auto" and scenario.noise.law == "gaussian" and not kernels
    fused, order = plug_in_grid(true, scenario.source, grid, direct, axis)
    if runs_once.get() and study.trials * fused.numbers * len(scenarios(study)) < _BRIEF:
        fused = dataclasses.replace(fused, brief=True)
    return [*kernels, (fused, order)], "moments" if fused.draws_moments else "full"
