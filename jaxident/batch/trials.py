"""Trials of one experiment, fitted as a `BatchPlan` says: in a study, a bootstrap or a `vmap`.

On NumPy the trials are a leading axis. Traced, this fits one, and `vmap` adds the others.
"""

from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxident.batch.plan import BatchPlan
from jaxident.model import Status, first_failure
from jaxident.numerics.backend import choose, namespace, only_if
from jaxident.search.dictionary import STARTS
from jaxident.search.shared import is_confirmed, shared_search
from jaxident.search.signal import looks_like_noise, signal_strength
from jaxident.shooting.covariance import covariance, information, listed
from jaxident.shooting.gauss_newton import Outcome, Settings, blank, minimise
from jaxident.shooting.problem import Point, Problem
from jaxident.shooting.refit import GROSS_MISFIT, NextStart, is_white

# A trial is like the pilot within so many squared standard errors for each unknown; 2 is usual.
_LIKE_PILOT = 25
_UNRESOLVED = 1e-3  # of a state's size, in one step, where a trial needs far more than the pilot


@np.errstate(all="ignore")
def fit_trials(
    plan: BatchPlan,
    problem: Problem,
    settings: Settings,
    first: Point | None,
    whole: Problem | None = None,
) -> tuple[Outcome, Float[Any, "*batch listed listed"], Int[Any, "*batch"]]:
    """Each trial's outcome, covariance and status.

    `problem` is the plan's with the trials' data. They start from a `first` estimate if there is
    one, and otherwise from the pilot's optimum or by the shared search. If its rows are pooled,
    `whole` is the same problem on every sample.
    """
    xp, settings = namespace(problem.rows), settings._replace(scales=plan.scales)
    lanes = problem.rows.values.shape[:-2]
    pilot = jax.tree.map(lambda part: xp.broadcast_to(part, (*lanes, *part.shape)), plan.pilot)
    start, approach = _skip_ahead(plan, problem, pilot, first)
    if plan.search is None:
        outcome = minimise(problem, blank(problem, start), settings._replace(approach=approach))
        doubtful = xp.zeros(lanes, bool)
    else:
        near_pilot = NextStart(start, plan.scales, approach)
        outcome, doubtful = _searched(plan, problem, whole, settings, near_pilot)

    assessment = outcome.best.assessment
    spread, singular = covariance(information(problem, outcome.best))
    status = first_failure(
        (~xp.isfinite(assessment.loss), Status.DIVERGED),
        (
            plan.expects_signal
            & (signal_strength(problem, assessment.loss) < 1)
            & (first is None or outcome.converged),
            Status.NO_SIGNAL,
        ),
        (~outcome.converged, Status.NOT_CONVERGED),
        (plan.expects_fit & (doubtful | (assessment.misfit > GROSS_MISFIT)), Status.NOT_CONVERGED),
        (singular, Status.SINGULAR),
        (assessment.error > _UNRESOLVED, Status.UNRESOLVED),
    )
    return outcome, spread, status


def _skip_ahead(
    plan: BatchPlan, problem: Problem, pilot: Point, first: Point | None
) -> tuple[Point, Any]:
    """The expansion's optimum and its distance, if any `first` estimate bears that out to 10 %."""
    xp, unmoved = namespace(problem.rows), 0 * pilot.values[..., 0, 0]
    if plan.expansion is None:
        return first or pilot, unmoved
    point, distance = plan.expansion.predict(problem)
    if first is None:
        return point, distance
    params = listed(problem, point.values)
    agrees = (xp.abs(listed(problem, first.values) - params) <= xp.abs(params) / 10).all(axis=-1)
    like_pilot = (distance > 0) & (distance**2 < _LIKE_PILOT * plan.pilot.values.size)
    return choose(xp, agrees & like_pilot, (point, distance), (first, unmoved))


def _searched(
    plan: BatchPlan,
    problem: Problem,
    whole: Problem | None,
    settings: Settings,
    near_pilot: NextStart,
) -> tuple[Outcome, Any]:
    """Each trial's best optimum, and whether it is neither confirmed nor leaves white residuals.

    A trial that lies within the noise of the pilot's curve has the pilot's optimum, if no other
    came near that one. Most do, and the dictionary is then never read. The pooling was checked only
    for curves like the pilot's, so any other trial ends on every sample.
    """
    assert plan.search is not None
    xp, search = namespace(problem.rows), plan.search
    squares = (problem.compare(search.curve)[0] ** 2).sum(axis=(-3, -1)) / search.variance
    rows = (problem.rows.weights > 0).sum(axis=-2)
    like_pilot = (squares < 2 * rows + _LIKE_PILOT * plan.pilot.values.size).all(axis=-1)
    trusted, weights = like_pilot & search.isolated, problem.rows.weights

    def weighted(weights: Any) -> Problem:
        return problem.replace(rows=problem.rows._replace(weights=weights))

    def nearest(wanted: Any) -> Any:
        unused = xp.zeros((*trusted.shape, STARTS, *plan.pilot.values.shape), squares.dtype)
        return only_if(
            xp, wanted, lambda w: search.dictionary().nearest_to(weighted(w)), weights, unused
        )

    unsure = ~trusted & plan.expects_signal
    noisy = unsure & only_if(
        xp, unsure, lambda w: looks_like_noise(weighted(w).rows), weights, unsure
    )
    scales = xp.broadcast_to(plan.scales, near_pilot.point.values.shape)
    iterations = xp.full(trusted.shape, settings.iterations, np.int32)
    known = trusted, near_pilot._replace(scales=scales, iterations=iterations)
    found = shared_search(problem, nearest, search.mirrors, search.typical, settings, noisy, known)
    confirmed = trusted | is_confirmed(problem, found, len(search.mirrors.order))
    best = found.best
    if whole is not None:
        unlike = ~like_pilot & (signal_strength(problem, best.best.assessment.loss) >= 1)
        ended = minimise(whole, blank(whole, best.point), settings, unlike)
        best = choose(xp, unlike, ended, best)
    return best, ~(confirmed | is_white(problem, best.best.assessment.misfit))
