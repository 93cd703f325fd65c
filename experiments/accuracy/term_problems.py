"""Polynomial systems whose terms are to be found. SciPy gives their truth."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.integrate import solve_ivp

import jaxident as ji
from experiments.problems import Floats

# The left side of an equation, and a term in it: ("y'", "x*z").
Terms = set[tuple[str, str]]


@dataclass(frozen=True)
class Problem:
    """Each right side is a sum of `number*monomial`, spelt as `discover` spells its candidates."""

    equation: str
    start: tuple[float, ...]
    duration: float
    degree: int
    samples: int = 2000

    @cached_property
    def model(self) -> ji.Model:
        return ji.Model.parse(self.equation)

    @property
    def terms(self) -> Terms:
        sides = (line.split(" = ") for line in self.equation.split("; "))
        return {
            (left, term.partition("*")[2] or "1")
            for left, right in sides
            for term in right.replace(" - ", " + ").split(" + ")
        }

    @cached_property
    def clean(self) -> dict[str, Floats]:
        times = np.linspace(0, self.duration, self.samples)
        run = solve_ivp(
            lambda t, state: self.model.rates([], state, [], t),
            (0, self.duration),
            self.start,
            "LSODA",
            times,
            rtol=1e-11,
            atol=1e-12,
        )
        states = dict(zip(self.model.states, run.y, strict=True))
        return {"t": times} | {name: states[name] for name in self.model.variables}

    def data(self, noise: float, seed: int) -> dict[str, Floats]:
        """With white noise of `noise` times each column's RMS."""
        random, data = np.random.default_rng([3, seed]), dict(self.clean)
        for name in self.model.variables:
            deviation = noise * np.sqrt(np.mean(data[name] ** 2))
            data[name] = data[name] + deviation * random.standard_normal(self.samples)
        return data

    def discover(self, data: dict[str, Floats]) -> ji.Fit:
        return ji.discover(data, self.degree, order=self.model.orders[0])


def chosen(fit: ji.Fit) -> Terms:
    assert fit.evidence is not None
    return {(each.left, each.term) for each in fit.evidence.kept}


PROBLEMS = {
    "brusselator": Problem("x' = 1 - 4*x + 1*x^2*y; y' = 3*x - 1*x^2*y", (1, 1), 30, 3),
    "selkov": Problem("x' = -1*x + 0.08*y + 1*x^2*y; y' = 0.6 - 0.08*y - 1*x^2*y", (0.1, 3), 60, 3),
    "cubic-spiral": Problem("x' = -0.1*x^3 + 2*y^3; y' = -2*x^3 - 0.1*y^3", (2, 0), 25, 3),
    "competition": Problem(
        "x' = 3*x - 1*x^2 - 2*x*y; y' = 2*y - 1*x*y - 1*y^2", (0.02, 0.06), 12, 2
    ),
    "chen": Problem(
        "x' = -35*x + 35*y; y' = -7*x + 28*y - 1*x*z; z' = -3*z + 1*x*y", (-10, 0, 37), 8, 2
    ),
    "sprott-b": Problem("x' = 1*y*z; y' = 1*x - 1*y; z' = 1 - 1*x*y", (0.5, 0.1, 0.2), 80, 3),
    "rikitake": Problem(
        "x' = -2*x + 1*y*z; y' = -5*x - 2*y + 1*x*z; z' = 1 - 1*x*y", (3, 1, 6), 40, 2
    ),
    "lorenz-96": Problem(
        "a' = 8 - 1*a + 1*b*f - 1*d*f; b' = 8 - 1*b + 1*a*c - 1*a*f; "
        "c' = 8 - 1*c + 1*b*d - 1*a*b; d' = 8 - 1*d + 1*c*f - 1*b*c; "
        "f' = 8 - 1*f + 1*a*d - 1*c*d",
        (1, 8, -2, 4, 0),
        15,
        2,
    ),
    "rayleigh": Problem("x'' = -1*x + 1*x' - 0.33*x'^3", (0.1, 0), 40, 3),
    "hard-spring": Problem("x'' = -1*x - 0.1*x' - 2*x^3", (2, 0), 40, 3),
    "jerk": Problem("x''' = -1*x - 2.02*x'' + 1*x'^2", (4, 2, 0), 150, 2),
}
