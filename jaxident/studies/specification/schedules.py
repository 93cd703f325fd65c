"""When the samples are taken: a count of even steps, or listed times."""

from typing import Any

import numpy as np
from jaxtyping import Float

from jaxident.errors import InputError
from jaxident.simulation import System
from jaxident.studies.specification.methods import as_list
from jaxident.theory.checks import numbers

Schedule = int | tuple[float, ...]

# Steps count as even if they agree to this share, as times written to a few digits do.
_EVEN = 1e-3


def checked_schedules(times: Any) -> tuple[tuple[float, ...], ...]:
    """One list of times, or a list of such lists, checked."""
    listed = as_list("times", np.asarray(times) if isinstance(times, range) else times)
    several = isinstance(listed[0], list | tuple | range) or getattr(listed[0], "ndim", 0)
    return tuple(map(_checked, listed if several else [listed]))


def times_of(system: System, schedule: Schedule) -> Float[np.ndarray, " samples"]:
    return system.times(schedule) if isinstance(schedule, int) else np.array(schedule)


def is_even(schedule: Schedule) -> bool:
    if isinstance(schedule, int):
        return True
    steps = np.diff(schedule)
    return bool(np.ptp(steps) <= _EVEN * steps.mean())


def _checked(given: Any) -> tuple[float, ...]:
    times = numbers("times", given)
    if times.ndim != 1 or len(times) < 2 or not np.isfinite(times).all() or times[0] < 0:
        raise InputError(
            "times must list at least 2 finite times from the start at 0 on, or be a list of such "
            f"lists, not {repr(given)[:80]}."
        )
    if (back := np.flatnonzero(np.diff(times) <= 0)).size:
        before, after = times[back[0] : back[0] + 2]
        raise InputError(f"times must increase, but {after:g} follows {before:g}. Sort them.")
    return tuple(times.tolist())
