"""Checks on the numbers that users give."""

from collections.abc import Mapping, Sequence
from numbers import Integral, Real
from typing import Any, cast

import numpy as np

from jaxident.errors import InputError, check_known

Values = Mapping[str, float] | Sequence[float]


def is_number(value: Any) -> bool:
    """Whether `value` is a finite real number, and not a flag."""
    real = isinstance(value, Real) and not isinstance(value, bool)
    return real and abs(cast(float, value)) < 1e308


def finite_number(label: str, value: Any) -> float:
    value = value.item() if getattr(value, "shape", None) == () else value
    if not is_number(value):
        raise InputError(f"{label} must be a finite number, not {value!r}.")
    return float(value)


def whole_number(name: str, value: Any, least: int, why: str = "") -> int:
    """`value` as an int, if it is a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}{why}, not {value!r}.")
    return int(value)


def named_numbers(kind: str, values: Values, names: Sequence[str]) -> tuple[float, ...]:
    """One finite number for each of `names`, from a mapping or a sequence."""
    pairs = zip(names, one_for_each(kind, values, names), strict=True)
    return tuple(finite_number(f"The {kind} {name}", value) for name, value in pairs)


def one_for_each(kind: str, values: Mapping | Sequence, names: Sequence[str]) -> list:
    """One value for each of `names`, from a mapping or a sequence."""
    if isinstance(values, Mapping):
        check_known(kind, values, names)
        if missing := [name for name in names if name not in values]:
            raise InputError(f"No {kind} is given for {', '.join(missing)}. Add one.")
        return [values[name] for name in names]
    listed = np.asarray(values).tolist() if hasattr(values, "shape") else values
    if not isinstance(listed, list | tuple) or len(listed) != len(names):
        raise InputError(f"Give one {kind} for each of {', '.join(names)}, not {values!r}.")
    return list(listed)
