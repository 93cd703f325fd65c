"""How finely to solve: the choice of stepper, and the one check of its error. Host level.

The check is always the same: solve again with a `finer` solver, and see what moves.
"""

import dataclasses
from collections.abc import Callable, Iterator

import numpy as np

from jaxident.integrate.march import Path, Solver
from jaxident.model import Model

Run = Callable[[Solver], Path]

TOLERANCE = 1e-6
_FINEST = 1e-13
# A finer solver halves the explicit step and quarters the widths.
TIGHTER, _NARROWER = 32.0, 4.0
# A jump is first rounded over this share of the spread of the quantity that switches.
_WIDTH = 0.03
# Steps in a lane. Below the first count, the stiff stepper would not repay its compilation.
_STEP_BUDGETS = (4e3, 6e4, 1e6)
# A fit may try parameters that take this many times the steps, and this many more.
_SPARE, _LEAST_STEPS = 8, 500
_STABLE = 0.1  # of a state's size: a step that errs by more has blown up
# A rough pass, whose only aim is the sizes of things.
_ROUGH_TOLERANCE, _ROUGH_STEPS = 1e-3, 300.0


def rough_solver(model: Model, *, stiff: bool = False) -> Solver:
    """One that knows nothing of the trajectory, and leaves jumps sharp."""
    sizes, widths = np.zeros(len(model.states)), np.full(model.jumps.rounded, 1e-150)
    return Solver(_ROUGH_TOLERANCE, _ROUGH_STEPS, sizes, widths, stiff)


@np.errstate(all="ignore")
def sized(solver: Solver, path: Path) -> Solver:
    """With the sizes and the widths that suit `path`, whose last lane axis is the segments."""

    def over_time(values: np.ndarray) -> np.ndarray:
        values = np.where(np.isfinite(values), values, 0)
        return np.moveaxis(values, -3, -2).reshape(
            *values.shape[:-3], values.shape[-2], -1 if values.size else 1
        )

    sizes = np.abs(over_time(path.states)).max(axis=-1)
    widths = np.maximum(_WIDTH * np.nan_to_num(over_time(path.switches).std(axis=-1)), 1e-150)
    return dataclasses.replace(solver, sizes=sizes[..., None, :], widths=widths[..., None, :])


def calibrate(
    model: Model,
    run: Run,
    tolerance: float = TOLERANCE,
    *,
    stiff: bool = False,
    widths: np.ndarray | None = None,
) -> tuple[Solver, Path]:
    """The solver for trajectories like that of `run`, and that trajectory.

    Given the `widths` that another run ended with, it begins one step short of those.
    """
    solver = rough_solver(model, stiff=stiff)
    if widths is not None:
        solver = dataclasses.replace(solver, widths=widths * _NARROWER)
    elif model.jumps.rounded:
        # Sharp jumps may chatter, so this pass gets no more steps. But a stiff one blows up, and
        # its sizes would then excuse any error.
        path = run(solver)
        if not (stiff or path.error.max() < _STABLE):
            steadier = run(dataclasses.replace(solver, stiff=True))
            path = steadier if steadier.error.max() < _STABLE else path
        solver = sized(solver, path)
    return with_enough_steps(run, dataclasses.replace(solver, tolerance=tolerance))


def finer(solver: Solver, run: Run) -> tuple[Solver, Path] | None:
    """The next solver and its trajectory, or `None` if there is none that can be afforded."""
    if solver.tolerance < _FINEST * TIGHTER and not solver.widths.size:
        return None
    closer, path = with_enough_steps(run, tightened(solver), solver.step_budget / _SPARE)
    return None if _is_exhausted(closer, path) else (closer, path)


def tightened(solver: Solver) -> Solver:
    tolerance = np.maximum(solver.tolerance / _factor(solver), _FINEST)
    return dataclasses.replace(solver, tolerance=tolerance, widths=solver.widths / _NARROWER)


def coarser(solver: Solver, *, rounding: bool = False) -> Solver:
    """With the tolerance, and perhaps the `rounding`, that `finer` began with and found enough."""
    widths = solver.widths * (_NARROWER if rounding else 1)
    return dataclasses.replace(solver, tolerance=solver.tolerance * _factor(solver), widths=widths)


def _factor(solver: Solver) -> float:
    """Where jumps are rounded, that is the larger error, and the step need only keep pace."""
    return _NARROWER if solver.widths.size else TIGHTER


def refinements(
    model: Model, run: Run, tolerance: float = TOLERANCE, *, stiff: bool = False
) -> Iterator[Path]:
    """The trajectory by ever finer solvers, for a caller who stops when two agree."""
    found = calibrate(model, run, tolerance, stiff=stiff)
    for _ in range(16):  # by then the widths are a billionth of the first
        if found is None:
            return
        yield found[1]
        found = finer(found[0], run)


def with_enough_steps(run: Run, solver: Solver, needed: float = 0) -> tuple[Solver, Path]:
    """Raise the step budget until the explicit or else the stiff stepper arrives within it."""
    step_budget, *more = (
        step_budget
        for step_budget in _STEP_BUDGETS
        if step_budget >= min(needed, _STEP_BUDGETS[-1])
    )
    solver = dataclasses.replace(solver, step_budget=step_budget)
    path = run(solver)
    # With too few steps, a run that is merely long stays accurate, and a stiff one blows up.
    if _is_exhausted(solver, path) and not solver.stiff and not path.error.max() < _ROUGH_TOLERANCE:
        stiff = run(other := dataclasses.replace(solver, stiff=True))
        steadier = stiff.error.max() < _STABLE and not path.error.max() < _STABLE
        if steadier or not _is_exhausted(other, stiff):
            solver, path = other, stiff
    if _is_exhausted(solver, path):
        return with_enough_steps(run, solver, more[0]) if more else (solver, path)
    step_budget = _SPARE * float(path.steps.max()) + _LEAST_STEPS
    return dataclasses.replace(
        solver, step_budget=step_budget, sizes=sized(solver, path).sizes
    ), path


def _is_exhausted(solver: Solver, path: Path) -> bool:
    return bool((path.steps >= solver.step_budget).any())
