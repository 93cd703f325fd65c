"""Checks on the arguments that the theory's functions share."""

from typing import Any

import numpy as np
from jaxtyping import Float

from jaxident.errors import InputError
from jaxident.filters.checks import check_fits, check_long_enough
from jaxident.numerics.checks import is_number, whole_number
from jaxident.simulation import System


def as_system(system: object) -> System:
    if isinstance(system, str):
        return System.named(system)
    if not isinstance(system, System):
        raise InputError(
            f"system must be a System or a built-in's name, not {type(system).__name__}."
        )
    return system


def linear_system(system: object) -> System:
    """One that the paper's bounds cover."""
    (system := as_system(system)).model.require_linear("The paper's theory")
    return system


def non_negative(name: str, value: Any) -> float:
    if getattr(value, "shape", None) == ():
        value = value.item()
    if not is_number(value) or value < 0:
        raise InputError(f"{name} must be a finite number, zero or more, not {value!r}.")
    return float(value)


def positive(name: str, value: Any) -> float:
    if non_negative(name, value) == 0:
        raise InputError(f"{name} must be above zero.")
    return float(value)


def exponent(value: Any) -> float:
    if not 0 < non_negative("The Hölder exponent", value) <= 1:
        raise InputError(f"The Hölder exponent must be above 0 and at most 1, not {value!r}.")
    return float(value)


def numbers(name: str, values: Any) -> Float[np.ndarray, "..."]:
    try:
        if np.asarray(values).dtype.kind not in "iuf":
            raise TypeError
        return np.asarray(values, np.float64)
    except (TypeError, ValueError):
        raise InputError(f"{name} must hold real numbers, not {repr(values)[:80]}.") from None


def sample_count(system: System, samples: Any) -> int:
    return whole_number("samples", samples, max(system.model.orders) + 1)


def windowing(system: System, samples: int, window: Any, stride: Any) -> tuple[int, int]:
    """The window and the stride, which is the window itself unless given."""
    window, order = whole_number("window", window, 1), max(system.model.orders)
    check_long_enough(window, order + 1, f"derivatives of order {order}")
    check_fits(window, samples)
    return window, window if stride is None else whole_number("stride", stride, 1)
