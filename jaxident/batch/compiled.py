"""A `Runner` whose lanes run as one compiled program on a device.

A whole Gauss–Newton loop is then one round trip. Every call is brought to one shape, so that a
batch compiles once, however many of its lanes are left.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import jax
import numpy as np

from jaxident.integrate.march import Path
from jaxident.numerics.backend import put, select
from jaxident.numerics.compilation import quick_options
from jaxident.shooting.gauss_newton import Outcome, Settings, minimise
from jaxident.shooting.problem import Point, Problem
from jaxident.shooting.refit import Runner

# A CPU is quickest on lanes that fit its cache, and few then wait for the slowest.
_CPU_GROUP = 32


def compiled_runner(device: Any, lanes: int, samples: int) -> Runner:
    """For up to so many `lanes`, a power of two, of records with so many `samples`."""
    own = _Compiled(device, lanes, pieces=lanes * (samples + 1))
    return Runner(own.minimise, own.shoot)


@dataclass(frozen=True)
class _Compiled:
    device: Any
    lanes: int
    pieces: int

    def minimise(
        self, problem: Problem, begin: Outcome, settings: Settings, wanted: Any
    ) -> Outcome:
        count = len(begin.converged)
        pinned = np.broadcast_to(settings.pinned, begin.point.values.shape)
        settings = settings._replace(
            iterations=np.asarray(settings.iterations, np.int32),
            tolerance=np.float64(settings.tolerance),
            approach=np.asarray(settings.approach, float),
            pinned=pinned,
        )

        def operands(lanes: np.ndarray, used: np.ndarray) -> tuple[Any, ...]:
            own = settings.by_lane(_spread(lanes))
            return self._problem(problem, lanes), select(begin, lanes), own, used

        chosen = np.flatnonzero(np.broadcast_to(wanted, count))
        return (
            put(np, begin, chosen, self._run(_minimise, chosen, operands)) if len(chosen) else begin
        )

    def shoot(self, problem: Problem, point: Point) -> Path:
        def operands(lanes: np.ndarray, used: np.ndarray) -> tuple[Any, ...]:
            return self._problem(problem, lanes), select(point, lanes), used

        return self._run(_shoot, np.arange(len(point.values)), operands)

    def _problem(self, problem: Problem, lanes: np.ndarray) -> Problem:
        pieces, spare = problem.forcing.pieces, self.pieces - len(problem.forcing.pieces)
        pieces = np.pad(pieces, [(0, max(spare, 0)), (0, 0)]) if problem.model.inputs else pieces
        problem = problem.replace(forcing=problem.forcing._replace(pieces=pieces))
        return problem.by_lane(_spread(lanes))

    def _run(self, kernel: Any, chosen: np.ndarray, operands: Callable[..., tuple]) -> Any:
        group = min(_CPU_GROUP, self.lanes) if self.device.platform == "cpu" else self.lanes
        parts, places = [], np.arange(self.lanes)
        for first in range(0, len(chosen), self.lanes):
            some = chosen[first : first + self.lanes]
            given = operands(some[np.minimum(places, len(some) - 1)], places < len(some))
            with jax.default_device(self.device):
                found = jax.device_get(program(kernel, self.device.platform)(group, *given))
            parts.append(select(found, slice(len(some))))
        return jax.tree.map(lambda *each: np.concatenate(each), *parts)


@cache
def program(kernel: Any, platform: str) -> Any:
    return jax.jit(kernel, static_argnums=0, **(quick_options() if platform == "cpu" else {}))


# An array that serves all lanes broadcasts against them, whatever the user has JAX set to.
@jax.numpy_rank_promotion("allow")
def _minimise(
    group: int, problem: Problem, begin: Outcome, settings: Settings, used: Any
) -> Outcome:
    return minimise(problem, begin, settings._replace(group=group), used)


@jax.numpy_rank_promotion("allow")
def _shoot(group: int, problem: Problem, point: Point, used: Any) -> Path:
    def some(lanes: Any) -> Path:
        own = select(point, lanes)  # the solver passes over a lane without values
        values = jax.numpy.where(used[lanes, None, None], own.values, np.nan)
        return problem.take(lanes).shoot(own._replace(values=values))

    paths = jax.lax.map(some, np.arange(len(used)).reshape(-1, group))
    return jax.tree.map(lambda part: jax.lax.collapse(part, 0, 2), paths)


def _spread(lanes: np.ndarray) -> Callable[[Any, int], np.ndarray]:
    """For `by_lane`: an array that serves all lanes is repeated for each."""

    def spread(values: Any, axes: int) -> np.ndarray:
        values = np.asarray(values)
        if values.ndim > axes:
            return values[lanes]
        return np.broadcast_to(values, (len(lanes), *[1] * (axes - values.ndim), *values.shape))

    return spread
