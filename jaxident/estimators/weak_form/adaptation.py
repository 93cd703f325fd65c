"""Tuning by fitting, on the host: solve, divide the windows that fall short, and solve again."""

import dataclasses
from collections.abc import Iterator
from operator import attrgetter, itemgetter
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from numpy.polynomial import legendre

from jaxident.estimators.weak_form.basis import gauss
from jaxident.estimators.weak_form.checks import Verdict, judge
from jaxident.estimators.weak_form.regression import Iterate, Regression, WarmStart, set_up, solve
from jaxident.estimators.weak_form.samples import Tiles, at_samples, tile_in_groups
from jaxident.estimators.weak_form.warnings import GROSS
from jaxident.estimators.weak_form.windows import Windows
from jaxident.model import Estimate, Model, Record, Status
from jaxident.model.interpolation import Interpolation

_ROUNDS = 6
_MOST_PARTS = 8  # of one window in one round, since a failed fit exaggerates
_FOLLOWS = 0.03  # noise over signal, below which even an unresolved curve is worth resuming
# Correlated noise passes for error in the equations, and a fit that believes so learns little.
_SUSPECT = 0.01  # the equation error above which the fit is also tried with none
_FAR_BETTER = 1 / 3  # a ratio of errors that their own scatter would not show by chance
# Entries of all windows' Jacobians. A solve takes some 120 bytes for each, and dividing the
# windows may triple that, so this keeps a piece near a gigabyte.
_ENTRIES = 3_000_000


class Attempt(NamedTuple):
    windows: Windows
    groups: list[Tiles]
    problem: Regression
    final: Iterate
    verdict: Verdict


class Adapted(NamedTuple):
    windows: Windows
    exact: bool
    estimate: Estimate
    # The solution, if it is sound and in one piece.
    start: WarmStart | None


def adapt(
    model: Model,
    record: Record,
    windows: Windows,
    degree: int,
    interpolation: Interpolation,
    *,
    may_divide: bool,
) -> Adapted:
    """A record with more windows than fit in memory is fitted in long pieces, which are pooled."""
    final, exact, estimates, start = [], True, [], None
    states = np.full((record.samples, len(model.states)), np.nan)
    for first, piece, its_windows in _pieces(model, record, windows, degree):
        found = fit_piece(model, piece, its_windows, degree, interpolation, may_divide)
        curve = at_samples(piece.times, found.groups, found.verdict.states)
        states[first : first + piece.samples] = curve
        final.append(found.windows.moved(first))
        estimates.append(found.verdict.estimate)
        exact &= found.problem.exact
        start = found.final.warm_start if piece is record and estimates[0].ok else None
        del found
    estimate = dataclasses.replace(_pool(estimates), states=states)
    return Adapted(Windows.join(final), exact, estimate, start)


def fit_piece(
    model: Model,
    record: Record,
    windows: Windows,
    degree: int,
    interpolation: Interpolation,
    may_divide: bool,
) -> Attempt:
    def attempt(windows: Windows, exact: bool, last: Attempt | None) -> Attempt:
        groups = tile_in_groups(windows.left, windows.right)
        problem = set_up(model, record, windows, groups, degree, interpolation, exact)
        final = solve(problem, None if last is None else _resumed(last, windows, problem, record))
        return Attempt(windows, groups, problem, final, judge(problem, final))

    found = attempt(windows, False, None)
    for _ in range(_ROUNDS - 1 if may_divide else 0):
        parts = _parts_to_resolve(found)
        parts = parts if (parts > 1).any() else _parts_to_ring(found)
        if not (parts > 1).any():
            break
        found = attempt(found.windows.divide(parts), False, found)

    estimate = found.verdict.estimate
    if (estimate.diagnostics["equation_error"] > _SUSPECT).any():
        rival = attempt(found.windows, True, found)
        other = rival.verdict.estimate
        follows = (other.diagnostics["output_error"] < GROSS).all()
        if other.ok and follows and (other.stderr < _FAR_BETTER * estimate.stderr).all():
            return rival
    return found


def _resumed(
    last: Attempt, windows: Windows, problem: Regression, record: Record
) -> WarmStart | None:
    """The last solution, if it is near, restricted to windows that divide its own."""
    estimate, degree, times = last.verdict.estimate, problem.degree, record.times
    follows = (estimate.diagnostics["output_error"] < _FOLLOWS).all()
    if not (estimate.ok or (estimate.status == Status.UNRESOLVED and follows)):
        return None
    parent = np.searchsorted(last.windows.left, windows.left, side="right") - 1
    coefficients = last.verdict.states[parent][:, problem.sides.model.output_indices]
    nodes = gauss(degree + 1)[0]
    begin, end = (times[edge[parent], None] for edge in last.windows[:2])
    left, right = ((times[edge, None] - begin) / (end - begin) * 2 - 1 for edge in windows[:2])
    values = coefficients @ legendre.legvander(left + (right - left) * (nodes + 1) / 2, degree).mT
    polynomials = values @ np.linalg.inv(legendre.legvander(nodes, degree)).T
    curve = polynomials.reshape(len(parent), -1) @ np.linalg.inv(problem.basis.to_outputs)
    return last.final.warm_start._replace(curve=curve / problem.local_scale)


