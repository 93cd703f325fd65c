"""A thousand refits of a record of about 100 samples, in fits by SciPy over `odeint`."""

import argparse
from collections.abc import Callable
from functools import partial
from statistics import median
from typing import Any

import numpy as np
from scipy.optimize import curve_fit

import jaxident as ji
from experiments.baselines import scipy_fit, scipy_michaelis_menten
from experiments.output import print_table
from experiments.speed.filter import seconds

TRIALS, SCIPY_TRIALS = 1000, 30


def compare(
    equation: Any, data: dict, records: np.ndarray, theirs: Callable, repeats: int, **options: Any
) -> list[str]:
    """SciPy refits `records` from the true values, as its user's own bootstrap would."""
    ours = partial(ji.fit(equation, data, **options).bootstrap, data, TRIALS)
    first = seconds(ours)
    rounds = [
        (seconds(ours), seconds(lambda: [*map(theirs, records)]) / len(records))
        for _ in range(repeats)
    ]
    later, one = (median(column) for column in zip(*rounds, strict=True))
    wait = max(first - later, 0)
    return [f"{1e3 * one:.1f}", f"{1e3 * later:.0f}", f"{later / one:.0f}", f"{wait:.1f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=5, help="each figure is their median")
    repeats = parser.parse_args().repeats

    dose = scipy_michaelis_menten
    levels = dose.records(SCIPY_TRIALS)
    equation = ji.read_study("michaelis-menten").system.model  # pyright: ignore[reportAttributeAccessIssue]
    found = compare(equation, {"t": dose.TIMES[1:], "c": levels[0]}, levels, dose.refine, repeats)
    rows = [["Michaelis–Menten, maximum likelihood", *found]]

    times, truth = np.linspace(0, 10, 100), (9.04, 0.4, 1, -0.2)
    noise = np.random.default_rng(0).normal(0, 0.02, (SCIPY_TRIALS, len(times)))
    swings = scipy_fit.position(times, *truth) + noise
    theirs = partial(curve_fit, scipy_fit.position, times, p0=truth)
    arguments = "x'' = -k*x - c*x'", {"t": times, "x": swings[0]}, swings, theirs, repeats
    rows += [["Oscillator, maximum likelihood", *compare(*arguments, refine=True)]]
    rows += [["Oscillator, weak form", *compare(*arguments)]]
    headings = ["One SciPy fit, ms", "1,000 refits, ms", "In SciPy fits", "Compilation, s"]
    print_table(["Record", *headings], rows)


if __name__ == "__main__":
    main()
