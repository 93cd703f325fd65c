"""The damped Gauss–Newton loop, and the loop around it that closes the gaps between segments.

It serves every nonlinear least-squares problem: a fit, each start of a search, each record of a
batch, each point of a profile, and the first state of a simulation. Distances are in standard
errors, so nothing here depends on units.

An iteration evaluates the loss, its gradient g and its curvature H, and steps by -(H + d I)^-1 g
(Levenberg, 1944; Marquardt, 1963). The damping d falls after a step that gains what the quadratic
model promised, and rises after one that does not. Logarithmic steps also learn the curvature that H
lacks: see `secant`. Lanes iterate side by side, and one that has finished leaves the others.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxident import deadline
from jaxident.numerics.backend import choose, lanes_of, namespace, put, select, while_loop
from jaxident.shooting.problem import Assessment, Point, Problem
from jaxident.shooting.secant import Secant, updated
from jaxident.shooting.step import Local, Step, evaluate, step_from

# A step this short is taken without a look at where it lands, unless it changes the values by
# more than this share, as it may along a flat valley.
NEAR, _SMALL_CHANGE = 0.5, 0.1
# The search has stalled after so many iterations that each gain under a tenth of the tolerance.
# In logarithmic steps that is the end of a curved valley or an asymptote, where the quadratic
# model goes on promising up to this distance.
_PATIENCE, _VALLEY = 12, 3.0
# There, large residuals also make it creep, so the gain asked for grows after this many.
_CREEPING = 15
# A long step along a curved valley lands on its wall. So before it gives the step up, the search
# tries to come straight back down, with damping this many times the valley's own curvature.
_DETOURS, _ACROSS = 1, 30.0
# Gaps count as closed when they hold this much log-likelihood, and their weight rises by stages.
CLOSED, _TIGHTENING = 0.01, 100.0
# A misfit widens the errors by its root, but no more than the root of the samples over this.
_FEWEST_STRETCHES = 400

Proposer = Callable[[Problem, Local, Any, Any], Point]


class Settings(NamedTuple):
    """`scales` and `pinned` are as in `step_from`. Any `propose` replaces the damped step.

    `approach` is the distance of a step that led to the start, which tells how fast steps shrink.
    A traced batch advances in `group`s of so many lanes, which must divide their number.
    """

    iterations: Any
    tolerance: Any = 0.01
    scales: Any = None
    pinned: Any = False
    propose: Proposer | None = None
    approach: Any = 0.0
    group: int | None = None

    def take(self, lanes: Any) -> "Settings":
        """The settings of some lanes."""
        return self.by_lane(lambda values, axes: lanes_of(values, lanes, axes))

    def by_lane(self, change: Callable[[Any, int], Any]) -> "Settings":
        """As `Problem.by_lane`."""
        own = {"scales": 2, "pinned": 2, "approach": 0, "iterations": 0}
        return self._replace(**{k: change(getattr(self, k), n) for k, n in own.items()})


class Outcome(NamedTuple):
    """`best` is the lowest point seen, and `step` the undamped one from there."""

    best: Local
    step: Step
    penalty_weight: Float[Any, "*batch"]
    damping: Float[Any, "*batch"]
    iterations: Int[Any, "*batch"]
    converged: Bool[Any, "*batch"]

    @property
    def point(self) -> Point:
        trusted = self.converged & is_short(self.step)
        return choose(namespace(self), trusted, self.step.point, self.best.point)


class _Loop(NamedTuple):
    outcome: Outcome
    at: Point
    taken: Step  # from the best point toward `at`
    reach: Any
    uphill: Any
    stalled: Any
    running: Any
    secant: Secant | None


def is_short(step: Step) -> Any:
    return step.length < _SMALL_CHANGE


def inflation(problem: Problem, local: Local) -> Any:
    """A low guess at how far the residuals' misfit will widen the standard errors."""
    xp, most = namespace(local), problem.rows.counts.min(axis=-1) / _FEWEST_STRETCHES
    return xp.sqrt(xp.maximum(xp.minimum(local.assessment.misfit, most), 1))


