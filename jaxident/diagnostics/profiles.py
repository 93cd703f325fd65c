"""Profile likelihoods: hold one parameter away from its estimate, and fit all else again.

The rise of the loss is given as the t statistic that it would be in a linear model (Bates & Watts,
Nonlinear Regression Analysis, 1988, chapter 6). Where the likelihood is quadratic, that is the
distance in standard errors.
"""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxident.numerics.backend import choose, select
from jaxident.progress import progress
from jaxident.shooting.covariance import Identified, listed
from jaxident.shooting.gauss_newton import Outcome, Settings, blank, inflation, minimise
from jaxident.shooting.problem import Point, Problem
from jaxident.shooting.refit import Runner
from jaxident.shooting.solve import Optimum
from jaxident.shooting.step import Local, moved_to

Chosen = Int[np.ndarray, " lanes"]
Targets = Float[np.ndarray, " lanes"]

_NUMBERS = 20_000_000  # of one fit's sensitivities, in the lanes that run at once
_ROUNDS, _ACCURACY = 25, 0.005  # of the search for an interval's end, and in its statistic
_FLAT = 14.0  # e-folds: a profile that has not risen by a millionfold change is open


@np.errstate(all="ignore")
def held_fits(
    optimum: Optimum,
    identified: Identified,
    chosen: Chosen,
    targets: Targets,
    *,
    nearer: Outcome | None = None,
    iterations: int = 60,
) -> Outcome:
    """A lane for each parameter in `chosen`, held at its target.

    The others start where the covariance predicts, or if that is worse, from a `nearer` solution.
    """
    problem, size = optimum.problem, max(_NUMBERS // optimum.path.outputs.size, 1)
    weight, found = _penalty_weight(optimum.penalty_weight), []
    for first in range(0, len(chosen), size):
        part = slice(first, first + size)
        copies = np.zeros(len(chosen[part]), int)
        local, own = select(
            jax.tree.map(lambda a: np.asarray(a)[None], (optimum.local, identified)), copies
        )
        predicted, pinned = _predicted(
            problem, local, own, optimum.scales, chosen[part], targets[part]
        )
        before = local if nearer is None else select(nearer.best, part)
        values = np.where(pinned, predicted.values, before.point.values)
        starts = predicted, moved_to(problem, before, values, 0.0)
        one, other = (problem.linearise(at, problem.shoot(at), weight)[0].loss for at in starts)
        begin = blank(problem, choose(np, one <= other, *starts), weight)
        found.append(minimise(problem, begin, Settings(iterations, 0.03, optimum.scales, pinned)))
    return jax.tree.map(lambda *parts: np.concatenate(parts), *found)


def _predicted(
    problem: Problem,
    local: Local,
    identified: Identified,
    scales: Any,
    chosen: Chosen,
    targets: Targets,
) -> tuple[Point, Bool[np.ndarray, "lanes records unknowns"]]:
    """Where each lane's other values go, to first order, and which one is held.

    With `scales` they move in logarithms, as the steps do, along which most valleys are straight.
    """
    table, states, base = problem.table, len(problem.model.states), local.point.values
    places, lanes = table.places(states), np.arange(len(chosen))
    pinned = np.pad(places[None] == chosen[:, None, None], [(0, 0), (0, 0), (states, 0)])
    row = identified.covariance[lanes, chosen]
    slopes = np.nan_to_num(row / row[lanes, chosen][:, None])[:, places]
    slopes = np.concatenate([(identified.response @ slopes[..., None])[..., 0], slopes], axis=-1)
    targets = targets[:, None, None]
    if scales is None:
        values = base + slopes * _at(pinned, targets - base)
    else:
        units, place = np.hypot(scales, base), np.arcsinh(base / scales)
        shift = _at(pinned, units * (np.arcsinh(targets / scales) - place))
        values = scales * np.sinh(place + np.clip(slopes * shift / units, -_FLAT, _FLAT))
    values = np.where(pinned, targets, np.clip(values, table.low, table.high))
    return moved_to(problem, local, values, 0.0), pinned


def _at(pinned: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.mean(values, axis=(1, 2), where=pinned, keepdims=True)


def _penalty_weight(final: Any) -> Any:
    """Two stages short of the fit's own, so that the segments can follow the move."""
    return np.maximum(final / 1e4, 1.0)


@np.errstate(all="ignore")
def statistic(problem: Problem, lowest: Any, found: Outcome) -> Float[np.ndarray, " lanes"]:
    loss = found.best.assessment.loss - np.where(found.converged, found.step.distance**2 / 2, 0)
    rise, freedom = np.maximum(loss - lowest, 0), problem.noise.freedom.sum(axis=-1)
    return np.sqrt(2 * rise if problem.known.all() else freedom * np.expm1(2 * rise / freedom))


@np.errstate(all="ignore")
def non_quadratic(
    optima: Optimum, identified: Identified, wanted: Bool[np.ndarray, " lanes"], runner: Runner
) -> Bool[np.ndarray, "lanes listed"]:
    """The parameters whose likelihood is far from quadratic, in the `wanted` lanes of a batch.

    Each is held three standard errors away, on either side, where its statistic should be 3. From
    1.9 to 7 will do: the true interval then reaches at most about twice, and at least half, as far
    as the usual one. Only the 12 loosest are checked. One known to 0.3 % has no room to bend, and
    one known to 5 % seldom does, so that is checked only if it costs little.

    A noise formula's parameter is held only two errors away, at the ends of its interval. Its
    likelihood falls off a cliff towards 0, which in a short record lies just beyond three.
    """
    problem, params, plain = optima.problem, optima.params, identified.stderr
    stderr, found = plain * inflation(problem, optima.local)[:, None], np.zeros(params.shape, bool)
    looseness = np.where(identified.undetermined, 0, np.nan_to_num(stderr / np.abs(params)))
    rank = np.argsort(np.argsort(-looseness, axis=1), axis=1)
    cheap = rank < _NUMBERS // optima.path.outputs[0].size // 2
    checked = wanted[:, None] & (rank < 12) & (looseness > np.where(cheap, 0.003, 0.05))
    if not checked.any():
        return found
    owner, chosen = np.repeat(np.argwhere(checked), 2, axis=0).T
    low, high = listed(problem, np.stack([problem.table.low, problem.table.high]))[:, chosen]
    centre, sides = params[owner, chosen], np.resize([-1, 1], len(owner))
    model = problem.model
    of_noise = np.isin([*model.states, *model.parameters], model.deviations.parameters)
    reach = listed(problem, np.where(of_noise, 2.0, np.full_like(problem.table.low, 3)))[chosen]
    targets = np.clip(centre + reach * sides * stderr[owner, chosen], low, high)

    # A probe that needs far more steps than the fit has left the quadratic region anyway.
    probes = problem.replace(solver=optima.nearby)
    probes, (local, own, scales, weight) = (
        probes.take(owner),
        select((optima.local, identified, optima.scales, optima.penalty_weight), owner),
    )
    start, pinned = _predicted(probes, local, own, scales, chosen, targets)
    # Where a bound is near, the profile is judged as far as that.
    distance = np.abs(targets - centre) / plain[owner, chosen]
    judged = distance > 0.5

    def mark(strays: np.ndarray) -> None:
        found[owner[strays], chosen[strays]] = True

    mark((distance < 1.96) & ((targets == low) | (targets == high)))
    ended, rise = blank(probes, start, _penalty_weight(weight)), np.zeros(len(owner))
    # A level is maximised out at once, but a formula's parameters follow step by step.
    most = 30 if problem.model.deviations.formulas else 15
    with progress("checking the intervals"):
        for iterations in (most // 3, most):
            undecided = judged & ~ended.converged & ~found[owner, chosen]
            settings = Settings(iterations, 0.3, scales, pinned)
            ended = runner.minimise(probes, ended, settings, undecided)
            rise = 3 * statistic(probes, optima.loss[owner], ended) / distance
            # More iterations only lower a profile, unless they have gaps to close.
            mark(judged & (rise <= 1.9) & (ended.converged | (not probes.segments.chained)))
    mark(judged & ~((rise > 1.9) & (rise < 7)))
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
            found = held_fits(optimum, identified, chosen[open_], value(at)[open_], nearer=nearer)
            rise = np.full(len(chosen), np.nan)
            rise[open_] = np.nan_to_num(
                statistic(problem, optimum.loss, found), nan=np.inf, posinf=np.inf
            )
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
