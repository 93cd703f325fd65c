"""Noise laws: what turns a true trajectory into a record."""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, UInt32

from jaxident.errors import InputError, unknown_name
from jaxident.language.formula import Formula
from jaxident.model import Model
from jaxident.numerics.backend import namespace
from jaxident.numerics.checks import is_number, named_numbers
from jaxident.simulation import draws

Level = float | Mapping[str, float]
NoiseFunction = Callable[[Array, Array, Array], ArrayLike]

LEVELS = ("deviation", "variance", "ratio", "offset", "dispersion")
COUNTS = ("poisson", "negative-binomial")
LOG_NORMAL = "log-normal"
# The laws whose Fisher information `deviations_of` gives.
WITH_INFORMATION = ("gaussian", LOG_NORMAL, *COUNTS)
_UNIT_LAWS = {
    "gaussian": draws.normal,
    "student-t": draws.student_t,
    "laplace": draws.laplace,
    "uniform": draws.uniform,
    "atomic": draws.signs,
}
_LAWS = (*_UNIT_LAWS, LOG_NORMAL, *COUNTS)
# For the laws that differ from the rest: the ways to give their size, and what to say otherwise.
_SIZES = {
    "atomic": ([["offset"]], "Atomic noise is plus or minus offset + y(t). Give only offset."),
    "poisson": ([[]], "A Poisson count's variance is its mean, so it takes no size. Remove it."),
    "negative-binomial": (
        [["dispersion"]],
        "A negative-binomial count's variance is mean + dispersion*mean^2. Give only dispersion.",
    ),
    LOG_NORMAL: (
        [["deviation"], ["variance"]],
        "Give log-normal noise either the deviation or the variance of its logarithm.",
    ),
}
# A true output that should be 0 may come out below it by this share of its peak.
_SOLVER_ERROR = 1e-6


