"""The global optimum of any model: races of starts, until the evidence says to stop.

The best few candidates are then carried to their optima on all the data. The search is seeded, so
a fit repeats.
"""

import logging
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
    timing_parameters,
)
from jaxident.search.race import DISTINCT, LANES, Candidates, affordable_lanes
from jaxident.search.races import Races
from jaxident.search.short_form import ShortForm
from jaxident.search.starts import Values
from jaxident.shooting.covariance import identify, listed
from jaxident.shooting.gauss_newton import blank, descend
from jaxident.shooting.refit import SAME, TIE, is_preferred
from jaxident.shooting.solve import Optimum, Start, settle, unimproved
from jaxident.shooting.step import evaluate, log_scales
from jaxident.shooting.task import Task

log = logging.getLogger(__name__)

BUDGET = 20 * LANES  # starts, unless the user says otherwise
# Nor does another race begin after this much work, which takes a minute or two, and a race that
# would need more has fewer starts. It is counted and not timed, so that a fit repeats.
MOST_WORK = 6e8
# The solver's work grows as states * (states + parameters), and its results hold
# samples * outputs * (states + parameters) numbers.
MAX_STATES, MAX_PARAMETERS, MAX_NUMBERS = 30, 60, 100_000_000
# So many candidates are carried to their optima, if they are within this of the best in
# log-likelihood.
_MOST_CARRIED, _IN_REACH = 4, 8.0
_POOR = 4.0  # times the mean square residual of the better records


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
    races = Races(short.starts, affordable_lanes(short.starts, MOST_WORK))
    asked, limit = task.refinement.budget, deadline.current()
    is_timed = limit is not None and limit.seconds < np.inf
    races.run(asked or BUDGET, np.inf if asked or is_timed else MOST_WORK)
    leader, tried = races.leader, races.tried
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


def _distinct_optima(short: ShortForm, candidates: Candidates) -> list[Optimum]:
    """The optima of the best candidates that lie in different basins.

    Of equals, the guessed, positive and ordinary in size come first.
    """
    starts, states = short.starts, len(short.task.model.states)
    params, guess = candidates.values[..., states:], starts.task.table.guess[:, states:]
    typical = starts.typical[..., states:]
    places, guessed = np.arcsinh(10 * params / typical), ~np.isnan(guess)
    wanted = np.arcsinh(10 * np.where(guessed, guess, typical) / typical)
    strangeness = np.abs(places - wanted) * (1 + 9 * guessed) + 100 * ((params < 0) & ~guessed)
    with np.errstate(invalid="ignore"):
        behind = np.nan_to_num(candidates.loss - candidates.loss.min())
    order = np.lexsort((strangeness.sum(axis=(1, 2)), np.maximum(behind, TIE)))
    optima, left = [], order[behind[order] < _IN_REACH]
    while len(left) and len(optima) < _MOST_CARRIED and not (optima and deadline.is_late()):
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
    start = best.as_start._replace(
        values=found.point.values[lane], states=None, scales=scales[lane]
    )
    return [settle(short.task, start, single_first=True)]


@np.errstate(all="ignore")
def _mirror_image(short: ShortForm, optima: list[Optimum]) -> list[Optimum]:
    """An image of the best under a symmetry, if one fits as well and is not among the `optima`.

    In a race, many points along a ridge of the best can crowd its image out.
    """
    best, starts = _best_of(optima), short.starts
    if best.status != Status.OK:
        return []
    solver = best.problem.solver if best.problem.segments.chained else best.nearby
    problem = starts.task.problem(None, starts.rows).replace(solver=solver)
    images = starts.images(best.point.values, LANES)
    point, scales = as_point(problem, images), log_scales(images, starts.typical)
    losses = evaluate(problem, point, 1.0).assessment.loss
    new = np.abs(losses - losses[0]) < TIE
    for each in optima:
        new &= ~(_in_basin(each, images) & (each.loss < best.loss + TIE))
    lanes, like = np.flatnonzero(new[1:])[:1] + 1, best.as_start._replace(states=None)
    return [
        settle(short.task, like._replace(values=images[i], scales=scales[i]), single_first=True)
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


def _repaired(task: Task, best: Optimum) -> Optimum:
    """Search again for the own values of each record that fits far worse than the others."""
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
    worst = np.flatnonzero(means > _POOR * np.quantile(means, 0.25))
    for index in worst[np.argsort(-means[worst])][: max(3, len(means) // 4)]:
        found = search(held.part(owner == index))[0]
        if squares(found).sum() < sums[index] - 2 * SAME:
            values[index], trajectory[owner == index] = found.point.values[0], found.states
            improved = True
    again = settle(task, Start(values, trajectory, best.scales)) if improved else best
    return _repaired(task, again) if again.loss < best.loss - SAME else best
