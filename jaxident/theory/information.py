"""Fisher information and the Cramér–Rao bound, for independent noise."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxident.errors import FitError
from jaxident.simulation import System
from jaxident.theory import checks
from jaxident.theory.levels import NoiseLike
from jaxident.theory.roots import GIVE_TRAJECTORY
from jaxident.theory.tolerances import AGREEMENT, NEARLY_SINGULAR, SINGULAR, root_pairs
from jaxident.theory.trajectory import ChaosError, Table, Vector

_UNSETTLED = (
    "The information keeps changing as the solver's tolerance tightens, so no value can be "
    "trusted. Shorten the record, or smooth a jump in the equation."
)


class _Inverse(NamedTuple):
    """A factor of the covariance, the least singular value, and the parameters' shares in it."""

    factor: Table
    least: float
    weak: Vector


def fisher_information(
    system: System | str, times: Any, noise: NoiseLike, *, start_known: bool = False
) -> Float[np.ndarray, "unknowns unknowns"]:
    """The information on the parameters, followed by the start unless it is known.

    A state with an initial condition is left out. `system`, `times`, `noise` and `start_known` are
    as in `cramer_rao`. Use that function rather than invert this matrix, which has lost half the
    digits.
    """
    system, followed = checks.as_system(system), False
    kept = slice(len(system.params) if start_known else None)
    for pair in root_pairs(system, times, noise, None):
        loose, tight = (np.linalg.norm(root[:, kept], axis=0) for root in (pair.loose, pair.tight))
        settled = np.isclose(loose, tight, AGREEMENT, 0) | pair.is_error(loose, tight)
        if (followed := pair.followed) and settled.all():
            factor = (pair.tight / pair.units)[:, kept]
            return factor.T @ factor
    raise FitError(_UNSETTLED) if followed else ChaosError(GIVE_TRAJECTORY)


def cramer_rao(
    system: System | str,
    times: Any,
    noise: NoiseLike,
    *,
    start_known: bool = False,
    along: Any = None,
) -> Float[np.ndarray, "parameters parameters"]:
    """The least covariance that an unbiased estimator of the parameters can have.

    `times` count from the start of `system`, and may be uneven. `noise` is a Gaussian,
    log-normal or counting `Noise`, or the standard deviation of Gaussian noise: one number, one for
    each output, or an array `[samples, outputs]` with NaN where a sample is missing.

    A long chaotic trajectory depends on the solver, so say which one is meant: `along` is its
    states at `times`. The start of each state without an initial condition is unknown too, unless
    `start_known`. With it, and no more parameters than unstable directions, a chaotic record's
    bound is exponentially small, and is refused.

    A direction of the start that dies out before the first sample counts as known. Jumps are
    rounded over an ever smaller width, so that the shift of their time counts. In a JAX function
    they get central differences, and a solution that sticks at one is refused.
    Raises `FitError` rather than give a doubtful value.
    """
    system, last = checks.as_system(system), None
    count = len(system.params)
    for pair in root_pairs(system, times, noise, along):
        if not pair.followed:
            last = None
            continue
        roots = (pair.loose, pair.tight)
        # A stiff system forgets some directions of its start, which then cost no information.
        starts = [np.linalg.svd(root[:, count:], full_matrices=False) for root in roots]
        unknown = ~pair.is_error(starts[0].S, starts[1].S) & (not start_known)
        loose, last = (
            _invert(np.hstack([root[:, :count], start.U[:, unknown]]), count)
            for root, start in zip(roots, starts, strict=True)
        )
        if last.least < SINGULAR:
            break
        before, after = (np.linalg.norm(inverse.factor, axis=0) for inverse in (loose, last))
        if np.allclose(before, after, AGREEMENT, 0):
            factor = last.factor * pair.units[:count]
            return factor.T @ factor
    if last is None:
        raise ChaosError(GIVE_TRAJECTORY)
    raise FitError(_singular(system, last.weak) if last.least < NEARLY_SINGULAR else _UNSETTLED)


def _invert(root: Table, count: int) -> _Inverse:
    norms = np.linalg.norm(root, axis=0)
    norms = np.where(norms > 0, norms, 1)
    _, values, vectors = np.linalg.svd(root / norms, full_matrices=False)
    factor = vectors / norms / np.maximum(values, SINGULAR)[:, None]
    weak = vectors[values <= max(values[-1], SINGULAR)]
    return _Inverse(factor[:, :count], values[-1], np.linalg.norm(weak, axis=0)[:count])


def _singular(system: System, shares: Vector) -> str:
    pairs = zip(system.model.parameters, shares, strict=True)
    names = ", ".join(name for name, share in pairs if share > 0.01 * shares.max())
    return (
        f"The information is singular to working precision: these samples cannot determine "
        f"{names}. Remove a redundant term, measure more, or shorten an unstable record."
    )
