"""A system's true trajectory at each of a study's schedules."""

import dataclasses
from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple, cast

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxident.errors import InputError
from jaxident.integrate.plain import is_plain
from jaxident.numerics.compilation import float64_on_cpu, on_host, quick_options
from jaxident.simulation import System, Trajectory
from jaxident.simulation.systems import formulas_at
from jaxident.simulation.variation import Experiment
from jaxident.studies.specification.schedules import Schedule, times_of
from jaxident.studies.storage.cache import remembered

# A trajectory is sensitive if a change of a thousand roundings moves it by this share of its peak.
# Below that, rounding itself stays under the solver's tolerance.
_NUDGE, _SENSITIVE = 2e-13, 1e-8
# Up to so many samples, compiling a solve takes far longer than running it.
_FEW = 2**17


class Truth(NamedTuple):
    times: Float[np.ndarray, " samples"]
    states: Float[np.ndarray, "samples states"]
    outputs: Float[np.ndarray, "samples outputs"]
    inputs: Float[np.ndarray, "samples inputs"]


def true_trajectories(
    system: System,
    schedules: Sequence[Schedule],
    cache: Path | None,
    before_solving: Callable[[], None] = lambda: None,
) -> dict[Schedule, Truth]:
    """One solve serves every schedule, unless an output may depend on the sample before.

    The solver's steps depend on the sample times only where one shows a pulse that they would
    miss, so a schedule affects another by no more than the solver's tolerance.
    """
    listed, truths = sorted(set(schedules)), {}
    columns = np.cumsum([len(system.start), len(system.model.outputs)])
    for group in [listed] if is_plain(system.model) else [[each] for each in listed]:
        table = remembered(_solve, system, group, folder=cache, on_miss=before_solving)
        for schedule in group:
            times = times_of(system, schedule)
            rows, table = np.split(table, [len(times)])
            states, outputs, inputs = np.split(rows, columns, axis=1)
            truths[schedule] = Truth(times, states, outputs, inputs)
    return truths


def blank_truth(system: System, count: int) -> Truth:
    """Ones in the shape of a truth, which take no memory."""
    sizes = (len(system.start), len(system.model.outputs), len(system.inputs))
    states, outputs, inputs = (np.broadcast_to(1.0, (count, size)) for size in sizes)
    return Truth(system.times(count), states, outputs, inputs)


def _solve(system: System, schedules: list[Schedule]) -> np.ndarray:
    """The states, the outputs, then the inputs, for one schedule after another."""
    every = np.concatenate([times_of(system, each) for each in schedules])
    times, rows = np.unique(every, return_inverse=True)
    with float64_on_cpu():
        path, inputs = _trajectory(system, times)
    if (bad := ~np.isfinite(inputs)).any():
        row, column = np.argwhere(bad)[0]
        name = system.model.inputs[column]
        raise InputError(f"The input {name} is not finite at t = {times[row]:g}. Fix its formula.")
    if (bad := ~np.isfinite(path.states).all(axis=1)).any():
        stiff = "" if system.stiff else ", or set stiff = true if the system is stiff"
        raise InputError(
            f"The simulation diverges or stalls before t = {times[bad][0]:g}. Check the parameters "
            f"and the start, or shorten the duration{stiff}."
        )
    if (bad := ~np.isfinite(path.outputs)).any():
        row, column = np.argwhere(bad)[0]
        name = system.model.outputs[column]
        raise InputError(f"{name} is not finite at t = {times[row]:g}. Fix its definition.")
    return np.hstack([path.states, path.outputs, inputs])[rows]


@np.errstate(all="ignore")
def _trajectory(system: System, times: np.ndarray) -> tuple[Trajectory, Array]:
    """`System.solve` compiles slowly, and for each system anew, so it is the last resort.

    Where rounding decides the trajectory, as in chaos, it alone gives the truth of stored studies.
    """
    if len(times) > _FEW:
        return on_host(_own_signals)(system, times)
    experiment = Experiment.of(system)
    solve = _unoptimised_signals() if experiment.is_stepwise else on_host(_signals)
    path, inputs = jax.device_get(solve(experiment, times))
    values = {name: getattr(experiment, name) * (1 + _NUDGE) for name in ("params", "start")}
    nudged = jax.device_get(solve(dataclasses.replace(experiment, **values), times)[0].states)
    moved, peaks = np.fmax.reduce(abs(nudged - path.states)), np.fmax.reduce(abs(path.states))
    if (moved > _SENSITIVE * peaks).any():
        return on_host(_own_signals)(system, times)
    return path, inputs


@cache
def _unoptimised_signals() -> Callable[[Experiment, np.ndarray], tuple[Trajectory, Array]]:
    options = quick_options().get("compiler_options", {}) | {"xla_backend_optimization_level": 0}
    return cast(Any, eqx.filter_jit)(_signals, compiler_options=options)


def _signals(experiment: Experiment, times: Array) -> tuple[Trajectory, Array]:
    return experiment.solve(times), formulas_at(experiment.inputs, times)


def _own_signals(system: System, times: ArrayLike) -> tuple[Trajectory, Array]:
    return system.solve(times), system.input_at(times)
