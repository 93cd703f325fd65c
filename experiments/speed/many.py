"""`fit_many` beside a SciPy loop that is given a guess: thousands of records, a plate, and scale.

True parameters vary tenfold between records, and a tenth of the records are blank. A record is
right if it is ok, and within 0.5 in log-likelihood of SciPy's fit from the true parameters.
"""

import argparse
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

import jaxident as ji
from experiments.baselines import scipy_many
from experiments.output import print_table
from experiments.speed.processes import run_python


class Problem(NamedTuple):
    """`exact` is the closed form of `solved`. A true value is up to ten times its `least`."""

    equation: str
    t: np.ndarray
    noise: float
    least: list[float]
    exact: Callable[..., np.ndarray]
    solved: Callable[..., np.ndarray]

    def draw(self, count: int, seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The truth, which records are blank, and the records."""
        random = np.random.default_rng(seed)
        truth = self.least * 10 ** random.random((count, len(self.least)))
        blank = random.random(count) < 0.1
        signal = self.exact(self.t, *truth.T[..., None]) * ~blank[:, None]
        return truth, blank, random.normal(signal, self.noise)

    def fit(self, records: np.ndarray) -> ji.Fits:
        return ji.fit_many(self.equation, {"t": self.t, "x": records})

    def is_right(self, values: np.ndarray, record: np.ndarray, truth: np.ndarray) -> bool:
        best = least_squares(lambda p: self.exact(self.t, *p) - record, truth, x_scale=truth)
        with np.errstate(all="ignore"):
            misses = self.exact(self.t, *values) - record
        return bool(misses @ misses / 2 < best.cost + self.noise**2 / 2)


def logistic(t: np.ndarray, r: float, K: float, x0: float) -> np.ndarray:
    return K * x0 / (x0 + (K - x0) * np.exp(-r * t))


def bateman(t: np.ndarray, ka: float, V: float, ke: float) -> np.ndarray:
    return 100 / V * ka * (np.exp(-ka * t) - np.exp(-ke * t)) / (ke - ka)


def lagged(t: np.ndarray, lag: float, r: float, K: float) -> np.ndarray:
    return logistic(np.maximum(t - lag, 0), r, K, 0.02)


def ring_down(t: np.ndarray, k: float, c: float, x0: float, v0: float) -> np.ndarray:
    speed = np.sqrt(k - c**2 / 4)
    return np.exp(-c * t / 2) * (
        x0 * np.cos(speed * t) + (v0 + c * x0 / 2) * np.sin(speed * t) / speed
    )


HOURS = np.linspace(0, 50, 100)
GROWTH = Problem(
    "x' = r*x*(1 - x/K); x(0) = x0", HOURS, 0.01, [0.15, 0.2, 0.005], logistic, scipy_many.growth
)
PROBLEMS = {
    "Growth": GROWTH,
    "Growth after a lag": Problem(
        "x' = (t > lag)*r*x*(1 - x/K); x(0) = 0.02",
        *(HOURS, 0.01, [2, 0.15, 0.2], lagged, scipy_many.lagged_growth),
    ),
    "An oral dose": Problem(
        "g' = -ka*g; x' = ka*g/V - ke*x; g(0) = 100; x(0) = 0",
        *(np.geomspace(0.25, 24, 14), 0.05, [0.5, 5, 0.03], bateman, scipy_many.dose),
    ),
    "A ring-down": Problem(
        "x'' = -k*x - c*x'",
        *(np.linspace(0, 10, 200), 0.03, [4, 0.1, 0.3, 0.3], ring_down, scipy_many.ringing),
    ),
}


def compare(problem: Problem, count: int, judged: int) -> list[str]:
    began = time.perf_counter()
    problem.fit(problem.draw(count, 0)[2])
    first, (truth, blank, records) = time.perf_counter() - began, problem.draw(count, 1)
    began = time.perf_counter()
    fits = problem.fit(records)
    ours, real = time.perf_counter() - began, np.flatnonzero(~blank)[:judged]
    guess, began = np.multiply(problem.least, 10**0.5), time.perf_counter()
    theirs = scipy_many.fit_each(problem.solved, problem.t, records[real], guess)
    loop = (time.perf_counter() - began) / len(real)

    def values(fit: ji.Fit) -> np.ndarray:
        starts = [] if fit.model.given_states else fit.starts[0].values()
        return np.array([*fit.params.values(), *starts])

    own = [(fits[fits.labels[i]], records[i], truth[i]) for i in real]
    right = np.mean([fit.ok and problem.is_right(values(fit), *rest) for fit, *rest in own])
    also = np.mean([problem.is_right(p, *rest) for p, (_, *rest) in zip(theirs, own, strict=True)])
    shares = (f"{100 * share:.1f} %" for share in (also, right, 1 - fits.ok[blank].mean()))
    times = f"{1e3 * loop:.3g}", f"{1e3 * ours / count:.2g}", f"{loop * count / ours:.1f}x"
    return [*times, f"{first - ours:.1f}", *shares]


def plate(repeats: int) -> None:
    with tempfile.TemporaryDirectory() as folder:
        wells, path = GROWTH.draw(384, 2)[2], Path(folder, "plate.csv")
        header = ",".join(["t", *(f"{row}{n}" for row in "ABCDEFGHIJKLMNOP" for n in range(1, 25))])
        np.savetxt(path, np.vstack([GROWTH.t, wells]).T, "%.5f", ",", header=header, comments="")
        command = "-m", "jaxident", "fit", path, GROWTH.equation, "--column", "x=*", "--separately"
        programs = (scipy_many.__file__, path), command
        rounds = [[run_python(*each).seconds for each in programs] for _ in range(repeats)]
    theirs, ours = np.median(rounds, axis=0)
    print(
        f"\n384 wells, as a whole process: SciPy {theirs:.1f} s, jaxident {ours:.1f} s, "
        f"{ours / theirs:.2f}x.\n"
    )


def scale(count: int) -> list[str]:
    """In a process of its own, after a call that compiles."""
    script = (
        "import time; from experiments.speed.many import GROWTH as p; p.fit(p.draw(5000, 0)[2]); "
        f"x = p.draw({count}, 1)[2]; t = time.perf_counter(); p.fit(x); "
        "print(time.perf_counter() - t)"
    )
    usage = run_python("-c", script)
    return [f"{count:,}", f"{1e3 * float(usage.output) / count:.2f}", f"{usage.gigabytes:.2f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--records", type=int, default=5000)
    parser.add_argument("--judged", type=int, default=300, help="records that SciPy fits too")
    parser.add_argument("--repeats", type=int, default=3, help="of the plate")
    parser.add_argument("--scale", type=int, nargs="*", default=[10_000, 100_000])
    options = parser.parse_args()
    heads = ["Problem", "SciPy, ms", "jaxident, ms", "Gain", "Compilation, s"]
    print_table(
        [*heads, "SciPy right", "jaxident right", "Blanks flagged"],
        ([name, *compare(p, options.records, options.judged)] for name, p in PROBLEMS.items()),
    )
    plate(options.repeats)
    print_table(["Records", "ms a record", "Peak GB"], map(scale, options.scale))


if __name__ == "__main__":
    main()
