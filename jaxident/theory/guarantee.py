"""The paper's first-moment theorem: a bound on the plug-in estimator's mean absolute error."""

from dataclasses import dataclass, field, replace

import numpy as np

from jaxident.errors import FitError, InputError
from jaxident.filters import Weight
from jaxident.numerics.checks import whole_number
from jaxident.simulation import System
from jaxident.simulation.noise import Noise
from jaxident.theory import checks, hypotheses, levels
from jaxident.theory.differentiation import derivative_bounds
from jaxident.theory.holder import Holder
from jaxident.theory.levels import NoiseLike
from jaxident.theory.perturbation import high_moment, mean_from_moment
from jaxident.theory.regression import TrueRegression
from jaxident.theory.trajectory import Vector


@dataclass(frozen=True)
class Guarantee:
    """What the theorem says about one setting of `PlugIn`.

    `failed` gives the reason for each hypothesis that fails. If there is one, `bound` is `None` and
    `terms` and `moments` are empty. Otherwise `bound` is the sum of `terms`, and `moments` holds
    the lemmas' bounds behind them: on the error of the `targets` and `features`, and on that of the
    pseudoinverse in mean (`inverse_mean`) and p-norm (`inverse_high`). `window`, `ridge` and
    `holder` are those used, and `sigma_min` is the true features' least singular value; each is
    `None` where they were not reached.
    """

    failed: dict[str, str]
    window: int | None = None
    ridge: float | None = None
    sigma_min: float | None = None
    holder: Holder | None = None
    terms: dict[str, float] = field(default_factory=dict)
    moments: dict[str, float] = field(default_factory=dict)

    @property
    def bound(self) -> float | None:
        """The bound on the expected Euclidean length of the parameters' error."""
        return None if self.failed else sum(self.terms.values())

    def __str__(self) -> str:
        if self.failed or self.holder is None:
            reasons = (f"  {name}: {reason}" for name, reason in self.failed.items())
            return "\n".join(["No guarantee. These hypotheses fail:", *reasons])
        title = (
            f"Mean error <= {self.bound:.4g} at window {self.window} and ridge {self.ridge:.4g}, "
            f"given Hölder constant {self.holder.constant:.4g}"
        )
        return "\n".join([title, *(f"  {name:8}{term:.4g}" for name, term in self.terms.items())])


def proved_rate(order: int, exponent: float = 1.0) -> float:
    """The log-log slope of the bound against the sample count, under the paper's schedules.

    `order` is the model's, and `exponent` that of its Hölder condition.
    """
    return -checks.exponent(exponent) / (2 * whole_number("order", order, 1) + 3)


def ridge_schedule(
    system: System | str,
    samples: int,
    noise: NoiseLike,
    holder: Holder,
    *,
    window: int | None = None,
    stride: int | None = None,
    weight: Weight | None = None,
) -> float:
    """The paper's ridge lambda* for so many `samples`. It proves the rate; it is no way to tune.

    It is the bound on the noise in the feature matrix, and can far exceed the matrix itself.
    `system`, `noise`, `holder`, `window`, `stride` and `weight` are as in `first_moment_bound`.
    """
    system = checks.linear_system(system)
    holder = _as_holder(holder).estimated(system)
    errors = derivative_bounds(system, samples, noise, window=window, stride=stride, weight=weight)
    return TrueRegression(system, samples, weight, errors).feature_error(holder)


