"""The true trajectory at each of a study's sample counts, from one solve."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxident.errors import InputError
from jaxident.numerics.compilation import on_host
from jaxident.simulation import System
from jaxident.studies.cache import remembered


class Truth(NamedTuple):
    times: Float[np.ndarray, " samples"]
    states: Float[np.ndarray, "samples states"]
    inputs: Float[np.ndarray, "samples inputs"]


def true_trajectories(
    system: System, counts: Sequence[int], cache: Path | None
) -> dict[int, Truth]:
    """The solver's steps do not depend on the sample times, so no count affects another."""
    counts = sorted(set(counts))
    table = remembered(_solve, system, counts, folder=cache)
    states = len(system.start)
    return {
        count: Truth(system.times(count), rows[:, :states], rows[:, states:])
        for count, rows in zip(counts, np.split(table, np.cumsum(counts)[:-1]), strict=True)
    }


def _solve(system: System, counts: list[int]) -> np.ndarray:
    """The states, then the inputs, for one count after another."""
    times, rows = np.unique(np.concatenate([system.times(n) for n in counts]), return_inverse=True)
    with jax.enable_x64(True):
        states, inputs = on_host(_signals)(system, times)
    if (bad := ~np.isfinite(inputs)).any():
        row, column = np.argwhere(bad)[0]
        name = system.model.inputs[column]
        raise InputError(f"The input {name} is not finite at t = {times[row]:g}. Mend its formula.")
    if (bad := ~np.isfinite(states).all(axis=1)).any():
        stiff = "" if system.stiff else ", or set stiff = true if the system is stiff"
        raise InputError(
            f"The simulation diverges or stalls before t = {times[bad][0]:g}. Check the parameters "
            f"and the start, or shorten the duration{stiff}."
        )
    return np.hstack([states, inputs])[rows]


def _signals(system: System, times: ArrayLike) -> tuple[Array, Array]:
    return system.solve(times).states, system.input_at(times)