@dataclass(frozen=True)
class Noise:
    """Independent noise on each sample of each output.

    `law` is `gaussian`, `student-t` (with `degrees_of_freedom`), `laplace` or `uniform`. Give its
    size as one of `deviation`, `variance` or `ratio` (of the RMS of all outputs pooled): a number,
    or one for each output by name. `profile`, a formula of `t` and the true outputs, multiplies
    the deviation. The paper's `atomic` law is plus or minus `offset + y(t)`, and takes no size.

    `log-normal` noise multiplies the true output, and its size is that of the logarithm. `poisson`
    and `negative-binomial` give counts whose mean is the true output. The first takes no size, and
    the second has the variance `mean + dispersion * mean^2`.

    `law` may also be a JAX function `(key, times, outputs) -> noise`, shaped like the true
    `outputs`, which is `(samples, outputs)`. A size or profile, if given, multiplies its result.
    """

    law: str | NoiseFunction = "gaussian"
    _: KW_ONLY
    deviation: Level | None = None
    variance: Level | None = None
    ratio: Level | None = None
    offset: Level | None = None
    degrees_of_freedom: float | None = None
    profile: str | None = None
    dispersion: Level | None = None

    def __post_init__(self) -> None:
        if not callable(self.law) and not (isinstance(self.law, str) and self.law in _LAWS):
            raise unknown_name("noise law", self.law, _LAWS)
        self._check_level()
        degrees = self.degrees_of_freedom
        if self.law != "student-t" and degrees is not None:
            raise InputError("Only student-t noise has degrees_of_freedom. Remove them.")
        if self.law == "student-t" and not (is_number(degrees) and cast(float, degrees) > 2):
            raise InputError(
                f"student-t noise needs degrees_of_freedom above 2, not {degrees!r}: with fewer it "
                "has no deviation. For such a law, give a function."
            )
        if self.profile is not None and not isinstance(self.profile, str):
            raise InputError(f'profile must be a formula such as "1 + t", not {self.profile!r}.')
        if self.profile is not None and self.law in COUNTS:
            raise InputError("The mean of a count decides its scatter. Remove the profile.")

    @property
    def level(self) -> tuple[str, Level]:
        """How the size was given, and its value."""
        given = ((name, getattr(self, name)) for name in LEVELS)
        return next(((name, v) for name, v in given if v is not None), ("deviation", 1.0))

    @property
    def sampler(self) -> "Sampler":
        return Sampler(self.law, self.degrees_of_freedom)

    def scale(
        self, model: Model, times: np.ndarray, outputs: Float[np.ndarray, "samples outputs"]
    ) -> Float[np.ndarray, "#samples outputs"]:
        """What sizes the draws for the true `outputs` of `model` at `times`.

        For a built-in distribution that is added to them, that is the standard deviation.
        """
        scaling = Scaling.of(self, model)
        if scaling.profile is not None:
            factor = scaling.factor(times, outputs)
            if not (usable := np.isfinite(factor) & (factor >= 0)).all():
                raise InputError(
                    f"The noise profile {scaling.profile} is {factor[~usable][0]:g} at t = "
                    f"{times[~usable][0]:g}. It multiplies a deviation, so keep it finite and not "
                    "negative."
                )
        if not self.sampler.adds and (negative := is_negative(outputs)).any():
            row, column = np.argwhere(negative)[0]
            raise InputError(
                f"{model.outputs[column]} is {outputs[row, column]:g} at t = {times[row]:g}, but "
                f"{self.law} noise needs a true value that is not negative. Choose another law."
            )
        return scaling(times, outputs)

    def __str__(self) -> str:
        name = self.law if isinstance(self.law, str) else getattr(self.law, "__name__", "custom")
        if self.law == "poisson":
            return name
        degrees = "" if self.degrees_of_freedom is None else f"({self.degrees_of_freedom:g})"
        kind, level = self.level
        if isinstance(level, Mapping):
            size = ", ".join(f"{output}: {value:.12g}" for output, value in level.items())
        else:
            size = f"{level:.12g}"
        profile = f" * ({self.profile})" if self.profile else ""
        return f"{name}{degrees}, {kind} {size}{profile}"

    def _check_level(self) -> None:
        given = [name for name in LEVELS if getattr(self, name) is not None]
        if isinstance(self.law, str) and self.law in _SIZES:
            ways, message = _SIZES[self.law]
            if given not in ways:
                raise InputError(message)
        elif (
            {"offset", "dispersion"} & {*given}
            or len(given) > 1
            or not (given or callable(self.law))
        ):
            found = " and ".join(given) or "none"
            raise InputError(f"Give the noise one of deviation, variance or ratio; it has {found}.")
        kind, level = self.level
        for value in level.values() if isinstance(level, Mapping) else [level]:
            if not is_number(value) or (value < 0 and kind != "offset"):
                sign = "" if kind == "offset" else " that is not negative"
                raise InputError(f"The noise {kind} must be a finite number{sign}, not {value!r}.")


def deviations_of(
    noise: Noise, model: Model, times: np.ndarray, outputs: Float[np.ndarray, "samples outputs"]
) -> Float[np.ndarray, "#samples outputs"]:
    """Each sample's standard deviation under a built-in law; for log-normal, to first order.

    For counts and log-normal noise, Gaussian noise of this size has the same Fisher
    information on the true output.
    """
    scale = noise.scale(model, times, outputs)
    if noise.sampler.adds:
        return scale
    means = np.maximum(outputs, 0)
    if noise.law == LOG_NORMAL:
        return scale * means
    return np.sqrt(means if noise.law == "poisson" else means + scale * means**2)


def is_negative(outputs: Float[Any, "samples outputs"]) -> Any:
    return outputs < -_SOLVER_ERROR * abs(outputs).max(axis=0, keepdims=True)


