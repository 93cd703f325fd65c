"""The noise on one output: its loss, weights, scale and draws.

Each likelihood is one class with the interface of `Gaussian`. All else asks these objects, and
never their names. The methods run on NumPy or trace on JAX, whichever `xp` is.
"""

import math
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxident.numerics.backend import while_loop

Samples = Float[Any, "*batch segments knots"]
Number = Float[Any, "*batch"]


class NoiseLevel(NamedTuple):
    """An output's `freedom` (samples less unknowns) and least variance. A `known` one's is 1."""

    freedom: Number
    floor: Number
    known: Bool[Any, "*batch"]


class Weighing(NamedTuple):
    """`loss` is the negative log-likelihood less a constant, and `scores` its gradient.

    `curvature` is the information in one residual, and `variance` the squared noise scale.
    """

    loss: Number
    scores: Samples
    curvature: Number
    variance: Number


@dataclass(frozen=True)
class Gaussian:
    """Normal noise. With S the sum of squares and n the degrees of freedom, the loss is

    n/2 log(S / n)  with the noise level maximised out,  or  S / 2  if it is known.
    """

    name: ClassVar[str] = "gaussian"
    needs: ClassVar[str] = "numbers"
    # Whether the loss depends on the residuals through S alone, so that samples can be pooled.
    is_least_squares: ClassVar[bool] = True
    # Whether the noise is a share of the signal.
    is_relative: ClassVar[bool] = False

    def impossible(self, samples: np.ndarray) -> np.ndarray:
        """The samples that this noise cannot produce. It `needs` others."""
        return np.zeros(samples.shape, bool)

    def transform(self, xp: Any, samples: Any) -> tuple[Any, Any]:
        """The samples on the scale where the noise adds to them, and that scale's slope."""
        return samples, 1.0

    def restore(self, xp: Any, values: Any) -> Any:
        """The inverse of `transform`."""
        return values

    def compare(self, xp: Any, predicted: Any, values: Any, least: Any) -> tuple[Any, Any]:
        """The residuals of transformed `values`, and their slopes along the prediction.

        `least` is the smallest of the `values`.
        """
        return predicted - values, 1.0

    def weigh(
        self, xp: Any, residuals: Samples, measured: Any, extra: Number, level: NoiseLevel
    ) -> Weighing:
        """Of weighted `residuals`, which are zero unless `measured`. `extra` adds to S."""
        squares = _total(residuals * residuals) + extra
        variance = xp.where(level.known, 1, squares / level.freedom + level.floor)
        loss = xp.where(level.known, squares, level.freedom * xp.log(variance / level.floor))
        return Weighing(loss / 2, residuals / _for_each(variance), 1 / variance, variance)

    def constant(self, xp: Any, values: Float[Any, "*batch rows"], level: NoiseLevel) -> Number:
        """What the loss leaves out of the negative log-likelihood of transformed `values`."""
        scale = xp.where(level.known, 0, xp.log(level.floor) + 1)
        return level.freedom * (scale / 2 - self._log_peak)

    def pull(self, residuals: Any, scale: Any) -> Any:
        """The weight that the estimate gives each residual, relative to a small one's."""
        return 1.0

    def draw(self, random: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
        """Noise of scale 1."""
        return random.standard_normal(shape)

    @property
    def _log_peak(self) -> float:
        return -math.log(2 * math.pi) / 2


@dataclass(frozen=True)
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
class StudentT(Gaussian):
    """Heavy tails, with v `degrees` of freedom. With residuals r and scale s, the loss is

        n log s  +  (v + 1)/2  sum log(1 + r^2 / (v s^2)).

    The scale is found by the EM iteration (Lange, Little & Taylor, JASA 84, 1989), to a relative
    `tolerance` or for so many `rounds`. Fisher's information is right only for this very
    distribution, so the curvature is the sandwich's, which is right for any. In a short record
    that is steadied by Fisher's value, counted as `steadying` samples more.
    """

    degrees: float
    name: ClassVar[str] = "student-t"
    is_least_squares: ClassVar[bool] = False
    tolerance: ClassVar[float] = 1e-6
    rounds: ClassVar[int] = 200
    steadying: ClassVar[int] = 10

    def weigh(
        self, xp: Any, residuals: Samples, measured: Any, extra: Number, level: NoiseLevel
    ) -> Weighing:
        degrees, count, squares = self.degrees, level.freedom, residuals * residuals
        extra = extra + count * level.floor

        def weights(variance: Number) -> Samples:
            return (degrees + 1) / (degrees + squares / _for_each(variance))

        def unsettled(carry: tuple[Any, Any, Any]) -> Any:
            variance, before, rounds = carry
            return (xp.abs(variance / before - 1) > self.tolerance).any() & (rounds < self.rounds)

        def rescale(carry: tuple[Any, Any, Any]) -> tuple[Any, Any, Any]:
            variance, _, rounds = carry
            fitted = (_total(weights(variance) * squares) + extra) / count
            return xp.where(level.known, 1, fitted), variance, rounds + 1

        guess = (_total(xp.abs(residuals)) / count) ** 2 + extra / count
        variance = while_loop(xp, unsettled, rescale, (guess, 2 * guess, xp.int32(0)))[0]
        variance = variance if xp is np else jax.lax.stop_gradient(variance)
        scale, weight = _for_each(variance), weights(variance)
        loss = xp.where(level.known, 0, count * (xp.log(variance / level.floor) - 1))
        loss += (degrees + 1) * _total(xp.log1p(squares / (degrees * scale))) + extra / variance

        fisher, samples = (degrees + 1) / (degrees + 3), _total(measured.astype(residuals.dtype))
        slopes = xp.where(measured, weight * (2 * degrees / (degrees + 1) * weight - 1), 0)
        slope, spread = (
            (_total(values) + self.steadying * fisher) / (samples + self.steadying)
            for values in (slopes, weight**2 * squares / scale)
        )
        scores = weight * residuals / scale
        return Weighing(loss / 2, scores, slope**2 / spread / variance, variance)

    def pull(self, residuals: Any, scale: Any) -> Any:
        return 1 / (1 + (residuals / scale) ** 2 / self.degrees)

    def draw(self, random: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
        return random.standard_t(self.degrees, shape)

    @property
    def _log_peak(self) -> float:
        gammas = math.lgamma((self.degrees + 1) / 2) - math.lgamma(self.degrees / 2)
        return gammas - math.log(self.degrees * math.pi) / 2


Likelihood = Gaussian
LIKELIHOODS: dict[str, type[Likelihood]] = {
    kind.name: kind for kind in (Gaussian, StudentT, LogNormal)
}


def _total(values: Samples) -> Number:
    return values.sum(axis=(-2, -1))


def _for_each(values: Number) -> Samples:
    return values[..., None, None]
