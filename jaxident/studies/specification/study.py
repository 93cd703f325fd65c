"""What a study is: a grid of systems, noise, sampling schedules and methods, and a seed."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from itertools import product
from typing import Any, Literal, cast

from jaxident.discovery.method import Discover
from jaxident.errors import InputError, unknown_name
from jaxident.estimators.filtered.method import FilterMethod
from jaxident.integrate.plain import is_plain
from jaxident.numerics.checks import whole_number
from jaxident.simulation import System
from jaxident.simulation.noise import Noise
from jaxident.studies.specification.methods import (
    PAPER,
    Method,
    MethodTable,
    as_list,
    beyond_linear,
    check_cell_count,
    expand,
)
from jaxident.studies.specification.quantities import Quantities
from jaxident.studies.specification.schedules import Schedule, checked_schedules, is_even
from jaxident.theory import Holder
from jaxident.theory.checks import as_system

MAX_TRIALS = 2**31 - 1
MAX_SAMPLES = 100_000_000
_CHOICES = {"sampling": ("auto", "full"), "precision": ("float64", "float32")}


@dataclass(frozen=True)
class Study:
    """A Monte-Carlo study: `trials` noisy records for each `system`, `noise`, schedule and method.

    `system` is a `System` or a built-in's name. The schedule is a count of evenly spaced `samples`,
    or the sampling `times`. Each of these, `noise` and `methods` is one value or a list. A method
    is a name, an `Estimator`, or a table such as `{"name": "plug-in", "window": [50, 100]}`, in
    which a list spans a grid, and `equation` names another than the true one to fit. For a model
    that the weak form cannot take, the default is `"refined"`. `derived` names formulas of the
    parameters, which get every statistic too. `seed` decides all that is drawn, and `precision` is
    that of the trials.

    `sampling="auto"` draws the plug-in filter's outputs directly where that is exact;
    `"full"` draws every sample. `intervals` asks for standard errors and their coverage; left
    open, every method but the plug-in gives them. A `holder` adds the paper's error bound.

    Direct draws need Gaussian noise on `samples` of one trajectory, only `plug-in` on the true
    equation without `intervals`, polynomial weights, and long windows that do not overlap heavily.
    """

    system: System | str | Sequence[System | str]
    _: KW_ONLY
    noise: Noise | Sequence[Noise]
    samples: int | Sequence[int] | None = None
    times: Sequence[float] | Sequence[Sequence[float]] | None = None
    methods: MethodTable | Sequence[MethodTable] = "weak-form"
    derived: Mapping[str, str] | None = None
    trials: int = 1000
    seed: int = 0
    sampling: Literal["auto", "full"] = "auto"
    precision: Literal["float64", "float32"] = "float64"
    intervals: bool | None = None
    holder: Holder | None = None

    def __post_init__(self) -> None:
        if (self.samples is None) == (self.times is None):
            raise InputError("Give the study either samples, a count, or the sampling times.")
        if self.times is None:
            counts = as_list("samples", self.samples)
            vars(self)["samples"] = tuple(_bounded("samples", n, 2, MAX_SAMPLES) for n in counts)
        else:
            vars(self)["times"] = checked_schedules(self.times)
        listed = tuple(map(as_system, as_list("system", self.system)))
        vars(self).update(
            system=listed if isinstance(self.system, list | tuple) else as_system(self.system),
            noise=tuple(as_list("noise", self.noise)),
            methods=tuple(as_list("methods", self.methods)),
            trials=_bounded("trials", self.trials, 1, MAX_TRIALS),
            seed=_bounded("seed", self.seed, 0, 2**64 - 1),
        )
        for name, choices in _CHOICES.items():
            if not isinstance(value := getattr(self, name), str) or value not in choices:
                raise unknown_name(name, value, choices)
        for noise in cast(tuple, self.noise):
            _check_type("noise", noise, Noise, "a Noise, such as Noise(deviation=0.01)")
        _check_type("intervals", self.intervals, bool | None, "true or false")
        _check_type("holder", self.holder, Holder | None, "a Holder")
        if sum(set(cast(tuple, self.samples or ()))) > MAX_SAMPLES:
            raise InputError(f"The sample counts can add up to at most {MAX_SAMPLES:,}.")
        for system in listed:
            _check_system(self, system, listed[0])
        check_cell_count(len(scenarios(self)) * len(methods(self)))
        for system in listed:
            _check_methods(self, system)
        quantities(self)
        vars(self)["derived"] = dict(self.derived) if self.derived else None


def systems(study: Study) -> tuple[System, ...]:
    return cast(tuple, study.system if isinstance(study.system, tuple) else (study.system,))


def schedules(study: Study) -> tuple[Schedule, ...]:
    return cast(tuple, study.samples or study.times)


def scenarios(study: Study) -> list[tuple[System, Noise, Schedule]]:
    """In the order of the cells, each of which then takes every method."""
    axes = systems(study), cast(tuple, study.noise), schedules(study)
    check_cell_count(len(axes[0]) * len(axes[1]) * len(axes[2]))
    return list(product(*axes))


def methods(study: Study, system: System | None = None) -> list[Method]:
    """As they apply to `system`, by default the first."""
    found: list[Method] = []
    for table in cast(tuple, study.methods):
        found += expand(table)
        check_cell_count(len(found))
    true = (system or systems(study)[0]).model
    if true.is_linear:  # asked once, since a grid has thousands of methods
        return [m if m.equation is None else beyond_linear(m, m.model(true)) for m in found]
    return [beyond_linear(method, method.model(true)) for method in found]


def quantities(study: Study) -> Quantities:
    true = systems(study)[0].model
    fitted = (method.model(true) for method in methods(study) if method.equation is not None)
    return Quantities.of([true, *fitted], study.derived)


def _check_system(study: Study, system: System, first: System) -> None:
    if not system.params:
        raise InputError("The system has no parameters, so there is nothing to estimate.")
    if system.process_noise and not is_plain(system.model):
        raise InputError(
            "process_noise needs a model of plain rates and observations: no jump of a state, "
            "steady state, change, mod, gamma or interp. Remove one or the other."
        )
    for kind in ("parameters", "outputs"):
        own, wanted = (getattr(each.model, kind) for each in (system, first))
        if set(own) != set(wanted):
            raise InputError(
                f"A study's systems need the same {kind}, but one has {', '.join(wanted)} and "
                f"another {', '.join(own)}. Run them as separate studies."
            )
    for times in cast(tuple, study.times or ()):
        if times[-1] > system.duration * (1 + 1e-12):
            raise InputError(
                f"times run to {times[-1]:g}, past the system's duration of {system.duration:g}. "
                "Lengthen the duration."
            )
    if study.holder is not None:
        system.model.require_linear("The paper's bound (holder)")
        _require_papers_setting("The paper's bound (holder)", study, system)


def _check_methods(study: Study, system: System) -> None:
    even = all(map(is_even, schedules(study)))
    for method in methods(study, system):
        first = method.first or method
        if issubclass(first.cls, FilterMethod):
            if not even:
                raise InputError(
                    f"The method {first.name} needs evenly spaced samples, and these times are "
                    "not. Use weak-form, refined or fit, or give samples in place of times."
                )
            if PAPER in (first.settings.get(key) for key in ("window", "ridge")):
                _require_papers_setting('The "paper" schedule', study, system, method)
        if first.cls is Discover and method.equation is not None:
            raise InputError("discover chooses its own equation. Remove equation from its table.")


def _require_papers_setting(
    what: str, study: Study, system: System, method: Method | None = None
) -> None:
    others = {
        "times": study.times,
        "spread": system.spread,
        "process_noise": system.process_noise,
        "a method's own equation": method and method.equation,
    }
    if given := [name for name, value in others.items() if value]:
        raise InputError(
            f"{what} is for one known trajectory at evenly spaced samples, so it cannot go with "
            f"{given[0]}. Remove one of them."
        )


def _bounded(name: str, value: Any, least: int, most: int) -> int:
    if whole_number(name, value, least) > most:
        raise InputError(f"{name} can be at most {most:,}.")
    return int(value)


def _check_type(name: str, value: Any, kind: Any, expected: str) -> None:
    if not isinstance(value, kind):
        raise InputError(f"{name} must be {expected}, not {repr(value)[:80]}.")
