"""Output-error fitting with SciPy: `least_squares` over `odeint`, on parameters and start."""

import warnings

import numpy as np
from scipy.integrate import ODEintWarning, odeint
from scipy.optimize import least_squares
from scipy.signal import savgol_filter

from experiments.comparison.cases import Case
from experiments.comparison.fields import FIELDS
from experiments.problems import Floats

MAX_STEPS = 40
LOST_MISFIT = 1.1


def simulate(case: Case, unknowns: Floats, times: Floats, tolerance: float = 1e-10) -> Floats:
    """The states, from the parameters followed by the start."""
    field, params = FIELDS[case.name], unknowns[: len(case.truth)].tolist()
    with warnings.catch_warnings(action="ignore", category=ODEintWarning):
        states, report = odeint(
            lambda state, _: field(state.tolist(), params),  # floats are faster than NumPy's
            unknowns[len(params) :],
            times,
            rtol=tolerance,
            atol=tolerance,
            full_output=True,
        )
    # A trial step that diverges must look bad, and finite, to the optimiser.
    return states if "successful" in report["message"] else np.full_like(states, 1e6)


def fit(case: Case, outputs: Floats, guess: Floats, *, tolerance: float, stages: int) -> Floats:
    """Search from `guess`. Each stage doubles the horizon, and the last has the whole record."""
    units = np.abs(guess)
    units[len(case.truth) :] = np.maximum(units[len(case.truth) :], outputs.std())

    # SciPy's difference steps are relative, so it searches near 1, where none of them vanishes.
    def unknowns(point: Floats) -> Floats:
        return guess + (point - 1) * units

    def residuals(point: Floats, times: Floats) -> Floats:
        states = simulate(case, unknowns(point), times, tolerance)
        return (states[:, : outputs.shape[1]] - outputs[: len(times)]).ravel()

    point = np.ones_like(guess)
    for stage in reversed(range(stages)):
        point = least_squares(
            residuals,
            point,
            args=(case.times[: len(outputs) >> stage],),
            diff_step=0.1 * tolerance**0.5,  # the default step drowns in the integrator's error
            ftol=1e-2 / outputs.size,  # a step of a tenth of a standard error
            max_nfev=MAX_STEPS,
        ).x
    return unknowns(point)


def ideal_estimates(case: Case, trials: range) -> list[Floats]:
    """Least squares, linearised about the truth. Its covariance is the Cramér–Rao bound exactly."""

    def outputs(unknowns: Floats) -> Floats:
        return simulate(case, unknowns, case.times, 1e-12)[:, : len(case.model.outputs)].ravel()

    truth = case.unknowns
    moves = 1e-6 * np.diag(np.where(truth == 0, 1, abs(truth)))
    slopes = [(outputs(truth + move) - outputs(truth - move)) / (2 * move.sum()) for move in moves]
    reading, clean = np.linalg.pinv(np.transpose(slopes))[: len(case.truth)], outputs(truth)
    return [case.truth + reading @ (case.outputs(trial).ravel() - clean) for trial in trials]


def smoothed_start(case: Case, outputs: Floats, *, window: int, degree: int) -> Floats:
    """The first state, from one polynomial through the first `window` samples."""
    step, head = case.times[1] - case.times[0], outputs[:window]
    return np.concatenate(
        [
            savgol_filter(head, window, degree, d, step, axis=0)[0]
            for d in range(case.model.orders[0])
        ]
    )


def unless_lost(case: Case, outputs: Floats, unknowns: Floats) -> Floats:
    """The parameters, or NaN if the search ended where residuals are well above the noise."""
    residuals = simulate(case, unknowns, case.times)[:, : outputs.shape[1]] - outputs
    reached = np.sqrt(np.mean(residuals**2)) < LOST_MISFIT * case.deviation
    return unknowns[: len(case.truth)] if reached else np.full_like(case.truth, np.nan)
