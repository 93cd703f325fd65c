"""Run one method on a system's cases, and time it."""

import subprocess
import tempfile
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import jaxident as ji
from experiments.comparison import output_error, sindy
from experiments.comparison.cases import NEAR, Case
from experiments.comparison.clock import Seconds, timed
from experiments.comparison.stored import SETTINGS, load
from experiments.problems import Floats

REPEATED = 5


class Runs(NamedTuple):
    """One case's estimates (NaN for a failure), each one's time, and what is paid only once."""

    estimates: Sequence[Floats]
    seconds: Sequence[Seconds]
    setup: Seconds


def run_jaxident(case: Case, trials: range, **options: Any) -> Runs:
    def fit(columns: dict[str, Floats]) -> Floats:
        result = ji.fit(case.model.text or "", columns, **options)
        return np.array(list(result.params.values())) * (1 if result.ok else np.nan)

    # A later record may need another program, so each timed record is fitted twice.
    estimates, first = zip(*(timed(fit, case.columns(k)) for k in trials), strict=True)
    seconds = [timed(fit, case.columns(k))[1] for k in trials[:REPEATED]]
    extra = np.subtract(first[:REPEATED], seconds).sum(axis=0)
    return Runs(estimates, seconds, Seconds(*extra.clip(0)))


def run_sindy(case: Case, trials: range, *, build: Callable[..., sindy.Fitter], name: str) -> Runs:
    fit, setup = timed(partial(build, case, **load(SETTINGS)[case.key][name]))
    records = [case.outputs(trial) for trial in trials]
    return Runs(fit(records), [timed(fit, [record])[1] for record in records[:REPEATED]], setup)


def run_scipy(case: Case, trials: range, *, from_data: bool) -> Runs:
    settings, setup = load(SETTINGS)[case.key], Seconds(0, 0)
    if from_data:
        quick = settings["pysindy-weak"] | {"count": 100}  # a start need not be the most accurate
        first_step, setup = timed(partial(sindy.weak_form, case, **quick))

    def fit(trial: int, outputs: Floats) -> Floats:
        if from_data:
            start = output_error.smoothed_start(case, outputs, **settings["smoothed-start"])
            guess = np.r_[first_step([outputs])[0], start]
        else:
            guess = case.near_truth(trial)
        return output_error.fit(case, outputs, guess, **settings["scipy"])

    found, seconds = zip(*(timed(fit, k, case.outputs(k)) for k in trials), strict=True)
    return Runs(_checked(case, trials, found), seconds, setup)


def run_sysid(cases: Sequence[Case], trials: range, python: Path) -> list[Runs]:
    """All of one system's cases in one process, since they share a compilation."""
    first, settings = cases[0], load(SETTINGS)
    states = output_error.simulate(first, first.unknowns, first.times)
    sizes = np.sqrt(np.mean(states**2, axis=0))
    pairs = [(case, trial) for case in cases for trial in trials]
    with tempfile.TemporaryDirectory() as folder:
        job, answer = Path(folder, "job.npz"), Path(folder, "answer.npz")
        np.savez(
            job,
            name=first.name,
            times=first.times,
            states=len(sizes),
            # L-BFGS-B's first step has length 1, and a step as long as the unknowns often diverges.
            units=NEAR * np.r_[np.abs(first.truth), sizes],
            size=sizes[0],
            steps=settings[first.key]["jax-sysid"]["steps"],
            records=[case.outputs(trial) for case, trial in pairs],
            guesses=[case.near_truth(trial) for case, trial in pairs],
            stages=[settings[case.key]["scipy"]["stages"] for case, _ in pairs],
            # L-BFGS-B stalls on narrow valleys, so it stops far later than SciPy's search does.
            tolerances=[1e-6 * (c.deviation / sizes[0]) ** 2 / len(states) for c, _ in pairs],
        )
        command = [python, "-m", "experiments.comparison.sysid_worker", job, answer]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        with np.load(answer) as stored:
            found, seconds = (np.split(stored[key], len(cases)) for key in ("found", "seconds"))
            setup = Seconds(*stored["setup"])
    return [
        Runs(_checked(case, trials, unknowns), [Seconds(*pair) for pair in taken], setup)
        for case, unknowns, taken in zip(cases, found, seconds, strict=True)
    ]


def _checked(case: Case, trials: range, found: Sequence[Floats]) -> list[Floats]:
    pairs = zip(trials, found, strict=True)
    return [output_error.unless_lost(case, case.outputs(k), unknowns) for k, unknowns in pairs]


ONE_CASE: dict[str, Callable[[Case, range], Runs]] = {
    "default": run_jaxident,
    "refined": partial(run_jaxident, refine=True),
    "pysindy-smoothed": partial(
        run_sindy, build=sindy.smoothed_differences, name="pysindy-smoothed"
    ),
    "pysindy-weak": partial(run_sindy, build=sindy.weak_form, name="pysindy-weak"),
    "scipy-near": partial(run_scipy, from_data=False),
    "scipy-data": partial(run_scipy, from_data=True),
}


def run(method: str, cases: Sequence[Case], trials: range, python: Path) -> list[Runs]:
    """`cases` are one system's. `python` is jax-sysid's interpreter."""
    if method == "jax-sysid":
        return run_sysid(cases, trials, python)
    return [ONE_CASE[method](case, trials) for case in cases]
