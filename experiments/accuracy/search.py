"""How often `ji.fit` finds the global optimum with no guess, and how long it takes.

    python -m experiments.accuracy.search [--seeds 3] [--noise 0.02] [NAME...]

A fit is at the optimum if its log-likelihood is within 5 of the truth's, or above it. Every seed
but the first also gives each parameter a random unit. A fit is silently wrong if it has no warning,
yet misses the optimum or puts the truth over five standard errors away.
"""

import argparse
import time

import numpy as np

import jaxident as ji
from experiments.accuracy.search_problems import PROBLEMS, Problem
from experiments.output import print_table


def trial(problem: Problem, noise: float, seed: int) -> tuple[bool, bool, float, float]:
    """At the optimum, silently wrong, the starts tried, and the seconds with compilation."""
    problem = problem.rescaled(seed) if seed else problem
    data, truth = problem.data(noise, seed)
    began = time.perf_counter()
    fit = ji.fit(problem.equation, data)
    seconds = time.perf_counter() - began
    found = fit.log_likelihood is not None and fit.log_likelihood > truth - 5
    covered = all(abs(fit.params[k] - v) <= 5 * fit.stderr[k] for k, v in problem.params.items())
    silent = fit.ok and not fit.warnings and not (found and covered)
    return found, silent, float(fit.settings.get("starts", 0)), seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(PROBLEMS))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--noise", type=float, default=0.02)
    options, rows = parser.parse_args(), []
    for name in options.names:
        trials = [trial(PROBLEMS[name], options.noise, seed) for seed in range(options.seeds)]
        found, silent, starts, seconds = np.transpose(trials)
        counts = f"{found.sum():.0f} of {len(found)}", f"{silent.sum():.0f}"
        rows.append((name, *counts, f"{np.median(starts):.0f}", f"{np.median(seconds):.1f}"))
    print_table(("Problem", "At the optimum", "Silently wrong", "Starts", "Seconds"), rows)


if __name__ == "__main__":
    main()
