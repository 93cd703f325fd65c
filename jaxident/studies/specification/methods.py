"""A study's method tables, expanded to one method for each point of their grids."""

import dataclasses
import inspect
import itertools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxident.discovery.library import as_texts
from jaxident.discovery.method import Discover
from jaxident.errors import InputError, unknown_name
from jaxident.estimators import BY_NAME, Estimator, WeakForm
from jaxident.language.formula import Formula
from jaxident.model import Model, as_model
from jaxident.model.interpolation import check_interpolation
from jaxident.numerics.checks import is_number, whole_number
from jaxident.studies.specification.whole_fit import WholeFit

MethodTable = str | Estimator | Mapping[str, Any]

MAX_CELLS = 10_000
REFINED = "refined"
PAPER = "paper"
SCHEDULED = ("window", "stride", "ridge")


@dataclass(frozen=True)
class Method:
    """An estimator, or a class with its `settings`, which may still depend on the sample count."""

    kind: Estimator | type
    settings: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    # For a refinement, the method that starts it.
    first: "Method | None" = None
    # What it fits, if not the true equation.
    equation: str | Model | None = None

    @property
    def cls(self) -> Any:
        return self.kind if isinstance(self.kind, type) else type(self.kind)

    @property
    def name(self) -> str:
        if self.first is not None:
            return REFINED
        return self.cls.__name__ if self.cls.name == Estimator.name else self.cls.name

    def model(self, true: Model) -> Model:
        """What it fits to records of the `true` model. Outputs and inputs are matched by name."""
        if self.equation is None:
            return true
        model = as_model(self.equation)
        shown = f"The fitted equation {(model.text or 'of functions')[:80]!r}"
        if not (outputs := [name for name in model.observables if name in true.outputs]):
            raise InputError(
                f"{shown} gives none of the measured outputs. Name one of its variables or "
                f"definitions {' or '.join(true.outputs)}."
            )
        if lacking := [name for name in model.inputs if name not in true.inputs]:
            raise InputError(
                f"{shown} reads the input {lacking[0]}, which the system lacks. Write its formula "
                "into the equation."
            )
        if not model.parameters:
            raise InputError(f"{shown} has no parameters, so there is nothing to estimate.")
        return model.measuring(outputs)


@dataclass(frozen=True)
class WeightFormula:
    """A filter's weight, written as a formula of `s`."""

    formula: Formula

    def __call__(self, s: Any) -> Any:
        return self.formula({"s": s})


def expand(table: MethodTable) -> list[Method]:
    """Every combination of the settings that `table` gives as lists."""
    if isinstance(table, Estimator):
        return [Method(table)]
    if not isinstance(table, str | Mapping):
        raise InputError(
            'A method is a name, a table such as {"name": "plug-in", "window": [50, 100]} or an '
            f"instance of Estimator, not {repr(table)[:80]}."
        )
    settings: dict[str, Any] = {"name": table} if isinstance(table, str) else dict(table)
    if "name" not in settings:
        raise InputError('A method\'s table needs a name, such as name = "plug-in".')
    kind = _named_class(settings.pop("name"))
    refines = not issubclass(kind, Estimator)
    own = _keys(kind)
    for key in settings:
        if key not in (known := [*own, *["first", "start_known"] * refines, "equation"]):
            raise unknown_name(f"setting of {getattr(kind, 'name', REFINED)}:", key, known)
    equations = [None] if "equation" in own else _equations(settings.pop("equation", None))
    firsts = _firsts(settings.pop("first", "weak-form")) if refines else [None]
    if kind is Discover and "candidates" in settings:  # one list, which spans no grid
        settings["candidates"] = [as_texts(settings["candidates"])]
    axes = [as_list(key, value) for key, value in settings.items()]
    if refines or kind in BY_NAME.values():  # a user's class may mean anything by these names
        pairs = zip(settings, axes, strict=True)
        axes = [[_setting(key, each) for each in axis] for key, axis in pairs]
    check_cell_count(len(equations) * len(firsts) * math.prod(map(len, axes)))
    return [
        Method(kind, dict(zip(settings, values, strict=True)), first, equation)
        for equation, first in itertools.product(equations, firsts)
        for values in itertools.product(*axes)
    ]


