"""The noise as the theory needs it: a deviation for every sample, and a limit if there is one."""

from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Float

from jaxident.errors import InputError
from jaxident.numerics.compilation import float64_on_cpu
from jaxident.simulation import System
from jaxident.simulation.noise import Noise, deviations_of
from jaxident.theory import checks
from jaxident.theory.features import outputs_at
from jaxident.theory.trajectory import Table, Vector, states_at

# A law, or standard deviations: one number, one for each output, or [samples, outputs].
NoiseLike = Noise | ArrayLike | list[Any] | tuple[Any, ...]

UNKNOWN_LAW = (
    "The mean and variance of a noise function are unknown. If it has zero mean and no "
    "correlation, give its standard deviation in place of the Noise."
)
NOT_CENTRED = "Log-normal noise has a mean above zero, and the paper's bounds assume none."
# The largest draw of each bounded law, in deviations.
_LIMITS = {"uniform": 3**0.5, "atomic": 1.0}


def deviations(
    system: System, times: Vector, noise: NoiseLike, states: Table | None = None
) -> Float[np.ndarray, "samples outputs"]:
    """A read-only view of the deviation at `times`, where the true `states` may be given."""
    samples, outputs = len(times), len(system.model.outputs)
    if isinstance(noise, Noise):
        return np.broadcast_to(_of_law(system, times, noise, states), (samples, outputs))
    values = checks.numbers("noise", noise)
    if outputs == 1 and values.shape == (samples,):
        values = values[:, None]
    if values.shape not in ((), (outputs,), (1, outputs), (samples, 1), (samples, outputs)):
        raise InputError(
            f"noise has shape {values.shape}. Give one deviation, one for each of the {outputs} "
            f"output(s), or an array of shape ({samples}, {outputs})."
        )
    if (values < 0).any():
        raise InputError("noise is a standard deviation, so it cannot be negative.")
    return np.broadcast_to(values, (samples, outputs))


def limits(noise: NoiseLike, deviations: Table) -> Float[np.ndarray, " outputs"] | None:
    """A size that each output's noise never exceeds, or `None` if it has none."""
    if isinstance(noise, Noise) and isinstance(noise.law, str) and noise.law in _LIMITS:
        return _LIMITS[noise.law] * deviations.max(axis=0)
    return None if deviations.any() else deviations[0]


def _of_law(system: System, times: Vector, noise: Noise, states: Table | None) -> Table:
    if callable(noise.law):
        raise InputError(UNKNOWN_LAW)
    if noise.sampler.adds and noise.profile is None and noise.level[0] in ("deviation", "variance"):
        return noise.scale(system.model, times, np.zeros(0))  # whatever the trajectory
    if system.model.changes or system.model.limits:  # the states at one time do not give these
        distinct, rows = np.unique(times, return_inverse=True)
        with float64_on_cpu():
            outputs = np.asarray(system.solve(distinct).outputs)[rows]
    else:
        outputs = outputs_at(system, states_at(system, times) if states is None else states, times)
    return deviations_of(noise, system.model, times, outputs)
