"""Random starts by pyPESTO, fides and AMICI. This runs in their environment, without jaxident.

Usage: python -m experiments.comparison.pypesto_worker PROBLEM.yaml CPU_SECONDS ANSWER.json

Every evaluation of the objective is watched. So a start that the time cuts short still counts with
the best that it has reached, and none runs past the time.
"""

import json
import logging
import math
import os
import sys
import tempfile
import warnings
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import petab.v1 as petab
import pypesto.optimize
import pypesto.petab


class TimeIsUp(BaseException):
    """No `Exception`, which pyPESTO would take for one failed start."""


def processor_seconds() -> float:
    return sum(os.times()[:4])  # with the C++ compiler's


def build(path: str, folder: str) -> tuple[Any, float]:
    """The compiled problem, and its objective at the nominal values."""
    tables = petab.Problem.from_yaml(path)
    if petab.measurement_table_has_timepoint_specific_mappings(
        tables.measurement_df, allow_scalar_numeric_noise_parameters=True
    ):
        petab.flatten_timepoint_specific_output_overrides(tables)
    importer = pypesto.petab.PetabImporter(tables, model_name="model", output_folder=folder)
    problem = importer.create_problem(verbose=False)
    return problem, float(problem.objective(np.array(tables.x_nominal_free_scaled)))


def search(problem: Any, seconds: float) -> tuple[list[tuple[float, float]], int]:
    """The time and the value of each gain of 0.001 or more, and the number of starts begun."""
    optimizer = pypesto.optimize.FidesOptimizer(verbose=logging.CRITICAL, options={"maxiter": 1000})
    evaluate, began = type(problem.objective).call_unprocessed, processor_seconds()
    trace, starts = [], 0

    def watched(*arguments: Any, **options: Any) -> Any:
        result = evaluate(*arguments, **options)
        if (now := processor_seconds() - began) > seconds:
            raise TimeIsUp
        value = round(float(result.get("fval", math.inf)), 3)
        if value < (trace[-1][1] if trace else math.inf):
            trace.append((round(now, 2), value))
        return result

    with patch.object(type(problem.objective), "call_unprocessed", watched):
        try:
            while True:
                starts += 1
                pypesto.optimize.minimize(problem, optimizer, n_starts=1, progress_bar=False)
        except TimeIsUp:
            return trace, starts


def main(path: str, seconds: str, answer_path: str) -> None:
    warnings.simplefilter("ignore")
    logging.disable(logging.ERROR)
    np.random.seed(0)  # noqa: NPY002, as pyPESTO draws its starts from this generator
    with tempfile.TemporaryDirectory() as folder:
        began = processor_seconds()
        problem, nominal = build(path, folder)
        setup = processor_seconds() - began
        trace, starts = search(problem, float(seconds))
    # The last gain in each tenth of a second is enough, and keeps the stored results small.
    by_tenth = {math.ceil(round(10 * time, 6)) / 10: value for time, value in trace}
    answer = {
        "nominal": round(nominal, 3),
        "setup": round(setup, 1),
        "seconds": float(seconds),
        "starts": starts,
        "trace": list(by_tenth.items()),
    }
    Path(answer_path).write_text(json.dumps(answer))


if __name__ == "__main__":
    main(*sys.argv[1:])
