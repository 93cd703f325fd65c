"""Independent records as the lanes of one problem, each taken to its own global optimum.

There are two ways to start, and a record that the first cannot settle gets the second:

- *whole*: single shooting, from the dictionary's nearest curves;
- *segments*: multiple shooting, with nodes on the data, from near the pilot's parameters. This
  comes first for a record that oscillates unlike any curve in the dictionary.

Each optimum is then checked with finer solvers, as a single fit's is. A record that neither way can
vouch for is left out of the results, for a search of its own.
"""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxident.batch.pilots import Pilots
from jaxident.integrate.accuracy import tightened
from jaxident.model import Status
from jaxident.numerics.backend import choose, put, select
from jaxident.search.races import MOST_UNEXPLAINED
from jaxident.search.search import Search
from jaxident.search.shared import is_confirmed, shared_search
from jaxident.search.signal import looks_like_noise, signal_strength
from jaxident.shooting.covariance import listed
from jaxident.shooting.gauss_newton import Outcome, Settings, blank, is_short
from jaxident.shooting.problem import Problem
from jaxident.shooting.refit import GROSS_MISFIT, SAME, Refit, Runner, is_white
from jaxident.shooting.segments import cut
from jaxident.shooting.solve import MOST_SOLVERS, STEP_ERROR, Optimum, moved_by_finer_solver
from jaxident.shooting.step import evaluate, log_scales, step_from
from jaxident.shooting.task import weighing_gaps

Lanes = Int[np.ndarray, " some"]

_ITERATIONS = 40  # from one start: a record that needs more is better served by the next


class Settled(NamedTuple):
    lanes: Lanes
    optima: Optimum
    search: Search


def settle_records(
    problem: Problem, pilots: Pilots, settings: Settings, runner: Runner
) -> Iterator[Settled]:
    """`problem` is a `stack` of the records."""
    count = len(problem.peaks)
    smaller = np.minimum((problem.peaks / pilots.peaks).min(axis=1), 1)[:, None, None]
    solver = dataclasses.replace(
        pilots.solver,
        tolerance=np.full((count, 1), pilots.solver.tolerance),
        sizes=smaller * pilots.solver.sizes,
        widths=np.ones((count, 1, 1)) * pilots.solver.widths,
    )
    problem, left = problem.replace(solver=solver), np.ones(count, bool)
    settings = settings._replace(iterations=np.int32(_ITERATIONS))
    periods, (values, unexplained) = _periods(problem), pilots.nearest(problem)
    # A segment could not begin between the two samples that `change` compares.
    cuts = np.full(count, not problem.model.changes)
    noisy = looks_like_noise(problem.rows)
    oscillates = cuts & (periods > 2) & (unexplained > 0.5) & ~noisy
    oscillates &= oscillates.sum() >= pilots.few
    # Segments of about a quarter of a period. Powers of four keep the compilations few.
    counts = 4 ** np.ceil(np.log2(np.maximum(4 * periods, 16)) / 2).astype(int)
    rounds = [(each, cuts & (counts == each)) for each in np.unique(counts)]
    for segments, suited in [(1, ~oscillates), *rounds, (1, oscillates)]:
        lanes = np.flatnonzero(left & suited)
        if len(lanes) >= (1 if segments == 1 or oscillates[lanes].any() else pilots.few):
            own, starts, nodes = problem.take(lanes), values[lanes], None
            if segments > 1 or problem.model.inputs:  # the dictionary knows one pilot's inputs only
                starts[:, 1::2], starts[:, ::2] = values[lanes, : len(pilots.near)], pilots.near
            if segments > 1:
                own, starts, nodes = _in_segments(own, starts, pilots, segments)
            found = _settle(own, starts, nodes, noisy[lanes], pilots, settings, runner)
            if found is not None:
                left[lanes[found.lanes]] = False
                yield found._replace(lanes=lanes[found.lanes])


def _periods(problem: Problem) -> Float[np.ndarray, " lanes"]:
    """In each record, of the strongest rhythm of any output."""
    rows = problem.rows
    seen = rows.weights > 0
    means = rows.values.sum(axis=1, keepdims=True) / np.maximum(rows.counts, 1)[:, None]
    return np.abs(np.fft.rfft(seen * (rows.values - means), axis=1)).argmax(axis=1).max(axis=1)


