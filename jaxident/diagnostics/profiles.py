"""Profile likelihoods: hold one parameter away from its estimate, and fit all else again.

The rise of the loss is given as the t statistic that it would be in a linear model (Bates & Watts,
Nonlinear Regression Analysis, 1988, chapter 6). Where the likelihood is quadratic, that is the
distance in standard errors.
"""

import dataclasses
from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxident.diagnostics.identifiability import Identified
from jaxident.integrate.accuracy import coarser
from jaxident.numerics.backend import choose
from jaxident.progress import progress
from jaxident.shooting.covariance import listed
from jaxident.shooting.gauss_newton import (
    Outcome,
    Settings,
    blank,
    inflation,
    minimise,
    select,
)
from jaxident.shooting.solve import Optimum
from jaxident.shooting.step import moved_to

_NUMBERS = 20_000_000  # of sensitivities, in the lanes that run at once
# Standard errors are checked this many of them away, where the statistic must lie in this range:
# the true interval then reaches at most about twice, and at least half, as far as the tidy one.
_PROBE, _TIDY = 3.0, (1.9, 7.0)
# A parameter known to the first share of its value has no room to bend. Up to the second it seldom
# does, and is checked only if its lanes fit in one batch.
_PRECISE, _LOOSE = 0.003, 0.05
_MOST_CHECKED, _PROBE_STEPS, _LEAST_STEPS = 12, 2, 100
_ROUNDS, _ACCURACY = 25, 0.005  # of the search for an interval's end, and in its statistic
_FLAT = 14.0  # e-folds: a profile that has not risen by a millionfold change is open


@np.errstate(all="ignore")
def refit(
    optimum: Optimum,
    identified: Identified,
    chosen: Int[np.ndarray, " lanes"],
    targets: Float[np.ndarray, " lanes"],
    *,
    nearer: Outcome | None = None,
    iterations: int = 60,
) -> Outcome:
    """A lane for each parameter in `chosen`, held at its target.

    The others start where the covariance predicts, or if that is worse, from a `nearer` solution.
    """
    problem, local, table = optimum.problem, optimum.local, optimum.problem.table
    size = _lanes_at_once(optimum)
    if len(chosen) > size:
        parts = (slice(first, first + size) for first in range(0, len(chosen), size))
        found = [
            refit(
                optimum,
                identified,
                chosen[p],
                targets[p],
                nearer=nearer and select(nearer, p),
                iterations=iterations,
            )
            for p in parts
        ]
        return jax.tree.map(lambda *parts: np.concatenate(parts), *found)
    states, covariance = len(problem.model.states), identified.covariance
    places, base = table.places(states), local.point.values
    pinned = np.pad(places[None] == chosen[:, None, None], [(0, 0), (0, 0), (states, 0)])
    slopes = np.nan_to_num(covariance[chosen] / covariance[chosen, chosen][:, None])[:, places]
    slopes = np.concatenate(
        [(identified.information.response @ slopes[..., None])[..., 0], slopes], -1
    )
    shift = (targets - listed(problem, base)[chosen])[:, None, None]
    lanes = jax.tree.map(lambda part: np.broadcast_to(part, (len(chosen), *np.shape(part))), local)

    def held(values: np.ndarray) -> np.ndarray:
        return np.where(pinned, targets[:, None, None], np.clip(values, table.low, table.high))

    candidates = [moved_to(problem, lanes, held(base + slopes * shift), 0.0)]
    before = nearer.best if nearer else lanes
    candidates.append(moved_to(problem, before, held(before.point.values), 0.0))
    weight = max(float(optimum.penalty_weight) / 1e4, 1.0)
    first, second = (problem.linearise(at, problem.shoot(at), weight)[0].loss for at in candidates)
    begin = blank(problem, choose(np, first <= second, *candidates), weight)
    return minimise(problem, begin, Settings(iterations, 0.03, optimum.scales, pinned))


@np.errstate(all="ignore")
def statistic(optimum: Optimum, found: Outcome) -> Float[np.ndarray, " lanes"]:
    loss = found.best.assessment.loss - np.where(found.converged, found.step.distance**2 / 2, 0)
    rise, noise = np.maximum(loss - optimum.loss, 0), optimum.problem.noise
    freedom = noise.freedom.sum()
    return np.sqrt(2 * rise if noise.known.all() else freedom * np.expm1(2 * rise / freedom))


