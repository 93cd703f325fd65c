"""What the records of a batch learn from a few of them: a solver, symmetries and starts."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxident.integrate.accuracy import coarser
from jaxident.integrate.march import Solver
from jaxident.model import Status
from jaxident.search.dictionary import STARTS, Dictionary, draw_entries
from jaxident.search.search import Search
from jaxident.search.shared import Mirrors
from jaxident.search.starts import Starts, Values
from jaxident.shooting.problem import Problem
from jaxident.shooting.refit import is_white
from jaxident.shooting.solve import Optimum
from jaxident.shooting.task import Task

_FEW = 6  # records, whose own searches cost about as much as another round of the shared one
_GRID = 256  # times at which records are compared with the dictionary, at most


class Pilots(NamedTuple):
    """`solver` was enough for the first pilot, whose outputs had these `peaks`, and which `fits`
    if it left white residuals. The `dictionary` holds curves at a `grid` of times since the start,
    under that pilot's inputs. `near` are its optimum and some values around that.

    A further round is run only for at least a `few` records. With 1, what happens to a record does
    not depend on the others, as a study needs.
    """

    solver: Solver
    peaks: Float[np.ndarray, " outputs"]
    fits: bool
    mirrors: Mirrors
    typical: Float[np.ndarray, "records unknowns"]
    near: Values
    grid: Float[np.ndarray, " times"]
    dictionary: Dictionary
    few: int = _FEW

    @staticmethod
    @np.errstate(all="ignore")
    def of(tasks: Sequence[Task], optimum: Optimum, search: Search | None) -> "Pilots":
        """The `optimum` is that of the first of the `tasks`. The others give sizes and times."""
        problem, values, table = optimum.problem, optimum.point.values, tasks[0].table
        found, solver = optimum.status == Status.OK, coarser(problem.solver, rounding=True)
        spread = np.random.default_rng(0).normal(0, 0.5, (STARTS // 2, *values.shape))
        spread[0] = 0
        return Pilots(
            solver,
            problem.peaks,
            bool(found and is_white(problem, optimum.local.assessment.misfit)),
            Mirrors.of(optimum, search),
            Starts(tasks[0], tasks[0].rows).typical,
            np.clip(values * np.exp(spread), table.low, table.high),
            *_dictionary(tasks, solver, values[None][: int(found)]),
        )

    def redrawn(self, tasks: Sequence[Task]) -> "Pilots":
        """With a dictionary that is sized from these `tasks` alone."""
        grid, dictionary = _dictionary(tasks, self.solver, self.near[:0])
        return self._replace(grid=grid, dictionary=dictionary)

    def nearest(self, problem: Problem) -> tuple[np.ndarray, Float[np.ndarray, " lanes"]]:
        """Each lane's starts from the dictionary, and the share of its variance that the first
        leaves. A sample counts at the nearest time of the grid."""
        rows, edges = problem.rows, (self.grid[1:] + self.grid[:-1]) / 2
        lanes, _, outputs = rows.values.shape
        cells = np.searchsorted(edges, rows.times - problem.origins)
        cells = (np.arange(lanes)[:, None] * len(self.grid) + cells)[..., None] * outputs
        cells, shape = (cells + np.arange(outputs)).ravel(), (lanes, len(self.grid), outputs)
        squares = rows.weights**2 / problem.spreads[:, None]
        weights, sums, powers = (
            np.bincount(cells, (squares * rows.values**k).ravel(), np.prod(shape)).reshape(shape)
            for k in range(3)
        )
        means = sums / np.where(weights > 0, weights, 1)
        starts, distance = self.dictionary.nearest(means, weights)
        within = (powers - sums * means).sum(axis=(1, 2))
        return starts, (distance + within) / rows.counts.sum(axis=1)


@np.errstate(all="ignore")
def _dictionary(
    tasks: Sequence[Task], solver: Solver, optima: Values
) -> tuple[Float[np.ndarray, " times"], Dictionary]:
    first = tasks[0]
    grid = np.unique(np.concatenate([each.samples.times - each.origins[0] for each in tasks]))
    grid = grid[np.unique(np.linspace(0, len(grid) - 1, _GRID).round().astype(int))]
    nothing = np.zeros((len(grid), len(first.model.outputs)))
    rows = first.rows._replace(
        times=first.origins[0] + grid, starts=grid == grid[0], values=nothing, weights=nothing
    )
    entries = draw_entries([Starts(each, each.rows) for each in tasks], optima)
    return grid, Dictionary.of(first.problem(None, rows).replace(solver=solver), entries)
