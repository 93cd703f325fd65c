"""The Michaelis–Menten study beside `least_squares` over `odeint`, on any device JAX finds."""

import argparse
import dataclasses
from functools import partial

import numpy as np

import jaxident as ji
from experiments.baselines import scipy_michaelis_menten as baseline
from experiments.speed.filter import seconds
from experiments.speed.refine import compare_trials


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=10_000)
    parser.add_argument("--scipy-trials", type=int, default=200)
    parser.add_argument("--fit-trials", type=int, default=5000, help="trials of the method fit")
    parser.add_argument("--repeats", type=int, default=3, help="each figure is their median")
    options = parser.parse_args()
    records = baseline.records(options.scipy_trials)

    def theirs() -> np.ndarray:
        return np.array([baseline.refine(record) for record in records])

    ours = partial(ji.run_study, "michaelis-menten", trials=options.trials, progress=False)
    whole = dataclasses.replace(ji.read_study("michaelis-menten"), methods="fit")
    fits = partial(ji.run_study, whole, trials=options.fit_trials, progress=False)
    cases = {
        "SciPy, from the true parameters": (theirs, options.scipy_trials),
        "jaxident": (ours, options.trials),
        "jaxident, one thread": (partial(ours, threads=1), options.trials),
        "jaxident, the method fit": (fits, options.fit_trials),
    }
    first = seconds(ours)
    each = compare_trials(cases, options.repeats)
    pilot = min(seconds(partial(ours, trials=1)) for _ in range(options.repeats))
    alone = [each[0] / (s - pilot / options.trials) for s in each[1:3]]
    print(
        f"\njaxident's times include drawing the noise, and {pilot:.2f} s to fit a pilot record "
        f"with no guess. Without that the gains are {alone[0]:.0f}x and {alone[1]:.0f}x. "
        f"Compilation took {first - each[1] * options.trials:.1f} s.\n\n{ours()}"
    )


if __name__ == "__main__":
    main()
