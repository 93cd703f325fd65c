"""The global optimum of any model: races of starts, until the evidence says to stop.

The best few candidates are then carried to their optima on all the data. The search is seeded, so
a fit repeats.
"""

import itertools
import logging
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxident import deadline
from jaxident.errors import InputError
from jaxident.model import Status
from jaxident.numerics.backend import select
from jaxident.progress import progress
from jaxident.search.dictionary import (
    STARTS,
    Dictionary,
    as_point,
    draw_entries,
    log_scales,
    timing_parameters,
)
from jaxident.search.race import DISTINCT, LANES, Candidates, Strategy, affordable_lanes, race
from jaxident.search.short_form import ShortForm
from jaxident.search.signal import looks_like_noise, signal_strength
from jaxident.search.starts import Starts, Values
from jaxident.shooting.covariance import identify, listed
from jaxident.shooting.gauss_newton import blank, descend
from jaxident.shooting.refit import SAME, TIE, is_preferred, is_white
from jaxident.shooting.solve import Optimum, Start, settle, unimproved
from jaxident.shooting.step import evaluate
from jaxident.shooting.task import Task

log = logging.getLogger(__name__)

BUDGET = 20 * LANES  # starts, unless the user says otherwise
# Nor does another race begin after this much work, which takes a minute or two, and a race that
# would need more has fewer starts. It is counted and not timed, so that a fit repeats.
MOST_WORK = 3e8
# The solver's work grows as states * (states + parameters), and its results hold
# samples * outputs * (states + parameters) numbers.
MAX_STATES, MAX_PARAMETERS, MAX_NUMBERS = 30, 60, 100_000_000
AGREEING = 3  # independent starts
# Of an output's variance. Giving up on an output is the easiest optimum to find, so starts that
# agree on a fit that leaves more than this are no evidence.
MOST_UNEXPLAINED = 0.5


class Search(NamedTuple):
    """`agreed` of the `tried` starts reached the best fit. Unless `certain`, the budget ran out.

    `rivals` are the other optima, each so far `behind` in log-likelihood. `lead` is how far behind
    the nearest of all the candidates is that does not tie.
    """

    tried: Any
    agreed: Any
    certain: Any
    rivals: Float[np.ndarray, "*batch rivals listed"]
    behind: Float[np.ndarray, "*batch rivals"]
    lead: Any


class _Kind(NamedTuple):
    strategy: Strategy
    stiff: bool


def size_error(task: Task) -> InputError | None:
    """Why the task is beyond the search, if it is."""
    states, parameters = len(task.model.states), len(task.model.parameters)
    numbers = task.samples.outputs.size * (states + parameters)
    for count, limit, noun, fix in (
        (states, MAX_STATES, "states", "Lump some together"),
        (parameters, MAX_PARAMETERS, "parameters", "Write numbers for the known ones"),
        (numbers, MAX_NUMBERS, "measured values times unknowns", "Average the samples"),
    ):
        if count > limit:
            return InputError(f"This fit has {count:,} {noun}, and the limit is {limit:,}. {fix}.")
    return None


def search(task: Task, most_unexplained: float = np.inf) -> tuple[Optimum, Search]:
    """A best candidate that leaves more than `most_unexplained` of some output's variance is not
    carried further, and counts as not converged."""
    if error := size_error(task):
        raise error
    short = ShortForm.of(task)
    races = _Races(short.starts, affordable_lanes(short.starts, MOST_WORK))
    asked, limit = task.refinement.budget, deadline.current()
    is_timed = limit is not None and limit.seconds < np.inf
    races.run(asked or BUDGET, np.inf if asked or is_timed else MOST_WORK)
    leader, tried = races.leader, races.lanes * len(races.results)
    log.debug("%d of %d starts agreed", races.agreed, tried)
    if races.is_blank or leader.unexplained > most_unexplained:
        status = Status.NO_SIGNAL if races.is_blank else Status.NOT_CONVERGED
        best = unimproved(task, short.extended(leader), status)
        return best, _report(best, [], tried, races.agreed, races.is_blank, 0.0)

    candidates = jax.tree.map(lambda *parts: np.concatenate(parts), *races.results)
    with progress("refining"):
        optima = _distinct_optima(short, candidates)
        if timing_parameters(task.model) and len(task.origins) == 1:
            optima += _beyond_kinks(short, _best_of(optima))
        optima += _mirror_image(short, optima)
        best = _best_of(optima)
        rivals = [each for each in optima if each is not best and each.status == Status.OK]
        best = _repaired(task, best) if len(task.origins) > 1 else best
    with np.errstate(invalid="ignore"):
        behind = candidates.loss - leader.loss
    lead = np.min(behind, where=behind > SAME, initial=np.inf)
    return best, _report(best, rivals, tried, races.agreed, races.certain, lead)


