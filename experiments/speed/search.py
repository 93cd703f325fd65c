"""The search beside that of an earlier release, in turn in one run: STAT5 and the fermenter.

    git worktree add ../earlier f004c25
    python -m experiments.speed.search ../earlier MEASUREMENTS

STAT5 is fitted once in a new process, so its time includes compiling. The fermenter's is the median
of ten records after a first, and SciPy fits those from within a fifth of the truth.
"""

import argparse
import json
from pathlib import Path

import numpy as np

from experiments.comparison.clock import timed
from experiments.comparison.multistart import scipy_search
from experiments.comparison.search_problems import PROBLEMS
from experiments.output import print_table
from experiments.speed.processes import run_python

RECORDS = range(10)
OPENING = """
import json, sys, time
sys.path.insert(0, sys.argv[1])
import jaxident as ji
from jaxident import fit

def timed(*arguments, **options):
    began = time.process_time()
    found = fit(*arguments, **options)
    return time.process_time() - began, -found.log_likelihood
"""
STAT5 = """
text, table = open(sys.argv[2] + "/model.txt").read(), ji.read(sys.argv[2] + "/boehm.csv")
bounds = dict.fromkeys(ji.Model.parse(text).parameters, (1e-5, 1e5))
print(json.dumps(timed(text, table, bounds=bounds)))
"""
FERMENTER = """
records = json.loads(sys.argv[3])
print(json.dumps([timed(sys.argv[2], record) for record in records[:1] + records]))
"""


def one_scipy_fit() -> float:
    problem, seconds = PROBLEMS["fermenter"], []
    search, count = scipy_search(problem), len(problem.params)
    for trial in RECORDS:
        guess = problem.truth * np.random.default_rng(trial).uniform(0.8, 1.2, len(problem.truth))
        low = np.log(problem.truth[:count] / 10)
        seconds.append(timed(search, problem.outputs(trial), guess, low)[1].processor)
    return float(np.median(seconds))


def measure(source: Path, folder: Path) -> list[float]:
    """STAT5's seconds and loss, then the fermenter's first and later seconds and summed loss."""
    problem = PROBLEMS["fermenter"]
    records = [
        {"t": problem.times.tolist()}
        | dict(zip(problem.start, problem.outputs(trial).T.tolist(), strict=True))
        for trial in RECORDS
    ]
    stat5 = run_python("-c", OPENING + STAT5, source, folder / "stat5").output
    arguments = source, problem.equation, json.dumps(records)
    first, *later = json.loads(run_python("-c", OPENING + FERMENTER, *arguments).output)
    seconds, losses = np.transpose(later)
    return [*json.loads(stat5), first[0], np.median(seconds), losses.sum()]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("earlier", type=Path, help="a checkout of the earlier release")
    parser.add_argument("folder", type=Path, help="folder of the measurements")
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    sources = arguments.earlier.resolve(), Path(__file__).parents[2]
    runs = [[measure(each, arguments.folder) for each in sources] for _ in range(arguments.repeats)]
    earlier, now = np.median(runs, axis=0)
    labels = (
        "STAT5, CPU s",
        "STAT5, negative log-likelihood",
        "Fermenter's first fit, CPU s",
        "Fermenter's later fits, CPU s",
        "Fermenter, summed negative log-likelihood",
    )
    rows = (
        [label, f"{old:.2f}", f"{new:.2f}", f"{old / new:.1f}x" * label.endswith("CPU s")]
        for label, old, new in zip(labels, earlier, now, strict=True)
    )
    print_table(["", "Earlier", "Now", "Sooner"], rows)
    print(f"\nOne SciPy fit of the fermenter takes {one_scipy_fit():.3f} CPU s.")


if __name__ == "__main__":
    main()
