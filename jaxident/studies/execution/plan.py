"""A study made ready to run: labelled cells, and the kernels that compute them."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, cast

import jax

from jaxident.estimators import Estimator, PlugIn
from jaxident.studies.execution.scenario import Scenario, true_trajectories
from jaxident.studies.kernels import AnyMethod, Kernel, plug_in_grid
from jaxident.studies.specification.description import (
    Cell,
    Header,
    describe,
    library_versions,
    specification,
)
from jaxident.studies.specification.methods import Method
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
    cramer_rao: list[float] | None


def make_plan(study: Study, cache: Path | None = None) -> Plan:
    system, listed, counts = as_system(study.system), methods(study), cast(tuple, study.samples)
    truths = true_trajectories(system, counts, cache)
    cells: list[Cell] = []
    kernels = []
    for number, (noise, samples) in enumerate(scenarios(study)):
        scenario = Scenario(system, noise, truths[samples], study.seed, study.holder, cache)
        first_series = number // len(counts) * len(listed)
        with jax.enable_x64(True):
            fused = not study.intervals and scenario.has_every_sample
            choices = list(_choices(scenario, listed, fused))
            found, sampling = _kernels(study, scenario, choices, fused)
            kernels += [(kernel, [len(cells) + i for i in order]) for kernel, order in found]
            for series, (name, tuned, window, ridge, settings, floor) in enumerate(
                choices, first_series
            ):
                labels = (name, samples, str(noise), window, ridge, settings, sampling, series)
                cells.append(Cell(*labels, floor, **scenario.guarantee(tuned, ridge)))
    truth = dict(zip(system.model.parameters, system.params, strict=True))
    header = Header(specification(study).data, library_versions(), truth, cells)
    return Plan(header, jax.device_get(kernels), study.precision)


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
    return _Choice(method.name, tuned, window, ridge, settings, scenario.cramer_rao(tuned))


def _kernels(
    study: Study, scenario: Scenario, choices: list[_Choice], fused: bool
) -> tuple[list[tuple[Kernel, list[int]]], str]:
    """One scenario's kernels, and how they sample. If `fused`, all plug-in cells share one."""
    model, source = scenario.system.model, scenario.source
    kernels: list[tuple[Kernel, list[int]]] = []
    grid: dict[int, tuple[PlugIn, float]] = {}
    for number, choice in enumerate(choices):
        if type(choice.estimator) is PlugIn and fused:
            grid[number] = choice.estimator, choice.ridge or 0.0
        else:
            kernel = AnyMethod(model, choice.estimator, source, study.intervals is not False)
            kernels.append((kernel, [number]))
    if not grid:
        return kernels, "full"
    # Beside a method that needs the samples, the plug-in sees the same ones, so trials pair up.
    direct = study.sampling == "auto" and scenario.noise.law == "gaussian" and not kernels
    shared, order = plug_in_grid(model, source, grid, direct)
    return [*kernels, (shared, order)], "moments" if shared.draws_moments else "full"
