"""Compare jaxident with PySINDy, SciPy, CasADi and jax-sysid. docs/comparison.md has the method."""

import argparse
import shutil
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from experiments.comparison import methods, multistart, report, search, search_problems, terms
from experiments.comparison.cases import CASES, PROBLEMS, Case
from experiments.comparison.output_error import ideal_estimates
from experiments.comparison.stored import keep, load, results_file
from experiments.output import parser_for
from experiments.problems import Floats
from jaxident import theory

RECORDS = {"coefficients": 100, "search": 10, "terms": 3}
METHODS = [*report.STYLES, "scipy", "casadi"]

# A case's key, a method, and what was measured.
Results = Iterator[tuple[str, str, dict[str, Any]]]


def parse_options() -> argparse.Namespace:
    parser = parser_for(__doc__)
    parser.add_argument("--jax-sysid-python", type=Path, help="else its stored results stand")
    parser.add_argument("--publish", action="store_true", help="rewrite the page and its results")
    parser.add_argument("--records", type=int, help=f"for each case, in place of {RECORDS}")
    systems = list({**PROBLEMS, **search_problems.PROBLEMS, **terms.PROBLEMS})
    for flag, names in (("--parts", RECORDS), ("--methods", METHODS), ("--systems", systems)):
        parser.add_argument(flag, nargs="*", choices=list(names), default=list(names))
    options = parser.parse_args()
    if options.jax_sysid_python and not shutil.which(options.jax_sysid_python):
        parser.error(f"{options.jax_sysid_python} is no program. Name that environment's python.")
    if not options.jax_sysid_python:
        options.methods = [name for name in options.methods if name != "jax-sysid"]
    return options


def coefficients(options: argparse.Namespace, trials: range) -> Results:
    every = range(max(len(trials), RECORDS["coefficients"]))  # stored results need theirs too
    for system in (name for name in PROBLEMS if name in options.systems):
        cases = [case for case in CASES if case.name == system]
        for case in cases:
            covariance = theory.cramer_rao(case.problem.system, case.times, case.deviation)
            bound = float(f"{np.sqrt(np.trace(covariance)) / np.linalg.norm(case.truth):.4g}")
            ideal = _errors(case, ideal_estimates(case, every))
            yield case.key, "bound", {"error": bound, "errors": ideal}
        for method in (name for name in report.STYLES if name in options.methods):
            if method not in ("default", "refined"):
                search.fill_in(cases)
            runs = methods.run(method, cases, trials, options.jax_sysid_python)
            for case, (estimates, seconds, setup) in zip(cases, runs, strict=True):
                entry = {
                    "errors": _errors(case, estimates),
                    "seconds": np.median(seconds, axis=0).round(5).tolist(),
                    "setup": np.round(setup, 2).tolist(),
                }
                yield case.key, method, entry


def searches(options: argparse.Namespace, trials: range) -> Results:
    for name, problem in search_problems.PROBLEMS.items():
        for method in report.SEARCHES:
            if name in options.systems and method in options.methods:
                yield name, method, multistart.run(method, problem, trials)


def choices(options: argparse.Namespace, trials: range) -> Results:
    for name, problem in terms.PROBLEMS.items():
        for noise, method in ((n, m) for n in terms.NOISES for m in report.CHOICES):
            if name in options.systems and method in options.methods:
                yield f"{name}, {noise}", method, terms.run(method, problem, noise, trials)


def _errors(case: Case, estimates: Iterable[Floats]) -> list[float | None]:
    return [float(f"{e:.4g}") if np.isfinite(e) else None for e in case.errors(estimates)]


def main() -> None:
    options = parse_options()
    jax.config.update("jax_enable_compilation_cache", False)
    path = results_file(options.out, publish=options.publish)
    parts = {"coefficients": coefficients, "search": searches, "terms": choices}
    for part in options.parts:
        for key, method, entry in parts[part](options, range(options.records or RECORDS[part])):
            print(f"{key}: {method}", file=sys.stderr)
            keep(path, key, method, entry)
    report.write(load(path), options.out, publish=options.publish)


if __name__ == "__main__":
    main()
