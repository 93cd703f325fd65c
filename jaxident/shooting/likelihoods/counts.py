"""Counts y about a mean m, with the variance m + d m^2 for a dispersion d.

The steps are Fisher's scoring, as in a generalised linear model (McCullagh & Nelder, 1989): along
log m the score is (m - y) / (1 + d m), and the information m / (1 + d m).
"""

import math
from typing import Any, ClassVar

import numpy as np
from jaxtyping import Float

from jaxident.shooting.likelihoods.base import (
    Likelihood,
    Match,
    NoiseLevel,
    Number,
    Samples,
    Vector,
    Weighing,
    bounded_information,
    for_each,
    kept_share,
    least_logarithm,
    special,
    total,
)


class Poisson(Likelihood):
    """Independent events, with no dispersion. The loss is half the deviance,

        sum of  m - y + y log(y / m).

    Residuals are compared as 2 sqrt(y), whose variance is about 1. A prediction below `faint`
    counts bends smoothly toward a mean of zero, so that a poor start still has a loss and a slope.
    """

    name: ClassVar[str] = "poisson"
    needs: ClassVar[str] = "counts, which are whole numbers from 0 up"
    is_count: ClassVar[bool] = True
    has_scale: ClassVar[bool] = False
    faint: ClassVar[float] = 1e-6

    def impossible(self, samples: np.ndarray) -> np.ndarray:
        return (samples < 0) | (np.abs(samples - np.round(samples)) > self.faint)

    def transform(self, xp: Any, samples: Any) -> tuple[Any, Any]:
        root = xp.sqrt(xp.where(samples == 0, 1, samples))  # which keeps a finite derivative
        return xp.where(samples == 0, 0, 2 * root), 1 / root

    def restore(self, xp: Any, values: Any) -> Any:
        return values * values / 4

    def compare(self, xp: Any, predicted: Any, values: Any, least: Any) -> tuple[Any, Any]:
        mean, slope = self._mean(xp, predicted)
        return 2 * xp.sqrt(mean) - values, xp.sqrt(mean) * slope

    def _mean(self, xp: Any, predicted: Any) -> tuple[Any, Any]:
        """A positive mean, and the slope of its logarithm along the prediction."""
        size = xp.hypot(predicted, 2 * self.faint)
        larger = (size + xp.abs(predicted)) / 2
        return xp.where(predicted > 0, larger, self.faint**2 / larger), 1 / size

    def weigh(self, xp: Any, match: Match, extra: Number, level: NoiseLevel) -> Weighing:
        measured, counts = match.measured, self.restore(xp, match.values)
        mean, slope = self._mean(xp, xp.where(measured, match.predicted, 1))
        exact = total((measured & (match.sides == 0)).astype(mean.dtype))
        usual = (total(counts * measured) + 1) / (total(measured.astype(mean.dtype)) + 1)

        def loss_at(dispersion: Number) -> Number:
            losses = self._terms(xp, counts, match.sides, mean, for_each(dispersion))[0]
            return total(xp.where(measured, losses, 0)) + extra / (1 + dispersion * usual) / 2

        dispersion = self._dispersion(xp, loss_at, match, usual)
        share, scale = kept_share(xp, exact, level), for_each(dispersion)
        losses, slopes, information = self._terms(xp, counts, match.sides, mean, scale)
        root = xp.sqrt(for_each(share) * bounded_information(xp, losses, slopes, information))
        roots, scores = (
            xp.where(measured, part, 0) for part in (root * slope, for_each(share) * slopes / root)
        )
        variance = (1 + dispersion * usual) / share
        loss = share * total(xp.where(measured, losses, 0)) + extra / variance / 2
        return Weighing(loss, variance, roots, scores, scores * for_each(xp.sqrt(variance)), scale)

    def _dispersion(self, xp: Any, loss_at: Any, match: Match, usual: Number) -> Number:
        return 0 * total(match.residuals)

    def _terms(self, xp: Any, counts: Any, sides: Any, mean: Any, dispersion: Any) -> tuple:
        """Each sample's loss, its slope along log m, and its information."""
        loss, spread = self._loss(xp, counts, mean, dispersion), 1 + dispersion * mean
        exact = loss, (mean - counts) / spread, mean / spread
        if not self.censored:
            return exact
        # A tail's slope is a multiple of the chance of its limit. Where the tail underflows, that
        # chance is nearly all of it.
        loss, tail = loss + _saturated(xp, counts), self._tail(xp, counts, sides, mean, dispersion)
        shown = tail > np.finfo(mean.dtype).tiny ** 0.5
        tail = -xp.log(xp.where(shown, tail, 1))
        slope = xp.where(sides < 0, exact[2] * (1 + dispersion * counts), -counts)
        slope = slope * xp.exp(tail - loss)
        beyond = tail, slope, slope * (slope - exact[1] + (sides < 0) / spread)
        return tuple(
            xp.where(sides == 0, own, xp.where(shown, part, far))
            for own, part, far in zip(exact, beyond, (loss, *exact[1:]), strict=True)
        )

    def _loss(self, xp: Any, counts: Any, mean: Any, dispersion: Any) -> Samples:
        return mean - counts + counts * _log_ratio(xp, xp.where(counts > 0, counts, mean), mean)

    def _tail(self, xp: Any, limit: Any, sides: Any, mean: Any, dispersion: Any) -> Samples:
        """The chance of a count at or below the `limit` for `sides` of -1, else at or above."""
        below = special(xp).gammaincc(limit + 1, mean)
        above = special(xp).gammainc(xp.maximum(limit, 1), mean)
        return xp.where(sides < 0, below, xp.where(limit > 0.5, above, 1))

    def constant(self, xp: Any, values: Float[Any, "*batch rows"], level: NoiseLevel) -> Number:
        return _saturated(xp, self.restore(xp, values)).sum(axis=-1)

    def perturb(self, curve: Vector, scale: Any, noise: np.ndarray) -> np.ndarray:
        chance = np.clip(special(np).ndtr(noise), 1e-15, 1 - 1e-15)
        return self._quantile(chance, self._mean(np, curve)[0], scale)

    def _quantile(self, chance: np.ndarray, mean: Vector, dispersion: Any) -> np.ndarray:
        from scipy.stats import poisson  # slow to import

        return poisson.ppf(chance, mean)

    def standardise(
        self, curve: Vector, scale: Any, samples: Vector, sides: Any, uniform: Vector
    ) -> Vector:
        mean, counts = self._mean(np, curve)[0], np.round(samples)
        below, above = (self._tail(np, counts, side, mean, scale) for side in (-1, 1))
        loss = self._loss(np, counts, mean, scale)
        own = np.exp(-loss - _saturated(np, counts))
        # Each tail is taken on its own, since 1 less the other would lose its digits.
        lower = below - (1 - uniform) * np.where(sides < 0, below, own)
        upper = above - uniform * np.where(sides > 0, above, own)
        from_below = np.where(sides == 0, lower < upper, sides < 0)
        z = np.where(from_below, 1, -1) * special(np).ndtri(np.where(from_below, lower, upper))
        return np.where(np.isfinite(z), z, np.sign(counts - mean) * np.sqrt(2 * np.abs(loss)))

    def deviation(self, curve: Vector, scale: Any) -> Any:
        mean = self._mean(np, curve)[0]
        return np.sqrt(mean + scale * mean**2)