class Scaling(eqx.Module):
    """The noise's size as a pure function of a true trajectory. `names` are `t` and the outputs."""

    levels: Float[Any, "1 outputs"]
    kind: str = eqx.field(static=True)
    profile: Formula | None = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)

    @staticmethod
    def of(noise: Noise, model: Model) -> "Scaling":
        kind, level = noise.level
        by_output = level if isinstance(level, Mapping) else [level] * len(model.outputs)
        levels = np.array([named_numbers(f"noise {kind} of output", by_output, model.outputs)])
        if kind == "variance":
            kind, levels = "deviation", np.sqrt(levels)
        names = ("t", *model.outputs)
        profile = None if noise.profile is None else Formula.parse(noise.profile, names)
        return Scaling(levels, kind, profile, names)

    def __call__(self, times: Any, outputs: Any) -> Float[Any, "#samples outputs"]:
        xp, scale = namespace(outputs), self.levels
        if self.kind == "ratio":
            scale = scale * xp.sqrt(xp.mean(outputs**2))
        elif self.kind == "offset":
            scale = xp.abs(scale + outputs)
        return scale if self.profile is None else scale * self.factor(times, outputs)[:, None]

    def factor(self, times: Any, outputs: Any) -> Float[Any, " samples"]:
        assert self.profile is not None
        values = dict(zip(self.names, (times, *outputs.T), strict=True))
        return namespace(outputs).broadcast_to(self.profile(values), times.shape)


@dataclass(frozen=True)
class Sampler:
    """A law without its size, so that one compiled program serves every noise level."""

    law: str | NoiseFunction
    degrees_of_freedom: float | None = None
    # Draw a user's function as a float32 run would, to compare the two precisions on equal noise.
    narrow: bool = False

    @property
    def adds(self) -> bool:
        """Whether a sample is the true output plus a scaled draw."""
        return self.law not in (LOG_NORMAL, *COUNTS)

    def measure(
        self,
        key: draws.Key,
        trials: UInt32[Array, " trials"],
        times: Float[Array, " samples"],
        outputs: Float[Array, "samples outputs"],
        scale: Float[Array, "#samples outputs"],
    ) -> Float[Array, "trials samples outputs"]:
        """Each trial's samples of the true `outputs`."""
        if self.adds:
            return outputs[None] + (self(key, trials, times, outputs) * scale.T[None]).mT
        means = jnp.maximum(outputs, 0)
        if self.law == LOG_NORMAL:
            unit = Sampler("gaussian")(key, trials, times, outputs)
            return means[None] * jnp.exp(unit.mT * scale[None])
        dispersion = None if self.law == "poisson" else scale
        return jax.vmap(lambda i: draws.counts(draws.trial_key(key, i), means, dispersion))(trials)

    def __call__(
        self,
        key: draws.Key,
        trials: UInt32[Array, " trials"],
        times: Float[Array, " samples"],
        outputs: Float[Array, "samples outputs"],
    ) -> Float[Array, "trials outputs samples"]:
        """Each trial's draw of a law that `adds`. It depends on `key` and its number alone."""
        if callable(self.law):
            dtype = jnp.float32 if self.narrow else outputs.dtype
            arguments = (key, trials, times.astype(dtype), outputs.astype(dtype))
            with jax.enable_x64(dtype == jnp.float64):
                drawn = jax.vmap(self._call_function, (None, 0, None, None))(*arguments)
            return drawn.astype(outputs.dtype)
        shape = () if self.degrees_of_freedom is None else (float(self.degrees_of_freedom),)
        flat = _UNIT_LAWS[self.law](key, trials, outputs.size, outputs.dtype, *shape)
        return flat.reshape(len(trials), *outputs.shape[::-1])

    def _call_function(self, key: Array, trial: Array, times: Array, outputs: Array) -> Array:
        law = cast(NoiseFunction, self.law)
        noise = jnp.asarray(law(draws.trial_key(key, trial), times, outputs))
        if noise.shape == times.shape and outputs.shape[1] == 1:
            return noise[None]
        if noise.shape != outputs.shape:
            raise InputError(
                f"The noise function returns shape {noise.shape}. Return one value for each sample "
                f"of each output: shape {outputs.shape}."
            )
        return noise.T
