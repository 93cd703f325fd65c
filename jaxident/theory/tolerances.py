"""The information at ever tighter solver tolerances, so that each result checks the last."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxident.errors import FitError, InputError
from jaxident.integrate import accuracy
from jaxident.integrate.march import Path, Solver
from jaxident.simulation import System
from jaxident.simulation.noise import WITH_INFORMATION, Noise
from jaxident.theory import checks, levels
from jaxident.theory.levels import NoiseLike
from jaxident.theory.roots import Root, root_along, root_from_start
from jaxident.theory.trajectory import GRID, Run, Table, Vector, has_sharp_jumps, with_inputs

_TOLERANCE, _MOST_DOUBLINGS = 1e-7, 6
# An answer is accepted when it repeats this closely.
AGREEMENT = 5e-3
# Relative sizes that are lost to rounding, and that may be lost to the solver.
SINGULAR, NEARLY_SINGULAR = 1e-12, 1e-6
# Given states may stray from the equations by this share of their peaks, over the whole record.
_DEPARTURE = 1e-2
_LARGEST = 1e150  # of a root whose square is finite


class _Result(NamedTuple):
    root: Table
    end: Vector
    departure: tuple[Vector, Vector] | None


class _Samples(NamedTuple):
    """Sorted times that measure something, one over the deviations, and the states if given."""

    times: Vector
    weights: Table
    states: Table | None


class Pair(NamedTuple):
    """The roots from two tolerances in a row, with columns in `units`: the parameters, and then
    the states that have no initial condition.

    `followed` says that their trajectories agree. `error` is about the most that the solver alone
    can put in a column.
    """

    loose: Table
    tight: Table
    units: Vector
    followed: bool
    error: float

    def is_error(self, loose: Vector, tight: Vector) -> np.ndarray:
        """Which sizes are only the solver's error: tiny, and shrinking with its tolerance."""
        largest = np.abs(self.tight).max()
        shrinking = (tight < 0.3 * loose) | (tight <= SINGULAR * largest)
        return shrinking & (tight <= min(self.error, NEARLY_SINGULAR * largest))


def _samples(system: System, times: Any, noise: NoiseLike, along: Any) -> _Samples:
    if not system.params:
        raise InputError("The model has no parameters, so there is nothing to bound.")
    times = checks.numbers("times", times)
    if times.ndim != 1 or not (np.isfinite(times) & (times >= 0)).all() or not times.any():
        raise InputError("times must be a list of finite times since the start at 0, some above 0.")
    if isinstance(noise, Noise) and noise.law not in WITH_INFORMATION:
        raise InputError(
            f"The bound is for Gaussian noise, log-normal noise or counts, and this is {noise}."
        )
    if system.process_noise:
        raise InputError("The bound is for a system without process_noise. Remove it.")
    states = None if along is None else checks.numbers("along", along)
    shape = (len(times), len(system.start))
    if states is not None and (states.shape != shape or not np.isfinite(states).all()):
        raise InputError(f"along must hold a finite state for each time, in shape {shape}.")
    deviations = levels.deviations(system, times, noise, states)
    if (deviations == 0).any():
        raise InputError("noise is zero, so the information is infinite. Give a positive level.")
    weights = np.nan_to_num(1 / deviations)
    rows = np.flatnonzero(weights.any(axis=1))
    if not times[rows].any():
        raise InputError("No sample is measured after the start. Check times and noise.")
    if system.model.changes:  # every time counts, and replicates are one more precise sample
        times, rows, group = np.unique(times, return_index=True, return_inverse=True)
        squares = np.zeros((len(times), weights.shape[1]))
        np.add.at(squares, group, weights**2)
        return _Samples(times, np.sqrt(squares), None if states is None else states[rows])
    rows = rows[np.argsort(times[rows], kind="stable")]
    return _Samples(times[rows], weights[rows], None if states is None else states[rows])


def root_pairs(system: System, times: Any, noise: NoiseLike, along: Any) -> Iterator[Pair]:
    """Each pair of solvers in turn, solved only when the one before did not satisfy."""
    samples, model = _samples(system, times, noise, along), with_inputs(system)
    free = [i for i, name in enumerate(model.states) if name not in model.given_states]
    unknowns = [*range(len(model.states), len(model.states) + len(model.parameters)), *free]
    passes: list[tuple[Run, Root]] = []
    kept: list[_Result] = []

    @np.errstate(all="ignore")
    def solve(solver: Solver) -> Path:
        moves = None
        if has_sharp_jumps(model):
            sizes = np.abs(system.start + system.params)
            sizes = passes[0][1].units if passes else np.where(sizes > 0, sizes, 1)
            moves = 0.3 * solver.tolerance ** (1 / 3) * sizes
        if samples.states is None:
            # The solver controls the error of the state alone, which may be at rest while its
            # sensitivities move. So a finer pass also has a finer grid.
            count = 1 if model.changes else GRID << min(len(kept), _MOST_DOUBLINGS)
            knots, weights = _with_grid(samples, count)
            root = root_from_start(run := Run(system, solver, knots, moves), weights)
        else:
            run = Run(system, solver, samples.times, moves)
            root = root_along(run, samples.weights, samples.states)
        passes[:] = [(run, root)]
        return run.outline()

    for _ in accuracy.refinements(model, solve, _TOLERANCE, stiff=system.stiff):
        run, root = passes[0]
        if run.failure:
            raise run.failure
        matrix = root.matrix[:, unknowns]
        if not np.linalg.norm(matrix) < _LARGEST:
            raise FitError("The information overflows. Check the noise level and the units.")
        kept.append(now := _Result(matrix, run.end, root.departure))
        if len(kept) > 1:
            units, before = root.units[unknowns], kept[-2]
            error = 100 * run.solver.tolerance * float(np.linalg.norm(samples.weights * run.levels))
            followed = _is_followed(before, now, root.units[: len(model.states)])
            yield Pair(before.root * units, matrix * units, units, followed, error)


def _with_grid(samples: _Samples, count: int) -> tuple[Vector, Table]:
    grid = np.linspace(0, samples.times[-1], count + 1)[1:-1]
    places = np.searchsorted(samples.times, grid)
    return np.insert(samples.times, places, grid), np.insert(samples.weights, places, 0, axis=0)


def _is_followed(loose: _Result, tight: _Result, peaks: Vector) -> bool:
    """Whether two passes took the same course, which is the given one if there is one."""
    if loose.departure is None or tight.departure is None:
        return bool((np.abs(tight.end - loose.end) <= AGREEMENT * peaks).all())
    times, departure = tight.departure
    if departure[-1] > max(_DEPARTURE, 0.7 * loose.departure[1][-1]):  # so not the solver's doing
        raise InputError(
            "along does not follow the system's equations before t = "
            f"{times[np.argmax(departure > _DEPARTURE)]:.6g}. Give the true states without noise, "
            "such as system.solve(times).states in float64."
        )
    return bool(departure[-1] <= _DEPARTURE)
