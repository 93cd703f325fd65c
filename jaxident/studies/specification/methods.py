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
from jaxident.filters.checks import whole_number
from jaxident.language.formula import Formula
from jaxident.model import Model
from jaxident.model.interpolation import check_interpolation
from jaxident.numerics.checks import is_number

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

    @property
    def name(self) -> str:
        if self.first is not None:
            return REFINED
        kind: Any = self.kind if isinstance(self.kind, type) else type(self.kind)
        return kind.__name__ if kind.name == Estimator.name else kind.name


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
    _check_keys(kind, settings, ["first", "start_known"] if refines else [])
    firsts = expand(settings.pop("first", "weak-form")) if refines else [None]
    if kind is Discover and "candidates" in settings:  # one list, which spans no grid
        settings["candidates"] = [as_texts(settings["candidates"])]
    axes = [as_list(key, value) for key, value in settings.items()]
    if refines or kind in BY_NAME.values():  # a user's class may mean anything by these names
        pairs = zip(settings, axes, strict=True)
        axes = [[_setting(key, each) for each in axis] for key, axis in pairs]
    check_cell_count(len(firsts) * math.prod(map(len, axes)))
    return [
        Method(kind, dict(zip(settings, values, strict=True)), first)
        for first, *values in itertools.product(firsts, *axes)
    ]


def beyond_linear(method: Method, model: Model) -> Method:
    """`method`, if it takes this `model` that is not linear. The default becomes refinement."""
    first = method.first or method
    if first.kind is WeakForm and not first.settings:
        return method if method.first else expand(REFINED)[0]
    if (first.kind if isinstance(first.kind, type) else type(first.kind)) in BY_NAME.values():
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
    if isinstance(name, str) and name in BY_NAME:
        return BY_NAME[name]
    if isinstance(name, str) and name == Discover.name:
        return Discover
    if isinstance(name, str) and name == REFINED:
        from jaxident.shooting.settings import Refinement

        return Refinement
    raise unknown_name("method", name, [*BY_NAME, REFINED, Discover.name])


def _check_keys(kind: Callable[..., Any], settings: Mapping[str, Any], extra: list[str]) -> None:
    known = [name for name in inspect.signature(kind).parameters if not name.startswith("_")]
    for key in settings:
        if key not in known + extra:
            raise unknown_name(f"setting of {getattr(kind, 'name', REFINED)}:", key, known + extra)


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
