"""The pipeline for many independent records: an `Attempter` that takes a whole round at once.

What it cannot vouch for is fitted alone, by the very code of `fit`.
"""

import logging
import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from jaxident.batch.pilots import Pilots
from jaxident.batch.records import settle_records
from jaxident.diagnostics.outliers import suspects_in_data
from jaxident.fitting import pipeline
from jaxident.fitting.attempts import Attempt, Route, as_start, first_estimate, is_default
from jaxident.fitting.case import Case, without
from jaxident.fitting.maximum import maximise
from jaxident.fitting.options import Request
from jaxident.fitting.solution import Solution, from_optima
from jaxident.model import Status
from jaxident.search.search import size_error
from jaxident.search.signal import looks_like_noise
from jaxident.shooting.refit import Runner
from jaxident.shooting.stacking import stack
from jaxident.shooting.task import Task

log = logging.getLogger(__name__)
Item = TypeVar("Item")

PILOTS = 8  # records that size the dictionary; a batch of fewer is not worth one
_TRIES = 3  # of them, for one whose fit describes its data


def evenly_spaced(items: Sequence[Item], most: int) -> list[Item]:
    return list(items[:: math.ceil(len(items) / most)])


def can_share(request: Request) -> bool:
    """Any other method, optimiser or kind of shooting is used as asked, on each record alone."""
    asked = request.refinement
    own_way = asked.optimiser is not None or asked.max_iterations or asked.shooting != "auto"
    return is_default(request.method) and not own_way


def can_be_lane(case: Case) -> bool:
    """Whether it is one record, which gaps in its inputs have not broken."""
    return len(case.labels) == 1 and size_error(case.task) is None


def choose_pilots(cases: Sequence[Case]) -> Pilots:
    """From evenly spaced `cases`, those with a signal first."""
    request = cases[0].request
    tasks = [case.task.with_settings(interpolation=case.choices.interpolation) for case in cases]
    suspects = suspects_in_data([task.samples for task in tasks])
    tasks = [
        task.replace(samples=without(task.samples, aside & request.sets_aside))
        for task, aside in zip(tasks, suspects, strict=True)
    ]
    tasks = [task for task in tasks if not looks_like_noise(task.rows)] or tasks[:1]
    tasks = evenly_spaced(tasks, PILOTS)
    tried = []
    for task in tasks[:_TRIES]:
        start = None
        if task.model.is_linear:
            first = first_estimate(task, request.method, final=False)
            start = as_start(task, first.params, first.states)
        tried.append(maximise(task, start))
        if tried[-1][2].describes_data:
            break
    best = int(np.argmin([solution.unexplained for *_, solution in tried]))
    return Pilots.of([tasks.pop(best), *tasks], *tried[best][:2])


class Together(NamedTuple):
    """For records of at most `length` samples, whose listed parameters have these `names`."""

    pilots: Pilots
    runner: Runner
    length: int
    names: Sequence[str]

    def solve(self, cases: list[Case]) -> list[Case]:
        """Returns those that have their final solution.

        The batch always maximises the likelihood. Where a single fit would use the weak form, that
        is the same estimate only if the equation is exact and the noise white. And a single fit of
        a linear model holds dependent terms at 0. So other such cases are left to it.
        """
        for case in cases:
            if case.choices.route is Route.METHOD:
                case.choices = case.choices._replace(route=Route.REFINE)
        return [case for case in pipeline.solve(cases, self) if _is_as_alone(case)]

    def __call__(self, attempts: list[Attempt]) -> list[Solution | None]:
        """Every attempt is a fresh search, which here costs little more than a local one."""
        found: list[Solution | None] = [None] * len(attempts)
        groups = defaultdict(list)
        for index, (task, route, _) in enumerate(attempts):
            alike = route, task.interpolation, task.likelihoods, task.samples.limits is None
            groups[alike].append(index)
        for (route, *_), group in groups.items():
            if route in (Route.SEARCH, Route.REFINE):
                tasks = [attempts[index].task for index in group]
                for lane, solution in self._search(tasks, route is Route.SEARCH).items():
                    found[group[lane]] = solution
        return found

    def _search(self, tasks: list[Task], reported: bool) -> dict[int, Solution]:
        """The records that one dictionary leaves size the next, for as long as that settles some.

        The search is `reported`, with its caveats, only where a single fit would have run one.
        """
        found, pilots, left = {}, self.pilots, list(range(len(tasks)))
        while True:
            problem = stack([tasks[index] for index in left], self.length)
            settings, before = tasks[0].settings(problem), len(found)
            for lanes, optima, search in settle_records(problem, pilots, settings, self.runner):
                own, shown = [left[lane] for lane in lanes], search if reported else None
                solved = from_optima(
                    [tasks[i] for i in own], optima, shown, self.names, self.runner
                )
                found |= dict(zip(own, solved, strict=True))
            left = [index for index in left if index not in found]
            log.info("The shared search has settled %d of %d records", len(found), len(tasks))
            if pilots.few == 1 or min(len(left), len(found) - before) < pilots.few:
                return found
            pilots = pilots.redrawn([tasks[index] for index in left[: 4 * PILOTS]])


def _is_as_alone(case: Case) -> bool:
    solution = case.solution
    if not case.task.model.is_linear or solution.status == Status.NO_SIGNAL:
        return True
    return solution.status == Status.OK and (case.request.refines or solution.is_plain)
