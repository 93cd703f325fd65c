"""The damped Gauss–Newton loop, and the loop around it that closes the gaps between segments.

It serves every nonlinear least-squares problem: a fit, each start of a search, each trial of a
study, each point of a profile, and the first state of a simulation. Distances are in standard
errors, so nothing here depends on units.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxident.estimators.shooting.problem import Assessment, Point, Problem
from jaxident.estimators.shooting.step import Local, Step, evaluate, step_from
from jaxident.numerics.backend import choose, namespace, while_loop

# A step this short is taken without a look at where it lands.
NEAR = 0.5
# The search has stalled after so many iterations that each gain less than this log-likelihood.
_PATIENCE, _PROGRESS = 12, 1e-3
# A good step along a strong penalty's valley lands on its wall, and the next comes back down. So
# multiple shooting may go uphill this many times before it returns to its best point and damps.
_DETOURS = 2
# Gaps count as closed when they hold this much log-likelihood, and their weight rises by stages.
CLOSED, _TIGHTENING = 0.01, 100.0
# A misfit widens the errors by its root, but no more than the root of the samples over this.
_FEWEST_STRETCHES = 400

Proposer = Callable[[Problem, Local, Any, Any], Point]


class Settings(NamedTuple):
    """`scales` and `pinned` are as in `step_from`. Any `propose` replaces the damped step."""

    iterations: Any
    tolerance: Any = 0.01
    scales: Any = None
    pinned: Any = False
    propose: Proposer | None = None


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
        return choose(namespace(self), self.converged, self.step.point, self.best.point)


class _Loop(NamedTuple):
    outcome: Outcome
    at: Point
    expected: Any  # the fall in the loss that the model predicts at `at`
    stiffness: Any
    reach: Any
    uphill: Any
    stalled: Any
    running: Any


def inflation(problem: Problem, local: Local) -> Any:
    """A low guess at how far the residuals' misfit will widen the standard errors."""
    xp, most = namespace(local), problem.rows.counts.min() / _FEWEST_STRETCHES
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
    variance = xp.zeros((*zero.shape, len(problem.spreads)), zero.dtype)
    unseen = Assessment(zero + np.inf, zero, zero, variance, zero + 1, zero + 1, zero)
    local = Local(point, unseen, *(xp.zeros(shape, zero.dtype) for shape in shapes), zero)
    counts = xp.zeros(zero.shape, np.int32)
    return Outcome(
        local, Step(point, zero, zero), zero + penalty_weight, zero + damping, counts, zero > 0
    )


@np.errstate(all="ignore")
def descend(problem: Problem, begin: Outcome, settings: Settings, wanted: Any = True) -> Outcome:
    """Iterate from `begin.point` at its penalty weight, in those lanes that are `wanted`."""
    xp, scales, weight = namespace(begin, problem.rows), settings.scales, begin.penalty_weight
    detours = _DETOURS if problem.segments.chained and not settings.propose else 0

    def iterate(loop: _Loop) -> _Loop:
        before = loop.outcome
        here = evaluate(problem, loop.at, weight)
        full, (loss, penalty, resolution, *_) = (
            step_from(problem, here, scales, pinned=settings.pinned),
            here.assessment,
        )
        lowest, lax = before.best.assessment.loss, inflation(problem, here)
        better = (loss < lowest + resolution) & xp.isfinite(full.distance)
        detour = ~better & xp.isfinite(loss) & (loop.uphill < detours)

        # Steps shrink geometrically, so the last two tell what is left after this one.
        rate = xp.where(xp.isfinite(lowest), xp.minimum(full.distance / before.step.distance, 1), 1)
        close = (full.distance < NEAR * lax) & (
            full.distance * rate < settings.tolerance * lax + resolution
        )
        close |= (full.distance**2 < penalty / 10) & (penalty > CLOSED * lax**2)
        stalled = xp.where(loss < lowest - resolution - _PROGRESS * lax**2, 0, loop.stalled + 1)
        best, step = choose(xp, better, (here, full), (before.best, before.step))
        stuck = stalled >= _PATIENCE
        converged = (better & close) | (stuck & (step.distance < NEAR * inflation(problem, best)))

        # Adding the curvature along the last step to the damping halves a step like it.
        agreement = xp.where(xp.isfinite(lowest), (lowest - loss) / loop.expected, 0.5)
        damping = before.damping / xp.where(agreement > 0.5, 5, 1).astype(loss.dtype)
        damping += (
            xp.where(better, 0.5 * (agreement < 0.2), 3.0 * ~detour).astype(loss.dtype)
            * loop.stiffness
        )
        reach = xp.where(
            better, xp.minimum(2 * loop.reach, 1), loop.reach / (3 - 2 * detour).astype(loss.dtype)
        )
        iterations = before.iterations + 1
        outcome = Outcome(best, step, weight, damping, iterations, converged)
        running = ~(converged | stuck) & (iterations < settings.iterations)
        running &= xp.isfinite(best.assessment.loss)

        base, onward = choose(xp, detour, here, best), full
        if xp is not np or (running & ((damping > 0) | (reach < 1) | ~better)).any():
            onward = step_from(problem, base, scales, damping, reach, settings.pinned)
        at = (
            onward.point
            if settings.propose is None
            else settings.propose(problem, base, weight, reach)
        )
        uphill = xp.where(better, 0, loop.uphill + 1)
        after = _Loop(
            outcome, at, onward.distance**2 / 2, onward.stiffness, reach, uphill, stalled, running
        )
        return after if running.ndim == 0 else choose(xp, loop.running, after, loop)

    outcome = blank(problem, begin.point, weight, begin.damping)._replace(
        iterations=begin.iterations
    )
    zero, none = 0 * weight, xp.zeros_like(begin.iterations)
    loop = _Loop(outcome, begin.point, zero + 1, zero, zero + 1, none, none, (zero == 0) & wanted)
    found = while_loop(xp, lambda loop: loop.running.any(), iterate, loop).outcome
    return found if wanted is True else choose(xp, wanted, found, begin)


def minimise(problem: Problem, begin: Outcome, settings: Settings) -> Outcome:
    """`descend`, under ever stronger penalties, from following the data to one trajectory."""
    if not problem.segments.chained:
        return descend(problem, begin, settings)
    xp = namespace(begin, problem.rows)
    strongest = float(np.finfo(begin.penalty_weight.dtype).eps) ** -0.7

    def stage(carry: tuple[Outcome, Any]) -> tuple[Outcome, Any]:
        found = descend(problem, carry[0], settings, carry[1])
        is_open = found.best.assessment.penalty > CLOSED * inflation(problem, found.best) ** 2
        again = found.converged & is_open & (found.penalty_weight < strongest)
        weight = xp.where(again, _TIGHTENING * found.penalty_weight, found.penalty_weight)
        return found._replace(penalty_weight=weight), again

    found = while_loop(xp, lambda carry: carry[1].any(), stage, (begin, begin.iterations >= 0))[0]
    closed = found.best.assessment.penalty < 1 + 1e-3 * problem.rows.counts.sum()
    return found._replace(converged=found.converged & closed)


def select(tree: Any, lanes: Any) -> Any:
    """Some lanes of a batch."""
    return jax.tree.map(lambda part: part[lanes], tree)