def beyond_linear(method: Method, model: Model) -> Method:
    """`method`, if it takes this `model`. Where that is not linear, the default is refinement."""
    if model.is_linear:
        return method
    first = method.first or method
    if first.kind is WeakForm and not first.settings:
        refined = dataclasses.replace(expand(REFINED)[0], equation=method.equation)
        return method if method.first else refined
    if first.cls in BY_NAME.values():
        model.require_linear(f"The method {first.name}")
    return method


def has_paper_schedules(settings: Mapping[str, Any]) -> bool:
    """The paper proves its rate only for disjoint windows, with both of its schedules."""
    return [settings.get(key) for key in SCHEDULED] == [PAPER, None, PAPER]


def as_list(name: str, values: Any) -> list:
    """One value or several, as a list."""
    if hasattr(values, "tolist"):
        values = values.tolist()
    if isinstance(values, range):
        values = values[: MAX_CELLS + 1]
    if not isinstance(values, list | tuple | range):
        return [values]
    if not values:
        raise InputError(f"{name} is an empty list. Give it at least one value.")
    return list(values)


def check_cell_count(count: int) -> None:
    if count > MAX_CELLS:
        raise InputError(f"The grid has over {MAX_CELLS:,} cells. Split it into several studies.")


def _named_class(name: Any) -> type:
    if isinstance(name, type) and issubclass(name, Estimator):
        return name
    named = BY_NAME | {kind.name: kind for kind in (WholeFit, Discover)}
    if isinstance(name, str) and name in named:
        return named[name]
    if isinstance(name, str) and name == REFINED:
        from jaxident.shooting.settings import Refinement

        return Refinement
    raise unknown_name("method", name, [*named, REFINED])


def _keys(kind: type) -> list[str]:
    if kind is WholeFit:
        return WholeFit.keys()
    return [name for name in inspect.signature(kind).parameters if not name.startswith("_")]


def _equations(given: Any) -> list[str | Model | None]:
    for equation in (listed := as_list("equation", given)):
        if not isinstance(equation, str | Model | None):
            raise InputError(f"A method's equation is text or a Model, not {repr(equation)[:80]}.")
    return listed


def _firsts(table: MethodTable) -> list[Method]:
    firsts = expand(table)
    if any(first.kind is WholeFit for first in firsts):
        raise InputError('fit cannot start a refinement. Write name = "fit" and refine = true.')
    if any(first.equation is not None for first in firsts):
        raise InputError("Both steps fit one equation. Move equation from first to the method.")
    return firsts


def _setting(key: str, value: Any) -> Any:
    """One of the built-in methods' settings, checked. Schedules are parsed but not evaluated."""
    if isinstance(value, np.generic):
        value = value.item()
    if value is None:
        return None
    if key == "weight":
        return _weight(value)
    if key == "interpolation":
        check_interpolation(value)
    if key == "start_known" and type(value) is not bool:
        raise InputError(f"start_known must be true or false, not {value!r}.")
    if key not in SCHEDULED:
        return value
    if isinstance(value, str):
        return PAPER if value == PAPER and key != "stride" else _schedule(key, value)
    if key != "ridge":
        return whole_number(key, value, 1)
    if not is_number(value) or value < 0:
        raise InputError(f"ridge must be a finite number that is not negative, not {value!r}.")
    return float(value)


def _weight(value: Any) -> Callable[..., Any]:
    if isinstance(value, str):
        return WeightFormula(Formula.parse(value, ["s"]))
    if not callable(value):
        raise InputError(f'weight must be a formula of s, such as "1 + s", not {value!r}.')
    return value


def _schedule(key: str, text: str) -> Formula:
    try:
        return Formula.parse(text, ["n"])
    except InputError as error:
        raise InputError(
            f"{key} is a number, a formula of the sample count n or, for window and ridge, "
            f'"paper". {error}'
        ) from None
