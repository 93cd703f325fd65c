"""PEtab's priors, as those of `Refinement`. Cutting one at the bounds moves no optimum."""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import jax.numpy as jnp

from jaxident.errors import InputError
from jaxident.petab.formulas import unsupported
from jaxident.shooting.settings import Prior

# The count of each one's numbers, and its log density less a constant.
_DENSITIES: dict[str, tuple[int, Callable[..., Any]]] = {
    "uniform": (2, lambda x, low, high: 0 * x),
    "normal": (2, lambda x, mean, deviation: -(((x - mean) / deviation) ** 2) / 2),
    "laplace": (2, lambda x, centre, scale: -jnp.abs(x - centre) / scale),
    "cauchy": (2, lambda x, centre, scale: -jnp.log1p(((x - centre) / scale) ** 2)),
    "gamma": (2, lambda x, shape, scale: (shape - 1) * jnp.log(x) - x / scale),
    "chisquare": (1, lambda x, degrees: (degrees / 2 - 1) * jnp.log(x) - x / 2),
    "exponential": (1, lambda x, scale: -x / scale),
    "rayleigh": (1, lambda x, scale: jnp.log(x) - (x / scale) ** 2 / 2),
}
_POSITIVE = ("gamma", "chisquare", "exponential", "rayleigh")
_BASES = {"log": math.e, "log10": 10.0}


@cache  # another copy of a function would compile again
def read_prior(
    name: str, kind: str, numbers: tuple[float, ...], scale: str
) -> tuple[Prior | None, float, float]:
    """The prior of the parameter `name`, and the least and the most that it allows.

    A `parameterScale...` is a density of the value on its `scale`, and a `log...` one of the value
    itself, so only that has the factor 1 / x.
    """
    plain = kind.lower().replace("-", "")
    law = plain.removeprefix("parameterscale").removeprefix("log")
    if law not in _DENSITIES or (law != plain and law not in ("uniform", "normal", "laplace")):
        raise unsupported(f"the prior {kind} on {name}")
    count, density = _DENSITIES[law]
    if len(numbers) != count or not numbers[-1] > (numbers[0] if law == "uniform" else 0):
        raise InputError(f"The {kind} prior of {name} cannot have the parameters {numbers}.")
    is_log = plain.startswith("log")
    base = math.e if is_log else _BASES.get(scale) if law != plain else None
    if law == "uniform":
        low, high = (base**end if base and not is_log else end for end in numbers)
        return ((lambda x: -jnp.log(x)) if is_log else None), low, high
    if base is None:
        prior = (numbers[0], numbers[1]) if law == "normal" else lambda x: density(x, *numbers)
        return prior, 0 if law in _POSITIVE else -math.inf, math.inf
    unit = math.log(base)
    return (lambda x: density(jnp.log(x) / unit, *numbers) - is_log * jnp.log(x)), 0, math.inf
