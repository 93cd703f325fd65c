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
from jaxident.search.dictionary import STARTS, as_point, timing_parameters
from jaxident.search.race import DISTINCT
from jaxident.search.races import AGREEING
from jaxident.search.search import Search
from jaxident.search.signal import signal_strength
from jaxident.shooting.gauss_newton import Settings
from jaxident.shooting.problem import Problem
from jaxident.shooting.refit import DIRECTLY, SAME, NextStart, Refit, Runner, is_white, refit
from jaxident.shooting.solve import Optimum
from jaxident.shooting.step import log_scales

CLEAR_SIGNAL = 4  # times what noise could gain, beyond which distant optima seldom compete
_BLANK_ITERATIONS = 5


class Mirrors(NamedTuple):
    """Symmetries that a search found. Each takes the values in some `order`, and multiplies them by
    `factors`, mostly 1 or -1, and by the ratio of those at `over` and `under`, mostly the same.

    A symmetry of another form is left to the `factors`. They are exact only at the optimum where
    it was found, but give other records a start in the right basin.
    """

    order: Int[Any, "mirrors unknowns"]
    factors: Float[Any, "mirrors unknowns"]
    over: Int[Any, "mirrors unknowns"]
    under: Int[Any, "mirrors unknowns"]

    @staticmethod
    @np.errstate(all="ignore")
    def of(optimum: Optimum, search: Search | None) -> "Mirrors":
        """From the rivals that tie with the `optimum`, if its records share every parameter."""
        own, unknowns = optimum.point.values[0], optimum.point.values.shape[-1]
        states, same, found = len(optimum.problem.model.states), np.arange(unknowns), {}
        shared = search is not None and len(optimum.params) + states == unknowns
        for rival in search.rivals[search.behind < SAME] if search and shared else ():
            rival = np.append(own[:states], rival)
            matches = np.isclose(np.abs(rival)[:, None], np.abs(own), rtol=0.02, atol=0)
            matches[:, :states] &= np.eye(unknowns, states, dtype=bool)
            moved = matches.any(axis=1) & ~matches.diagonal()
            order, over, under = np.where(moved, matches.argmax(axis=1), same), 0 * same, 0 * same
            for i in np.flatnonzero(moved):
                scaled = np.isclose(np.abs(rival), np.abs(own * own[i] / own[order[i]]), 0.02, 0)
                scaled &= ~matches.any(axis=1)
                over[scaled], under[scaled] = i, order[i]
            image = Mirrors(order, np.ones(unknowns), over, under).image(..., own)
            factors = np.where(image != 0, rival / image, 1)
            apart = np.abs(np.log(np.abs(factors))) > DISTINCT
            factors = np.where(apart, factors, np.sign(factors))
            if moved.any() or (factors != 1).any():
                found[(*order, *factors, *over, *under)] = None
            if apart.any():  # a record may reach either side first, and such factors lead one way
                found[(*order, *1 / factors[order], *over, *under)] = None
        parts = np.reshape(list(found), (len(found), 4, unknowns))
        order, factors, over, under = parts.swapaxes(0, 1)
        order, over, under = (part.astype(np.int32) for part in (order, over, under))
        return Mirrors(order, factors.astype(float), over, under)

    @np.errstate(all="ignore")
    def image(self, which: Any, values: Float[Any, "*batch records unknowns"]) -> Any:
        xp, (order, factors, over, under) = namespace(self, values), (part[which] for part in self)
        ratio = xp.abs(values[..., over] / values[..., under])
        return (
            values[..., order]
            * xp.where(xp.isfinite(ratio), ratio, 1)
            * xp.broadcast_to(factors, values.shape)
        )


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
            image = mirrors.image(which, found.best.point.values)
            is_mirror = (mirrored.start <= number) & (number < mirrored.stop)
            values = xp.where(is_mirror, xp.clip(image, table.low, table.high), values)
        limit = xp.where(noisy & first, _BLANK_ITERATIONS, settings.iterations).astype(np.int32)
        point, scales = as_point(problem, values, nodes), log_scales(values, typical)
        start = NextStart(point, scales, approach=0 * values[..., 0, 0], iterations=limit)
        return start if known is None else choose(xp, trusted & first, known[1], start)

    def is_done(found: Refit) -> Any:
        loss, promised = found.best.best.assessment.loss, found.best.step.distance**2 / 2
        careful = exhaustive | (signal_strength(problem, loss) < CLEAR_SIGNAL)
        # A fit that is far worse than a constant, or still falling fast, has shown nothing.
        level = xp.abs(signal_strength(problem, loss - promised)) < 1
        blank = noisy & (found.tried > 0) & level
        known_well = trusted & found.best.converged
        return blank | known_well | (is_confirmed(problem, found, count) & ~careful)

    like = as_point(problem, xp.zeros((*noisy.shape, *typical.shape), typical.dtype), nodes)
    return refit(problem, next_start, is_done, like, settings, STARTS + count, runner)


def is_confirmed(problem: Problem, found: Refit, mirrors: int) -> Bool[Any, "*batch"]:
    """A mirror image agrees by construction, so it is no evidence."""
    white = is_white(problem, found.best.best.assessment.misfit)
    return found.agreed - mirrors >= AGREEING - 1 * white
