"""Accuracy and coverage of the filter methods, each tuned on one record that is then set aside.

The error is the root mean square of |estimate - truth| / |truth|. Coverage is that of the 95 %
intervals, over all parameters and trials.
"""

import argparse

import jax
import numpy as np
from scipy.special import stdtrit

import jaxident as ji
from experiments.problems import INSTRUMENTAL, PROBLEMS, Problem
from jaxident.estimators import BY_NAME
from jaxident.model.checked import to_samples
from jaxident.numerics.compilation import on_host

METHODS = ["plug-in", "local-polynomial", "bias-corrected", "instrumental"]
_SAMPLE_BUDGET = 1_000_000  # values drawn for each row of the table, unless --trials is given
_MOST_FOR_COVERAGE = 1_000_000  # values times parameters; past it, error bars take seconds a trial


def trial(
    method: ji.Estimator, model: ji.Model, record: ji.Record
) -> tuple[jax.Array | float, ...]:
    estimate = method.estimate(model, record)
    if record.outputs.size * estimate.params.size > _MOST_FOR_COVERAGE:
        return estimate.params, estimate.params * np.nan, np.nan
    return estimate.params, estimate.stderr, estimate.diagnostics["degrees_of_freedom"]


def measure(problem: Problem, names: list[str], trials: int, ratio: float | None) -> list[str]:
    model, truth = problem.system.model, np.array(problem.system.params)
    clean = problem.clean()
    deviation = problem.deviation(clean, ratio)

    def record(number: int) -> ji.Record:
        return to_samples(model, problem.noisy(clean, deviation, number)).samples.record

    rows = []
    for name in names:
        method = BY_NAME[name]().tune(model, record(0))
        results = [on_host(trial)(method, model, record(number + 1)) for number in range(trials)]
        params, stderr, freedom = map(np.array, zip(*results, strict=True))
        errors = params - truth
        relative = np.sqrt((errors**2).sum(axis=1).mean()) / np.linalg.norm(truth)
        covered = (np.abs(errors) <= stdtrit(freedom, 0.975)[:, None] * stderr).mean()
        coverage = "" if np.isnan(freedom).all() else f"{100 * covered:.0f}"
        settings = method.settings()
        rows.append(
            f"{name} | {settings['window']} | {settings.get('degree', '')} | {trials} "
            f"| {100 * relative:.3g} | {coverage}"
        )
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    default = ["van-der-pol", *INSTRUMENTAL]
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=default)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument("--trials", type=int)
    parser.add_argument("--noise", type=float, help="as a ratio of the signal's RMS")
    options = parser.parse_args()
    print("| Problem | Method | Window | Degree | Trials | Error, % | Coverage, % |")
    print("|---|---|---|---|---|---|---|")
    with jax.enable_x64(True):
        for name in options.problems:
            problem = PROBLEMS[name]
            values = problem.samples * len(problem.system.model.outputs)
            trials = options.trials or min(400, max(5, _SAMPLE_BUDGET // values))
            for row in measure(problem, options.methods, trials, options.noise):
                print(f"| {name} | {row} |", flush=True)


if __name__ == "__main__":
    main()
