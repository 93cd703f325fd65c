"""Signs that an output was recorded in a way that the fit was not told of.

Each test begins with a quick screen of the samples alone, which nearly all records pass.
"""

import numpy as np
from jaxtyping import Float

from jaxident.diagnostics import findings
from jaxident.diagnostics.fitted import Fitted, present

Vector = Float[np.ndarray, " samples"]

_FEWEST = 3  # equal samples, since rounding often makes a pair


def recording_faults(fitted: Fitted, *, flawed: bool) -> list[findings.Finding]:
    """Running totals are suspected only where the residuals are `flawed` anyway."""
    task, found = fitted.task, []
    for column, (name, likelihood) in enumerate(
        zip(task.model.outputs, task.likelihoods, strict=True)
    ):
        rows = present(fitted.residuals[:, column])
        values = task.samples.outputs[rows, column]
        if len(values) <= _FEWEST:
            continue
        may_be_total = flawed and name not in task.model.changes
        if may_be_total and _is_running_total(values, task.samples.owner[rows]):
            found.append(findings.RunningTotal(name))
        elif not likelihood.is_count:
            sides = None if task.samples.sides is None else task.samples.sides[rows, column]
            for side, end in ((-1, values.min()), (1, values.max())):
                if np.count_nonzero(values == end) < _FEWEST:
                    continue
                marked = sides is not None and (sides == side).any()
                if not marked and _is_limit(-side * values, -side * fitted.curve[rows, column]):
                    count = int(np.count_nonzero(values == end))
                    found.append(findings.RepeatedLimit(name, float(end), count, side < 0))
    return found


def _is_running_total(values: Vector, record: np.ndarray) -> bool:
    """Whole numbers that never fall within a record, and often rise."""
    steps = np.diff(values)[record[1:] == record[:-1]]
    if not len(steps) or steps.min() < 0 or values.min() < 0:
        return False
    return bool((values == np.round(values)).all() and 2 * np.count_nonzero(steps) > len(steps))


def _is_limit(values: Vector, curve: Vector) -> bool:
    """Whether the lowest value repeats in a way that neither rounding nor the model explains.

    Rounding repeats other values too, and leaves the next ones a whole number of steps away. The
    model explains a sample that it meets to the last decimal, such as a zero before a dose.
    """
    levels, counts = np.unique(values, return_counts=True)
    if len(levels) < _FEWEST or counts[0] <= 2 * counts[1:].max():
        return False
    if _are_whole((levels[1:6] - levels[0]) / (levels[1] - levels[0])):
        return False
    decimals = 10.0 ** (np.floor(np.log10(np.ptp(levels))) - np.arange(5))
    last = next((unit for unit in decimals if _are_whole(levels / unit)), decimals[-1])
    return int(np.sum(np.abs(curve[values == levels[0]] - levels[0]) > last)) >= _FEWEST - 1


def _are_whole(values: Vector) -> bool:
    return bool(np.abs(values - np.round(values)).max() < 1e-3)
