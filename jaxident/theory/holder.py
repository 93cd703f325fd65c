"""Hölder continuity of the features: what a user claims, and a search that tests the claim."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial

import numpy as np
from jaxtyping import Float

from jaxident.errors import FitError, InputError
from jaxident.model import Model
from jaxident.simulation import System
from jaxident.theory import checks
from jaxident.theory.features import inputs_at, terms_at
from jaxident.theory.trajectory import Table, Vector

Box = tuple[tuple[float, float], ...]
# Points of the unit cube: the states, then the inputs and the time, which a pair shares.
Pairs = Float[np.ndarray, "2 pairs coordinates"]

_PAIRS = 1024
_HALVINGS, _LAST_HALVINGS = 32, 8
_GENERATIONS, _OFFSPRING = 40, 16
# The search approaches the constant from below.
_MARGIN = 1.01


@dataclass(frozen=True)
class Holder:
    """The claim `|phi(a) - phi(b)| <= constant * |a - b|^exponent` about the features.

    These are the paper's C and alpha. phi lists every term of every equation, known terms too, at
    any one time and input. With no `region` the claim is for all states. A `region` is a
    `(low, high)` pair for each state; leave `constant` out to have it estimated there.
    """

    constant: float | None = None
    exponent: float = 1.0
    region: Sequence[Sequence[float]] | None = None

    def __post_init__(self) -> None:
        if self.constant is not None:
            vars(self)["constant"] = checks.non_negative("The Hölder constant", self.constant)
        elif self.region is None:
            raise InputError("Give the Hölder constant, or a region on which to estimate it.")
        vars(self)["exponent"] = checks.exponent(self.exponent)
        if self.region is not None:
            box = checks.numbers("region", self.region)
            if box.shape[1:] != (2,) or not np.isfinite(box).all() or (np.diff(box) <= 0).any():
                raise InputError(
                    "region must hold a finite (low, high) pair for each state, with low < high, "
                    "such as [(-2, 2), (-80, 80)]."
                )
            vars(self)["region"] = tuple(map(tuple, box.tolist()))

    def estimated(self, system: System | str) -> "Holder":
        """A copy whose constant, if left out, is the largest ratio found on the region, plus 1 %.

        Raises `FitError` if the features of `system` have no constant there for this exponent.
        """
        if self.constant is not None:
            return self
        largest, growing = largest_ratio(checks.linear_system(system), self.exponent, self.region)
        if growing or not np.isfinite(largest):
            raise FitError(
                f"The features are not finite, or not Hölder continuous with exponent "
                f"{self.exponent:g}, on this region. Lower the exponent or shrink the region."
            )
        return replace(self, constant=_MARGIN * largest)


@lru_cache(maxsize=64)
def largest_ratio(system: System, exponent: float, region: Box) -> tuple[float, bool]:
    """The largest Hölder ratio that a seeded search finds, and whether it was still growing."""
    states = system.model.states
    if len(region) != len(states):
        raise InputError(f"region must have one (low, high) for each of {', '.join(states)}.")
    inputs = inputs_at(system, system.times(4096))
    ranges = zip(inputs.min(axis=0), inputs.max(axis=0), strict=True)
    box = np.array([*region, *ranges, (0, system.duration)])
    ratios = partial(_ratios, system.model, exponent, box)
    random = np.random.default_rng(0)
    pairs = random.random((2, _PAIRS, len(box)))
    pairs[1, :, len(states) :] = pairs[0, :, len(states) :]
    with np.errstate(all="ignore"):
        levels = _halve(ratios, pairs)
        growing = max(levels[-_LAST_HALVINGS:]) > 1.05 * max(levels[:-_LAST_HALVINGS])
        return max(*levels, _breed(ratios, pairs, random)), growing


def _ratios(model: Model, exponent: float, box: Table, pairs: Pairs) -> Vector:
    count, points = len(model.states), box[:, 0] + pairs * (box[:, 1] - box[:, 0])
    states, shared = points[..., :count], np.tile(points[0, :, count:], (2, 1))
    terms = terms_at(model, states.reshape(-1, count), shared[:, :-1], shared[:, -1])
    first, second = terms.reshape(2, pairs.shape[1], -1)
    rounding = 1e-15 * (np.abs(first) + np.abs(second))
    rise = np.linalg.norm((np.abs(first - second) - rounding).clip(0), axis=1)
    found = rise / np.linalg.norm(states[0] - states[1], axis=1) ** exponent
    apart = (np.abs(states[0] - states[1]) > 1e-10 * np.abs(box[:count]).max(axis=1)).any(axis=1)
    return np.where(apart, np.where(np.isnan(found), np.inf, found), 0)


def _halve(ratios: Callable[[Pairs], Vector], pairs: Pairs) -> list[float]:
    """The largest ratio as each pair keeps its steepest half, which follows a jump or cusp down.

    The halves just outside a pair compete too: across a symmetric cusp a pair sees no rise.
    """
    levels, cuts = [], np.linspace(-0.5, 1.5, 5)[:, None, None]
    for _ in range(_HALVINGS):
        points = np.clip(pairs[0] + cuts * (pairs[1] - pairs[0]), 0, 1)
        halves = np.stack([points[:-1], points[1:]])
        found = ratios(halves.reshape(2, 4 * _PAIRS, -1)).reshape(4, _PAIRS)
        pairs = halves[:, found.argmax(axis=0), np.arange(_PAIRS)]
        levels.append(float(found.max()))
    return levels


def _breed(ratios: Callable[[Pairs], Vector], pairs: Pairs, random: np.random.Generator) -> float:
    """The largest ratio after the best pairs have moved and stretched, by steps of every size."""
    for _ in range(_GENERATIONS):
        best = pairs[:, np.argsort(-ratios(pairs))[: _PAIRS // _OFFSPRING]]
        pairs = np.tile(best, (1, _OFFSPRING, 1))
        gap = np.abs(pairs[0] - pairs[1])[None]
        sizes = 10 ** random.uniform(-4, 0, (2, 1, _PAIRS, 1))
        shift = sizes[0] * random.standard_normal(pairs.shape[1:])[None]
        pairs = np.clip(pairs + shift + gap * sizes[1] * random.normal(size=pairs.shape), 0, 1)
        pairs[:, : best.shape[1]] = best
    return float(ratios(pairs).max())
