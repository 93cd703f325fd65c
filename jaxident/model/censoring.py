"""Limits of detection. A sample at or beyond its limit is known only to lie there. Host level."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxident.errors import InputError, check_known
from jaxident.model.model import Model
from jaxident.model.samples import Samples, no_limits
from jaxident.model.tables import FileTable
from jaxident.numerics.checks import finite_number

Limits = Mapping[str, float] | None


def check_limits(model: Model, below: Any, above: Any) -> tuple[dict[str, float], dict[str, float]]:
    checked = []
    for option, limits in (("below", below), ("above", above)):
        if not isinstance(limits, Mapping | None):
            raise InputError(
                f'{option} maps outputs to their limits, as in {{"c": 0.1}}, not {limits!r:.60}.'
            )
        check_known(f"output in {option}:", limits or (), model.outputs)
        checked.append({n: finite_number(f"{option}[{n!r}]", v) for n, v in (limits or {}).items()})
    low, high = checked
    for name in low.keys() & high.keys():
        if low[name] >= high[name]:
            raise InputError(
                f"For {name}, below is {low[name]:g} and above is {high[name]:g}, so every sample "
                "is censored. Give the lower limit as below, and the upper one as above."
            )
    return low, high


def censor(model: Model, samples: Samples, below: Limits, above: Limits) -> Samples:
    """With these limits too, and each sample beyond one moved to it."""
    if not (below or above):
        return samples
    limits = no_limits(samples.outputs) if samples.limits is None else samples.limits
    low = np.maximum(limits[..., 0], [(below or {}).get(name, -np.inf) for name in model.outputs])
    high = np.minimum(limits[..., 1], [(above or {}).get(name, np.inf) for name in model.outputs])
    outputs = np.clip(samples.outputs, low, high)
    return dataclasses.replace(samples, outputs=outputs, limits=np.stack([low, high], axis=-1))


def read_limits(
    model: Model, table: Any, outputs: Float[np.ndarray, "samples outputs"]
) -> Float[np.ndarray, "samples outputs 2"] | None:
    """From a file's cells such as `<0.1`. Each exact sample gets the widest of those limits that
    it lies within, so that a bootstrap can censor it too."""
    if not isinstance(table, FileTable) or not (marked := table.censored):
        return None

    def marks(name: str) -> list[np.ndarray]:  # a column may answer to several names
        known = (key for key in marked if key in table and name in table)
        return [marked[key] for key in known if table[key] is table[name]]

    for name in model.inputs:
        for sides in marks(name):
            raise InputError(
                f"The input {name} is only a limit at sample {np.abs(sides).argmax() + 1}, but the "
                "equation needs its value. Give one, or mark it as missing."
            )
    limits = no_limits(outputs)
    for column, (name, values) in enumerate(zip(model.outputs, outputs.T, strict=True)):
        for sides in marks(name):
            if len(sides) != len(values):
                raise InputError(
                    f"{name} has {len(values)} values, but the table's censored marks {len(sides)}."
                    " Cut both alike, or choose the rows when reading."
                )
            for end, side in enumerate((-1, 1)):
                beyond = (sides == side) & ~np.isnan(values)
                if beyond.any():
                    widest = side * (side * values[beyond]).max()
                    within = side * values < side * widest
                    limits[within, column, end], limits[beyond, column, end] = (
                        widest,
                        values[beyond],
                    )
    return limits if np.isfinite(limits).any() else None


def check_some_exact(model: Model, samples: Samples) -> None:
    if samples.sides is None:
        return
    for name, values, sides in zip(model.outputs, samples.outputs.T, samples.sides.T, strict=True):
        if (seen := ~np.isnan(values)).any() and sides[seen].all():
            first = int(seen.argmax())
            raise InputError(
                f"Every sample of {name} is censored, from the first, at t = "
                f"{samples.times[first]:.6g}, which is {'below' if sides[first] < 0 else 'above'} "
                f"{values[first]:g}. Check the limit and its units."
            )
