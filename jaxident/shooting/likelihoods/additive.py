"""Noise that adds to an output, or to its logarithm: a standard distribution times a scale."""

import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import numpy as np
from jaxtyping import Float

from jaxident.numerics.backend import while_loop
from jaxident.shooting.likelihoods.base import (
    DeviationRows,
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


class Additive(Likelihood):
    """With a symmetric density f, its distribution F, and residuals z of scale s, the loss is

        sum over exact samples of (log s - log f(z))  -  sum over censored ones of log F(side z)

    (Tobin, Econometrica 26, 1958). The scale is known, maximised out, or given by a formula.
    """

    def weigh(self, xp: Any, match: Match, extra: Number, level: NoiseLevel) -> Weighing:
        if self.by_sample:
            return self._weigh_each(xp, match, extra, level)
        loss, variance, pulled, information = self._weigh_alike(xp, match, extra, level)
        root, scale = for_each(xp.sqrt(information / variance)), for_each(variance)
        scores = pulled / (scale * root)
        return Weighing(loss, variance, match.factor * root, scores, match.residuals, scale**0.5)

    @abstractmethod
    def _weigh_alike(self, xp: Any, match: Match, extra: Number, level: NoiseLevel) -> tuple:
        """Of exact samples with one scale: the loss, the variance, the residuals times their
        weights, and the information in one of them at a scale of 1."""

    def _weigh_each(self, xp: Any, match: Match, extra: Number, level: NoiseLevel) -> Weighing:
        exact = match.measured & (match.sides == 0)
        count = total(exact.astype(match.residuals.dtype))
        extra = extra + xp.where(level.known, 0, count * level.floor)

        def loss_at(scale: Any, variance: Number) -> Number:
            losses = self._terms(xp, match.residuals / scale, match.sides)[0]
            logs = xp.where(exact, xp.log(scale), 0)
            return total(xp.where(match.measured, losses + logs, 0)) + extra / variance / 2

        if self.formula:
            scale = xp.where(match.deviations > 0, match.deviations, np.nan)
            scale = xp.where(match.measured, scale, 1)
            variance = xp.where(count > 0, total(exact * scale**2) / xp.maximum(count, 1), 1)
        else:
            misses = xp.where(match.sides * match.residuals > 0, 0, match.residuals)
            guess = (total(misses * misses) + extra) / xp.maximum(count, 1) + level.floor
            found = least_logarithm(
                xp,
                lambda log: loss_at(for_each(xp.exp(log)), xp.exp(2 * log)),
                xp.log(guess) / 2,
                xp.log(level.floor) / 2,
            )
            variance = xp.where(level.known, 1, xp.exp(2 * found))
            scale = for_each(xp.sqrt(variance))

        z, share = match.residuals / scale, kept_share(xp, count, level)
        kept, (losses, slopes, information) = for_each(share), self._terms(xp, z, match.sides)
        root = xp.sqrt(kept * bounded_information(xp, losses, slopes, information))
        scores, rows = xp.where(match.measured, kept * slopes / root, 0), None
        if self.formula:
            pushes = slopes * z + for_each(extra / variance**2 / xp.maximum(count, 1)) * scale**2
            ratio = total(xp.where(exact, pushes, 0)) / xp.maximum(count, 1)
            own = xp.sqrt(kept * self._scale_information * for_each(_overshoot(xp, ratio)))
            rows = DeviationRows(
                xp.where(exact, own / scale, 0),
                xp.where(exact, kept * (1 - pushes) / own, 0),
                xp.where(match.measured & ~exact, -root * z / scale, 0),
            )
        return Weighing(
            share * loss_at(scale, variance),
            variance / share,
            match.factor * root / scale,
            scores,
            scores * for_each(xp.sqrt(variance / share)),
            scale if self.formula else scale / xp.sqrt(kept),
            rows,
        )

    def _terms(self, xp: Any, z: Samples, sides: Any) -> tuple[Samples, Samples, Samples]:
        """Each sample's loss, its slope along `z`, and its information."""
        loss, slope, information = self._exact(xp, z)
        if not self.censored:
            return loss, slope, information + 0 * z
        short = -sides * z  # how far the prediction falls short of the limit
        tail, hazard = self._tail(xp, short)
        bend = xp.minimum(hazard * (hazard + sides * slope), 1)
        return tuple(
            xp.where(sides == 0, exact, beyond)
            for exact, beyond in ((loss, tail), (slope, -sides * hazard), (information, bend))
        )  # pyright: ignore[reportReturnType]

    @abstractmethod
    def _exact(self, xp: Any, z: Samples) -> tuple[Samples, Samples, float]:
        """-log f(z) less its least value, its slope, and Fisher's information."""

    @abstractmethod
    def _tail(self, xp: Any, z: Samples) -> tuple[Samples, Samples]:
        """-log F(-z), and its slope f(z) / F(-z)."""

    @abstractmethod
    def _within_tail(self, z: Vector, uniform: Vector) -> Vector:
        """The value beyond `z` that leaves a `uniform` share of that tail still further out."""

    @property
    @abstractmethod
    def _log_peak(self) -> float: ...

    @property
    @abstractmethod
    def _scale_information(self) -> float:
        """Fisher's, along the logarithm of the scale."""

    def constant(self, xp: Any, values: Float[Any, "*batch rows"], level: NoiseLevel) -> Number:
        scale = xp.where(level.known | self.by_sample, 0, xp.log(level.floor) + 1)
        return level.freedom * (scale / 2 - self._log_peak)

    def perturb(self, curve: Vector, scale: Any, noise: np.ndarray) -> np.ndarray:
        return self.restore(np, self.transform(np, curve)[0] + scale * noise)

    def standardise(
        self, curve: Vector, scale: Any, samples: Vector, sides: Any, uniform: Vector
    ) -> Vector:
        values = self.transform(np, samples)[0]
        z = -self.compare(np, curve, values, np.fmin.reduce(values))[0] / scale
        if not np.any(sides):
            return z
        return np.where(sides == 0, z, sides * self._within_tail(sides * z, uniform))


class Gaussian(Additive):
    """Normal noise. With S the sum of squares and n the degrees of freedom, the loss is

    n/2 log(S / n)  with the noise level maximised out,  or  S / 2  if it is known.
    """

    name: ClassVar[str] = "gaussian"

    def _weigh_alike(self, xp: Any, match: Match, extra: Number, level: NoiseLevel) -> tuple:
        squares = total(match.residuals * match.residuals) + extra
        variance = xp.where(level.known, 1, squares / level.freedom + level.floor)
        loss = xp.where(level.known, squares, level.freedom * xp.log(variance / level.floor))
        return loss / 2, variance, match.residuals, 1

    def _exact(self, xp: Any, z: Samples) -> tuple[Samples, Samples, float]:
        return z * z / 2, z, 1.0

    def _tail(self, xp: Any, z: Samples) -> tuple[Samples, Samples]:
        loss, far = -special(xp).log_ndtr(-z), xp.maximum(z, 30)  # where the ratio would cancel
        ratio = xp.exp(xp.minimum(loss - z * z / 2, 10) + self._log_peak)
        return loss, xp.where(z < 30, ratio, far + 1 / far)

    def _within_tail(self, z: Vector, uniform: Vector) -> Vector:
        return -special(np).ndtri_exp(special(np).log_ndtr(-z) + np.log(uniform))

    @property
    def _log_peak(self) -> float:
        return -math.log(2 * math.pi) / 2

    @property
    def _scale_information(self) -> float:
        return 2.0


class LogNormal(Gaussian):
    """Normal noise on the logarithm of a positive output.

    Below a `margin` of the smallest sample, the logarithm of a prediction goes on along its
    tangent, so that a poor start still has a loss and a slope.
    """

    name: ClassVar[str] = "log-normal"
    needs: ClassVar[str] = "positive data"
    is_relative: ClassVar[bool] = True
    margin: ClassVar[float] = 0.01

    def impossible(self, samples: np.ndarray) -> np.ndarray:
        return samples <= 0

    def transform(self, xp: Any, samples: Any) -> tuple[Any, Any]:
        return xp.log(samples), 1 / samples

    def restore(self, xp: Any, values: Any) -> Any:
        return xp.exp(values)

    def compare(self, xp: Any, predicted: Any, values: Any, least: Any) -> tuple[Any, Any]:
        edge = self.margin * xp.exp(least)
        held = xp.maximum(predicted, edge)
        return xp.log(held) + xp.minimum(predicted / edge - 1, 0) - values, 1 / held

    def constant(self, xp: Any, values: Float[Any, "*batch rows"], level: NoiseLevel) -> Number:
        return super().constant(xp, values, level) + values.sum(axis=-1)


@dataclass(frozen=True)
class StudentT(Additive):
    """Heavy tails, with v `degrees` of freedom. With residuals r and scale s, the loss is

        n log s  +  (v + 1)/2  sum log(1 + r^2 / (v s^2)).

    The scale is found by the EM iteration (Lange, Little & Taylor, JASA 84, 1989), to a relative
    `tolerance` or for so many `rounds`. Fisher's information is right only for this very
    distribution, so the curvature is the sandwich's, which is right for any. In a short record
    that is steadied by Fisher's value, counted as `steadying` samples more.
    """

    degrees: float
    name: ClassVar[str] = "student-t"
    is_robust: ClassVar[bool] = True
    tolerance: ClassVar[float] = 1e-6
    rounds: ClassVar[int] = 200
    steadying: ClassVar[int] = 10

    def _weigh_alike(self, xp: Any, match: Match, extra: Number, level: NoiseLevel) -> tuple:
        residuals, measured = match.residuals, match.measured
        degrees, count, squares = self.degrees, level.freedom, residuals * residuals
        extra = extra + count * level.floor

        def weights(variance: Number) -> Samples:
            return (degrees + 1) / (degrees + squares / for_each(variance))

        def unsettled(carry: tuple[Any, Any, Any]) -> Any:
            variance, before, rounds = carry
            return (xp.abs(variance / before - 1) > self.tolerance).any() & (rounds < self.rounds)

        def rescale(carry: tuple[Any, Any, Any]) -> tuple[Any, Any, Any]:
            variance, _, rounds = carry
            fitted = (total(weights(variance) * squares) + extra) / count
            return xp.where(level.known, 1, fitted), variance, rounds + 1

        guess = (total(xp.abs(residuals)) / count) ** 2 + extra / count
        variance = while_loop(xp, unsettled, rescale, (guess, 2 * guess, xp.int32(0)))[0]
        variance = variance if xp is np else jax.lax.stop_gradient(variance)
        scale, weight = for_each(variance), weights(variance)
        loss = xp.where(level.known, 0, count * (xp.log(variance / level.floor) - 1))
        loss += (degrees + 1) * total(xp.log1p(squares / (degrees * scale))) + extra / variance

        fisher, samples = (degrees + 1) / (degrees + 3), total(measured.astype(residuals.dtype))
        slopes = xp.where(measured, weight * (2 * degrees / (degrees + 1) * weight - 1), 0)
        slope, spread = (
            (total(values) + self.steadying * fisher) / (samples + self.steadying)
            for values in (slopes, weight**2 * squares / scale)
        )
        return loss / 2, variance, weight * residuals, slope**2 / spread

    def _exact(self, xp: Any, z: Samples) -> tuple[Samples, Samples, float]:
        v = self.degrees
        return (v + 1) / 2 * xp.log1p(z * z / v), (v + 1) * z / (v + z * z), (v + 1) / (v + 3)

    def _tail(self, xp: Any, z: Samples) -> tuple[Samples, Samples]:
        half = special(xp).betainc(self.degrees / 2, 0.5, self.degrees / (self.degrees + z * z)) / 2
        loss = -xp.log(xp.where(z > 0, half, 1 - half))
        return loss, xp.exp(loss - self._exact(xp, z)[0] + self._log_peak)

    def _within_tail(self, z: Vector, uniform: Vector) -> Vector:
        return -special(np).stdtrit(self.degrees, special(np).stdtr(self.degrees, -z) * uniform)

    def pull(self, residuals: Any, scale: Any) -> Any:
        return 1 / (1 + (residuals / scale) ** 2 / self.degrees)

    def draw(self, random: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
        return random.standard_t(self.degrees, shape)

    @property
    def _log_peak(self) -> float:
        gammas = math.lgamma((self.degrees + 1) / 2) - math.lgamma(self.degrees / 2)
        return gammas - math.log(self.degrees * math.pi) / 2

    @property
    def _scale_information(self) -> float:
        return 2 * self.degrees / (self.degrees + 3)


def _overshoot(xp: Any, ratio: Number) -> Number:
    """Fisher's step over the right one, for a scale whose square should change by this `ratio`.

    Fisher's changes it by a share (ratio - 1) / 2. A rise should be log(ratio) / 2 in the
    logarithm, and a fall a share sqrt(ratio) - 1, so that neither passes the mark.
    """
    excess = xp.maximum(ratio - 1, 1e-6)
    return xp.where(ratio > 1, excess / xp.log1p(excess), (xp.sqrt(xp.abs(ratio)) + 1) / 2)
