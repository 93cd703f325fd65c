"""The global optimum of any model: races of starts, until the evidence says to stop.

The races run on a short form of the data: pooled, and if still long then cut. The best finishers
are then carried to every sample. The search is seeded, so a fit repeats.
"""

import dataclasses
import itertools
from typing import NamedTuple

import jax
import numpy as np

from jaxident.errors import InputError
from jaxident.estimators.shooting.gauss_newton import select
from jaxident.estimators.shooting.rows import Rows, pooled
from jaxident.estimators.shooting.solve import Optimum, Start, settle
from jaxident.estimators.shooting.task import Task
from jaxident.model import Status
from jaxident.progress import progress
from jaxident.search.race import LANES, Course, Finishers, race
from jaxident.search.starts import Starts

BUDGET = 1280  # starts, unless the user says otherwise
# The solver's work grows as states * (states + parameters), and its results hold
# samples * outputs * (states + parameters) numbers.
MAX_STATES, MAX_PARAMETERS, MAX_NUMBERS = 30, 60, 100_000_000

_NODES = 4  # of a pooled cell
_FEWEST_ROWS, _MOST_ROWS, _MOST_INPUT_SAMPLES = 64, 400, 2000
_UNRESOLVED = 0.01  # of an output's spread: what pooling may lose beyond the noise
_SAME = 0.5  # in log-likelihood: finishers this close have agreed
AS_GOOD = 2.0  # and another optimum this close lies within a 95 % likelihood region
_CONTENDERS, _WITHIN = 4, 8.0  # how many go on to all the data, and from how far behind
# Stop once so many independent starts agree on a fit with white residuals. Without such residuals
# the best must also have stood through this many races, which is every course once.
_AGREEING, _STANDING = 3, 3
_OSCILLATING = 8  # standard deviations travelled: about a period and a half
_GROWTH = 4  # of the data, from the race's to all


class Found(NamedTuple):
    """`agreed` of the `tried` starts reached `best`. Unless `certain`, the budget ran out first."""

    best: Optimum
    others: list[Optimum]
    tried: int
    agreed: int
    certain: bool


def check_size(task: Task) -> None:
    model, unknowns = task.model, len(task.table.own)
    for count, limit, noun, fix in (
        (len(model.states), MAX_STATES, "states", "Lump some together"),
        (len(model.parameters), MAX_PARAMETERS, "parameters", "Write numbers for the known ones"),
        (
            task.samples.outputs.size * unknowns,
            MAX_NUMBERS,
            "sensitivities (samples times outputs times unknowns)",
            "Average the samples, or fit a shorter stretch",
        ),
    ):
        if count > limit:
            raise InputError(f"This fit has {count:,} {noun}, and the limit is {limit:,}. {fix}.")


def search(task: Task, *, repair: bool = True) -> Found:
    check_size(task)
    kept, rows = _short_form(task)
    starts = Starts(task if kept.all() else task.part(kept), rows)
    finishers, tried, agreed, certain = _run_races(starts, task.refinement.budget or BUDGET)
    with progress("refining"):
        optima = [
            _carry(task, starts, kept, select(finishers, lane))
            for lane in _contenders(starts, finishers)
        ]
    lowest = min(optimum.loss for optimum in optima)
    optima.sort(
        key=lambda each: (
            each.loss > lowest + _SAME / 10,
            each.status != Status.OK,
            each.loss if each.loss > lowest + _SAME / 10 else 0,
        )
    )
    best = _repaired(task, optima[0]) if repair and len(task.origins) > 1 else optima[0]
    return Found(best, optima[1:], tried, agreed, certain)


