"""Noise whose size varies: with the signal, along the samples, or from record to record.

Each test gives its evidence against equal noise as a score in normal standard deviations.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxident.diagnostics.correlation import chi_squared_score

Vectors = Float[np.ndarray, "*batch samples"]

_TESTED = 2048  # samples, enough to show any inequality that matters
# The variance is a floor plus a power of the signal over its peak: 1 for counts, and 2 for noise
# in proportion. The floors span what else a sensor adds.
_POWERS = np.array([1, 1, 2, 2, 2, 2])
_FLOORS = np.array([0.3, 0.01, 0.3, 0.03, 3e-3, 1e-4])


class Unequal(NamedTuple):
    """Up to a factor, each sample's variance is `floor + (|signal| / peak)^power`, or with a
    `power` of 0 that of its stretch. `level` is that factor where the residuals would understate
    it, or 0."""

    score: Any
    power: Any
    floor: Any
    stretches: Float[np.ndarray, "*batch stretches"]
    level: Any

    def variances(self, signal: Vectors) -> Vectors:
        count = signal.shape[-1]
        along = self.stretches[..., np.arange(count) * self.stretches.shape[-1] // count]
        power, floor = np.asarray(self.power)[..., None], np.asarray(self.floor)[..., None]
        return np.where(power > 0, floor + _shares(signal) ** power, along)


def unequal_noise(residuals: Vectors, signal: Vectors) -> Unequal:
    """The likeliest form: a power of the signal, or up to 16 stretches of at least 10 samples."""
    some = (..., slice(None, None, -(-residuals.shape[-1] // _TESTED)))
    squares, count = _normalised(residuals[some] ** 2), residuals[some].shape[-1]
    gains = _gain(squares[..., None, :], _forms(signal[some]))
    best, growing = gains.argmax(axis=-1), np.sqrt(gains.max(axis=-1))

    parts = max(min(16, count // 10), 1)
    stretch = np.arange(count) * parts // count
    score, levels = _between_groups(squares, stretch)
    by_stretch = score - 1 > growing  # it is tried after six other forms
    power = np.where(by_stretch, 0, _POWERS[best])
    return Unequal(np.maximum(score - 1, growing), power, _FLOORS[best], levels, 0 * growing)


def growing_noise(
    residuals: Vectors, signal: Vectors, patterns: Float[np.ndarray, "*batch samples patterns"]
) -> Unequal:
    """For a short record, by restricted maximum likelihood (Patterson & Thompson, 1971).

    There the fit absorbs the loudest samples' noise, and spreads it over the quiet ones in certain
    `patterns`. So those are fitted again under each form's weights.
    """
    count, size = signal.shape[-1], np.linalg.norm(residuals, axis=-1) + 1e-300
    patterns = patterns / (np.linalg.norm(patterns, axis=-2, keepdims=True) + 1e-300)
    basis, strengths, _ = np.linalg.svd(np.nan_to_num(patterns), full_matrices=False)
    used = (strengths > 1e-6) & (np.arange(strengths.shape[-1]) < count // 2)
    columns = np.concatenate(
        [basis * used[..., None, :], (residuals / size[..., None])[..., None]], -1
    )
    variances = np.concatenate([np.ones_like(signal)[..., None, :], _forms(signal)], axis=-2)
    gram = (columns.mT[..., None, :, :] / variances[..., None, :]) @ columns[..., None, :, :]
    idle = np.append(~used, np.zeros((*size.shape, 1)), axis=-1) + 1e-10
    gram += (idle[..., None] * np.eye(idle.shape[-1]))[..., None, :, :]
    logs = 2 * np.log(np.linalg.cholesky(np.nan_to_num(gram)).diagonal(0, -2, -1))
    freedom = count - used.sum(axis=-1)
    losses = freedom[..., None] * logs[..., -1] + logs[..., :-1].sum(-1) + np.log(variances).sum(-1)
    best = losses[..., 1:].argmin(axis=-1)
    score = np.sqrt(np.maximum(losses[..., 0] - losses[..., 1:].min(axis=-1), 0))
    left = np.exp(np.take_along_axis(logs[..., 1:, -1], best[..., None], -1)[..., 0]) * size**2
    return Unequal(score, _POWERS[best], _FLOORS[best], np.ones((*size.shape, 1)), left / freedom)


def unequal_records(
    residuals: Float[np.ndarray, " samples"], record: Int[np.ndarray, " samples"]
) -> tuple[float, Float[np.ndarray, " samples"]]:
    """The score, and the variance of each sample's record up to a factor."""
    record = np.unique(record, return_inverse=True)[1]
    score, levels = _between_groups(_normalised(residuals**2), record)
    return float(score), levels[record]


def _between_groups(squares: Vectors, group: Int[np.ndarray, " samples"]) -> tuple[Any, Any]:
    """Bartlett's test of equal variances in consecutive groups, and each group's level.

    A square over nine times its group's mean is a heavy tail, and says nothing of the level.
    """
    lengths = np.bincount(group)

    def means(values: Vectors) -> np.ndarray:
        return np.add.reduceat(values, np.cumsum(lengths) - lengths, axis=-1) / lengths

    squares = _normalised(np.minimum(squares, 9 * means(squares)[..., group]))
    levels, freedom = means(squares), max(len(lengths) - 1, 1)
    correction = 1 + np.mean(1 / lengths) / 3
    gain = _gain(squares, levels[..., group]) / correction
    return chi_squared_score(gain / freedom, freedom), levels


def _gain(squares: Vectors, variances: Vectors) -> Any:
    """Twice the gain in log-likelihood over equal noise, divided by the kurtosis that is left, so
    that heavy tails raise no alarm (Box, Biometrika 40, 1953)."""
    scaled, count = squares / variances, squares.shape[-1]
    level = scaled.sum(axis=-1) / count
    tails = np.maximum((np.vecdot(scaled, scaled) / count / level**2 - 1) / 2, 1)
    return np.maximum(-count * np.log(level) - np.log(variances).sum(axis=-1), 0) / tails


def _forms(signal: Vectors) -> Float[np.ndarray, "*batch forms samples"]:
    shares = _shares(signal)[..., None, :]
    return _FLOORS[:, None] + np.where(_POWERS[:, None] == 1, shares, shares * shares)


def _shares(signal: Vectors) -> Vectors:
    sizes = np.abs(signal)
    return sizes / (sizes.max(axis=-1, keepdims=True) + 1e-300)


def _normalised(squares: Vectors) -> Vectors:
    return squares / (squares.mean(axis=-1, keepdims=True) + 1e-300) + 1e-12
