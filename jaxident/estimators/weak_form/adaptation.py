"""Tuning by fitting: solve on the host, and revise the windows and the error model in turn."""

import dataclasses
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from jaxident.estimators.weak_form.doubts import GROSS
from jaxident.estimators.weak_form.iteration import Start, cold_start
from jaxident.estimators.weak_form.mesh import Mesh, Windows, capacity_for
from jaxident.estimators.weak_form.pieces import pieces, pool
from jaxident.estimators.weak_form.ringing import divide_ringing
from jaxident.estimators.weak_form.samples import states_at_samples, summarise
from jaxident.estimators.weak_form.solution import Solution, solve
from jaxident.model import Estimate, Model, Record, Status
from jaxident.model.interpolation import Interpolation
from jaxident.numerics.compilation import on_host

_ROUNDS = 6


class _Attempt(NamedTuple):
    windows: Windows
    mesh: Mesh
    exact: bool
    solution: Solution


def adapt(
    model: Model,
    record: Record,
    windows: Windows,
    degree: int,
    interpolation: Interpolation,
    *,
    may_divide: bool,
) -> tuple[Windows, bool, Estimate]:
    """The final windows, whether the equations were best taken as exact, and the estimate."""
    final, exact, estimates, states = [], [], [], None
    for first, piece, its_windows in pieces(model, record, windows, degree):
        attempt = _adapt_piece(model, piece, its_windows, degree, interpolation, may_divide)
        curve = on_host(states_at_samples)(piece, attempt.mesh, attempt.solution.coefficients)
        if piece is record:
            states = curve
        else:
            if states is None:
                states = np.full((record.samples, curve.shape[1]), np.nan, curve.dtype)
            states[first : first + piece.samples] = curve
        final.append(attempt.windows.moved(first))
        exact.append(attempt.exact)
        estimates.append(attempt.solution.estimate)
    return Windows.join(final), all(exact), dataclasses.replace(pool(estimates), states=states)


def _adapt_piece(
    model: Model,
    record: Record,
    windows: Windows,
    degree: int,
    interpolation: Interpolation,
    may_divide: bool,
) -> _Attempt:
    def resolve(windows: Windows, exact: bool, rounds: int, last: _Attempt | None) -> _Attempt:
        mesh = windows.to_mesh(record.samples, capacity_for(len(windows.left)))
        # Compiled apart, so that records of a new length do not compile the solver again.
        data = on_host(summarise)(model, degree, interpolation, record, mesh)
        start = cold_start(model, data, exact=exact)
        if last is not None and _is_near(last.solution.estimate):
            start = _resumed(start, last, windows, model, np.asarray(record.times))
        solution = on_host(solve)(model, degree, data, start)
        del data
        attempt = _Attempt(windows, mesh, exact, solution)
        if not may_divide or rounds == 1:
            return attempt
        finer = _divide_unresolved(windows, solution, degree)
        if len(finer.left) == len(windows.left) and _is_slightly_off(solution.estimate):
            finer = divide_ringing(model, record, windows, mesh, solution, degree)
        if len(finer.left) > len(windows.left):
            return resolve(finer, exact, rounds - 1, attempt)
        return attempt

    attempt = resolve(windows, False, _ROUNDS, None)
    # Correlated noise passes for error in the equations, and a fit that believes so learns little.
    if (attempt.solution.estimate.diagnostics["equation_error"] > 0.01).any():
        rival = resolve(attempt.windows, True, 1, attempt)
        if _is_far_better(rival.solution.estimate, attempt.solution.estimate):
            return rival
    return attempt


def _is_slightly_off(estimate: Estimate) -> bool:
    error = estimate.diagnostics["equation_error"].max()
    return bool(estimate.status == Status.OK and 0 < error < GROSS)


def _is_near(estimate: Estimate) -> bool:
    follows = (estimate.diagnostics["output_error"] < 0.03).all()
    return bool(estimate.status == Status.OK or (estimate.status == Status.UNRESOLVED and follows))


def _resumed(
    cold: Start, last: _Attempt, windows: Windows, model: Model, times: np.ndarray
) -> Start:
    """The last solution, with its polynomials restricted to windows that divide its own."""
    parent = np.searchsorted(last.windows.left, windows.left, side="right") - 1
    coefficients = np.asarray(last.solution.coefficients)[parent][:, model.output_indices]
    degree = coefficients.shape[-1] - 1
    nodes = legendre.leggauss(degree + 1)[0]
    begin, end = (times[edge[parent], None] for edge in last.windows[:2])
    left, right = ((times[edge, None] - begin) / (end - begin) * 2 - 1 for edge in windows[:2])
    values = coefficients @ legendre.legvander(left + (right - left) * (nodes + 1) / 2, degree).mT
    polynomials = np.array(cold.polynomials)
    polynomials[: len(parent)] = values @ np.linalg.inv(legendre.legvander(nodes, degree)).T
    estimate, density = last.solution.estimate, last.solution.error_density
    assert estimate.noise is not None
    return Start(
        cold.exact, np.asarray(True), polynomials, estimate.params, estimate.noise, density
    )


def _divide_unresolved(windows: Windows, solution: Solution, degree: int) -> Windows:
    """Divide the windows whose polynomials fall short of the equation."""
    steps = windows.right - windows.left
    defect = np.nan_to_num(solution.defect[: len(steps)], posinf=0) * (steps > 1)
    if defect.max() < 1:
        return windows
    parts = np.ceil((3 * defect) ** (1 / (2 * degree)))
    return windows.divide(np.minimum(parts, 8).astype(int))


def _is_far_better(rival: Estimate, estimate: Estimate) -> bool:
    """By a margin that errors measured from the residuals' own scatter would not show by chance."""
    ratios = np.sqrt(np.diagonal(rival.covariance) / np.diagonal(estimate.covariance))
    follows = (rival.diagnostics["output_error"] < 0.15).all()
    return bool(rival.status == Status.OK and follows and ratios.max() < 1 / 3)
