"""The default fit beside SciPy's `curve_fit`, on records with the flaws of real measurements.

`curve_fit` is given the equation's exact solution, and starts from the true values. It joins an
input's samples by straight lines, except for dry friction, where it is told that they are held.
The default fit gets no options, but for the last cases, which say what kind of noise there is.
"""

import argparse
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import stats
from scipy.optimize import OptimizeWarning, curve_fit
from scipy.signal import lfilter

import jaxident as ji
from experiments.output import print_table

Table = dict[str, np.ndarray]
Random = np.random.Generator


class System(NamedTuple):
    """`solution` takes the data, the parameters and then the `start`."""

    equation: str
    truth: dict[str, float]
    start: tuple[float, ...]
    solution: Callable[..., np.ndarray]

    def exact(self, **columns: np.ndarray) -> Table:
        return columns | {"x": self.solution(columns, *self.truth.values(), *self.start)}


def ring(data: Table, k: float, c: float, x0: float, v0: float) -> np.ndarray:
    t, rate = data["t"], np.sqrt(k - c**2 / 4 + 0j)
    motion = x0 * np.cos(rate * t) + (v0 + c * x0 / 2) * np.sin(rate * t) / rate
    return np.exp(-c * t / 2) * motion.real


def lag(data: Table, a: float, b: float, x0: float, held: bool = False) -> np.ndarray:
    t, u = data["t"], data["u"]
    left = np.exp(-a * t[1])
    ramp = 0 if held else 1 - (1 - left) / (a * t[1])
    pushes = b / a * ((1 - left) * u[:-1] + ramp * np.diff(u))
    return np.asarray(lfilter([1], [1, -left], np.append(x0, pushes)))


def friction(data: Table, a: float, b: float, c: float, x0: float) -> np.ndarray:
    """For a drive that never falls, so that the motion never reverses."""
    return lag(data | {"u": np.maximum(data["u"] - c / b, 0)}, a, b, x0, held=True)


def growth(data: Table, r: float, b: float, x0: float) -> np.ndarray:
    return r / (b + (r / x0 - b) * np.exp(-r * data["t"]))


RING = System("x'' = -k*x - c*x'", {"k": 16, "c": 0.5}, (1, 0), ring)
LAG = System("x' = -a*x + b*u(t)", {"a": 1.5, "b": 2}, (0,), lag)
DECAY = System("x' = -k*x", {"k": 0.7}, (40,), lambda data, k, x0: x0 * np.exp(-k * data["t"]))
GROWTH = System("x' = r*x - b*x^2", {"r": 0.5, "b": 0.5}, (0.01,), growth)
FRICTION = System("x' = -a*x + b*u(t) - c*sign(x)", {"a": 4, "b": 2, "c": 1.2}, (0,), friction)
T = np.linspace(0, 8, 400)
LIMIT = 5.0


def noisy(data: Table, random: Random, deviation: float | np.ndarray, name: str = "x") -> Table:
    return data | {name: data[name] + deviation * random.standard_normal(len(data[name]))}


def clean(random: Random) -> Table:
    return noisy(RING.exact(t=T), random, 0.03)


def short(random: Random) -> Table:
    return noisy(GROWTH.exact(t=np.arange(25.0)), random, 0.015)


def held(random: Random) -> Table:
    data = {"t": np.arange(200) / 10, "u": random.choice([-1.0, 1.0], 200)}
    return noisy(data | {"x": lag(data, 1.5, 2, 0, held=True)}, random, 0.02)


def spiked(random: Random) -> Table:
    data = clean(random)
    data["x"][random.integers(400)] += random.choice([-1, 1]) * 10 ** random.uniform(0, 2)
    return data


def proportional(random: Random) -> Table:
    data = DECAY.exact(t=np.linspace(0, 6, 16))
    return noisy(data, random, 0.08 * data["x"])


def correlated(random: Random, times: np.ndarray = T) -> Table:
    data = RING.exact(t=times)
    noise = lfilter([0.75**0.5], [1, -0.5], random.normal(0, 0.03, len(times) + 50))
    return data | {"x": data["x"] + np.asarray(noise)[50:]}


def noisy_input(random: Random) -> Table:
    data = {"t": T, "u": np.cos(3 * T), "x": np.real(2 * np.exp(3j * T) / (1.5 + 3j))}
    return noisy(noisy(data, random, 0.01), random, 0.04, "u")