@np.errstate(all="ignore")
def _in_segments(
    problem: Problem, values: np.ndarray, pilots: Pilots, count: int
) -> tuple[Problem, np.ndarray, np.ndarray]:
    """About `count` of them, with the starts and the nodes to match."""
    model, rows, table = problem.model, problem.rows, problem.table
    length, states = rows.times.shape[1], len(model.states)
    segments = cut(rows.starts, max(-(-length // count), 2 * max(model.orders) + 1))
    shown = _rough_states(problem)
    nodes = shown[:, segments.node_rows]
    opening = nodes[:, None, :1]
    values[..., :states] = np.where(np.isnan(opening), values[..., :states], opening)
    sizes = np.where(np.isnan(shown), pilots.solver.sizes, shown)[:, segments.rows].mT
    problem = weighing_gaps(problem.replace(segments=segments), sizes)
    weights = np.broadcast_to(problem.gap_weights, nodes.shape)
    return problem.replace(gap_weights=weights), np.clip(values, table.low, table.high), nodes


def _rough_states(problem: Problem) -> Float[np.ndarray, "lanes rows states"]:
    """The samples and their differences, and NaN for a hidden state.

    They do as nodes, since within a segment the outputs are nearly linear in its node. The smoother
    of a single fit, `shooting.nodes`, would have to be designed anew for each record.
    """
    model, rows = problem.model, problem.rows
    shown = np.full((*rows.times.shape, len(model.states)), np.nan)
    for name, first, order in zip(model.variables, model.output_indices, model.orders, strict=True):
        if name in model.outputs:
            j = model.outputs.index(name)
            measured = problem.likelihoods[j].restore(np, rows.values[..., j])
            for lane, seen in enumerate(rows.weights[..., j] > 0):
                times, at = np.unique(rows.times[lane, seen], return_index=True)
                curve = measured[lane, seen][at]
                for k in range(order if len(times) > 1 else 0):
                    shown[lane, :, first + k] = np.interp(rows.times[lane], times, curve)
                    curve = np.gradient(curve, times)
    return shown


@np.errstate(all="ignore")
def _settle(
    problem: Problem,
    values: Float[np.ndarray, "lanes starts records unknowns"],
    nodes: Float[np.ndarray, "lanes segments states"] | None,
    noisy: Bool[np.ndarray, " lanes"],
    pilots: Pilots,
    settings: Settings,
    runner: Runner,
) -> Settled | None:
    mirrors, typical = pilots.mirrors, pilots.typical
    found = shared_search(
        problem, lambda _: values, mirrors, typical, settings, noisy, None, runner, nodes
    )
    best, assessment = found.best, found.best.best.assessment
    # Only a record that is plainly not noise is worth a search of its own.
    is_blank = np.isfinite(assessment.loss) & (signal_strength(problem, assessment.loss) < 1)
    doubted = is_blank & ~looks_like_noise(problem.rows, 1e-5)
    vouched = best.converged & _is_global(problem, found, pilots)
    if not len(lanes := np.flatnonzero((vouched | is_blank) & ~doubted)):
        return None
    problem, found, is_blank = problem.take(lanes), select(found, lanes), is_blank[lanes]
    optima = _checked(problem, found.best, ~is_blank, pilots, settings, runner)
    optima.status[is_blank] = Status.NO_SIGNAL
    behind = found.losses - found.best.best.assessment.loss[:, None]
    lead = np.min(behind, axis=1, where=behind > SAME, initial=np.inf)
    rivals = listed(problem, found.values)
    search = Search(found.tried, found.agreed, np.ones(len(lanes), bool), rivals, behind, lead)
    kept = np.flatnonzero(is_blank | (optima.status == Status.OK))
    return Settled(lanes[kept], optima.take(kept), select(search, kept)) if len(kept) else None


def _is_global(problem: Problem, found: Refit, pilots: Pilots) -> Bool[np.ndarray, " lanes"]:
    """Starts must agree. If they leave more than noise, they must explain most of every output,
    and not fall far short of the pilot's fit."""
    assessment = found.best.best.assessment
    explains = (assessment.variance / problem.spreads).max(axis=-1) < MOST_UNEXPLAINED
    explains &= ~(pilots.fits & (assessment.misfit > GROSS_MISFIT))
    fits = is_white(problem, assessment.misfit) | explains
    return fits & is_confirmed(problem, found, len(pilots.mirrors.order))


def _checked(
    problem: Problem,
    outcome: Outcome,
    wanted: Bool[np.ndarray, " lanes"],
    pilots: Pilots,
    settings: Settings,
    runner: Runner,
) -> Optimum:
    """With a finer solver, and ever finer in each `wanted` lane whose estimate then moves."""
    weight, scales = outcome.penalty_weight, log_scales(outcome.point.values, pilots.typical)
    settings, moving = settings._replace(scales=scales), np.ones(len(wanted), bool)
    whole: Any = None
    for _ in range(MOST_SOLVERS):
        problem, lanes = _finer(problem, moving), np.flatnonzero(moving)
        own, before = problem.take(lanes), select(outcome, lanes)
        path = runner.shoot(own, before.point)
        local = evaluate(own, before.point, before.penalty_weight, path)
        step = step_from(own, local, scales[lanes])
        moved = moved_by_finer_solver(own, before, step)
        moved[(path.steps >= own.solver.step_budget).any(axis=1) | ~before.converged] = np.nan
        ended = choose(np, is_short(step), step.point, before.point), local, path, moved
        whole = ended if whole is None else put(np, whole, lanes, ended)
        moving[lanes] = wanted[lanes] & (moved > STEP_ERROR)
        if not moving.any():
            break
        again = runner.minimise(problem, blank(problem, outcome.point, weight), settings, moving)
        outcome = choose(np, moving, again, outcome)
    point, local, path, moved = whole
    status = np.where(moved <= STEP_ERROR, Status.OK, Status.NOT_CONVERGED)
    return Optimum(problem, point, local, path, weight, scales, status, outcome.iterations, moved)


def _finer(problem: Problem, lanes: Bool[np.ndarray, " lanes"]) -> Problem:
    old, new = problem.solver, tightened(problem.solver)
    tolerance, widths = choose(np, lanes, (new.tolerance, new.widths), (old.tolerance, old.widths))
    return problem.replace(solver=dataclasses.replace(old, tolerance=tolerance, widths=widths))
