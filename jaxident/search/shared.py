"""The search that the records of a batch share: each goes from its nearest curves to its optimum.

A record stops when two starts agree and leave white residuals, or when three agree. Where optima
lie close together, it tries every start: that is so for a model with kinks, and for a weak signal.
A record that looks like noise gets a few iterations to beat a constant, and is otherwise a blank.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxident.numerics.backend import choose, namespace
from jaxident.search.dictionary import STARTS, as_point, as_start, timing_parameters
from jaxident.search.search import AGREEING, Search
from jaxident.search.signal import signal_strength
from jaxident.shooting.gauss_newton import Settings
from jaxident.shooting.problem import Problem
from jaxident.shooting.refit import DIRECTLY, SAME, NextStart, Refit, Runner, is_white, refit
from jaxident.shooting.solve import Optimum

CLEAR_SIGNAL = 4  # times what noise could gain, beyond which distant optima seldom compete
_BLANK_ITERATIONS = 5


class Mirrors(NamedTuple):
    """Symmetries that a search found: each takes the values in some `order`, and turns `signs`."""

    order: Int[Any, "mirrors unknowns"]
    signs: Float[Any, "mirrors unknowns"]

    @staticmethod
    def of(optimum: Optimum, search: Search | None) -> "Mirrors":
        """From the rivals that tie with the `optimum`, if its records share every parameter."""
        own, (*_, unknowns), found = optimum.params, optimum.point.values.shape, {}
        states = len(optimum.problem.model.states)
        tied = (
            search.rivals[search.behind < SAME] if search and len(own) + states == unknowns else ()
        )
        for rival in tied:
            matches = np.isclose(np.abs(rival)[:, None], np.abs(own), rtol=0.02, atol=0)
            moved = matches.any(axis=1) & ~matches.diagonal()
            order = np.where(moved, matches.argmax(axis=1), np.arange(len(own)))
            signs = np.where(rival * own[order] < 0, -1.0, 1.0)
            if moved.any() or (signs < 0).any():
                found[(*range(states), *(states + order)), (*[1.0] * states, *signs)] = None
        table = np.reshape(list(found), (len(found), 2, unknowns))
        return Mirrors(table[:, 0].astype(np.int32), table[:, 1])


def shared_search(
    problem: Problem,
    nearest: Callable[[Any], Float[Any, "*batch starts records unknowns"]],
    mirrors: Mirrors,
    typical: Float[Any, "records unknowns"],
    settings: Settings,
    noisy: Bool[Any, "*batch"],
    known: tuple[Bool[Any, "*batch"], NextStart] | None = None,
    runner: Runner = DIRECTLY,
    nodes: Float[Any, "*batch segments states"] | None = None,
) -> Refit:
    """`nearest(wanted)` gives the starts in order, and may be asked more than once.

    After the first two come the `mirrors` of the best so far. `noisy` marks the records that may be
    blank. Where the first of `known` is set, the second is a start that needs no confirmation.
    Multiple shooting takes the `nodes` that the data show, with NaN for the others.
    """
    xp, count = namespace(problem.rows), len(mirrors.order)
    mirrored, exhaustive = range(2, 2 + count), bool(timing_parameters(problem.model))
    trusted = xp.zeros_like(noisy) if known is None else known[0]

    def next_start(found: Refit, number: Any, wanted: Any) -> NextStart:
        first = number == 0
        rank = xp.where(number < mirrored.start, number, xp.maximum(number - count, 0))
        values = nearest(wanted & ~(trusted & first))[..., rank, :, :]
        if count:
            which, table = xp.clip(number - mirrored.start, 0, count - 1), problem.table
            image = found.best.point.values[..., mirrors.order[which]] * mirrors.signs[which]
            is_mirror = (mirrored.start <= number) & (number < mirrored.stop)
            values = xp.where(is_mirror, xp.clip(image, table.low, table.high), values)
        start = as_start(problem, values, typical, nodes)
        limit = xp.where(noisy & first, _BLANK_ITERATIONS, settings.iterations).astype(np.int32)
        start = start._replace(approach=0 * values[..., 0, 0], iterations=limit)
        return start if known is None else choose(xp, trusted & first, known[1], start)

    def is_done(found: Refit) -> Any:
        strength = signal_strength(problem, found.best.best.assessment.loss)
        careful = exhaustive | (strength < CLEAR_SIGNAL)
        blank = noisy & (found.tried > 0) & (strength < 1)
        known_well = trusted & found.best.converged
        return blank | known_well | (is_confirmed(problem, found, count) & ~careful)

    like = as_point(problem, xp.zeros((*noisy.shape, *typical.shape), typical.dtype), nodes)
    return refit(problem, next_start, is_done, like, settings, STARTS + count, runner)


def is_confirmed(problem: Problem, found: Refit, mirrors: int) -> Bool[Any, "*batch"]:
    """A mirror image agrees by construction, so it is no evidence."""
    white = is_white(problem, found.best.best.assessment.misfit)
    return found.agreed - mirrors >= AGREEING - 1 * white
