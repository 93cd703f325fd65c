"""The global optimum of any model: races of starts, until the evidence says to stop.

The search is seeded, so a fit repeats.
"""

import dataclasses
import itertools
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import numpy as np

from jaxident.errors import InputError
from jaxident.model import Status
from jaxident.progress import progress
from jaxident.search.race import DISTINCT, LANES, Candidates, Strategy, race
from jaxident.search.short_form import ShortForm
from jaxident.search.starts import Starts, Values
from jaxident.shooting.covariance import covariance, information, listed
from jaxident.shooting.gauss_newton import select
from jaxident.shooting.solve import Optimum, Start, settle
from jaxident.shooting.task import Task

BUDGET = 1280  # starts, unless the user says otherwise
# The solver's work grows as states * (states + parameters), and its results hold
# samples * outputs * (states + parameters) numbers.
MAX_STATES, MAX_PARAMETERS, MAX_NUMBERS = 30, 60, 100_000_000

# In log-likelihood: a tie; agreement; and the edge of a 95 % likelihood region.
_TIE, _SAME, AS_GOOD = 0.05, 0.5, 2.0
_CONTENDERS, _WITHIN = 4, 8.0  # how many go on to all the data, and from how far behind
_SAME_BASIN = 2  # standard errors
_AGREEING = 3  # independent starts
_TRIALS = 4  # races: each strategy, and the first again with the stiff stepper
_MOST_UNEXPLAINED = 0.5  # of an output's variance
_OSCILLATING = 8  # standard deviations travelled: about a period and a half
_POOR = 4  # times the mean square residual of the better records


class Kind(NamedTuple):
    strategy: Strategy
    stiff: bool


class Found(NamedTuple):
    """`agreed` of the `tried` starts reached `best`. Unless `certain`, the budget ran out first."""

    best: Optimum
    others: list[Optimum]
    tried: int
    agreed: int
    certain: bool


def check_size(task: Task) -> None:
    states, parameters = len(task.model.states), len(task.model.parameters)
    numbers = task.samples.outputs.size * (states + parameters)
    for count, limit, noun, fix in (
        (states, MAX_STATES, "states", "Lump some together"),
        (parameters, MAX_PARAMETERS, "parameters", "Write numbers for the known ones"),
        (numbers, MAX_NUMBERS, "measured values times unknowns", "Average the samples"),
    ):
        if count > limit:
            raise InputError(f"This fit has {count:,} {noun}, and the limit is {limit:,}. {fix}.")


def search(task: Task) -> Found:
    check_size(task)
    short = ShortForm.of(task)
    races = _Races(short.starts)
    races.run(task.refinement.budget or BUDGET)
    candidates = jax.tree.map(lambda *parts: np.concatenate(parts), *races.results)
    with progress("refining"):
        optima: list[Optimum] = []
        for lane in _contenders(short.starts, candidates):
            candidate = select(candidates, lane)
            if not any(_holds(optimum, candidate.values) for optimum in optima):
                optima.append(short.carry(candidate))
    # The order of the contenders settles a tie.
    tie = min(each.loss for each in optima) + _TIE
    optima.sort(key=lambda each: (max(each.loss, tie), each.status != Status.OK))
    best = _repaired(task, optima[0]) if len(task.origins) > 1 else optima[0]
    return Found(best, optima[1:], LANES * len(races.results), races.agreed, races.certain)