def _run_races(starts: Starts, budget: int) -> tuple[Finishers, int, int, bool]:
    task, random = starts.task, np.random.default_rng(0)
    seen = len(starts.views) == len(task.model.variables)
    order: tuple[Course, ...] = ("whole", "segments", "growing")
    if starts.travel > _OSCILLATING:
        order = ("segments", "growing", "whole") if seen else ("growing", "segments", "whole")
    courses = itertools.cycle(order)
    white = 1 + 2.5 / np.sqrt(max(starts.rows.counts.min(), 1))  # von Neumann's ratio, at 1 %
    results: list[Finishers] = []
    independent: list[np.ndarray] = []
    tried, standing, lowest, stiff, varied, winner = 0, 0, np.inf, False, False, order[0]
    with progress("searching") as stage:
        while True:
            agreed = int(sum((loss < lowest + _SAME).sum() for loss in independent))
            best = min(results, key=lambda each: each.loss[0], default=None)
            fits = best is not None and bool(best.misfit[0] < white)
            certain = agreed >= _AGREEING and (fits or standing >= _STANDING)
            if (certain and varied) or tried >= budget:
                break
            stage.text = f"searching, {tried} of at most {budget} starts"
            if (
                best is not None
                and np.isfinite(lowest)
                and not varied
                and (certain or len(results) >= len(order))
            ):
                course = (
                    "segments" if winner == "segments" and starts.travel > _OSCILLATING else "whole"
                )
                found, varied = (
                    race(starts, *starts.variations(random, best.values[0], LANES), course, stiff),
                    True,
                )
            else:
                course = next(courses)
                found = race(starts, *starts.draw(random, 2 * LANES), course, stiff)
                independent.append(found.loss)
                standing += 1
            results.append(found)
            tried += LANES
            if found.loss[0] < lowest - _SAME:
                standing, varied, winner = 0, False, course
            lowest = min(lowest, found.loss[0])
            # A stiff optimum shows as leaders short of steps, or not at all.
            limited = found.starved[0] and found.loss[0] < lowest + _SAME
            stiff |= bool(limited or (tried >= budget / 2 and not fits))
    finishers = jax.tree.map(lambda *parts: np.concatenate(parts), *results)
    return select(finishers, np.argsort(finishers.loss)), tried, agreed, certain


def _contenders(starts: Starts, finishers: Finishers) -> list[int]:
    """Distinct finishers near the best. Of equals, the guessed, positive and plain come first."""
    table, states = starts.task.table, len(starts.task.model.states)
    params, loss = finishers.values[..., states:], finishers.loss
    typical = np.median(starts.draw(np.random.default_rng(0), LANES)[1][..., states:], axis=0)
    guess = table.guess[:, states:]
    places = np.arcsinh(10 * params / typical)
    wanted = np.arcsinh(10 * np.where(np.isnan(guess), typical, guess) / typical)
    strangeness = (np.abs(places - wanted) * np.where(np.isnan(guess), 1, 10)).sum(axis=(1, 2))
    strangeness += 100 * ((params < 0) & np.isnan(guess)).sum(axis=(1, 2))
    behind = np.nan_to_num(loss - loss[0])
    chosen: list[int] = []
    for lane in np.lexsort((strangeness, np.where(behind < _SAME / 10, 0, behind))).tolist():
        if behind[lane] < _WITHIN and all(
            np.abs(places[lane] - places[other]).max() > 0.1 for other in chosen
        ):
            chosen.append(lane)
    return chosen[:_CONTENDERS]


