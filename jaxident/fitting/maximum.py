"""The bare maximum of the likelihood, with no revision: for a pilot, a trial or a landscape."""

import numpy as np

from jaxident.fitting.solution import Solution, from_optimum
from jaxident.model import Status
from jaxident.search.search import Search, search, size_error
from jaxident.shooting.refit import AS_GOOD
from jaxident.shooting.solve import Optimum, Start, settle
from jaxident.shooting.task import Task


def maximise(task: Task, start: Start | None) -> tuple[Optimum, Search | None, Solution]:
    """The one near `start`. Without a start, or if that fails, it is the search's."""
    optimum, found = None, None
    if start is not None and np.isfinite(start.values[:, len(task.model.states) :]).all():
        optimum = settle(task, start)
    fails = optimum is not None and optimum.status != Status.OK
    if optimum is None or (fails and not (task.refinement.max_iterations or size_error(task))):
        best, searched = search(task)
        if optimum is None or not optimum.loss < best.loss - AS_GOOD:
            optimum, found = best, searched
    return optimum, found, from_optimum(task, optimum, found, task.model.parameters)
