"""What every likelihood takes and gives. A method with `xp` runs on NumPy or traces on JAX."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxident.numerics.backend import while_loop

Samples = Float[Any, "*batch segments knots"]
Number = Float[Any, "*batch"]
Vector = Float[np.ndarray, " samples"]


class NoiseLevel(NamedTuple):
    """An output's `freedom` (exact samples less unknowns) and least variance.

    Nothing of a `known` one is estimated.
    """

    freedom: Number
    floor: Number
    known: Bool[Any, "*batch"]


class Match(NamedTuple):
    """One output's transformed `values` beside what is `predicted`.

    The `residuals` are weighted, and zero unless `measured`. `factor` is their slope along the
    prediction. `sides` is -1 where a sample lies at or below its value, 1 at or above, and 0 where
    it is exact. `deviations` are those of a noise formula.
    """

    residuals: Samples
    factor: Samples
    measured: Any
    values: Samples
    predicted: Samples
    sides: Any
    deviations: Any


class DeviationRows(NamedTuple):
    """A row's `roots` and `scores` along a noise formula's value, as in `Weighing`.

    `cross` is the slope along that value of the prediction's own row.
    """

    roots: Samples
    scores: Samples
    cross: Any


class Weighing(NamedTuple):
    """`loss` is the negative log-likelihood less a constant, and the rest its quadratic model:

        a change d of the predictions adds  sum (scores + roots d)^2 / 2 - scores^2 / 2.

    So `roots` are the roots of the information. `residuals` are of one size, with this `variance`,
    and the loss rises by 1 / (2 variance) for each unit of `extra`. `scale` is what else the
    distribution of each sample depends on: a standard deviation, or a dispersion.
    """

    loss: Number
    variance: Number
    roots: Samples
    scores: Samples
    residuals: Samples
    scale: Any
    deviation_rows: DeviationRows | None = None


@dataclass(frozen=True, kw_only=True)
class Likelihood(ABC):
    """An output may be `censored`, and its noise may be given by a `formula`."""

    censored: bool = False
    formula: bool = False

    name: ClassVar[str]
    needs: ClassVar[str] = "numbers"
    # Whether the noise is a share of the signal.
    is_relative: ClassVar[bool] = False
    # Whether it gives outliers less weight by itself.
    is_robust: ClassVar[bool] = False
    # Whether the samples are counts, whose noise follows from their mean.
    is_count: ClassVar[bool] = False
    # Whether it has a scale or a dispersion to estimate, unless that is given.
    has_scale: ClassVar[bool] = True

    @property
    def by_sample(self) -> bool:
        """Whether the loss needs each sample's own prediction, and not its residual alone."""
        return self.censored or self.formula or self.is_count

    @property
    def is_least_squares(self) -> bool:
        """Whether the loss depends on the residuals through their sum of squares alone."""
        return not (self.by_sample or self.is_robust)

    def impossible(self, samples: np.ndarray) -> np.ndarray:
        """The samples that this noise cannot produce. It `needs` others."""
        return np.zeros(samples.shape, bool)

    def transform(self, xp: Any, samples: Any) -> tuple[Any, Any]:
        """The samples on the scale where their noise is of about one size, and its slope."""
        return samples, 1.0

    def restore(self, xp: Any, values: Any) -> Any:
        """The inverse of `transform`."""
        return values

    def compare(self, xp: Any, predicted: Any, values: Any, least: Any) -> tuple[Any, Any]:
        """The residuals of transformed `values`, and their slopes along the prediction.

        `least` is the smallest of the `values`.
        """
        return predicted - values, 1.0

    @abstractmethod
    def weigh(self, xp: Any, match: Match, extra: Number, level: NoiseLevel) -> Weighing:
        """`extra` adds to the residuals' sum of squares."""

    @abstractmethod
    def constant(self, xp: Any, values: Float[Any, "*batch rows"], level: NoiseLevel) -> Number:
        """What the loss leaves out of the negative log-likelihood of the exact `values`."""

    def pull(self, residuals: Any, scale: Any) -> Any:
        """The weight that the estimate gives each residual, relative to a small one's."""
        return 1.0

    def draw(self, random: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
        """Noise of scale 1."""
        return random.standard_normal(shape)

    @abstractmethod
    def perturb(self, curve: Vector, scale: Any, noise: np.ndarray) -> np.ndarray:
        """The samples about a `curve` that have this `noise`, as `draw` gives it."""

    @abstractmethod
    def standardise(
        self, curve: Vector, scale: Any, samples: Vector, sides: Any, uniform: Vector
    ) -> Vector:
        """The inverse of `perturb`: residuals that are distributed as `draw`, if the model is true.

        A count or a censored sample could have come from a range of noise. A `uniform` number
        picks one value from that range: the randomised quantile residual (Dunn & Smyth, J. Comput.
        Graph. Stat. 5, 1996).
        """

    def deviation(self, curve: Vector, scale: Any) -> Any:
        """The size of each sample's noise, as a fit reports it."""
        return scale


def special(xp: Any) -> Any:
    """SciPy's special functions or JAX's, which are slow to import."""
    return import_module("scipy.special" if xp is np else "jax.scipy.special")


def total(values: Samples) -> Number:
    return values.sum(axis=(-2, -1))


def for_each(values: Number) -> Samples:
    return values[..., None, None]


def kept_share(xp: Any, exact: Number, level: NoiseLevel) -> Number:
    """The factor on a loss whose noise is estimated from so many `exact` samples.

    It leaves the optimum alone, and widens the errors as dividing by n - p in place of n does.
    """
    return xp.where(level.known | (exact < 1), 1, level.freedom / xp.maximum(exact, 1))


def bounded_information(xp: Any, loss: Samples, score: Samples, information: Samples) -> Samples:
    """Far from the optimum the information is too small, and promises to gain more than a
    sample's whole `loss`. It is raised until the promise exceeds that by at most 5^2 / 2."""
    least = xp.maximum(score * score / (2 * xp.abs(loss) + 25), np.finfo(loss.dtype).tiny)
    return xp.maximum(information, least)


def least_logarithm(xp: Any, loss: Callable[[Any], Any], guess: Number, low: Any) -> Number:
    """The logarithm, not below `low`, of the scale at which each lane's `loss` is least.

    It is Newton's method on central differences, with steps of at most 2. The `loss` must take a
    further leading axis. At the least loss its slope along the scale is zero, so no derivative
    need pass through the result.
    """
    eps = float(np.finfo(guess.dtype).eps)
    nudge = eps**0.25
    offsets = np.array([-nudge, 0, nudge], guess.dtype).reshape(3, *(1,) * guess.ndim)

    def step(carry: tuple[Any, Any, Any]) -> tuple[Any, Any, Any]:
        at, running, rounds = carry
        below, here, above = loss(at + offsets)
        slope, bend = (above - below) / (2 * nudge), (above - 2 * here + below) / nudge**2
        move = -slope / xp.maximum(bend, xp.abs(slope) / 2 + nudge)
        moved = xp.maximum(at + xp.nan_to_num(move), low)
        gain = slope * (at - moved)
        onward = running & (gain > eps**0.5 * (1 + xp.abs(here)))
        return xp.where(running, moved, at), onward, rounds + 1

    guess = xp.maximum(guess, low)
    first = guess, xp.ones(guess.shape, bool), xp.int32(0)
    found = while_loop(xp, lambda carry: carry[1].any() & (carry[2] < 30), step, first)[0]
    return found if xp is np else jax.lax.stop_gradient(found)
