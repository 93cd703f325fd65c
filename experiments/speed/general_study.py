"""The Michaelis–Menten study beside `least_squares` over `odeint`, on any device JAX finds."""

import argparse
from functools import partial
from statistics import median

import jax
import numpy as np

import jaxident as ji
from experiments.baselines import scipy_michaelis_menten as baseline
from experiments.output import print_table
from experiments.speed.filter import seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=10_000)
    parser.add_argument("--scipy-trials", type=int, default=200)
    parser.add_argument("--repeats", type=int, default=3, help="each figure is their median")
    options = parser.parse_args()
    records = baseline.records(options.scipy_trials)

    def theirs() -> np.ndarray:
        return np.array([baseline.refine(record) for record in records])

    ours = partial(ji.run_study, "michaelis-menten", trials=options.trials, progress=False)
    cases = {
        "SciPy, from the true parameters": (theirs, options.scipy_trials),
        "jaxident": (ours, options.trials),
        "jaxident, one thread": (partial(ours, threads=1), options.trials),
    }
    first = seconds(ours)
    rounds = [
        [seconds(run) / trials for run, trials in cases.values()] for _ in range(options.repeats)
    ]
    each = [median(column) for column in zip(*rounds, strict=True)]
    rows = [
        [name, f"{1e3 * s:.3f}", f"{each[0] / s:.0f}x"] for name, s in zip(cases, each, strict=True)
    ]
    print(f"Devices: {jax.local_devices()}\n")
    print_table(["After compilation", "ms a trial", "Gain"], rows)
    print(
        f"\njaxident's times include drawing the noise and fitting a pilot record with no guess. "
        f"Compilation took {first - each[1] * options.trials:.1f} s.\n\n{ours()}"
    )


if __name__ == "__main__":
    main()
