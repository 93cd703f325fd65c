"""Noise whose size varies: with the signal, or from one stretch of the samples to another."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxident.diagnostics.correlation import chi_squared_score

Vector = Float[np.ndarray, " samples"]

_TESTED = 2048  # samples, enough to show any inequality that matters
# The variance is a floor plus a power of the signal over its peak: 1 for counts, and 2 for noise
# in proportion. The floors span what else a sensor adds.
_POWERS = np.array([1, 1, 2, 2, 2, 2])[:, None]
_FLOORS = np.array([0.3, 0.01, 0.3, 0.03, 3e-3, 1e-4])[:, None]
_STRETCHES, _SHORTEST = 16, 10  # how many are compared, and the fewest samples in each
_PLENTY = 200  # samples, in which noise that grows shows as a trend of one standard deviation
_LOUDEST = 9  # variances: a larger square is a heavy tail, and not the level of its stretch


class Unequal(NamedTuple):
    """Each sample's variance is `floor + (|signal| / peak)^power`, or that of its stretch, up to a
    factor. `score` is the evidence against equal noise, in normal standard deviations."""

    score: float
    power: int = 0
    floor: float = 0.0
    stretches: Float[np.ndarray, " stretches"] | None = None
    level: float | None = None  # that factor, where the residuals alone would understate it

    def variances(self, signal: Vector) -> Vector:
        if self.stretches is not None:
            return self.stretches[np.arange(len(signal)) * len(self.stretches) // len(signal)]
        return self.floor + (np.abs(signal) / (np.abs(signal).max() or 1)) ** self.power


def growing_noise(
    residuals: Vector, signal: Vector, patterns: Float[np.ndarray, "samples patterns"]
) -> Unequal:
    """For a short record, by restricted maximum likelihood (Patterson & Thompson, 1971).

    There the fit absorbs the loudest samples' noise, and spreads it over the quiet ones in certain
    `patterns`. So those are fitted again under each form's weights.
    """
    patterns = patterns / np.maximum(np.linalg.norm(patterns, axis=0), 1e-300)
    basis, sizes, _ = np.linalg.svd(patterns, full_matrices=False)
    basis = basis[:, sizes > 1e-6][:, : len(signal) // 2]
    freedom, shares = len(signal) - basis.shape[1], np.abs(signal) / (np.abs(signal).max() or 1)
    variances = np.vstack([np.ones_like(shares), _FLOORS + shares**_POWERS])
    weighted = np.column_stack([basis, residuals]) / np.sqrt(variances)[..., None]
    pivots = np.diagonal(np.linalg.qr(weighted, "r"), axis1=1, axis2=2) ** 2 + 1e-300
    losses = freedom * np.log(pivots[:, -1]) + np.log(pivots[:, :-1]).sum(axis=1)
    losses += np.log(variances).sum(axis=1)
    best = int(losses[1:].argmin())
    score, level = np.sqrt(max(losses[0] - losses[1 + best], 0)), pivots[1 + best, -1] / freedom
    return Unequal(float(score), int(_POWERS[best, 0]), float(_FLOORS[best, 0]), level=level)


def unequal_noise(residuals: Vector, signal: Vector) -> Unequal:
    """The likeliest form, by likelihood ratios that allow for heavy tails (Box, 1953)."""
    some = slice(None, None, -(-len(residuals) // _TESTED))
    squares, sizes = residuals[some] ** 2, np.abs(signal[some])
    count, sizes = len(squares), sizes / (sizes.max() or 1)
    squares = squares * (count / (squares.sum() or 1)) + 1e-12

    def gain(variances: np.ndarray) -> np.ndarray:
        """Twice the gain in log-likelihood, over the kurtosis that is left."""
        scaled = squares / variances
        level = scaled.sum(axis=-1) / count
        tails = np.maximum((np.vecdot(scaled, scaled) / count / level**2 - 1) / 2, 1)
        return np.maximum(-count * np.log(level) - np.log(variances).sum(axis=-1), 0) / tails

    found, centred = Unequal(0.0, floor=1.0), sizes - sizes.sum() / count
    if count < _PLENTY or squares @ centred > np.sqrt(2 * centred @ centred):
        gains = gain(_FLOORS + np.where(_POWERS == 1, sizes, sizes * sizes))
        best = int(gains.argmax())
        found = Unequal(float(gains[best]) ** 0.5, int(_POWERS[best, 0]), float(_FLOORS[best, 0]))
    if (parts := min(_STRETCHES, count // _SHORTEST)) < 2:
        return found
    stretch = np.arange(count) * parts // count
    lengths = np.bincount(stretch)
    squares = np.minimum(squares, (_LOUDEST * np.bincount(stretch, squares) / lengths)[stretch])
    squares *= count / squares.sum()
    levels = np.bincount(stretch, squares) / lengths
    score = chi_squared_score(float(gain(levels[stretch])) / (parts - 1), parts - 1) - 1
    return Unequal(score, stretches=levels) if score > found.score else found