class NegativeBinomial(Poisson):
    """Events that cluster. The dispersion d is maximised out, and 1 / d is the size k. The loss is

        sum of  y log(y / m) - (y + k) log((y + k) / (m + k)) + log(1 + d y) / 2 + e(k) - e(y + k),

    with e the error of Stirling's formula. Unlike a difference of log-gammas, this keeps its digits
    as it tends to Poisson's (Loader, 2000). The dispersion adds at least a share `least` to the
    largest count's variance.
    """

    name: ClassVar[str] = "negative-binomial"
    has_scale: ClassVar[bool] = True
    least: ClassVar[float] = 1e-4

    def _dispersion(self, xp: Any, loss_at: Any, match: Match, usual: Number) -> Number:
        misses = xp.where(match.sides * match.residuals > 0, 0, match.residuals)
        variance = total(misses * misses) / xp.maximum(total(match.measured.astype(usual.dtype)), 1)
        low = self.least / (self.restore(xp, match.values).max(axis=(-2, -1)) + 1)
        guess = xp.log(xp.clip((variance - 1) / usual, low, 10))
        return xp.exp(least_logarithm(xp, lambda log: loss_at(xp.exp(log)), guess, xp.log(low)))

    def _loss(self, xp: Any, counts: Any, mean: Any, dispersion: Any) -> Samples:
        size = 1 / dispersion
        own = counts * _log_ratio(xp, xp.where(counts > 0, counts, mean), mean)
        shifted = (counts + size) * _log_ratio(xp, counts + size, mean + size, counts - mean)
        errors = _stirling_error(xp, size) - _stirling_error(xp, counts + size)
        return own - shifted + xp.log1p(dispersion * counts) / 2 + errors

    def _tail(self, xp: Any, limit: Any, sides: Any, mean: Any, dispersion: Any) -> Samples:
        size, betainc = 1 / dispersion, special(xp).betainc
        below = betainc(size, limit + 1, size / (size + mean))
        above = betainc(xp.maximum(limit, 1), size, mean / (size + mean))
        return xp.where(sides < 0, below, xp.where(limit > 0.5, above, 1))

    def _quantile(self, chance: np.ndarray, mean: Vector, dispersion: Any) -> np.ndarray:
        from scipy.stats import nbinom  # slow to import

        return nbinom.ppf(chance, 1 / dispersion, 1 / (1 + dispersion * mean))


def _log_ratio(xp: Any, above: Any, below: Any, difference: Any = None) -> Any:
    """Accurate near 1, and far below it."""
    excess = (above - below if difference is None else difference) / below
    return xp.where(excess > -0.5, xp.log1p(xp.maximum(excess, -0.5)), xp.log(above / below))


def _stirling_error(xp: Any, x: Any) -> Any:
    """log(x!) - log(sqrt(2 pi x) (x / e)^x), which beyond 15 is its series to within 1e-13."""
    near, inverse = xp.minimum(x, 15), 1 / xp.maximum(x, 15)
    direct = special(xp).gammaln(near + 1) - (near + 0.5) * xp.log(near) + near
    square = inverse * inverse
    series = inverse * (1 / 12 - square * (1 / 360 - square * (1 / 1260 - square / 1680)))
    return xp.where(x < 15, direct - math.log(2 * math.pi) / 2, series)


def _saturated(xp: Any, counts: Any) -> Any:
    """The negative log of a Poisson count's chance, at a mean equal to it."""
    some = xp.where(counts > 0.5, counts, 1)
    return xp.where(counts > 0.5, _stirling_error(xp, some) + xp.log(2 * math.pi * some) / 2, 0)