def offset(random: Random) -> Table:
    data = short(random)
    return data | {"x": data["x"] + 0.08}


def from_rest(random: Random) -> Table:
    return noisy(FRICTION.exact(t=T, u=np.repeat([0, 3, 5, 7, 9.0], 80)), random, 0.02)


def counts(random: Random, dispersion: float = 0) -> Table:
    data = DECAY.exact(t=np.linspace(0, 6, 40))
    rates = data["x"] * (random.gamma(1 / dispersion, dispersion, 40) if dispersion else 1)
    return data | {"x": random.poisson(rates).astype(float)}


def censored(random: Random) -> Table:
    """About 40 % of the samples lie below the limit, and are entered as half of it."""
    data = noisy(DECAY.exact(t=np.linspace(0, 5, 40)), random, 1.5)
    return data | {"x": np.where(data["x"] < LIMIT, LIMIT / 2, data["x"])}


def combined(random: Random) -> Table:
    data = DECAY.exact(t=np.linspace(0, 8, 60))
    return noisy(data, random, 0.3 + 0.1 * data["x"])


CASES: dict[str, tuple[System, Callable[[Random], Table]]] = {
    "None": (RING, clean),
    "None, short": (GROWTH, short),
    "Held input": (LAG, held),
    "One outlier": (RING, spiked),
    "Proportional noise": (DECAY, proportional),
    "Correlation 0.5": (RING, correlated),
    "Correlation 0.5, short": (RING, lambda random: correlated(random, np.linspace(0, 4, 30))),
    "Noisy input": (LAG, noisy_input),
    "Offset": (GROWTH, offset),
    "Dry friction": (FRICTION, from_rest),
    "Poisson counts": (DECAY, counts),
    "Negative-binomial counts": (DECAY, lambda random: counts(random, 0.2)),
    "Limit of detection": (DECAY, censored),
    "Noise formula": (DECAY, combined),
}
OPTIONS: dict[str, dict[str, Any]] = {
    "Poisson counts": {"refine": ji.Refinement(likelihood="poisson")},
    "Negative-binomial counts": {"refine": ji.Refinement(likelihood="negative-binomial")},
    "Limit of detection": {"below": {"x": LIMIT}},
    "Noise formula": {"sigma": {"x": "a + b*x"}},
}


def by_scipy(system: System, data: Table) -> np.ndarray:
    """A row of estimates, and rows of their 95 % intervals' ends."""
    guess, count = [*system.truth.values(), *system.start], len(system.truth)
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore", OptimizeWarning)
            found = curve_fit(lambda _, *p: system.solution(data, *p), data["t"], data["x"], guess)
    except RuntimeError:
        return np.full((3, count), np.inf)
    margins = stats.t.ppf(0.975, len(data["t"]) - len(guess)) * np.sqrt(np.diag(found[1]))
    return np.array([found[0], found[0] - margins, found[0] + margins])[:, :count]


def row(name: str, trials: int) -> list[str]:
    system, draw = CASES[name]
    truth, ours, theirs, warned = np.array(list(system.truth.values())), [], [], 0
    for trial in range(trials):
        data = draw(np.random.default_rng(trial))
        fit = ji.fit(system.equation, data, **OPTIONS.get(name, {}))
        ours.append([(fit.params[key], *fit.intervals()[key]) for key in system.truth])
        theirs.append(by_scipy(system, data).T)
        warned += bool(fit.warnings)
    cells = []
    for found in (ours, theirs):
        estimates, low, high = np.moveaxis(found, -1, 0)
        error = np.sqrt(np.mean((estimates / truth - 1) ** 2, axis=0)).max()
        cells.append(f"{100 * np.mean((low < truth) & (truth < high)):.0f}")
        cells.append(f"{100 * error:.3g}" if np.isfinite(error) else "some fail")
    samples = len(draw(np.random.default_rng(0))["t"])
    return [name, str(samples), *cells[:2], f"{100 * warned / trials:.3g}", *cells[2:]]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=300)
    parser.add_argument("--only", nargs="+", choices=CASES, default=list(CASES))
    options = parser.parse_args()
    header = "Flaw, Samples, Coverage, Error, Warned, `curve_fit` coverage, `curve_fit` error"
    print_table(header.split(", "), (row(name, options.trials) for name in options.only))


if __name__ == "__main__":
    main()