def blank(problem: Problem, point: Point, penalty_weight: Any = 1.0, damping: Any = 0.0) -> Outcome:
    """An outcome with nothing evaluated, from which `descend` begins at `point`."""
    xp = namespace(point, problem.rows)
    zero = xp.zeros(point.values.shape[:-2], point.values.dtype)
    segments, unknowns = point.nodes.shape[-2:], point.values.shape[-1]
    shapes = (
        (*point.values.shape, unknowns),
        point.values.shape,
        (*zero.shape, *segments, unknowns + 1),
    )
    variance = xp.zeros((*zero.shape, len(problem.likelihoods)), zero.dtype)
    unseen = Assessment(zero + np.inf, zero, zero, variance, zero + 1, zero + 1, zero)
    curvature, gradient, response = (xp.zeros(shape, zero.dtype) for shape in shapes)
    local = Local(point, unseen, curvature, gradient, response, zero)
    step, iterations = Step(point, zero, zero, zero), xp.zeros(zero.shape, np.int32)
    return Outcome(local, step, zero + penalty_weight, zero + damping, iterations, zero > 0)


@np.errstate(all="ignore")
def descend(problem: Problem, begin: Outcome, settings: Settings, wanted: Any = True) -> Outcome:
    """Iterate from `begin.point` at its penalty weight, in those lanes that are `wanted`."""
    xp, weight = namespace(begin, problem.rows), begin.penalty_weight
    outcome = blank(problem, begin.point, weight, begin.damping)
    last = outcome.step._replace(distance=outcome.step.distance + settings.approach)
    outcome, none = outcome._replace(step=last, iterations=begin.iterations), outcome.iterations
    running = (none == 0) & wanted
    learns = settings.scales is not None and not (problem.segments.chained or settings.propose)
    secant = outcome.best.curvature[..., 0, :, :].copy() if learns else None
    at, reach = outcome.best.point, 1 + 0 * weight
    loop = _Loop(outcome, at, outcome.step, reach, none, none, running, secant)
    advance = partial(_advance_running, xp, problem, settings)
    found = while_loop(xp, lambda loop: loop.running.any(), advance, loop).outcome
    return found if wanted is True else choose(xp, wanted, found, begin)


