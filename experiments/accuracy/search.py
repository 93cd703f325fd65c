"""Fit hard problems with no guess. SciPy simulates the data, and jaxident gets only the text.

A fit has found the optimum if it follows the samples as well as the truth does. Each seed draws
new noise, and for each parameter a unit from 0.001 to 1,000.
`--sizes` measures time and memory instead.
"""

import argparse
import re
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.integrate import solve_ivp

import jaxident as ji
from experiments.output import print_table
from experiments.problems import Floats
from experiments.speed.processes import run_python

MARGIN = 5  # in log-likelihood


class Problem(NamedTuple):
    """`rates` is `equation` again, with its true values. `outputs` maps a column to its state."""

    equation: str
    rates: Callable[..., Any]
    start: list[float]
    times: Floats
    outputs: dict[str, int]

    def clean(self) -> Floats:
        span, accuracy = (0, self.times[-1]), {"rtol": 1e-10, "atol": 1e-13}
        found = solve_ivp(
            lambda t, s: self.rates(t, *s), span, self.start, "LSODA", self.times, **accuracy
        )
        return found.y[list(self.outputs.values())]


def ring(count: int, samples: int) -> Problem:
    """Compartments that each pass matter on at a saturating rate."""
    speeds, halves = np.linspace(1, 2, count), np.linspace(1.5, 0.5, count)
    flows = [f"V{i}*x{i}/(K{i} + x{i})" for i in range(count)]

    def rates(_: float, *x: float) -> Floats:
        flow = speeds * np.array(x) / (halves + x)
        return np.roll(flow, 1) - flow

    return Problem(
        "; ".join(f"x{i}' = {flows[i - 1]} - {flows[i]}" for i in range(count)),
        rates,
        [8.0 if i % 3 == 0 else 0.1 for i in range(count)],
        np.linspace(0, 20, samples),
        {f"x{i}": i for i in range(count)},
    )


PROBLEMS = {
    "Robertson's stiff kinetics, one species hidden": Problem(
        "A' = -a*A + c*B*C; B' = a*A - b*B^2 - c*B*C; C' = b*B^2; A(0) = 1; B(0) = 0; C(0) = 0",
        lambda t, A, B, C: [1e4 * B * C - A / 25, A / 25 - 3e7 * B**2 - 1e4 * B * C, 3e7 * B**2],
        [1, 0, 0],
        np.geomspace(0.1, 1000, 80),
        {"A": 0, "C": 2},
    ),
    "Lorenz's chaos, from x alone": Problem(
        "x' = s*(y - x); y' = x*(r - z) - y; z' = x*y - b*z",
        lambda t, x, y, z: [10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z],
        [-6, 4, 30],
        np.linspace(0, 10, 600),
        {"x": 0},
    ),
    "Rössler's chaos, y hidden": Problem(
        "x' = -w*y - z; y' = w*x + a*y; z' = b + z*(x - c)",
        lambda t, x, y, z: [-y - z, x + 0.2 * y, 0.2 + z * (x - 5.7)],
        [3, -5, 0.1],
        np.linspace(0, 80, 800),
        {"x": 0, "z": 2},
    ),
    "A drive of unknown frequency and phase": Problem(
        "x'' = -k*x - c*x' + A*sin(w*t + phase)",
        lambda t, x, v: [v, -4 * x - 0.3 * v + 12 * np.sin(5.3 * t + 1)],
        [1, 0],
        np.linspace(0, 40, 800),
        {"x": 0},
    ),
    "Goodwin's clock with a Hill exponent, protein hidden": Problem(
        "m' = V/(1 + (r/K)^n) - a*m; p' = b*(m - p); r' = b*(p - r)",
        lambda t, m, p, r: [4 / (1 + (r / 1.5) ** 10) - 0.6 * m, 0.8 * (m - p), 0.8 * (p - r)],
        [0.2, 0.3, 0.4],
        np.linspace(0, 40, 200),
        {"m": 0, "r": 2},
    ),
    "A negative parameter in an exponent": Problem(
        "x' = a*exp(b*x) - c*x",
        lambda t, x: [5 * np.exp(-1.2 * x) - 0.3 * x],
        [-0.5],
        np.linspace(0, 6, 200),
        {"x": 0},
    ),
    "An epidemic, from the infected alone": Problem(
        "S' = -b*S*I/N; E' = b*S*I/N - a*E; I' = a*E - g*I; N = 1e6; "
        "S(0) = N - seed; E(0) = 0; I(0) = seed",
        lambda t, S, E, i: [-9e-7 * S * i, 9e-7 * S * i - E / 4, E / 4 - i / 7],
        [1e6 - 20, 0, 20],
        np.linspace(0, 120, 121),
        {"I": 2},
    ),
    "Ten states and twenty parameters": ring(10, 200),
}


