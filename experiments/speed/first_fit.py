"""The README's fit beside `scipy_fit.py`: as a whole process, and again within one.

Every process starts with empty caches, and fits an equation and a length that no run has seen.
"""

import argparse
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import curve_fit

import jaxident as ji
from experiments.baselines import scipy_fit
from experiments.output import print_table
from experiments.speed.processes import run_python

EQUATION = "x'' = -k*x - c*x'"
SCRIPT = """
import numpy as np
import jaxident as ji

t = np.linspace(0, 10, {samples})
x = np.exp(-0.2 * t) * np.cos(3 * t) + np.random.default_rng(0).normal(0, 0.02, t.size)
print(ji.fit("x'' = -{factor}*k*x - c*x'", {{"t": t, "x": x}}, refine={refine}))
"""


def whole_processes(repeats: int) -> dict[str, float]:
    random, rounds = np.random.default_rng(), []

    def script(refine: bool) -> tuple[str, str]:
        new = {"samples": random.integers(980, 1020), "factor": random.uniform(0.99, 1.01)}
        return "-c", SCRIPT.format(refine=refine, **new)

    for _ in range(repeats):
        programs = {
            "`scipy_fit.py`": (scipy_fit.__file__,),
            "Importing JAX alone": ("-c", "import jax"),
            "The README's fit": script(False),
            "With `refine=True`": script(True),
        }
        rounds.append({name: run_python(*each).seconds for name, each in programs.items()})
    return {name: float(np.median([each[name] for each in rounds])) for name in rounds[0]}


def seconds(call: Callable[[], Any]) -> float:
    began = time.perf_counter()
    call()
    return time.perf_counter() - began


def repeated_fits(repeats: int) -> dict[str, float]:
    """Each change is new in every round, so a compilation would show."""
    t, x, rounds = scipy_fit.t, scipy_fit.x, []
    data, refined = {"t": t, "x": x}, partial(ji.fit, refine=True)
    refined(EQUATION, data)
    for number in range(1, repeats + 1):
        shorter = {"t": t[: -10 - number], "x": x[: -10 - number]}
        calls = {
            "`curve_fit` over `odeint`": partial(
                curve_fit, scipy_fit.position, t, x, [9.9, 0.44, 1.1, -0.22]
            ),
            "The default fit": partial(ji.fit, EQUATION, data),
            "With `refine=True`": partial(refined, EQUATION, data),
            "and other spacing": partial(refined, EQUATION.replace("=", " " * number + "="), data),
            "and other bounds": partial(refined, EQUATION, data, bounds={"k": (0, 100 + number)}),
            "and another length": partial(refined, EQUATION, shorter),
        }
        rounds.append({name: seconds(call) for name, call in calls.items()})
    return {name: float(np.median([each[name] for each in rounds])) for name in rounds[0]}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=7)
    repeats = parser.parse_args().repeats
    for title, unit, scale, times in (
        ("Whole process", "s", 1, whole_processes(repeats)),
        ("Again in one process", "ms", 1e3, repeated_fits(5 * repeats)),
    ):
        baseline = next(iter(times.values()))
        rows = ([name, f"{scale * t:.3g}", f"{t / baseline:.2f}x"] for name, t in times.items())
        print_table([title, unit, "Over SciPy"], rows)
        print()


if __name__ == "__main__":
    main()