def _advance_running(xp: Any, problem: Problem, settings: Settings, loop: _Loop) -> _Loop:
    """One iteration of the lanes that are still running, gathered so that the rest cost nothing."""

    def advance(lanes: Any, whole: _Loop) -> _Loop:
        before = select(whole, lanes)
        after = _iterate(xp, problem.take(lanes), settings.take(lanes), before)
        return put(
            xp, whole, lanes, after if xp is np else choose(xp, before.running, after, before)
        )

    if loop.running.ndim == 0 or (xp is np and loop.running.all()):
        return _iterate(xp, problem, settings, loop)
    if xp is np:
        return advance(np.flatnonzero(loop.running), loop)
    size = settings.group or len(loop.running)
    groups = xp.argsort(~loop.running).reshape(-1, size)
    count = -(-loop.running.sum() // size)
    return jax.lax.fori_loop(0, count, lambda index, whole: advance(groups[index], whole), loop)


def _iterate(xp: Any, problem: Problem, settings: Settings, loop: _Loop) -> _Loop:
    before, weight = loop.outcome, loop.outcome.penalty_weight
    step = partial(step_from, problem, scales=settings.scales, pinned=settings.pinned)

    # Judge the point that the last step led to. The solver passes over a lane without values,
    # which matters under `vmap`, where one that has finished cannot leave.
    values = choose(xp, loop.running, loop.at.values, np.nan * loop.at.values)
    here = evaluate(problem, loop.at._replace(values=values), weight)
    full, loss, lowest = step(here), here.assessment.loss, before.best.assessment.loss
    better = (loss < lowest + here.assessment.resolution) & xp.isfinite(full.distance)
    detours = 0 if settings.propose else _DETOURS + problem.segments.chained
    detour = ~better & xp.isfinite(loss) & (loop.uphill < detours)
    best, undamped = choose(xp, better, (here, full), (before.best, before.step))

    # Decide whether to stop.
    leeway = inflation(problem, best)
    haste = 1 if settings.scales is None else 1 + (before.iterations / _CREEPING) ** 2
    wanted_gain = here.assessment.resolution + haste * settings.tolerance / 10 * leeway**2
    stalled = xp.where(loss < lowest - wanted_gain, 0, loop.stalled + 1)
    stuck = stalled >= _PATIENCE
    flat = undamped.distance < (NEAR if settings.scales is None else _VALLEY) * leeway
    converged = (better & _is_close(before, here, full, leeway, settings)) | (stuck & flat)
    running = ~(converged | stuck) & (before.iterations + 1 < settings.iterations)
    running &= xp.isfinite(best.assessment.loss)
    if xp is np and running.any() and deadline.is_late():
        running &= False

    # Adjust the damping. Adding the curvature along a step to it halves a step like that one.
    agreement = xp.where(xp.isfinite(lowest), (lowest - loss) / loop.taken.distance**2, 0.2)
    raised = xp.where(better, 0.5 * (agreement < 0.1), 3.0 * ~detour).astype(loss.dtype)
    damping = xp.where(agreement > 0.25, before.damping / 5, before.damping)
    damping += raised * loop.taken.stiffness
    reach = xp.where(better | detour, loop.reach, loop.reach / 3)
    reach = xp.where(better, xp.minimum(2 * reach, 1), reach)

    # Take the next step.
    onward, base = full, choose(xp, detour, here, best)
    extra = xp.where(detour, _ACROSS * loop.taken.stiffness, 0)
    secant = loop.secant
    if xp is not np or ((damping > 0) | (reach < 1) | ~better).any():
        if secant is not None:  # until a step has failed, Gauss–Newton's own curvature serves
            secant = updated(secant, problem, settings.scales, before.best, here)
            secant = xp.where(damping[..., None, None] > 0, secant, 0)
        onward = step(
            base, damping=damping + extra, reach=xp.where(detour, 1, reach), secant=secant
        )
    at = settings.propose(problem, base, weight, reach) if settings.propose else onward.point

    outcome = Outcome(best, undamped, weight, damping, before.iterations + 1, converged)
    taken, uphill = choose(xp, detour, loop.taken, onward), xp.where(detour, loop.uphill + 1, 0)
    return _Loop(outcome, at, taken, reach, uphill, stalled, running, secant)


def _is_close(before: Outcome, here: Local, step: Step, leeway: Any, settings: Settings) -> Any:
    """Steps shrink geometrically, so the last two tell what is left after this one."""
    xp, penalty = namespace(here), here.assessment.penalty
    rate = xp.where(step.distance < before.step.distance, step.distance / before.step.distance, 1)
    left = step.distance * xp.where(step.length < _SMALL_CHANGE, rate, 1)
    allowed = settings.tolerance * leeway + here.assessment.resolution
    # While the gaps are open, the next stage will move further than this.
    is_stage = (step.distance**2 < penalty / 10) & (penalty > CLOSED * leeway**2)
    return ((step.distance < NEAR * leeway) & (left < allowed)) | is_stage


def minimise(problem: Problem, begin: Outcome, settings: Settings, wanted: Any = True) -> Outcome:
    """`descend`, under ever stronger penalties, from following the data to one trajectory."""
    if not problem.segments.chained:
        return descend(problem, begin, settings, wanted)
    xp = namespace(begin, problem.rows)
    strongest = float(np.finfo(begin.penalty_weight.dtype).eps) ** -0.7

    def stage(carry: tuple[Outcome, Any]) -> tuple[Outcome, Any]:
        found = descend(problem, carry[0], settings, carry[1])
        is_open = found.best.assessment.penalty > CLOSED * inflation(problem, found.best) ** 2
        again = found.converged & is_open & (found.penalty_weight < strongest)
        weight = xp.where(again, _TIGHTENING * found.penalty_weight, found.penalty_weight)
        return found._replace(penalty_weight=weight), again

    first = begin, (begin.iterations >= 0) & wanted
    found = while_loop(xp, lambda carry: carry[1].any(), stage, first)[0]
    closed = found.best.assessment.penalty < 1 + 1e-3 * problem.rows.counts.sum(axis=-1)
    return found._replace(converged=found.converged & closed)
