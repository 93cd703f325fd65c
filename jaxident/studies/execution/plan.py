"""A study made ready to run: labelled cells, and the kernels that compute them."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, cast

import jax
import numpy as np

from jaxident.discovery.method import Discover
from jaxident.errors import InputError
from jaxident.estimators import Estimator, PlugIn
from jaxident.numerics.compilation import float64_on_cpu
from jaxident.progress import progress
from jaxident.simulation import Noise
from jaxident.studies.execution.scenario import Scenario, blank_truth, true_trajectories
from jaxident.studies.kernels import AnyMethod, Kernel, plug_in_grid
from jaxident.studies.kernels.terms import ChoosingTerms, true_terms
from jaxident.studies.specification.description import (
    Cell,
    Header,
    describe,
    library_versions,
    specification,
)
from jaxident.studies.specification.methods import PAPER, Method, has_paper_schedules
from jaxident.studies.specification.study import Study, methods, scenarios
from jaxident.theory.checks import as_system


@dataclass(frozen=True)
class Plan:
    """Each kernel comes with the numbers of its cells. All arrays are NumPy's, in float64."""

    header: Header
    kernels: list[tuple[Kernel, list[int]]]
    precision: str

    @property
    def intervals(self) -> bool:
        return any(isinstance(each, AnyMethod) and each.intervals for each, _ in self.kernels)


class _Choice(NamedTuple):
    """A tuned estimator and its labels. A sweep of ridges shares one, so `ridge` overrides it."""

    name: str
    estimator: Estimator
    window: int | None
    ridge: float | None
    settings: dict[str, Any]


def make_plan(
    study: Study,
    cache: Path | None = None,
    compile_early: Callable[[list[Kernel]], Any] | None = None,
) -> Plan:
    """`compile_early` gets kernels shaped like the plan's, if they are known before the truth."""
    system, listed, counts = as_system(study.system), methods(study), cast(tuple, study.samples)

    def before_solving() -> None:
        if compile_early is not None:
            compile_early(_foreseen_kernels(study))

    with progress("solving the true trajectory"):
        truths = true_trajectories(system, counts, cache, before_solving)
    cells: list[Cell] = []
    kernels, terms = [], {}
    for number, (noise, samples) in enumerate(scenarios(study)):
        scenario = Scenario(system, noise, truths[samples], study.seed, study.holder, cache)
        first_series = number // len(counts) * len(listed)
        with float64_on_cpu(), progress(f"{samples:,} samples"):
            choices = list(_choices(scenario, listed, _is_fused(study, noise)))
            terms = true_terms((choice.estimator for choice in choices), system)
            found, sampling = _kernels(study, scenario, choices, tuple(terms))
            kernels += [(kernel, [len(cells) + i for i in order]) for kernel, order in found]
            for i, (name, tuned, window, ridge, settings) in enumerate(choices):
                labels = (name, samples, str(noise), window, ridge, settings, sampling)
                floor = scenario.cramer_rao(tuned)
                proved = scenario.guarantee(tuned, ridge, has_paper_schedules(listed[i].settings))
                cells.append(Cell(*labels, first_series + i, floor, **proved))
    truth = dict(zip(system.model.parameters, system.params, strict=True))
    header = Header(specification(study).data, library_versions(), truth, cells, terms)
    return Plan(header, jax.device_get(kernels), study.precision)


def _is_fused(study: Study, noise: Noise) -> bool:
    """Whether plug-in cells share a kernel that needs every sample. A function may drop any."""
    return not study.intervals and not callable(noise.law)


def _foreseen_kernels(study: Study) -> list[Kernel]:
    """The first scenario's, on a blank truth, if no method takes a setting from the data."""
    system, listed, (noise, samples) = as_system(study.system), methods(study), scenarios(study)[0]
    given = (
        method.kind is PlugIn
        and method.settings.get("window")
        and PAPER not in method.settings.values()
        for method in listed
    )
    if not (_is_fused(study, noise) and all(given)):
        return []
    scenario = Scenario(system, noise, blank_truth(system, samples), study.seed, None, None)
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
        if not (fused and sweeps):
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
    return _Choice(method.name, tuned, window, ridge, settings)


def _kernels(
    study: Study, scenario: Scenario, choices: list[_Choice], terms: tuple[str, ...] = ()
) -> tuple[list[tuple[Kernel, list[int]]], str]:
    """One scenario's kernels, and how they sample."""
    model, source = scenario.system.model, scenario.source
    kernels: list[tuple[Kernel, list[int]]] = []
    grid: dict[int, tuple[PlugIn, float]] = {}
    for number, choice in enumerate(choices):
        estimator, intervals = choice.estimator, study.intervals is not False
        if isinstance(estimator, Discover):
            kernels.append((ChoosingTerms(model, estimator, source, intervals, terms), [number]))
            continue
        if type(estimator) is PlugIn:
            if _is_fused(study, scenario.noise):
                grid[number] = estimator, choice.ridge or 0.0
                continue
            # As an array, the ridge can sweep without compiling again.
            estimator = dataclasses.replace(estimator, ridge=np.asarray(choice.ridge))
            intervals = bool(study.intervals)
        kernels.append((AnyMethod(model, estimator, source, intervals), [number]))
    if not grid:
        return kernels, "full"
    # Beside a method that needs the samples, the plug-in sees the same ones, so trials pair up.
    direct = study.sampling == "auto" and scenario.noise.law == "gaussian" and not kernels
    shared, order = plug_in_grid(model, source, grid, direct)
    return [*kernels, (shared, order)], "moments" if shared.draws_moments else "full"