def _short_form(task: Task) -> tuple[np.ndarray, Rows]:
    """The samples to race on, and their rows: whole records if possible, else the first part."""
    samples, rows = task.samples, task.rows
    count, unknowns = len(samples.times), len(task.table.own)
    size = _cell_size(task)
    most = max(_MOST_ROWS, 8 * unknowns) * max(size // _NODES, 1)
    most = min(most, _MOST_INPUT_SAMPLES) if task.model.inputs else most
    kept = np.ones(count, bool)
    if count > most:
        record = np.cumsum(samples.starts) - 1
        sizes = np.bincount(record)
        some = np.linspace(
            0,
            len(sizes) - 1,
            np.clip(most // np.median(sizes), min(2, len(sizes)), None).astype(int),
        )
        chosen, number = np.isin(record, some.round()), np.arange(count) - samples.firsts[record]
        length = most // len(some) if np.median(sizes) * len(some) > most else sizes.max()
        # A record may open at rest, so the part must hold a fair share of every output's motion.
        while True:
            kept = chosen & (number < length)
            with np.errstate(all="ignore"):
                seen = rows.weights[kept] > 0
                spread = np.array(
                    [
                        np.var(v[s]) if s.any() else 0
                        for v, s in zip(samples.outputs[kept].T, seen.T, strict=True)
                    ]
                )
            if (spread >= np.nanvar(samples.outputs, axis=0) / 20).all():
                break
            if length >= sizes.max():
                if chosen.all():
                    break
                chosen[:] = True
            length *= 2
        rows = task.part(kept).rows
    size = min(size, _NODES * kept.sum() // max(_FEWEST_ROWS, 4 * unknowns))
    return kept, pooled(rows, size, _NODES) if size > _NODES + 1 else rows


def _cell_size(task: Task) -> int:
    """The longest cell in which a polynomial follows every output."""
    rows, size = task.rows, _NODES
    spreads, relative = (
        task.single.spreads,
        task.samples.noise**2 / np.maximum(np.nanvar(task.samples.outputs, axis=0), 1e-300),
    )
    noise = None
    while (longer := int(1.5 * size)) * _FEWEST_ROWS <= _NODES * len(rows.times) * 1.5:
        found = pooled(rows, longer, _NODES)
        left = found.rest / np.maximum(rows.counts - (found.weights > 0).sum(axis=0), 1) / spreads
        # Weights or logarithms change the noise's share, so then the shortest cells measure it.
        plain = task.samples.sigma is None and not task.logarithmic
        noise = (relative if plain else left) if noise is None else noise
        if (left > 1.5 * noise + _UNRESOLVED**2).any():
            break
        size = longer
    return size


def _carry(task: Task, starts: Starts, kept: np.ndarray, finisher: Finishers) -> Optimum:
    """From the race's samples to all, through ever longer stretches."""
    samples, short, states = task.samples, starts.task.samples, len(task.model.states)
    record, raced = np.cumsum(samples.starts) - 1, kept[samples.firsts]
    trajectory = np.full((len(kept), states), np.nan)
    rows = np.split(np.arange(len(starts.rows.times)), np.flatnonzero(starts.rows.starts)[1:])
    for own, at in zip(np.split(np.flatnonzero(kept), short.firsts[1:]), rows, strict=True):
        for column, curve in zip(trajectory.T, finisher.states[at].T, strict=True):
            column[own] = np.interp(samples.times[own], starts.rows.times[at], curve)
    values, scales = (
        np.repeat(np.median(part, axis=0)[None], len(raced), axis=0)
        for part in (finisher.values, finisher.scales)
    )
    if not raced.all():
        everything = Starts(task, task.rows)
        shown = everything.as_states(everything.opening, values[None])[0]
        values[:, :states] = np.where(np.isnan(shown), values[:, :states], shown)
    values[raced], scales[raced] = finisher.values, finisher.scales
    single_first = bool(kept.all() and starts.travel < _OSCILLATING)
    number = np.arange(len(kept)) - samples.firsts[record]
    length = number[kept].max() + 1
    while (length := _GROWTH * length) < number.max() / 2:
        part = number < length
        found = settle(task.part(part), Start(values, trajectory[part], scales))
        if found.status == Status.OK:
            values, trajectory[part] = found.point.values, found.states
    return settle(task, Start(values, trajectory, scales), single_first=single_first)


def _repaired(task: Task, best: Optimum) -> Optimum:
    """Search again for the own values of each record that fits far worse than the rest."""
    table, samples = task.table, task.samples
    if not np.isfinite(best.loss) or (table.fixed | ~np.array(table.own)).all():
        return best
    record = np.cumsum(samples.starts) - 1
    residuals = best.problem.segments.by_row(best.problem.residuals(best.path)[0])
    squares = np.bincount(record, (residuals**2 / best.local.assessment.variance).sum(axis=1))
    squares /= np.maximum(np.bincount(record, (task.rows.weights > 0).sum(axis=1)), 1)
    poor = np.flatnonzero(squares > 4 * np.quantile(squares, 0.25))
    values, trajectory = best.point.values.copy(), best.states
    held = Task(
        task.model, samples, task.refinement, table.holding(~np.array(table.own)[None], values)
    )
    improved = False
    for index in poor[np.argsort(-squares[poor])][: max(3, len(squares) // 4)]:
        rows = record == index
        part = dataclasses.replace(
            held.part(rows), refinement=dataclasses.replace(task.refinement, budget=3 * LANES)
        )
        found = search(part, repair=False).best
        now = found.problem.segments.by_row(found.problem.residuals(found.path)[0])
        if ((residuals[rows] ** 2 - now**2) / best.local.assessment.variance).sum() > 2 * _SAME:
            values[index], trajectory[rows], improved = found.point.values[0], found.states, True
    if not improved:
        return best
    again = settle(task, Start(values, trajectory, best.scales))
    return _repaired(task, again) if again.loss < best.loss - _SAME else best
