"""Two-step maximum likelihood and the default method beside SciPy, on any device JAX finds."""

import argparse
from collections.abc import Callable
from functools import partial
from statistics import median
from typing import Any

import jax
import numpy as np

import jaxident as ji
from experiments.baselines import scipy_refine as baseline
from experiments.output import print_table
from experiments.speed.filter import seconds
from experiments.speed.processes import run_python

STUDY = "van-der-pol-refined"
DEFAULT = ji.Study("van-der-pol", noise=ji.Noise(deviation=0.01), samples=10_000)


def compare_trials(cases: dict[str, tuple[Callable[[], Any], int]], repeats: int) -> list[float]:
    """Print and return the seconds a trial of each run, which comes with its count of trials."""
    rounds = [[seconds(run) / trials for run, trials in cases.values()] for _ in range(repeats)]
    each = [median(column) for column in zip(*rounds, strict=True)]
    rows = [
        [name, f"{1e3 * s:.3f}", f"{each[0] / s:.0f}x"] for name, s in zip(cases, each, strict=True)
    ]
    print(f"Devices: {jax.local_devices()}\n")
    print_table(["After compilation", "ms a trial", "Gain"], rows)
    return each


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=10_000)
    parser.add_argument("--scipy-trials", type=int, default=20)
    parser.add_argument("--repeats", type=int, default=3, help="each figure is their median")
    options = parser.parse_args()
    # First, because a child's peak memory starts from its parent's.
    process = run_python("-m", "jaxident", "study", STUDY, "--trials", options.trials, "--json")

    noise = np.random.default_rng(0).standard_normal((options.scipy_trials, baseline.SAMPLES))
    records = baseline.truth() + baseline.SIGMA * noise

    def theirs() -> np.ndarray:
        return np.array([baseline.refine(record) for record in records])

    def ours(study: str | ji.Study = STUDY, threads: int | None = None) -> np.ndarray:
        result = ji.run_study(study, trials=options.trials, progress=False, threads=threads)
        return result.statistics["rmse"]

    cases = {
        "SciPy, given the true start": (theirs, options.scipy_trials),
        "jaxident": (ours, options.trials),
        "jaxident, one thread": (partial(ours, threads=1), options.trials),
        "jaxident, the default method": (partial(ours, DEFAULT), options.trials),
    }
    first, default_first = seconds(ours), seconds(partial(ours, DEFAULT))
    each = compare_trials(cases, options.repeats)
    print(
        f"\njaxident's times include drawing the noise and tuning on a pilot record. Compilation "
        f"took {first - each[1] * options.trials:.1f} s, and for the default method "
        f"{default_first - each[3] * options.trials:.1f} s. The whole refined command took "
        f"{process.seconds:.1f} s and {process.gigabytes:.2f} GB."
    )


if __name__ == "__main__":
    main()
