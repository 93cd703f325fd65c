"""What a fit predicts for a record, and how far that lies from what was measured."""

import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import jax
import numpy as np

from jaxident.errors import FitError, InputError
from jaxident.fitting.free_run import FreeRun, Outputs, Vector
from jaxident.fitting.start_state import estimate_start
from jaxident.model.columns import as_tables, check_increasing, read_signals, read_times
from jaxident.model.interpolation import Interpolation
from jaxident.numerics.checks import named_numbers

if TYPE_CHECKING:
    from jaxident.fitting.result import Fit

Start = Mapping[str, float] | Sequence[float] | None

_TOLERANCE = 1e-8
_UNSETTLED = 1e-2


class Prediction(NamedTuple):
    """One row for each row of the record. `measured` is NaN where it was not given or needed."""

    times: Vector
    simulated: Outputs
    measured: Outputs
    start: Vector
    diverged_at: float | None
    unsettled: bool


def predict(fit: "Fit", table: Any, start: Start, warmup: int | None, *, score: bool) -> Prediction:
    model, params = fit.model, np.array([fit.params[name] for name in fit.model.parameters])
    if not np.isfinite(params).all():
        raise FitError("The fit failed and has no parameters to simulate with. See its warnings.")
    times = read_times(table)
    if warmup is not None and not (
        isinstance(warmup, int | np.integer) and 0 < warmup < len(times)
    ):
        raise InputError(
            f"warmup is a number of samples, from 1 to {len(times) - 1}, not {warmup!r}."
        )
    inputs = read_signals(table, model.inputs, "an input of the equation", len(times))
    measured = np.full((len(times), len(model.outputs)), np.nan)
    if score or start is None:
        role = "the measured output" if score else "which gives the start state unless start= does"
        measured = read_signals(table, model.outputs, role, len(times))
    rows = np.flatnonzero(~(np.isnan(times) | np.isnan(inputs).any(axis=1)))
    if len(rows) < 2:
        raise InputError("A simulation needs at least two times, each with all of its inputs.")
    check_increasing(times[rows], rows)

    with jax.enable_x64(True):
        kind = cast(Interpolation, fit.interpolation)
        run = FreeRun(model, params, times[rows], inputs[rows], kind)
        if start is None:
            early = rows[rows < (warmup or len(times))]
            state = estimate_start(run, measured[early if len(early) else rows[:1]])
        else:
            state = np.array(named_numbers("start value", start, model.states))
        solution = run.solve(state, _TOLERANCE)
    simulated = np.full_like(measured, np.nan)
    simulated[rows] = solution.outputs
    lost = rows[np.isnan(solution.outputs).any(axis=1)]
    diverged_at = float(times[lost[0]]) if len(lost) else None
    unsettled = solution.change > _UNSETTLED
    return Prediction(times, simulated, measured, state, diverged_at, unsettled)


def simulate_records(fit: "Fit", data: Any, start: Start, warmup: int | None) -> Any:
    runs = [
        {"t": run.times} | dict(zip(fit.model.outputs, run.simulated.T, strict=True))
        for run in _trusted(fit, data, start, warmup, score=False)
    ]
    return runs if isinstance(data, Sequence) else runs[0]


def score_records(fit: "Fit", data: Any, start: Start, warmup: int | None) -> dict[str, float]:
    runs = _trusted(fit, data, start, warmup, score=True)
    errors = np.concatenate([(run.simulated - run.measured)[warmup:] for run in runs])
    scores = {}
    for name, column in zip(fit.model.outputs, errors.T, strict=True):
        if np.isnan(column).all():
            raise InputError(f"{name} has no measured value to score. Give a longer record.")
        scores[name] = float(np.sqrt(np.nanmean(column**2)))
    return scores


def _trusted(
    fit: "Fit", data: Any, start: Start, warmup: int | None, *, score: bool
) -> list[Prediction]:
    runs = [predict(fit, table, start, warmup, score=score) for table in as_tables(data)]
    for run in runs:
        if run.diverged_at is not None:
            raise FitError(
                f"The simulation diverges near t = {run.diverged_at:.6g}. The fitted model is "
                "unstable from this start or under these inputs."
            )
    if any(run.unsettled for run in runs):
        warnings.warn(
            "The simulation still changes with the solver's step, as a chaotic system's does. "
            "Trust only its early part.",
            RuntimeWarning,
            stacklevel=4,
        )
    return runs