@dataclass
class _Races:
    """Stop once several independent starts agree, and variations of their fit find no better.

    If that fit leaves white residuals, nothing much better can exist. Otherwise it must also have
    stood through each strategy and the stiff stepper. Agreement on a fit that misses most of some
    output is no evidence at all: giving up on an output is the easiest optimum to find.
    """

    starts: Starts
    results: list[Candidates] = field(default_factory=list)
    independent: list[float] = field(default_factory=list)
    standing: int = 0

    @property
    def leader(self) -> Candidates:
        return select(min(self.results, key=lambda each: each.loss[0]), 0)

    @property
    def agreed(self) -> int:
        return int((np.array(self.independent) < self.leader.loss + _SAME).sum())

    @property
    def fits(self) -> bool:
        """Von Neumann's ratio, at 1 %."""
        return bool(self.leader.misfit < 1 + 2.5 / np.sqrt(max(self.starts.rows.counts.min(), 1)))

    @property
    def certain(self) -> bool:
        stands = self.standing >= _TRIALS and self.leader.unexplained < _MOST_UNEXPLAINED
        return self.agreed >= _AGREEING and bool(self.fits or stands)

    @property
    def kinds(self) -> list[Kind]:
        """Each strategy, the likeliest first, and then each with the stiff stepper."""
        order: list[Strategy] = ["whole", "segments", "growing"]
        if self.starts.travel > _OSCILLATING:
            seen = len(self.starts.views) == len(self.starts.task.model.variables)
            order = ["segments", "growing", "whole"] if seen else ["growing", "segments", "whole"]
        return [Kind(strategy, stiff) for stiff in (False, True) for strategy in order]

    def run(self, budget: int) -> None:
        starts, random, kinds = self.starts, np.random.default_rng(0), itertools.cycle(self.kinds)
        lowest, winner, again, varied = np.inf, self.kinds[0], None, False
        with progress("searching") as stage:
            while (tried := LANES * len(self.results)) < budget:
                stage.text = f"searching, {tried} of at most {budget} starts"
                certain = bool(self.results) and self.certain
                if certain and varied:
                    return
                if not varied and lowest < np.inf and (certain or self.standing >= _TRIALS):
                    kind = winner._replace(strategy="whole" if self.leader.unbroken else "segments")
                    found = race(
                        starts, *starts.variations(random, self.leader.values, LANES), *kind
                    )
                    varied = True
                else:
                    kind = again or next(kinds)
                    kind = kind._replace(stiff=kind.stiff or winner.stiff)
                    found = race(starts, *starts.draw(random, 2 * LANES), *kind)
                    self.independent += found.loss.tolist()
                    self.standing += again is None
                self.results.append(found)
                if found.loss[0] < lowest - _SAME:
                    winner, self.standing, varied = kind, min(self.standing, 1), False
                lowest = min(lowest, found.loss[0])
                # The kind that leads runs every other race, until enough starts agree with it.
                proven = len(self.results) > 1 and self.agreed < _AGREEING
                again = winner if proven and (again is None or self.fits) else None
                if found.exhausted[0] and found.loss[0] == lowest and self.fits:
                    again = kind._replace(stiff=True)


def _contenders(starts: Starts, candidates: Candidates) -> list[int]:
    """Distinct candidates near the best. Of equals, the guessed, positive and plain come first."""
    states = len(starts.task.model.states)
    params, guess = candidates.values[..., states:], starts.task.table.guess[:, states:]
    typical = np.median(starts.draw(np.random.default_rng(0), LANES)[1][..., states:], axis=0)
    places, guessed = np.arcsinh(10 * params / typical), ~np.isnan(guess)
    wanted = np.arcsinh(10 * np.where(guessed, guess, typical) / typical)
    strangeness = np.abs(places - wanted) * (1 + 9 * guessed) + 100 * ((params < 0) & ~guessed)
    with np.errstate(invalid="ignore"):
        behind = np.nan_to_num(candidates.loss - candidates.loss.min())
    chosen: list[int] = []
    for lane in np.lexsort((strangeness.sum(axis=(1, 2)), np.maximum(behind, _TIE))).tolist():
        new = all(np.abs(places[lane] - places[other]).max() > DISTINCT for other in chosen)
        if behind[lane] < _WITHIN and new:
            chosen.append(lane)
    return chosen[:_CONTENDERS]


@np.errstate(all="ignore")
def _holds(optimum: Optimum, values: Values) -> bool:
    """Whether `values` lie in its basin, if perhaps far along a flat valley of it."""
    problem, own = optimum.problem, optimum.point.values
    if optimum.status != Status.OK or values.shape != own.shape:
        return False
    if (listed(problem, values * own) < 0).any():  # a turned sign may be a symmetry
        return False
    stderr = np.sqrt(np.abs(np.diagonal(covariance(information(problem, optimum.local))[0])))
    return bool((np.abs(listed(problem, values - own)) <= _SAME_BASIN * stderr).all())


def _repaired(task: Task, best: Optimum) -> Optimum:
    """Search again for the own values of each record that fits far worse than the rest."""
    own, owner = np.array(task.table.own), task.samples.owner
    if not np.isfinite(best.loss) or (task.table.fixed | ~own).all():
        return best

    def squares(found: Optimum) -> np.ndarray:
        residuals = found.problem.segments.by_row(found.problem.residuals(found.path)[0])
        return (residuals**2 / best.local.assessment.variance).sum(axis=1)

    sums = np.bincount(owner, squares(best))
    means = sums / np.maximum(np.bincount(owner, (task.rows.weights > 0).sum(axis=1)), 1)
    values, trajectory, improved = best.point.values.copy(), best.states, False
    refinement = dataclasses.replace(task.refinement, budget=3 * LANES)
    held = Task(task.model, task.samples, refinement, task.table.holding(~own[None], values))
    poor = np.flatnonzero(means > _POOR * np.quantile(means, 0.25))
    for index in poor[np.argsort(-means[poor])][: max(3, len(means) // 4)]:
        found = search(held.part(owner == index)).best
        if squares(found).sum() < sums[index] - 2 * _SAME:
            values[index], trajectory[owner == index] = found.point.values[0], found.states
            improved = True
    again = settle(task, Start(values, trajectory, best.scales)) if improved else best
    return _repaired(task, again) if again.loss < best.loss - _SAME else best
