"""Square roots of the Fisher information, on the start and then the parameters.

With J the derivatives of the outputs, each over its noise's standard deviation, the information is
JᵀJ, and a root is R in J = QR. It keeps the digits that the information itself loses.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxident.errors import FitError
from jaxident.simulation import System
from jaxident.theory.trajectory import (
    FEWEST,
    LENGTH,
    SEGMENTS,
    Block,
    ChaosError,
    Run,
    Table,
    Vector,
)

GIVE_TRAJECTORY = (
    "Shorten the record, or give cramer_rao the simulated trajectory: "
    "along=system.solve(times).states."
)
# Once errors grow by this factor, rounding alone has moved the trajectory.
_LOST = 1e14
# A segment of a chaotic record ends before errors have grown by more than this.
_GROWTH = 1e4

Stack = Float[np.ndarray, "segments rows unknowns"]


class Root(NamedTuple):
    """`units` is the size of each unknown. `departure` is how far the segments have ended from
    the given states by each time, as a share of the peaks."""

    matrix: Table
    units: Vector
    departure: tuple[Vector, Vector] | None = None


def root_from_start(run: Run, weights: Table) -> Root:
    """`weights` is one over the standard deviation, and zero for a missing sample."""
    system, count = run.system, len(run.system.start)
    size = count + len(system.params)
    root, gradient, motion = np.zeros((size, size)), np.eye(size), np.zeros((count, size))
    for block in run.follow():
        roots, transitions = _pieces(block, weights)
        for piece, transition in zip(roots, transitions, strict=True):
            piece[:], gradient = piece @ gradient, transition @ gradient
        root = np.linalg.qr(np.vstack([root, *roots]), mode="r")
        motion += np.abs(transitions[:, :count]).sum(axis=0)
        errors = np.abs(gradient[:count]) @ np.abs(system.start + system.params)
        if not np.isfinite(transitions).all():
            run.failure = FitError("The equation's gradient is not finite. Move the start.")
        elif not (errors <= _LOST * run.peaks).all() and (run.peaks > 0).all():
            run.failure = ChaosError(GIVE_TRAJECTORY)
    return Root(np.asarray(root), _units(system, run.peaks, motion))


def root_along(run: Run, weights: Table, states: Table) -> Root:
    """From segments that restart on the given `states`, joined from the last to the first."""
    system, count = run.system, len(run.system.start)
    run.peaks = np.maximum(run.peaks, np.abs(states).max(axis=0))
    peaks, length = _positive(run.peaks), min(LENGTH, -(-len(states) // FEWEST))
    first, pieces = 0, []
    while first < len(states):
        firsts = np.arange(first, len(states), length)[:SEGMENTS]
        starts = np.where(firsts[:, None] == 0, system.start, states[firsts - 1])
        block = run.segments(firsts, length, starts)
        roots, transitions = _pieces(block, weights)
        growth = np.abs(transitions[:, :count, :count] * peaks / peaks[:, None]).max(axis=(1, 2))
        if not growth.max() <= _GROWTH and length > 1:
            length //= 2
            continue
        if run.accepts(block) and not growth.max() < _LOST:
            run.failure = ChaosError("Sample it more densely.")
        if run.failure:
            return Root(roots[0], _units(system, peaks, np.abs(transitions[0, :count])))
        lasts = np.minimum(block.rows[:, -1], len(states) - 1)
        gaps = (np.abs(block.path.end[:, 0] - states[lasts]) / peaks).max(axis=1)
        pieces.append((roots, transitions, run.times[lasts], gaps / np.maximum(growth, 1)))
        first = lasts[-1] + 1
    roots, transitions, ends, gaps = map(np.concatenate, zip(*pieces, strict=True))
    units = _units(system, peaks, np.abs(transitions[:, :count]).sum(axis=0))
    roots, transitions = roots * units, transitions * units / units[:, None]
    # Information in an unstable direction grows without end, and its rounding would swamp the
    # rest. Above this cap it pins its direction either way; each tolerance tries another cap.
    cap = 10 / run.solver.tolerance**0.5 * np.linalg.norm(roots)
    root = np.zeros_like(roots[0])
    for piece, transition in zip(roots[::-1], transitions[::-1], strict=True):
        _, values, vectors = np.linalg.svd(np.vstack([root @ transition, piece]), False)
        root = np.minimum(values, cap)[:, None] * vectors
    return Root(root / units, units, (ends, np.cumsum(gaps)))


def _pieces(block: Block, weights: Table) -> tuple[Stack, Stack]:
    """Each segment's root on its own start and the parameters, and how those pass to the next."""
    rows, path = block
    weights = weights[np.minimum(rows, len(weights) - 1)] * (rows < len(weights))[..., None]
    weights = weights.swapaxes(1, 2)[:, None]
    jacobian = np.where(weights > 0, weights * path.outputs[:, 1:], 0)
    segments, size = jacobian.shape[:2]
    jacobian = np.pad(jacobian.reshape(segments, size, -1), [(0, 0), (0, 0), (0, size)])
    transitions = np.tile(np.eye(size), (segments, 1, 1))
    transitions[:, : path.end.shape[-1]] = path.end[:, 1:].swapaxes(1, 2)
    return np.asarray(np.linalg.qr(jacobian.swapaxes(1, 2), mode="r")), transitions


def _units(system: System, peaks: Vector, motion: Table) -> Vector:
    """Each state's peak. Each parameter's size, or near zero, that at which it starts to matter."""
    peaks = _positive(peaks)
    effects = (motion[:, len(peaks) :] / peaks[:, None]).max(axis=0)
    least = 0.1 / np.where(effects > 0, effects, np.inf)
    return np.concatenate([peaks, _positive(np.maximum(np.abs(system.params), least))])


def _positive(sizes: Vector) -> Vector:
    return np.where(sizes > 0, sizes, sizes.max() or 1)