@dataclass
class _Races:
    """Stop once several independent starts agree, and variations of their fit find no better.

    If that fit leaves white residuals, nothing much better can exist. Otherwise it must also have
    stood through each strategy and the stiff stepper. A record that looks like noise gets one race.

    `independent` holds the losses of the starts that were drawn afresh, and `standing` counts the
    kinds of race that the leader has survived.
    """

    starts: Starts
    lanes: int
    results: list[Candidates] = field(default_factory=list)
    independent: list[float] = field(default_factory=list)
    standing: int = 0

    @property
    def leader(self) -> Candidates:
        return select(min(self.results, key=lambda each: each.loss[0]), 0)

    @property
    def agreed(self) -> int:
        return int((np.array(self.independent) < self.leader.loss + SAME).sum())

    @property
    def fits(self) -> bool:
        return bool(is_white(self.starts.task.single, self.leader.misfit))

    @property
    def has_stood(self) -> bool:
        """Through each strategy, and the first again with the stiff stepper."""
        return self.standing > len(self.kinds) // 2

    @property
    def certain(self) -> bool:
        stands = self.has_stood and self.leader.unexplained < MOST_UNEXPLAINED
        return self.agreed >= AGREEING and bool(self.fits or stands)

    @property
    def is_blank(self) -> bool:
        task, loss = self.starts.task, self.leader.loss
        weak = np.isfinite(loss) and signal_strength(task.single, loss) < 1
        return bool(weak and looks_like_noise(task.rows))

    @property
    def kinds(self) -> list[_Kind]:
        """Each strategy, the likeliest first, and then each with the stiff stepper."""
        order: list[Strategy] = ["whole", "segments", "growing"]
        if self.starts.oscillates:
            seen = len(self.starts.views) == len(self.starts.task.model.variables)
            order = ["segments", "growing", "whole"] if seen else ["growing", "segments", "whole"]
        return [_Kind(strategy, stiff) for stiff in (False, True) for strategy in order]

    def run(self, budget: int, most_work: float) -> None:
        starts, random, kinds = self.starts, np.random.default_rng(0), itertools.cycle(self.kinds)
        lowest, winner, again, varied = np.inf, self.kinds[0], None, False
        with progress("searching") as stage, deadline.searching():
            while (tried := self.lanes * len(self.results)) < budget and most_work > 0:
                stage.text = f"searching, {tried} of at most {budget} starts"
                certain = bool(self.results) and self.certain
                if (certain and varied) or (self.results and (self.is_blank or deadline.is_late())):
                    return
                if not varied and lowest < np.inf and (certain or self.has_stood):
                    kind = winner._replace(strategy="whole" if self.leader.unbroken else "segments")
                    drawn = starts.variations(random, self.leader.values, self.lanes)
                    (found, work), varied = race(starts, *drawn, *kind, self.lanes), True
                else:
                    kind = again or next(kinds)
                    kind = kind._replace(stiff=kind.stiff or winner.stiff)
                    found, work = race(
                        starts, *starts.draw(random, 2 * self.lanes), *kind, self.lanes
                    )
                    self.independent += found.loss.tolist()
                    self.standing += again is None
                log.debug("a race (%s, stiff %s): loss %.2f, work %.2g", *kind, found.loss[0], work)
                most_work -= work
                self.results.append(found)
                if found.loss[0] < lowest - SAME:
                    winner, self.standing, varied = kind, min(self.standing, 1), False
                lowest = min(lowest, found.loss[0])
                # The kind that leads runs every other race, until enough starts agree with it.
                proven = len(self.results) > 1 and self.agreed < AGREEING
                again = winner if proven and (again is None or self.fits) else None
                if found.exhausted[0] and found.loss[0] == lowest and self.fits:
                    again = kind._replace(stiff=True)


def _distinct_optima(
    short: ShortForm, candidates: Candidates, most: int = 4, within: float = 8.0
) -> list[Optimum]:
    """The optima of the `most` candidates `within` a log-likelihood of the best that lie in
    different basins. Of equals, the guessed, positive and ordinary in size come first."""
    starts, states = short.starts, len(short.task.model.states)
    params, guess = candidates.values[..., states:], starts.task.table.guess[:, states:]
    typical = starts.typical[..., states:]
    places, guessed = np.arcsinh(10 * params / typical), ~np.isnan(guess)
    wanted = np.arcsinh(10 * np.where(guessed, guess, typical) / typical)
    strangeness = np.abs(places - wanted) * (1 + 9 * guessed) + 100 * ((params < 0) & ~guessed)
    with np.errstate(invalid="ignore"):
        behind = np.nan_to_num(candidates.loss - candidates.loss.min())
    order = np.lexsort((strangeness.sum(axis=(1, 2)), np.maximum(behind, TIE)))
    optima, left = [], order[behind[order] < within]
    while len(left) and len(optima) < most and not (optima and deadline.is_late()):
        optima.append(short.carry(select(candidates, left[0])))
        apart = np.abs(places[left] - places[left[0]]).max(axis=(1, 2)) > DISTINCT
        left = left[apart & ~_in_basin(optima[-1], candidates.values[left])]
    return optima


