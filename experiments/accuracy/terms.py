"""How often `ji.discover` chooses exactly the true terms, and what it finds in real records.

    python -m experiments.accuracy.terms [--seeds 5] [NAME...]
    python -m experiments.accuracy.terms --measurements FOLDER [silverbox] [pendulum] [wheel]

The folder is that of `experiments.accuracy.measurements`.
"""

import argparse
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import jaxident as ji
from experiments.accuracy import measurements as real
from experiments.accuracy.term_problems import PROBLEMS, chosen
from experiments.output import print_table

NOISES = (0.05, 0.2, 0.4)
_NOISE_RECORDS = 200


def simulated(name: str, seeds: int) -> list[str]:
    problem, cells, seconds = PROBLEMS[name], [], []
    for noise in NOISES:
        exact = 0
        for data in (problem.data(noise, seed) for seed in range(seeds)):
            began = time.process_time()
            exact += chosen(problem.discover(data)) == problem.terms
            seconds.append(time.process_time() - began)
        cells.append(f"{exact} of {seeds}")
    return [name, *cells, f"{np.median(seconds):.1f}"]


def terms_in_noise() -> int:
    count = 0
    for seed in range(_NOISE_RECORDS):
        x, y = np.random.default_rng(seed).standard_normal((2, 100))
        count += bool(ji.discover({"t": np.arange(100), "x": x, "y": y}).params)
    return count


def silverbox(folder: Path) -> Iterator[object]:
    path, columns = folder / "silverbox/SNLS80mV.csv", {"u": "V1", "y": "V2"}
    table = ji.read(path, columns, dt=real.SILVERBOX_STEP)

    def part(rows: slice) -> dict[str, np.ndarray]:
        return {name: values[rows] for name, values in table.items()}

    fit = ji.discover(part(real.SILVERBOX_TRAINING), inputs="u", order=2, refine=True)
    yield fit
    for test, rows in real.SILVERBOX_TESTS.items():
        yield f"{test}: {1000 * fit.score(part(rows), warmup=real.WARMUP)['y']:.3f} mV"


def pendulum(folder: Path) -> Iterator[object]:
    path = folder / "pendulum/SinglePendulumDataForParameterEstimation.mat"
    yield ji.discover(ji.read_records(path, {"y": "Y_*[1]"}), order=2, candidates="sin(y)")


def wheel(folder: Path) -> Iterator[object]:
    table = ji.read(folder / "lab/cassy-torsion-wheel.csv", {"x": 4})
    yield ji.discover(table, order=2, candidates="sign(x')")


REAL = {case.__name__: case for case in (silverbox, pendulum, wheel)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--measurements", type=Path, metavar="FOLDER")
    options = parser.parse_args()
    known = REAL if options.measurements else PROBLEMS
    if set(names := options.names or list(known)) - set(known):
        parser.error(f"Choose from {', '.join(known)}.")
    if options.measurements:
        for name in names:
            for result in REAL[name](options.measurements):
                print(result, end="\n\n", flush=True)
        return
    header = ["System", *(f"Exact at {noise:.0%}" for noise in NOISES), "CPU seconds"]
    print_table(header, (simulated(name, options.seeds) for name in names))
    print(f"\nOf {_NOISE_RECORDS} records of pure noise, {terms_in_noise()} were given a term.")


if __name__ == "__main__":
    main()