def attempt(problem: Problem, seed: int, noise: float) -> tuple[str, float]:
    random, clean = np.random.default_rng(seed), problem.clean()
    errors = noise * clean.std(axis=1, keepdims=True) * random.standard_normal(clean.shape)
    data = {"t": problem.times, **dict(zip(problem.outputs, clean + errors, strict=True))}
    text = problem.equation
    for name in ji.Model.parse(text).parameters:
        text = re.sub(rf"\b{name}\b", f"({10.0 ** random.integers(-3, 4):g}*{name})", text)
    began = time.process_time()
    fit = ji.fit(text, data)
    truth = -errors.shape[1] / 2 * (np.log(2 * np.pi * np.mean(errors**2, axis=1)) + 1).sum()
    found = fit.log_likelihood is not None and fit.log_likelihood > truth - MARGIN
    outcome = "optimum" if found else "warned" if fit.warnings or not fit.ok else "silent"
    return outcome, time.process_time() - began


def subjects(count: int) -> tuple[str, dict[str, Any], dict[str, Any]]:
    """Oral doses, each subject with their own absorption and volume."""
    random, hours = np.random.default_rng(0), np.array([0.25, 0.5, 1, 2, 3, 5, 7, 9, 12, 24])
    ka, volume = np.exp(random.normal([0.4, 2], 0.3, (count, 2))).T[..., None]
    c = 100 * ka / (volume * (ka - 0.1)) * (np.exp(-0.1 * hours) - np.exp(-ka * hours))
    c = c.ravel() + random.normal(0, 0.3, c.size)
    data = {"t": np.tile(hours, count), "c": c, "id": np.repeat(np.arange(count), len(hours))}
    equation = "gut' = -ka*gut; c' = ka*gut/V - ke*c; gut(0) = 100; c(0) = 0"
    return equation, data, {"by": "id", "each": ["ka", "V"]}


def long_ring(samples: int) -> tuple[str, dict[str, Any], dict[str, Any]]:
    problem = ring(10, samples)
    values = problem.clean() + np.random.default_rng(0).normal(0, 0.05, (10, samples))
    columns = dict(zip(problem.outputs, values, strict=True))
    return problem.equation, {"t": problem.times, **columns}, {}


SIZES = {
    "10 subjects": lambda: subjects(10),
    "100 subjects": lambda: subjects(100),
    "10 states, 20 parameters, 100,000 samples": lambda: long_ring(100_000),
}


def time_size(name: str) -> None:
    equation, data, options = SIZES[name]()
    for _ in range(2):
        began = time.process_time()
        assert ji.fit(equation, data, **options).ok
        print(f"{time.process_time() - began:.1f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--noise", type=float, default=0.05, help="of each output's spread")
    parser.add_argument("--only", default="", help="a word of a problem's name")
    parser.add_argument("--sizes", action="store_true")
    parser.add_argument("--child", choices=SIZES, help=argparse.SUPPRESS)
    options = parser.parse_args()

    def outcomes(name: str) -> list[str]:
        runs = [attempt(PROBLEMS[name], seed, options.noise) for seed in range(options.seeds)]
        counts = ([each for each, _ in runs].count(k) for k in ("optimum", "warned", "silent"))
        return [name, *map(str, counts), f"{np.median([taken for _, taken in runs]):.1f}"]

    def usage(name: str) -> list[str]:
        child = run_python("-m", __spec__.name, "--child", name)
        return [name, *child.output.split(), f"{child.gigabytes:.2f}"]

    if options.child:
        time_size(options.child)
    elif options.sizes:
        print_table(["Size", "First fit, CPU s", "Again", "Peak GB"], map(usage, SIZES))
    else:
        header = ["Problem", "Optimum", "Missed, and said so", "Silently wrong", "CPU s"]
        print_table(header, (outcomes(name) for name in PROBLEMS if options.only in name))


if __name__ == "__main__":
    main()