@np.errstate(all="ignore")
def _in_basin(optimum: Optimum, values: Values) -> np.ndarray:
    """Whether every parameter that the data determine is within two standard errors."""
    problem, own = optimum.problem, optimum.point.values
    if optimum.status != Status.OK or values.shape[1:] != own.shape:
        return np.zeros(len(values), bool)
    found = identify(problem, optimum.local)
    near = np.abs(listed(problem, values - own)) <= 2 * found.stderr
    near &= listed(problem, values * own) >= 0  # a turned sign may be a symmetry
    return (near | found.undetermined).all(axis=-1)


@np.errstate(all="ignore")
def _beyond_kinks(short: ShortForm, best: Optimum) -> list[Optimum]:
    """A better optimum from the nearest curves of a dictionary, under the best fit's own solver.

    The races round each jump so widely that they cannot tell the optima between samples apart.
    """
    if not np.isfinite(best.loss) or deadline.is_late():
        return []
    starts = short.starts
    problem = starts.task.problem(None, starts.rows).replace(solver=best.problem.solver)
    dictionary = Dictionary.of(problem, draw_entries([starts], best.point.values[None]))
    values = np.concatenate([best.point.values[None], dictionary.nearest_to(problem, 2 * STARTS)])
    point, scales = as_point(problem, values), log_scales(values, starts.typical)
    found = descend(problem, blank(problem, point), starts.task.settings(problem, scales))
    losses = found.best.assessment.loss
    if losses[lane := losses.argmin()] > losses[0] - TIE:
        return []
    start = Start(found.point.values[lane], None, scales[lane], problem.solver.widths)
    return [settle(short.task, start, single_first=True)]


@np.errstate(all="ignore")
def _mirror_image(short: ShortForm, optima: list[Optimum]) -> list[Optimum]:
    """An image of the best under a symmetry, if one fits as well and is not among the `optima`.

    In a race, many points along a ridge of the best can crowd its image out.
    """
    best, starts = _best_of(optima), short.starts
    if best.status != Status.OK:
        return []
    problem = starts.task.problem(None, starts.rows).replace(solver=best.problem.solver)
    images = starts.images(best.point.values, LANES)
    point, scales = as_point(problem, images), log_scales(images, starts.typical)
    losses = evaluate(problem, point, 1.0).assessment.loss
    new = np.abs(losses - losses[0]) < TIE
    for each in optima:
        new &= ~(_in_basin(each, images) & (each.loss < best.loss + TIE))
    lanes, widths = np.flatnonzero(new[1:])[:1] + 1, problem.solver.widths
    return [
        settle(short.task, Start(images[i], None, scales[i], widths), single_first=True)
        for i in lanes
    ]


def _best_of(optima: list[Optimum]) -> Optimum:
    optima = [each for each in optima if not each.problem.collapsed(each.path).any()] or optima
    lowest = min(each.loss for each in optima)
    tied = [each for each in optima if each.loss <= lowest + TIE]
    best, *others = [each for each in tied if each.status == Status.OK] or tied
    for other in others:
        best = other if is_preferred(best.problem, other.point.values, best.point.values) else best
    return best


def _report(
    best: Optimum, rivals: list[Optimum], tried: int, agreed: int, certain: bool, lead: float
) -> Search:
    params = np.reshape([each.params for each in rivals], (len(rivals), len(best.params)))
    with np.errstate(invalid="ignore"):
        behind = np.array([each.loss for each in rivals]) - best.loss
    return Search(tried, agreed, certain, params, behind, lead)


def _repaired(task: Task, best: Optimum, poor: float = 4.0) -> Optimum:
    """Search again for the own values of each record whose mean square residual is `poor` times
    that of the better records."""
    own, owner = np.array(task.table.own), task.samples.owner
    if not np.isfinite(best.loss) or (task.table.fixed | ~own).all() or deadline.is_late():
        return best

    def squares(found: Optimum) -> np.ndarray:
        residuals = found.problem.segments.by_row(found.problem.residuals(found.path)[0])
        return (residuals**2 / best.local.assessment.variance).sum(axis=1)

    sums = np.bincount(owner, squares(best))
    means = sums / np.maximum(np.bincount(owner, (task.rows.weights > 0).sum(axis=1)), 1)
    values, trajectory, improved = best.point.values.copy(), best.states, False
    held = task.with_settings(budget=3 * LANES).replace(
        table=task.table.holding(~own[None], values)
    )
    worst = np.flatnonzero(means > poor * np.quantile(means, 0.25))
    for index in worst[np.argsort(-means[worst])][: max(3, len(means) // 4)]:
        found = search(held.part(owner == index))[0]
        if squares(found).sum() < sums[index] - 2 * SAME:
            values[index], trajectory[owner == index] = found.point.values[0], found.states
            improved = True
    again = settle(task, Start(values, trajectory, best.scales)) if improved else best
    return _repaired(task, again) if again.loss < best.loss - SAME else best
