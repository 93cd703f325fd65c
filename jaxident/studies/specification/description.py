"""A study as plain JSON data: its labels, and what tells two runs to be of the same study."""

import dataclasses
import hashlib
import json
import math
import platform
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache, cached_property, partial
from importlib.metadata import version
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxident.language.formula import Formula
from jaxident.model import Model
from jaxident.simulation import System
from jaxident.studies.specification.methods import Method, WeightFormula
from jaxident.studies.specification.study import Study, methods

_LIBRARIES = ("jaxident", "jax", "jaxlib", "numpy", "scipy", "diffrax", "equinox", "optax")


@dataclass(frozen=True)
class Cell:
    """One point of the grid. Cells of one `series` differ only in their sample count."""

    method: str
    samples: int
    noise: str
    window: int | None
    ridge: float | None
    settings: dict[str, Any]
    sampling: str
    series: int
    cramer_rao: list[float | None] | None = None
    bound: float | None = None
    failed_hypotheses: dict[str, str] = field(default_factory=dict)
    proved_slope: float | None = None
    # Measured on a few trials before a float32 run: see `precision.py`.
    float32_loss: float | None = None


@dataclass(frozen=True)
class Header:
    """What was asked for, what answered, and the labels.

    `truth` is the first system's, with `None` for a quantity that has none.
    """

    specification: dict[str, Any]
    versions: dict[str, str]
    truth: dict[str, float | None]
    cells: list[Cell]
    # The terms that any cell may choose, and whether the system has each.
    terms: dict[str, bool] = field(default_factory=dict)
    # Each system's truth, where there is a list of them.
    truths: list[list[float | None]] = field(default_factory=list)
    # Which quantities each method estimates, where some do not estimate all.
    estimated: list[list[bool]] = field(default_factory=list)
    # What tuning found.
    warnings: list[str] = field(default_factory=list)

    @property
    def systems(self) -> list[dict[str, Any]]:
        given = self.specification.get("system", {})
        return given if isinstance(given, list) else [given]

    @property
    def draws_truth(self) -> bool:
        return any("spread" in system for system in self.systems)

    @property
    def format(self) -> int:
        """That of its folder and JSON. Format 1 has one true number for each quantity."""
        return 2 if self.truths or self.draws_truth or None in self.truth.values() else 1

    @cached_property
    def true_values(self) -> Float[np.ndarray, "cells quantities"]:
        """Under `spread`, these are the medians of the draws."""
        rows = np.array(self.truths or [list(self.truth.values())], float)
        return np.repeat(rows, len(self.cells) // len(rows), axis=0)

    @cached_property
    def is_estimated(self) -> Bool[np.ndarray, "cells quantities"]:
        rows = np.array(self.estimated or [[True] * len(self.truth)])
        return np.tile(rows, (len(self.cells) // len(rows), 1))

    @cached_property
    def is_parameter(self) -> Bool[np.ndarray, " quantities"]:
        return np.array([name not in self.specification.get("derived", ()) for name in self.truth])

    @cached_property
    def in_length(self) -> Bool[np.ndarray, "cells quantities"]:
        """What the error vector holds: the parameters that are both true and fitted."""
        return self.is_estimated & self.is_parameter & ~np.isnan(self.true_values)


class Description(NamedTuple):
    """`data` describes an object, but only names the Python code in it, which `opaque` lists."""

    data: Any
    opaque: list[Any]

    @property
    def text(self) -> str:
        return json.dumps(self.data, sort_keys=True)


def describe(value: Any) -> Description:
    opaque: list[Any] = []
    return Description(_plain(value, opaque), opaque)


def specification(study: Study) -> Description:
    """All that decides what trial number `i` is: everything but the number of trials."""
    parts = {name: value for name, value in vars(study).items() if name != "trials"}
    return describe(parts | {"methods": methods(study)})


@cache
def library_versions() -> dict[str, str]:
    return {"python": platform.python_version()} | {name: version(name) for name in _LIBRARIES}


def first_difference(stored: Any, asked: Any, where: str = "") -> str | None:
    """Where two descriptions first differ, in words."""
    if isinstance(stored, dict) and isinstance(asked, dict):
        pairs = [(f".{key}", stored.get(key), asked.get(key)) for key in stored | asked]
    elif isinstance(stored, list) and isinstance(asked, list):
        if len(stored) != len(asked):
            return f"{where[1:]} lists {len(stored)} there and {len(asked)} here"
        pairs = [(f"[{i}]", *pair) for i, pair in enumerate(zip(stored, asked, strict=True))]
    elif stored == asked:
        return None
    else:
        return f"{where[1:]} is {json.dumps(stored)[:80]} there and {json.dumps(asked)[:80]} here"
    found = (first_difference(a, b, where + step) for step, a, b in pairs)
    return next(filter(None, found), None)


def _plain(value: Any, opaque: list[Any]) -> Any:
    plain = partial(_plain, opaque=opaque)
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, bool | int | str):
        return value
    if isinstance(value, float):
        return value if math.isfinite(value) else str(value)
    if isinstance(value, Mapping):
        return {str(key): plain(each) for key, each in value.items() if each is not None}
    if isinstance(value, list | tuple):
        return [plain(each) for each in value]
    if isinstance(value, Formula | WeightFormula):
        return str(getattr(value, "formula", value))
    if isinstance(value, System):
        return plain(system_table(value))
    if isinstance(value, Model):  # under the keys that stored studies have
        names = ("outputs", "orders", "parameters", "inputs")
        return plain({name: getattr(value, name) for name in names} | {"_terms": value.dynamics})
    if isinstance(value, Method):
        settings = _fields(value.kind) if not isinstance(value.kind, type) else value.settings
        steps = {"name": value.name, "first": value.first or settings.get("first")}
        return plain({"equation": value.equation, **settings, **steps})
    if not isinstance(value, type) and dataclasses.is_dataclass(value):
        return plain(_fields(value))
    if hasattr(value, "__array__") and not isinstance(value, type):
        array = np.ascontiguousarray(value)
        return {"shape": list(array.shape), "sha256": hashlib.sha256(array.tobytes()).hexdigest()}
    opaque.append(value)
    return {"python": getattr(value, "__name__", type(value).__name__)}


def _fields(value: Any) -> dict[str, Any]:
    return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}


def system_table(system: System) -> dict[str, Any]:
    """The system, as the `[system]` table of a TOML file gives it."""
    model = system.model
    measured = {} if model.outputs == model.variables else {"measured": list(model.outputs)}
    levels = {
        key: {name: level for name, level in zip(names, given, strict=True) if level}
        for key, names in (("spread", model.parameters), ("process_noise", model.states))
        if (given := getattr(system, key))
    }
    return {
        "equation": model.text or model,
        "parameters": dict(zip(model.parameters, system.params, strict=True)),
        "start": dict(zip(model.states, system.start, strict=True)),
        "duration": system.duration,
        "inputs": dict(zip(model.inputs, map(str, system.inputs), strict=True)),
        "stiff": system.stiff,
        **measured,
        **levels,
    }