def _parts_to_resolve(found: Attempt) -> np.ndarray:
    """For the windows whose polynomials fall short of the equation, with threefold room.

    The excess is a square, and so falls with twice the degree's power of a window's length.
    """
    excess = found.verdict.excess
    excess = np.where(np.isfinite(excess) & (found.windows.steps > 1), excess, 0)
    if excess.max() < 1:
        return np.ones(len(excess), int)
    parts = np.ceil((3 * excess) ** (1 / (2 * found.problem.degree)))
    return np.minimum(parts, _MOST_PARTS).astype(int)


def _parts_to_ring(found: Attempt) -> np.ndarray:
    """If the equation seems slightly off, for windows that span more radians than their degree.

    Where a ring-down sinks into noise the samples look like one polynomial, which cannot go on
    ringing, and that passes for error in the equation. The count of windows about doubles at most.
    The shortest go first: they lie next to the motion, and a long rest need not be followed.
    """
    problem, estimate, steps = found.problem, found.verdict.estimate, found.windows.steps
    if not (estimate.ok and 0 < estimate.diagnostics["equation_error"].max() < GROSS):
        return np.ones(len(steps), int)
    middle = (part.mean(axis=-1, keepdims=True) for part in (problem.signals, problem.node_times))
    slopes = problem.sides.linearise(estimate.params, found.verdict.states[..., :1], *middle).slopes
    jacobians = np.tile(np.eye(slopes.shape[2], k=1), (len(steps), 1, 1))
    jacobians[:, np.cumsum(problem.sides.model.orders) - 1] = slopes[..., 0]
    rates = np.linalg.eigvals(np.nan_to_num(jacobians, posinf=0, neginf=0))
    spans = rates.imag.max(axis=1) * 2 * problem.half_width / problem.degree
    added = np.where(spans > 1, np.minimum(np.ceil(2 * spans), steps) - 1, 0).astype(int)
    order = np.argsort(added, kind="stable")
    added[order[np.cumsum(added[order]) - added[order] > len(steps)]] = 0
    return 1 + added


def _pieces(
    model: Model, record: Record, windows: Windows, degree: int
) -> Iterator[tuple[int, Record, Windows]]:
    """Each piece's first sample, its samples and its windows. Most records are one piece."""
    local = len(model.outputs) * (degree + 1)
    count = -(-len(windows.left) * local * (local + len(model.parameters)) // _ENTRIES)
    if count == 1:
        yield 0, record, windows
        return
    for chosen in np.array_split(np.arange(len(windows.left)), min(count, len(windows.left))):
        part = windows.select(chosen)
        rows = slice(int(part.left[0]), int(part.right[-1]) + 1)
        piece = jax.tree.map(itemgetter(rows), record)
        if piece.first is not None:
            piece = eqx.tree_at(attrgetter("first"), piece, np.append(True, piece.first[1:]))
        yield rows.start, piece, part.moved(-rows.start)


def _pool(estimates: list[Estimate]) -> Estimate:
    """Weigh each piece by its information, and inflate the errors if the pieces disagree."""
    good = [estimate for estimate in estimates if estimate.status == Status.OK]
    if len(good) < 2:
        return (good or estimates)[0]
    every = jax.tree.map(lambda *parts: np.stack(parts), *good)
    scale = np.sqrt(np.diagonal(every.covariance, axis1=1, axis2=2)).min(axis=0)
    information = np.linalg.inv(every.covariance / np.outer(scale, scale)[None])
    offsets = (every.params - every.params[0]) / scale
    covariance = np.linalg.inv(information.sum(axis=0))
    mean = covariance @ np.einsum("kij,kj->i", information, offsets)

    freedom = (len(good) - 1) * len(scale)
    scatter = np.einsum("ki,kij,kj->", offsets - mean, information, offsets - mean) / freedom
    # Five standard deviations of a chi-square, and more for its long tail with few pieces.
    disagree = scatter > 1 + 20 / freedom + 5 * np.sqrt(2 / freedom)
    diagnostics = {name: values.max(axis=0) for name, values in every.diagnostics.items()}
    diagnostics["does_not_fit"] |= disagree
    return Estimate(
        every.params[0] + scale * mean,
        covariance * np.outer(scale, scale) * (scatter if disagree else 1),
        good[0].status,
        noise=np.sqrt(np.mean(every.noise**2, axis=0)),
        diagnostics=diagnostics,
    )
