"""The one refitter of batches: each lane tries start after start, and keeps its best optimum.

It serves the records of `fit_many`, the trials of a study or a bootstrap, and `Refined` under
`vmap`. On NumPy the lanes are a leading axis. Traced, it fits one, and `vmap` adds the lanes.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxident.integrate.march import Path
from jaxident.numerics.backend import choose, namespace, while_loop
from jaxident.shooting.gauss_newton import Outcome, Settings, blank, minimise
from jaxident.shooting.problem import Point, Problem

# In log-likelihood: a tie; agreement; and the edge of a 95 % likelihood region.
TIE, SAME, AS_GOOD = 0.05, 0.5, 2.0
GROSS_MISFIT = (
    4  # von Neumann's ratio, which filtered noise seldom reaches and a false optimum does
)


class Runner(NamedTuple):
    """Where the two costly operations on lanes run. By default, where their arrays are."""

    minimise: Callable[[Problem, Outcome, Settings, Any], Outcome] = minimise
    shoot: Callable[[Problem, Point], Path] = Problem.shoot


DIRECTLY = Runner()


class Refit(NamedTuple):
    """The `best` of the optima that `tried` starts reached, and each one's `values` and `losses`.

    A start that was not tried, or did not converge, has an infinite loss.
    """

    best: Outcome
    values: Float[Any, "*batch starts records unknowns"]
    losses: Float[Any, "*batch starts"]
    tried: Int[Any, "*batch"]

    @property
    def agreed(self) -> Int[Any, "*batch"]:
        return (self.losses < self.best.best.assessment.loss[..., None] + SAME).sum(axis=-1)


class NextStart(NamedTuple):
    """A `point`, and its own values of some `Settings`."""

    point: Point
    scales: Any
    approach: Any = 0.0
    iterations: Any = None


def refit(
    problem: Problem,
    next_start: Callable[[Refit, Any, Any], NextStart],
    is_done: Callable[[Refit], Bool[Any, "*batch"]],
    like: Point,
    settings: Settings,
    most: int,
    runner: Runner = DIRECTLY,
) -> Refit:
    """Minimise from up to `most` starts, in each lane until it `is_done`.

    They come from `next_start(found, number, wanted)`, and are shaped `like` a point.
    """
    xp, nothing = namespace(like, problem.rows), blank(problem, like)

    def attempt(carry: tuple[Refit, Any, Any]) -> tuple[Refit, Any, Any]:
        found, number, wanted = carry
        point, scales, approach, iterations = next_start(found, number, wanted)
        own = settings._replace(scales=scales, approach=approach, iterations=iterations)
        new = runner.minimise(problem, blank(problem, point), own, wanted)
        slot = (xp.arange(most) == number) & (wanted & new.converged)[..., None]
        better = wanted & ((number == 0) | _improves(problem, new, found.best))
        found = Refit(
            choose(xp, better, new, found.best),
            xp.where(slot[..., None, None], new.point.values[..., None, :, :], found.values),
            xp.where(slot, new.best.assessment.loss[..., None], found.losses),
            found.tried + wanted,
        )
        return found, number + 1, wanted & ~is_done(found) & (number + 1 < most)

    values = xp.repeat(like.values[..., None, :, :], most, axis=-3)
    losses = xp.full(values.shape[:-2], np.inf, values.dtype)
    first = Refit(nothing, values, losses, nothing.iterations), xp.int32(0), ~nothing.converged
    return while_loop(xp, lambda carry: carry[2].any(), attempt, first)[0]


def is_white(problem: Problem, misfit: Any) -> Bool[Any, "*batch"]:
    """Von Neumann's ratio of an `Assessment`, which white noise passes 999 times in 1,000."""
    return (1 - 1 / misfit) * problem.rows.counts.min(axis=-1) ** 0.5 < 3.1


def _improves(problem: Problem, new: Outcome, old: Outcome) -> Bool[Any, "*batch"]:
    xp, gain = namespace(new), old.best.assessment.loss - new.best.assessment.loss
    preferred = is_preferred(problem, new.point.values, old.point.values)
    tied = xp.where(new.converged == old.converged, preferred, new.converged)
    return xp.where(xp.abs(gain) < TIE, tied, gain > 0)


def is_preferred(
    problem: Problem,
    one: Float[Any, "*batch records unknowns"],
    other: Float[Any, "*batch records unknowns"],
) -> Bool[Any, "*batch"]:
    """Which of two optima that fit equally is reported. The rule does not look at the data, so
    that one fit, a batch and a study all choose alike. The first difference decides:

    1. the nearer to any guess;
    2. the one with fewer negative parameters;
    3. if two parameters have swapped their values, the one in which the first written is larger;
    4. the smaller, as of a phase and that phase plus a turn.
    """
    xp, states = namespace(one, other), len(problem.model.states)
    a, b, guess = one[..., 0, states:], other[..., 0, states:], problem.table.guess[0, states:]

    def close(x: Any, y: Any) -> Any:  # to the accuracy of a search's optima
        return xp.abs(x - y) <= 0.02 * xp.abs(x)

    def from_guess(values: Any) -> Any:
        return xp.abs(values - guess) / (xp.abs(values) + xp.abs(guess))

    differs, tiny = ~close(a, b), np.finfo(a.dtype).tiny
    swapped = close(a[..., :, None], b[..., None, :]) & close(a[..., None, :], b[..., :, None])
    swapped = xp.triu(swapped & differs[..., None], 1)
    votes = (
        xp.where(differs, xp.nan_to_num(from_guess(b) - from_guess(a)), 0).sum(axis=-1),
        1.0 * ((b < 0).sum(axis=-1) - (a < 0).sum(axis=-1)),
        (swapped * xp.sign(a[..., :, None] - a[..., None, :])).sum(axis=(-2, -1)),
        xp.where(differs, xp.log(xp.abs(b) + tiny) - xp.log(xp.abs(a) + tiny), 0).sum(axis=-1),
    )
    return xp.select([vote != 0 for vote in votes], [vote > 0 for vote in votes], False)
