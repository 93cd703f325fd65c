"""Problems that a local search may get wrong: nonlinear in their parameters, or with hidden states.

Each `field` is the right side as a peer's user would write it. Its `m` is `math` or `casadi`.
"""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.integrate import ODEintWarning, odeint

from experiments.problems import Floats

NOISE = 0.03  # of each output's RMS
# The optimum's chi-squared is below the truth's. This allows for a solver's error and tolerance.
MARGIN = 5


@dataclass(frozen=True)
class Problem:
    """The first states are `measured`. Every state's first value is unknown."""

    equation: str
    field: Callable[[Any, Any, Any, Any], tuple[Any, ...]]
    params: dict[str, float]
    start: dict[str, float]
    measured: int
    duration: float
    samples: int

    @cached_property
    def times(self) -> Floats:
        return np.linspace(0, self.duration, self.samples)

    @cached_property
    def truth(self) -> Floats:
        return np.array([*self.params.values(), *self.start.values()], float)

    @cached_property
    def states(self) -> Floats:
        return self.simulate(self.truth)

    @cached_property
    def deviations(self) -> Floats:
        return NOISE * np.sqrt(np.mean(self.states[:, : self.measured] ** 2, axis=0))

    def outputs(self, trial: int) -> Floats:
        noise = np.random.default_rng([4, trial]).standard_normal((self.samples, self.measured))
        return self.states[:, : self.measured] + self.deviations * noise

    def simulate(self, unknowns: Floats, tolerance: float = 1e-11, steps: int = 0) -> Floats:
        """The states, from the parameters followed by the start. NaN if the run is lost."""
        params = unknowns[: len(self.params)].tolist()
        try:
            with warnings.catch_warnings(action="error", category=ODEintWarning):
                return odeint(
                    lambda state, t: self.field(math, t, state.tolist(), params),
                    unknowns[len(params) :],
                    self.times,
                    rtol=tolerance,
                    atol=tolerance / 100,
                    mxstep=steps,
                )
        except (ODEintWarning, ArithmeticError, ValueError):
            return np.full((self.samples, len(self.start)), np.nan)

    def residuals(self, unknowns: Floats, outputs: Floats, *solver: Any) -> Floats:
        errors = (self.simulate(unknowns, *solver)[:, : self.measured] - outputs) / self.deviations
        return np.nan_to_num(errors, nan=1e4).clip(-1e4, 1e4).ravel()

    def is_optimum(self, unknowns: Floats, outputs: Floats) -> bool:
        found, true = (self.residuals(each, outputs) for each in (unknowns, self.truth))
        return bool(found @ found <= true @ true + MARGIN)


def _fermenter(m: Any, t: Any, state: Any, p: Any) -> tuple[Any, ...]:
    (cells, food), (mu, ks, ki, cost) = state, p
    growth = mu * food / (ks + food + food * food / ki) * cells
    return growth, -cost * growth


def _predator_prey(m: Any, t: Any, state: Any, p: Any) -> tuple[Any, ...]:
    (x, y), (r, capacity, a, h, b, d) = state, p
    return r * x * (1 - x / capacity) - a * x * y / (h + x), b * x * y / (h + x) - d * y


def _driven_pendulum(m: Any, t: Any, state: Any, p: Any) -> tuple[Any, ...]:
    (x, v), (k, c, force, w) = state, p
    return v, -k * m.sin(x) - c * v + force * m.cos(w * t)


def _epidemic(m: Any, t: Any, state: Any, p: Any) -> tuple[Any, ...]:
    (ill, exposed, well), (b, a, g) = state, p
    return a * exposed - g * ill, b * well * ill - a * exposed, -b * well * ill


def _neuron(m: Any, t: Any, state: Any, p: Any) -> tuple[Any, ...]:
    (v, w), (a, b, c) = state, p
    return c * (v - v * v * v / 3 + w), -(v - a + b * w) / c


def _rossler(m: Any, t: Any, state: Any, p: Any) -> tuple[Any, ...]:
    (x, y, z), (a, b, c) = state, p
    return -y - z, x + a * y, b + z * (x - c)


PROBLEMS = {
    "fermenter": Problem(
        "growth = mu*S/(Ks + S + S^2/Ki)*X; X' = growth; S' = -cost*growth",
        _fermenter,
        {"mu": 0.9, "Ks": 3, "Ki": 12, "cost": 2.2},
        {"X": 0.2, "S": 30},
        *(2, 16, 81),
    ),
    "predator-prey": Problem(
        "x' = r*x*(1 - x/K) - a*x*y/(h + x); y' = b*x*y/(h + x) - d*y",
        _predator_prey,
        {"r": 1.2, "K": 50, "a": 2, "h": 12, "b": 0.9, "d": 0.4},
        {"x": 20, "y": 8},
        *(2, 60, 201),
    ),
    "driven-pendulum": Problem(
        "x'' = -k*sin(x) - c*x' + F*cos(w*t)",
        _driven_pendulum,
        {"k": 6, "c": 0.25, "F": 1.5, "w": 1.4},
        {"x": 1.5, "x'": 0},
        *(1, 20, 201),
    ),
    "epidemic": Problem(
        "I' = a*E - g*I; E' = b*S*I - a*E; S' = -b*S*I",
        _epidemic,
        {"b": 6e-4, "a": 0.3, "g": 0.15},
        {"I": 2, "E": 5, "S": 1000},
        *(1, 80, 81),
    ),
    "neuron": Problem(
        "v' = c*(v - v^3/3 + w); w' = -(v - a + b*w)/c",
        _neuron,
        {"a": 0.3, "b": 0.4, "c": 2.5},
        {"v": -1, "w": 1},
        *(1, 40, 201),
    ),
    "rossler": Problem(
        "x' = -y - z; y' = x + a*y; z' = b + z*(x - c)",
        _rossler,
        {"a": 0.25, "b": 0.4, "c": 5},
        {"x": 4, "y": -3, "z": 0.3},
        *(1, 30, 301),
    ),
}
