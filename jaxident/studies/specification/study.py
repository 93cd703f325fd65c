"""What a study is: a system, a grid of noise, sample counts and methods, and a seed."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal, cast

from jaxident.errors import InputError, unknown_name
from jaxident.filters.checks import whole_number
from jaxident.simulation import System
from jaxident.simulation.noise import Noise
from jaxident.studies.specification.methods import (
    Method,
    MethodTable,
    as_list,
    beyond_linear,
    check_cell_count,
    expand,
)
from jaxident.theory import Holder
from jaxident.theory.checks import as_system

MAX_TRIALS = 2**31 - 1
MAX_SAMPLES = 100_000_000
_CHOICES = {"sampling": ("auto", "full"), "precision": ("float64", "float32")}


@dataclass(frozen=True)
class Study:
    """A Monte-Carlo study: `trials` noisy records for each `noise`, `samples` and method.

    `system` is a `System` or a built-in's name. Each of `noise`, `samples` and `methods` is one
    value or a list. A method is a name, an `Estimator`, or a table such as
    `{"name": "plug-in", "window": [50, 100], "ridge": 1.0}`, in which a list spans a grid. For a
    model that the weak form cannot take, the default is `"refined"`. `seed` decides the noise, and
    `precision` is that of the trials.

    `sampling="auto"` draws the plug-in filter's outputs directly where that is exact;
    `"full"` draws every sample. `intervals` asks for standard errors and their coverage; left
    open, every method but the plug-in gives them. A `holder` adds the paper's error bound.
    """

    system: System | str
    _: KW_ONLY
    noise: Noise | Sequence[Noise]
    samples: int | Sequence[int]
    methods: MethodTable | Sequence[MethodTable] = "weak-form"
    trials: int = 1000
    seed: int = 0
    sampling: Literal["auto", "full"] = "auto"
    precision: Literal["float64", "float32"] = "float64"
    intervals: bool | None = None
    holder: Holder | None = None

    def __post_init__(self) -> None:
        counts = as_list("samples", self.samples)
        vars(self).update(
            system=as_system(self.system),
            noise=tuple(as_list("noise", self.noise)),
            samples=tuple(_bounded("samples", count, 2, MAX_SAMPLES) for count in counts),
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
        if self.holder is not None:
            as_system(self.system).model.require_linear("The paper's bound (holder)")
        if not as_system(self.system).params:
            raise InputError("The system has no parameters, so there is nothing to estimate.")
        if sum(set(cast(tuple, self.samples))) > MAX_SAMPLES:
            raise InputError(f"The sample counts can add up to at most {MAX_SAMPLES:,}.")
        check_cell_count(len(scenarios(self)) * len(methods(self)))


def scenarios(study: Study) -> list[tuple[Noise, int]]:
    """Each noise with each sample count."""
    noises, counts = cast(tuple, study.noise), cast(tuple, study.samples)
    check_cell_count(len(noises) * len(counts))
    return [(noise, samples) for noise in noises for samples in counts]


def methods(study: Study) -> list[Method]:
    found: list[Method] = []
    for table in cast(tuple, study.methods):
        found += expand(table)
        check_cell_count(len(found))
    model = as_system(study.system).model
    return found if model.is_linear else [beyond_linear(method, model) for method in found]


def _bounded(name: str, value: Any, least: int, most: int) -> int:
    if whole_number(name, value, least) > most:
        raise InputError(f"{name} can be at most {most:,}.")
    return int(value)


def _check_type(name: str, value: Any, kind: Any, expected: str) -> None:
    if not isinstance(value, kind):
        raise InputError(f"{name} must be {expected}, not {repr(value)[:80]}.")