def first_moment_bound(
    system: System | str,
    samples: int,
    noise: NoiseLike,
    holder: Holder | None,
    *,
    window: int | None = None,
    ridge: float | None = None,
    stride: int | None = None,
    weight: Weight | None = None,
) -> Guarantee:
    """The guarantee for `PlugIn(window, ridge, stride, weight)` on `system.times(samples)`.

    `window` and `ridge` default to the paper's schedules. `noise` is a `Noise`, or the deviation of
    noise that you vouch has zero mean and no correlation. `holder` is the features' Hölder
    condition. A constant on a region serves only with a bounded `Noise`: uniform or atomic.

    The paper proves it for one output and no known term, and only remarks on inputs. The same proof
    covers every linear model, with three changes to the bounds V on the targets' error and D on the
    features':

    - The Hölder claim is about all terms of all equations as one vector, at any one time and input.
      Each output adds its rows to the feature matrix, and its derivatives' errors to D and V.
    - A known term is evaluated at the filtered state, so its error, at most D, is added to V.
    - `PlugIn` averages time and inputs over each window. The change that this makes in the terms is
      computed exactly, and its norm is added to D and V. Inputs must be free of noise.
    """
    system = checks.linear_system(system)
    samples = checks.sample_count(system, samples)
    holder = None if holder is None else _as_holder(holder)
    ridge = None if ridge is None else checks.non_negative("ridge", ridge)
    if not system.params:
        raise InputError("The model has no parameters, so there is nothing to bound.")
    if window is not None:
        window, stride = checks.windowing(system, samples, window, stride)
    if isinstance(noise, Noise) and callable(noise.law):
        return Guarantee({"noise": levels.UNKNOWN_LAW}, window, ridge)
    if isinstance(noise, Noise) and noise.law == "log-normal":
        return Guarantee({"noise": levels.NOT_CENTRED}, window, ridge)
    try:
        deviations = levels.deviations(system, system.times(samples), noise)
        if not np.isfinite(deviations).all():
            return Guarantee({"noise": "Every sample needs a finite variance."}, window, ridge)
        errors = derivative_bounds(
            system, samples, deviations, window=window, stride=stride, weight=weight
        )
    except FitError as error:
        return Guarantee({"smoothness": str(error)}, window, ridge)
    regression = TrueRegression(system, samples, weight, errors)
    return _theorem(regression, holder, ridge, levels.limits(noise, deviations))


def _theorem(
    regression: TrueRegression, holder: Holder | None, ridge: float | None, limits: Vector | None
) -> Guarantee:
    sigma_min, failed = regression.sigma_min, hypotheses.full_rank(regression.features)
    holder, unproved = _tested(regression, holder, limits)
    if ridge is None and holder is not None:
        ridge = regression.feature_error(holder)
    if ridge is not None and not failed:
        failed = hypotheses.ridge_in_range(ridge, sigma_min)
    result = Guarantee(failed | unproved, regression.errors.window, ridge, sigma_min, holder)
    if result.failed or holder is None or ridge is None:
        return result

    targets, features = regression.target_error(holder), regression.feature_error(holder)
    lemma = (sigma_min, ridge, features, 2 / holder.exponent)
    parts, high = mean_from_moment(*lemma), high_moment(*lemma)
    size = float(np.linalg.norm(regression.features @ np.array(regression.system.params)))
    terms = {"targets": targets / sigma_min}
    terms |= {name: size * part for name, part in parts._asdict().items()}
    terms["cross"] = high * targets
    if not np.isfinite(sum(terms.values())):
        return replace(result, failed={"finite": "The bound is too large to represent."})
    moments = {"targets": targets, "features": features}
    moments |= {"inverse_mean": sum(parts), "inverse_high": high}
    return replace(result, terms=terms, moments=moments)


def _tested(
    regression: TrueRegression, holder: Holder | None, limits: Vector | None
) -> tuple[Holder | None, hypotheses.Failures]:
    """The claim with its constant filled in, if it has one, and what is wrong with it."""
    if holder is None:
        return None, {"holder": "No Hölder constant is given for the features."}
    try:
        holder = holder.estimated(regression.system)
    except FitError as error:
        return None, {"holder": str(error)}
    failed = hypotheses.holder_claim(regression.system, holder, regression.states)
    reach = None if limits is None else regression.reach(limits)
    return holder, failed | hypotheses.stays_in_region(holder, regression.states, reach)


def _as_holder(holder: object) -> Holder:
    if not isinstance(holder, Holder):
        raise InputError(f"holder must be a Holder, such as Holder(constant=1), not {holder!r}.")
    return holder
