"""Noise laws: what is added to a true trajectory to make a record."""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, UInt32

from jaxident.errors import InputError, unknown_name
from jaxident.language.formula import Formula
from jaxident.model import Model
from jaxident.numerics.checks import is_number, named_numbers
from jaxident.simulation import draws

Level = float | Mapping[str, float]
NoiseFunction = Callable[[Array, Array, Array], ArrayLike]

LEVELS = ("deviation", "variance", "ratio", "offset")
_UNIT_LAWS = {
    "gaussian": draws.normal,
    "student-t": draws.student_t,
    "laplace": draws.laplace,
    "uniform": draws.uniform,
    "atomic": draws.signs,
}


@dataclass(frozen=True)
class Noise:
    """Independent noise on each sample of each output.

    `law` is `gaussian`, `student-t` (with `degrees_of_freedom`), `laplace` or `uniform`. Give its
    size as one of `deviation`, `variance` or `ratio` (of the RMS of all outputs pooled): a number,
    or one for each output by name. `profile`, a formula of `t` and the true outputs, multiplies
    the deviation. The paper's `atomic` law is plus or minus `offset + y(t)`, and takes no size.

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

    def __post_init__(self) -> None:
        if not callable(self.law) and not (isinstance(self.law, str) and self.law in _UNIT_LAWS):
            raise unknown_name("noise law", self.law, _UNIT_LAWS)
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
        """What multiplies the draws for the true `outputs` of `model` at `times`.

        For a built-in distribution, that is the standard deviation.
        """
        kind, level = self.level
        by_output = level if isinstance(level, Mapping) else [level] * len(model.outputs)
        scale = np.array([named_numbers(f"noise {kind} of output", by_output, model.outputs)])
        if kind == "variance":
            scale = np.sqrt(scale)
        elif kind == "ratio":
            scale = scale * np.sqrt(np.mean(outputs**2))
        elif kind == "offset":
            scale = np.abs(scale + outputs)
        if self.profile is None:
            return scale
        values = {"t": times} | dict(zip(model.outputs, outputs.T, strict=True))
        formula = Formula.parse(self.profile, values)
        factor = np.broadcast_to(formula(values), times.shape)
        if not (usable := np.isfinite(factor) & (factor >= 0)).all():
            raise InputError(
                f"The noise profile {formula} is {factor[~usable][0]:g} at t = "
                f"{times[~usable][0]:g}. It multiplies a deviation, so keep it finite and not "
                "negative."
            )
        return scale * factor[:, None]

    def __str__(self) -> str:
        name = self.law if isinstance(self.law, str) else getattr(self.law, "__name__", "custom")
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
        if self.law == "atomic":
            if given != ["offset"]:
                raise InputError("Atomic noise is plus or minus offset + y(t). Give only offset.")
        elif "offset" in given or len(given) > 1 or not (given or callable(self.law)):
            found = " and ".join(given) or "none"
            raise InputError(f"Give the noise one of deviation, variance or ratio; it has {found}.")
        kind, level = self.level
        for value in level.values() if isinstance(level, Mapping) else [level]:
            if not is_number(value) or (value < 0 and kind != "offset"):
                sign = "" if kind == "offset" else " that is not negative"
                raise InputError(f"The noise {kind} must be a finite number{sign}, not {value!r}.")


@dataclass(frozen=True)
class Sampler:
    """A law without its size, so that one compiled program serves every noise level."""

    law: str | NoiseFunction
    degrees_of_freedom: float | None = None
    # Draw a user's function as a float32 run would, to compare the two precisions on equal noise.
    narrow: bool = False

    def __call__(
        self,
        key: draws.Key,
        trials: UInt32[Array, " trials"],
        times: Float[Array, " samples"],
        outputs: Float[Array, "samples outputs"],
    ) -> Float[Array, "trials outputs samples"]:
        """Each trial's draw, which depends on `key` and its own number alone."""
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
        key = jax.random.fold_in(jax.random.wrap_key_data(key, impl="threefry2x32"), trial)
        noise = jnp.asarray(cast(NoiseFunction, self.law)(key, times, outputs))
        if noise.shape == times.shape and outputs.shape[1] == 1:
            return noise[None]
        if noise.shape != outputs.shape:
            raise InputError(
                f"The noise function returns shape {noise.shape}. Return one value for each sample "
                f"of each output: shape {outputs.shape}."
            )
        return noise.T
