"""The default fit: beside PySINDy's weak form on the paper's record, and as the record grows.

Needs `pip install pysindy`. Every jaxident time is a whole `fit`, tuning included.
"""

import argparse
import json
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline

import jaxident as ji
from experiments.comparison.cases import PAPERS_RECORD as CASE
from experiments.comparison.clock import Seconds, timed
from experiments.comparison.fields import van_der_pol
from experiments.comparison.stored import SETTINGS, load
from experiments.output import print_table
from experiments.problems import Floats
from experiments.speed.processes import run_python

SYSTEM = CASE.problem.system
GROWTHS = ("longer", "denser")
BUILDS = 2
ROUNDS = 5


def default_fit(columns: dict[str, Floats]) -> Floats:
    fit = ji.fit(SYSTEM.model.text or "", columns)
    if not fit.ok:
        raise SystemExit(f"The fit failed: {fit.warnings}")
    return np.array(list(fit.params.values()))


def endless_truth() -> Callable[[Floats], Floats]:
    """The paper's trajectory at any time. Once on the limit cycle, it repeats its last period."""
    solution = solve_ivp(
        lambda _, state: van_der_pol(state, SYSTEM.params),
        (0, 4),
        SYSTEM.start,
        "DOP853",
        dense_output=True,
        events=lambda _, state: state[0],
        rtol=1e-12,
        atol=1e-12,
    )
    begin, _, end = solution.t_events[0][-3:]
    knots = np.linspace(0, end, 100_000)
    spline = CubicSpline(knots, solution.sol(knots)[0])
    return lambda t: spline(np.where(t < begin, t, begin + (t - begin) % (end - begin)))


def time_sizes(growth: str, largest: int) -> list[list[float]]:
    """For each size: samples, the first call's wall time, a later call's two times, the error."""
    truth, fits = endless_truth(), {}
    for samples in (10**power for power in range(4, largest + 1)):
        times = np.arange(samples) / (samples if growth == "denser" else CASE.problem.samples)
        noise = np.random.default_rng(0).normal(0, CASE.problem.noise or 0, samples)
        columns = {"t": times, "x": np.add(truth(times), noise, out=noise)}
        fits[samples] = partial(default_fit, columns)
    firsts = [timed(fit) for fit in fits.values()]
    # Sizes take turns, so that a slow spell of the machine cannot pass for growth.
    later = np.median([[timed(fit)[1] for fit in fits.values()] for _ in range(ROUNDS)], axis=0)
    return [
        [samples, first.wall, *seconds, *CASE.errors([estimate])]
        for samples, (estimate, first), seconds in zip(fits, firsts, later, strict=True)
    ]


def print_growth(largest: int) -> None:
    rows, peaks = [], []
    for growth in GROWTHS:
        child = run_python("-m", __spec__.name, "--largest", largest, "--child", growth)
        peaks.append(f"{child.gigabytes:.2f} GB ({growth})")
        before = None
        for samples, first, wall, processor, error in json.loads(child.output):
            ratios = f"{wall / before[0]:.1f}x ({processor / before[1]:.1f}x)" if before else ""
            times = f"{wall:.3f} ({processor:.3f})"
            rows.append(
                [growth, f"{samples:,}", times, ratios, f"{first - wall:.1f}", f"{error:.1e}"]
            )
            before = wall, processor
    header = ["Record", "Samples", "s a fit", "Growth", "Compilation, s", "Relative error"]
    print_table(header, rows)
    print(f"\nPeak memory of the whole process: {', '.join(peaks)}.\n")


def print_comparison(trials: int) -> None:
    # Imported here to keep PySINDy out of the children's memory.
    from experiments.comparison.search import fill_in
    from experiments.comparison.sindy import weak_form

    fill_in([CASE], ["pysindy-weak"])

    def row(name: str, estimates: list[Floats], seconds: Seconds) -> list[str]:
        rmse = np.sqrt(np.mean((np.array(estimates) - CASE.truth) ** 2, axis=0))
        wall, processor = seconds
        gain = f"{wall / own.wall:.1f}x ({processor / own.processor:.1f}x)"
        return [
            name,
            *(f"{e:.4f}" for e in rmse),
            f"{1e3 * wall:.1f} ({1e3 * processor:.1f})",
            gain,
        ]

    _, first = timed(default_fit, CASE.columns(0))
    ours, seconds = zip(*(timed(default_fit, CASE.columns(k)) for k in range(trials)), strict=True)
    own = Seconds(*np.median(seconds, axis=0))
    rows, wins = [row("jaxident", list(ours), own)], []
    records = [CASE.outputs(trial) for trial in range(trials)]
    best = load(SETTINGS)[CASE.key]["pysindy-weak"]
    for settings in (best, best | {"count": 100}):
        build = partial(weak_form, CASE, **settings)
        fits, builds = zip(*(timed(build) for _ in range(BUILDS)), strict=True)
        reuse = np.median([timed(fits[0], [record])[1] for record in records[:5]], axis=0)
        theirs, name = fits[0](records), f"PySINDy, {settings['count']} test functions"
        rows.append(row(name, theirs, Seconds(*reuse + np.median(builds, axis=0))))
        rows.append(row(f"{name}, built beforehand", theirs, Seconds(*reuse)))
        wins.append(int((CASE.errors(ours) < CASE.errors(theirs)).sum()))
    print_table(["Method", "RMSE theta1", "RMSE theta2", "ms a fit", "Over jaxident's"], rows)
    print(
        f"\njaxident is nearer the truth on {wins[0]} of {trials} records than PySINDy at its most "
        f"accurate, {best}. Its first call took {first.wall - own.wall:.1f} s longer."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=200, help="0 leaves PySINDy out")
    parser.add_argument("--largest", type=int, default=7, help="the last size, as a power of ten")
    parser.add_argument("--child", choices=GROWTHS, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.child:
        print(json.dumps(time_sizes(options.child, options.largest)))
        return
    print("Times are medians after compilation: wall time, with processor time in brackets.\n")
    if options.largest >= 4:
        print_growth(options.largest)  # first, because a child's peak starts from its parent's
    if options.trials:
        print_comparison(options.trials)


if __name__ == "__main__":
    main()