@np.errstate(all="ignore")
def bent(optimum: Optimum, identified: Identified) -> Bool[np.ndarray, " listed"]:
    """The parameters whose likelihood is far from quadratic."""
    problem, params = optimum.problem, listed(optimum.problem, optimum.point.values)
    plain = np.sqrt(np.diagonal(identified.covariance))
    stderr, found = plain * inflation(problem, optimum.local), np.zeros(len(params), bool)
    looseness = np.where(identified.undetermined, 0, np.nan_to_num(stderr / np.abs(params)))
    order = np.argsort(-looseness)[:_MOST_CHECKED]
    cheap = np.arange(len(order)) < _lanes_at_once(optimum) // 2
    if not len(order := order[looseness[order] > np.where(cheap, _PRECISE, _LOOSE)]):
        return found
    chosen, sides = np.repeat(order, 2), np.tile([-1, 1], len(order))
    low, high = listed(problem, np.stack([problem.table.low, problem.table.high]))[:, chosen]
    targets = np.clip(params[chosen] + _PROBE * sides * stderr[chosen], low, high)
    distance = np.abs(targets - params[chosen]) / plain[chosen]
    # A probe that needs far more steps than the fit has left the quadratic region anyway.
    step_budget = _PROBE_STEPS * float(optimum.path.steps.max()) + _LEAST_STEPS
    solver = coarser(dataclasses.replace(problem.solver, step_budget=step_budget))
    rough = optimum._replace(problem=problem.replace(solver=solver))
    with progress("checking the intervals"):
        rise = statistic(optimum, refit(rough, identified, chosen, targets, iterations=15))
    # Where a bound is near, the profile is judged as far as that.
    ratio = _PROBE * rise / np.maximum(distance, 1e-300)
    strays = (distance > 0.5) & ~((_TIDY[0] < ratio) & (ratio < _TIDY[1]))
    strays |= (distance < 1.96) & ((targets == low) | (targets == high))
    found[chosen[strays]] = True
    return found


@np.errstate(all="ignore")
def profile_intervals(
    optimum: Optimum,
    identified: Identified,
    indices: Sequence[int],
    limits: Float[np.ndarray, " chosen"],
) -> Float[np.ndarray, "chosen 2"]:
    """Where each profile's statistic reaches its entry of `limits`; an open end is infinite.

    Each end is bracketed by steps that grow like the parameter's logarithm, then found by secants.
    """
    problem = optimum.problem
    chosen, sides, limit = (
        np.repeat(indices, 2),
        np.tile([-1.0, 1.0], len(indices)),
        np.repeat(limits, 2),
    )
    centre = listed(problem, optimum.point.values)[chosen]
    stderr = np.sqrt(np.diagonal(identified.covariance))[chosen]
    stderr = np.where(identified.undetermined[chosen], np.abs(centre), stderr)
    scale = np.where(centre == 0, stderr, np.minimum(stderr, 1e-3 * np.abs(centre)))
    origin = np.arcsinh(centre / scale)
    bound = np.where(
        sides < 0,
        *(listed(problem, end)[chosen] for end in (problem.table.low, problem.table.high)),
    )
    room = np.abs(np.arcsinh(bound / scale) - origin)

    def value(distance: np.ndarray) -> np.ndarray:
        return np.where(distance >= room, bound, scale * np.sinh(origin + sides * distance))

    near, below = np.zeros(len(chosen)), np.zeros(len(chosen))
    far, above = np.full(len(chosen), np.inf), np.full(len(chosen), np.inf)
    at, nearer = np.minimum(limit * stderr / np.hypot(scale, centre), 0.7), None
    ends, open_ = np.full(len(chosen), np.nan), np.arange(len(chosen))
    with progress("profiling"):
        for _ in range(_ROUNDS):
            at = np.minimum(at, room)
            found = refit(optimum, identified, chosen[open_], value(at)[open_], nearer=nearer)
            rise = np.full(len(chosen), np.nan)
            rise[open_] = np.nan_to_num(statistic(optimum, found), nan=np.inf, posinf=np.inf)
            inside = rise < limit
            nearer = found if nearer is None else choose(np, inside[open_], found, nearer)
            near, below = np.where(inside, at, near), np.where(inside, rise, below)
            far, above = np.where(rise >= limit, at, far), np.where(rise >= limit, rise, above)
            crossed = (sides * centre < 0) * np.abs(origin)  # the way to zero does not count
            unbounded = inside & ((at >= room) | (at > _FLAT + 2 * crossed))
            met = (np.abs(rise - limit) < _ACCURACY * limit) | (far - near < 1e-3 * near)
            ends = np.where(
                np.isnan(ends) & unbounded, bound, np.where(np.isnan(ends) & met, value(at), ends)
            )
            share = np.clip(np.nan_to_num((limit - below) / (above - below)), 0.1, 0.9)
            share = np.where(np.isinf(above), 0.5, share)
            onward = near + np.clip(
                near * (1.1 * limit / below - 1), 0.05 * near, np.minimum(2 * near, 3)
            )
            at = np.where(np.isinf(far), onward, near + share * (far - near))
            nearer, open_ = select(nearer, np.isnan(ends[open_])), open_[np.isnan(ends[open_])]
            if not len(open_):
                break
    return np.where(np.isnan(ends), np.where(np.isinf(far), bound, value(far)), ends).reshape(-1, 2)


def _lanes_at_once(optimum: Optimum) -> int:
    return max(_NUMBERS // optimum.path.outputs.size, 1)
