"""The default fit, tuned anew on every record, against the Cramér–Rao bound."""

import argparse
from functools import cache

import jax
import numpy as np

import jaxident as ji
from experiments.output import print_table
from experiments.problems import INSTRUMENTAL, PROBLEMS, WENDY, Floats

LEVELS = (0.02, 0.1, 0.2)


def trials_for(name: str) -> int:
    return 4000 if name == "van-der-pol" else 40 if name in INSTRUMENTAL else 400


@cache
def unit_bound(name: str) -> Floats:
    """Each parameter's least deviation at unit noise, along the trajectory that makes the data."""
    system, times = PROBLEMS[name].system, PROBLEMS[name].times()
    with jax.enable_x64(True):
        along = np.asarray(system.solve(times).states) if name == "forced-lorenz" else None
    return np.sqrt(np.diag(ji.theory.cramer_rao(system, times, 1.0, along=along)))


def row(name: str, level: float | None, trials: int) -> list[str]:
    problem = PROBLEMS[name]
    clean, truth = problem.clean(), np.array(problem.system.params)
    deviation = problem.deviation(clean, level)
    errors, covered, failed, warned = [], [], 0, 0
    for trial in range(trials):
        fit = ji.fit(problem.system.model, problem.noisy(clean, deviation, trial))
        low, high = np.array(list(fit.intervals().values())).T
        # A failed fit counts too: leaving it out would flatter the method.
        errors.append(np.array(list(fit.params.values())) - truth)
        covered.append((low < truth) & (truth < high))
        failed, warned = failed + (not fit.ok), warned + bool(fit.warnings)
    squares, bound = np.square(errors), deviation * unit_bound(name)
    total = squares.sum(axis=1)
    ratio = np.sqrt(total.mean()) / np.linalg.norm(bound)
    return [
        name,
        f"{deviation:.2g}" if problem.noise else f"{100 * (level or 0.02):g} %",
        str(trials),
        f"{100 * np.sqrt(total.mean()) / np.linalg.norm(truth):.2g} %",
        f"{ratio:.2f} ± {ratio * total.std() / total.mean() / 2 / trials**0.5:.2f}",
        f"{(np.sqrt(squares.mean(axis=0)) / bound).max():.2f}",
        f"{100 * np.mean(covered):.1f} %",
        f"{failed}, {warned}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, help="for every problem, in place of its own count")
    parser.add_argument("--only", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    options = parser.parse_args()
    cases = [(n, level) for n in options.only for level in (LEVELS if n in WENDY else [None])]
    header = "Problem, Noise, Trials, Error, Over the bound, Worst parameter, Coverage"
    print_table(
        [*header.split(", "), "Failed, warned"],
        (row(name, level, options.trials or trials_for(name)) for name, level in cases),
    )


if __name__ == "__main__":
    main()
