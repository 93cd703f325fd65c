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
from jaxident.shooting.rows import Rows
from jaxident.shooting.solve import Optimum
from jaxident.shooting.task import Task

_GRID = 128  # times at which records are compared with the dictionary, at most


class Pilots(NamedTuple):
    """`solver` was enough for the first pilot, whose outputs had these `peaks`, and which `fits`
    if it left white residuals. The `dictionary` holds curves at a `grid` of times since the start,
    under that pilot's inputs. `near` are its optimum and some values around that.
    """

    solver: Solver
    peaks: Float[np.ndarray, " outputs"]
    fits: bool
    mirrors: Mirrors
    typical: Float[np.ndarray, "records unknowns"]
    grid: Float[np.ndarray, " times"]
    dictionary: Dictionary
    near: Values

    @staticmethod
    @np.errstate(all="ignore")
    def of(tasks: Sequence[Task], optimum: Optimum, search: Search | None) -> "Pilots":
        """The `optimum` is that of the first of the `tasks`. The others give sizes and times."""
        first, problem, values = tasks[0], optimum.problem, optimum.point.values
        grid = np.unique(np.concatenate([each.samples.times - each.origins[0] for each in tasks]))
        grid = grid[np.unique(np.linspace(0, len(grid) - 1, _GRID).round().astype(int))]
        nothing = np.zeros((len(grid), len(first.model.outputs)))
        totals = first.rows.rest, first.rows.counts
        rows = Rows(first.origins[0] + grid, grid == grid[0], nothing, nothing, *totals)
        sources = [Starts(each, each.rows) for each in tasks]
        found = optimum.status == Status.OK
        entries = draw_entries(sources, values[None][: int(found)])
        solver = coarser(problem.solver, rounding=True)
        spread = np.random.default_rng(0).normal(0, 0.5, (STARTS, *values.shape))
        spread[0] = 0
        return Pilots(
            solver,
            problem.peaks,
            bool(found and is_white(problem, optimum.local.assessment.misfit)),
            Mirrors.of(optimum, search),
            sources[0].typical,
            grid,
            Dictionary.of(first.problem(None, rows).replace(solver=solver), entries),
            np.clip(values * np.exp(spread), first.table.low, first.table.high),
        )

    def nearest(self, problem: Problem) -> Float[np.ndarray, "lanes starts records unknowns"]:
        """From the dictionary, for which each sample counts at the nearest time of the grid."""
        rows, edges = problem.rows, (self.grid[1:] + self.grid[:-1]) / 2
        lanes, _, outputs = rows.values.shape
        cells = np.searchsorted(edges, rows.times - problem.origins)
        cells = (np.arange(lanes)[:, None] * len(self.grid) + cells)[..., None] * outputs
        cells, shape = (cells + np.arange(outputs)).ravel(), (lanes, len(self.grid), outputs)
        squares = rows.weights**2 / problem.spreads[:, None]
        weights, sums = (
            np.bincount(cells, part.ravel(), np.prod(shape)).reshape(shape)
            for part in (squares, squares * rows.values)
        )
        return self.dictionary.nearest(sums / np.where(weights > 0, weights, 1), weights)
