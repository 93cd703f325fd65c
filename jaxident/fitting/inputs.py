"""What the inputs do between samples, where the user has not said."""

import dataclasses
from typing import get_args

import numpy as np

from jaxident.diagnostics.influence import Fitted
from jaxident.diagnostics.noise import describe_noise
from jaxident.fitting.solution import Recipe, Solution
from jaxident.model.interpolation import UNNAMED, Interpolation
from jaxident.model.samples import Samples
from jaxident.shooting.task import Task

_JUMP = 0.2  # of the input's range
_FLAT = 0.1  # of the jump, on either side of it
# An input is random if so many samples before leave this share of it unpredicted.
_ORDER, _RANDOM, _TESTED = 8, 0.3, 2000
# In the sum of squares. The wrong kind wins by this much in at most 0.2 % of fits, whatever the
# noise: the gain is normal, with a mean of -d^2 and a standard deviation of 2 d.
_CLEARLY = 8
_MOST_CORRELATED = 0.9  # nearer 1, no gain would ever be clear
_WORSE = 1.5  # times the noise of a failed fit, at which one that succeeds is no better
_SUBSTANTIAL = 0.05  # of the sum of squares: such a gain counts however the residuals correlate


def solve_interpolating(recipe: Recipe, task: Task, near: Solution | None = None) -> Solution:
    """Unless a kind is named, begin with the likeliest, and refit while the data prefer another."""

    def solve(kind: Interpolation, near: Solution | None) -> Solution:
        refinement = dataclasses.replace(task.refinement, interpolation=kind)
        found = recipe.solve(dataclasses.replace(task, refinement=refinement), near)
        return found._replace(settings=found.settings | {"interpolation": kind})

    if task.refinement.interpolation is not UNNAMED or not np.ptp(task.samples.inputs, 0).any():
        return recipe.solve(task, near)
    found = solve(likely_interpolation(task.samples), near)
    if not (found.estimate.ok or found.maximum):  # the wrong kind may be why it failed
        rival = solve("hold" if found.task.refinement.interpolation == "cubic" else "cubic", None)
        if rival.estimate.ok and not _noise(rival) > _WORSE * _noise(found):
            found = rival
    for _ in range(2):  # a poor fit may point to the second best
        kind = found.fitted and _better_interpolation(found.fitted)
        if not kind or not (rival := solve(kind, found)).estimate.ok:
            break
        found = rival
    return found


def likely_interpolation(samples: Samples) -> Interpolation:
    """Hold if an input moves in steps or at random, as a controller's or a test signal does."""
    own = samples.merged
    held = (_has_steps(values, own.starts) or _is_random(values) for values in own.inputs.T)
    return "hold" if any(held) else "cubic"


def _better_interpolation(fitted: Fitted) -> Interpolation | None:
    """The kind that the data clearly prefer to the fit's, by one step from its optimum."""
    samples, kind = fitted.task.samples, fitted.task.refinement.interpolation
    if fitted.response is None:
        return None
    kinds: list[Interpolation] = [each for each in get_args(Interpolation) if each != kind]
    if kind == "cubic" and not _bends_visibly(fitted):
        kinds.remove("linear")
    squares: dict[Interpolation, float] = {
        each: fitted.response.refit(samples, each)[1] for each in (kind, *kinds)
    }
    best = min(squares, key=lambda each: np.nan_to_num(squares[each], nan=np.inf))
    if not squares[kind] - squares[best] > _CLEARLY:
        return None
    # Correlated residuals hold fewer independent samples than they count.
    noises = describe_noise(fitted).values()
    serial = max([0, *(each.correlation.neighbours for each in noises if each.is_correlated())])
    serial = min(serial, _MOST_CORRELATED)
    needed = min(_CLEARLY * (1 + serial) / (1 - serial), _SUBSTANTIAL * samples.outputs.size)
    return best if squares[kind] - squares[best] > needed else None


def _bends_visibly(fitted: Fitted) -> bool:
    """Whether a chord's departure from the spline could show, were the inputs the whole signal."""
    task = fitted.task
    inputs, spreads = task.samples.inputs, task.single.spreads
    bends = (np.diff(inputs, 2, axis=0) ** 2).sum(axis=0) / 12**2  # a chord misses by a twelfth
    return bool((bends * (spreads / fitted.noise**2).sum() > inputs.var(axis=0)).any())


def _has_steps(values: np.ndarray, starts: np.ndarray) -> bool:
    """Whether most large moves, or most moves above a converter's last digit, stand alone."""
    sizes = np.abs(np.diff(values))[~starts[1:]]
    moves, least = sizes[1:-1], np.min(sizes[sizes > 0], initial=np.inf)
    alone = np.maximum(sizes[:-2], sizes[2:]) < _FLAT * moves
    jumps = moves > _JUMP * np.ptp(values)
    return bool(
        (jumps & alone).sum() > jumps.sum() / 2
        or (alone & (moves > 1.5 * least)).sum() > (moves > 0).sum() / 2
    )


def _is_random(values: np.ndarray) -> bool:
    if len(values) < 3 * _ORDER or np.std(np.diff(values)) <= _RANDOM * np.std(values):
        return False
    rows = np.lib.stride_tricks.sliding_window_view(values - values.mean(), _ORDER + 1)
    rows = rows[:: -(-len(rows) // _TESTED)]
    left = rows[:, -1] - rows[:, :-1] @ np.linalg.lstsq(rows[:, :-1], rows[:, -1])[0]
    return bool(np.std(left) > _RANDOM * np.std(rows[:, -1]))


def _noise(found: Solution) -> float:
    return np.nan if found.estimate.noise is None else float(np.prod(found.estimate.noise))
