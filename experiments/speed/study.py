"""The paper's study beside a NumPy program for it, on whichever device JAX finds."""

import argparse
import dataclasses
import tempfile
from collections.abc import Callable
from pathlib import Path
from statistics import median
from typing import Any

import jax
import numpy as np

import jaxident as ji
from experiments.baselines import numpy_study as baseline
from experiments.output import print_table
from experiments.speed.filter import seconds
from experiments.speed.processes import run_python

COMMAND = ("-m", "jaxident", "study", "van-der-pol", "--json")


def numpy_with_moments(truth: np.ndarray, trials: int) -> np.ndarray:
    """The baseline's study in NumPy, drawing three moments a block in place of the samples."""
    windows, ridge = baseline.WINDOWS, baseline.RIDGE
    size, bank = min(windows), [baseline.kernels(window) for window in windows]
    basis = np.linalg.qr(np.vander(np.linspace(-1, 1, size), 3))[0]
    weights = [(kernel.reshape(3, -1, size) @ basis).reshape(3, -1) for kernel in bank]
    true_moments = (truth.reshape(-1, size) @ basis).ravel()
    random, estimates = np.random.default_rng(0), np.empty((len(windows), trials, 2))
    for first in range(0, trials, 100):
        moments = random.standard_normal((min(100, trials - first), len(true_moments)))
        moments *= baseline.SIGMA
        moments += true_moments
        for row, weight in enumerate(weights):
            x, v, a = (weight @ moments.reshape(-1, weight.shape[1]).T).reshape(3, len(moments), -1)
            damping = (1 - x * x) * v
            p, q, r = np.vecdot(damping, damping), np.vecdot(damping, x), np.vecdot(x, x)
            p, r, s, t = p + ridge**2, r + ridge**2, np.vecdot(damping, a), np.vecdot(x, a)
            solved = np.stack([r * s - q * t, p * t - q * s]) / (p * r - q * q)
            estimates[row, first : first + 100] = solved.T
    return estimates


def after_compilation(repeats: int) -> None:
    paper = ji.read_study("van-der-pol")
    truth = baseline.truth()
    ridges = {"name": "plug-in", "window": baseline.WINDOWS, "ridge": np.logspace(-2, 2, 50)}

    def ours(study: ji.Study = paper, **options: Any) -> Callable[[], np.ndarray]:
        return lambda: ji.run_study(study, progress=False, **options).statistics["rmse"]

    def theirs(study: Callable[..., np.ndarray]) -> Callable[[], np.ndarray]:
        return lambda: np.sqrt(((study(truth, paper.trials) - baseline.THETA) ** 2).mean(axis=1))

    cases = {
        "NumPy": theirs(baseline.study),
        "NumPy, drawing block moments": theirs(numpy_with_moments),
        "jaxident": ours(),
        "jaxident, one thread": ours(threads=1),
        "jaxident, full sampling": ours(sampling="full"),
        "jaxident, full sampling, one thread": ours(sampling="full", threads=1),
        "jaxident, full sampling, float32": ours(sampling="full", precision="float32"),
        "jaxident, 50 ridges": ours(dataclasses.replace(paper, methods=ridges)),
    }
    first = {name: seconds(run) for name, run in cases.items()}
    rounds = [{name: seconds(run) for name, run in cases.items()} for _ in range(repeats)]
    later = {name: median(each[name] for each in rounds) for name in cases}
    reference, rows = cases["NumPy"](), []
    for name, run in cases.items():
        gain, rmse = f"{later['NumPy'] / later[name]:.1f}x", run()
        same = rmse.shape == reference.shape
        apart = f"{np.abs(rmse / reference - 1).max():.1%}" if same else "-"
        rows.append([name, f"{first[name]:.2f}", f"{later[name]:.3f}", gain, apart])
    print_table(["10,000 trials", "First call, s", "Later, s", "Gain", "RMSE against NumPy"], rows)
    print(f"\n50 ridges cost {later['jaxident, 50 ridges'] / later['jaxident']:.2f}x one ridge.\n")


def whole_processes(repeats: int) -> None:
    runs: dict[str, list] = {"NumPy": [], "jaxident, empty cache": [], "jaxident, repeated": []}
    for _ in range(repeats):
        with tempfile.TemporaryDirectory() as cache:
            for usages, command in zip(
                runs.values(), [(baseline.__file__,), COMMAND, COMMAND], strict=True
            ):
                usages.append(run_python(*command, cache=Path(cache)))
    times = {name: median(usage.seconds for usage in usages) for name, usages in runs.items()}
    rows = [[name, f"{time:.2f}", f"{time / times['NumPy']:.2f}x"] for name, time in times.items()]
    print_table(["Whole process", "Seconds", "Over NumPy"], rows)
    held = run_python(
        "-c", "import jaxident as ji; ji.run_study('van-der-pol', trials=10**6).dataset"
    )
    print(f"\nA million trials, held as a dataset: peak memory {held.gigabytes:.2f} GB.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3, help="each figure is their median")
    options = parser.parse_args()
    # First, because a child's peak memory starts from its parent's.
    whole_processes(options.repeats)
    print(f"\nDevices: {jax.local_devices()}\n")
    after_compilation(options.repeats)


if __name__ == "__main__":
    main()
