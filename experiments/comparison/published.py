"""Published PEtab problems, fitted by jaxident and by pyPESTO's random starts.

docs/comparison.md has the method.
"""

import argparse
import json
import math
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import jax

import jaxident as ji
from experiments.comparison.clock import timed
from experiments.comparison.report import markdown_table, paste
from experiments.comparison.stored import Entries, keep, load, results_file
from experiments.output import parser_for

SECONDS = 120
TIE = 1.92  # half the 95 % point of chi-square with one degree of freedom
PREFIX = "petab, "  # of a problem's key among the results


def problems_in(folder: Path) -> dict[str, Path]:
    """Each is `NAME/NAME.yaml` or `NAME/problem.yaml`, as in PEtab's benchmark collection."""
    paths = sorted(folder.glob("*/*.yaml"))
    return {path.parent.name: path for path in paths if path.stem in (path.parent.name, "problem")}


def run_jaxident(path: Path) -> dict[str, Any]:
    """The time includes reading and compiling. A fit that fails has no value."""

    def fit() -> float | None:
        problem = ji.read_petab(path)
        try:
            return round(-problem.log_likelihood(problem.fit(seconds=SECONDS).params), 3)
        except ji.FitError:
            return None

    value, taken = timed(fit)
    return {"value": value, "seconds": round(taken.processor, 1)}


def run_pypesto(path: Path, python: Path) -> dict[str, Any]:
    # AMICI's build calls the environment's swig and cmake.
    programs = os.pathsep.join([str(python.absolute().parent), os.environ["PATH"]])
    with tempfile.TemporaryDirectory() as folder:
        answer = Path(folder, "answer.json")
        worker = [python, "-m", "experiments.comparison.pypesto_worker"]
        subprocess.run(
            [*worker, path, str(SECONDS), answer],
            check=True,
            stdout=subprocess.DEVNULL,
            env=os.environ | {"PATH": programs},
        )
        return json.loads(answer.read_text())


def best_within(trace: list[list[float]], seconds: float) -> float:
    return min((value for time, value in trace if time <= seconds), default=math.inf)


def summary(results: Entries) -> str:
    """The table of the problems that both have run, and a sentence on who is ahead."""
    rows, behind, behind_at_end, ahead, overrun = [], [], [], [], False
    for key, found in results.items():
        if not (key.startswith(PREFIX) and found.keys() >= {"default", "pypesto"}):
            continue
        name, ours, peer = key.removeprefix(PREFIX), found["default"], found["pypesto"]
        value = math.inf if ours["value"] is None else ours["value"]
        equal, whole = (best_within(peer["trace"], s) for s in (ours["seconds"], math.inf))
        longer = ours["seconds"] > peer["seconds"]
        overrun |= longer
        if value > equal + TIE:
            behind.append(name)
        elif value > whole + TIE:
            behind_at_end.append(name)
        if equal > value + TIE:
            ahead.append(name)
        rows.append(
            [
                name,
                _cell(peer["nominal"]),
                f"{ours['seconds']:.0f}",
                _cell(value, rival=equal),
                _cell(equal, rival=value) + " †" * longer,
                f"{_cell(whole)} ({peer['starts']})",
                f"{peer['setup']:.0f}",
            ]
        )
    if not rows:
        return "No problem has results of both jaxident and pyPESTO yet."
    header = ["Problem", "Nominal", "CPU s", "jaxident", "pyPESTO, same time"]
    header += [f"pyPESTO, {SECONDS} s (starts)", "Its build, s"]
    notes = [
        f"At equal time jaxident is ahead by more than {TIE} on {len(ahead)} of {len(rows)} "
        f"problems, and behind on {', '.join(behind) or 'none'}."
    ]
    if behind_at_end:
        notes.append(f"With its whole time, pyPESTO also wins {', '.join(behind_at_end)}.")
    if overrun:
        notes.append(f"† jaxident took longer than the {SECONDS} s for which pyPESTO ran.")
    return f"{markdown_table(header, rows)}\n\n" + "\n".join(notes)


def _cell(value: float, rival: float = -math.inf) -> str:
    text = f"{value:.2f}" if math.isfinite(value) else "none"
    return f"**{text}**" if rival > value + TIE else text


def parse_options() -> argparse.Namespace:
    parser = parser_for(__doc__)
    parser.add_argument("folder", type=Path, help="of problems, each as NAME/NAME.yaml")
    parser.add_argument("--pypesto-python", type=Path, help="else its stored results stand")
    parser.add_argument("--publish", action="store_true", help="rewrite the page and its results")
    methods = ["default", "pypesto"]
    parser.add_argument("--methods", nargs="*", choices=methods, default=methods)
    parser.add_argument("--problems", nargs="*", help="in place of all in the folder")
    options = parser.parse_args()
    if options.pypesto_python and not shutil.which(options.pypesto_python):
        parser.error(f"{options.pypesto_python} is no program. Name that environment's python.")
    if not (found := problems_in(options.folder)):
        parser.error(f"{options.folder} holds no problem as NAME/NAME.yaml.")
    for name in {*(options.problems or ())} - found.keys():
        parser.error(f"{options.folder} holds no {name}, only {', '.join(found)}.")
    options.problems = {name: found[name] for name in options.problems or found}
    return options


def main() -> None:
    options = parse_options()
    jax.config.update("jax_enable_compilation_cache", False)
    results = results_file(options.out, publish=options.publish)
    for name, path in options.problems.items():
        print(name, file=sys.stderr)
        if "default" in options.methods:
            keep(results, PREFIX + name, "default", run_jaxident(path))
        if "pypesto" in options.methods and options.pypesto_python:
            keep(results, PREFIX + name, "pypesto", run_pypesto(path, options.pypesto_python))
    print(text := summary(load(results)))
    if options.publish:
        paste({"published": text})


if __name__ == "__main__":
    main()
