"""A first guess at the state at chosen samples, by local polynomials through the data."""

from collections.abc import Sequence
from math import factorial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxident.model import Model
from jaxident.model.samples import Samples
from jaxident.numerics.backend import namespace

_WIDEST, _ALL_WINDOWS = 256, 400_000  # samples in one window, and in all together
_CLOSE_ENOUGH = 3e-3  # of the signal: the iteration does the rest
_GAP = 3  # usual steps from the nearest sample, beyond which a polynomial says little


class Smoother(NamedTuple):
    """Each state is a weighted sum of samples of its output's `column`, where it is `seen`."""

    samples: Int[Any, "nodes states width"]
    weights: Float[Any, "nodes states width"]
    column: Int[Any, " states"]
    seen: Bool[Any, "nodes states"]

    def __call__(self, outputs: Float[Any, "samples outputs"]) -> Float[Any, "nodes states"]:
        """NaN where the data do not show a state."""
        xp, values = namespace(self, outputs), outputs[self.samples, self.column[None, :, None]]
        return xp.where(self.seen, (values * self.weights).sum(axis=2), np.nan)


def design_smoother(
    model: Model,
    samples: Samples,
    at: Int[np.ndarray, " nodes"],
    sources: Sequence[int | None] | None = None,
) -> Smoother:
    """For each sample in `at`, the widest window whose polynomial fits to within the noise.

    `sources` gives each variable's output, or `None`. By default it is the one of its own name.
    """
    if sources is None:
        sources = [model.outputs.index(v) if v in model.outputs else None for v in model.variables]
    times, record = samples.times, np.cumsum(samples.starts)
    width = max(
        min(_WIDEST, _ALL_WINDOWS // len(at), np.bincount(record).max()), max(model.orders) + 4
    )
    parts = []
    for source, order in zip(sources, model.orders, strict=True):
        chosen, best = np.zeros((len(at), width), int), np.zeros((len(at), order, width))
        seen = np.zeros(len(at), bool)
        if source is not None and not np.isnan(samples.outputs[:, source]).all():
            values = samples.outputs[:, source]
            measured = np.flatnonzero(~np.isnan(values))
            low, high = (
                np.searchsorted(record[measured], record[at], side) for side in ("left", "right")
            )
            middle = np.searchsorted(measured, at)
            nearest = np.abs(
                measured[np.clip([middle - 1, middle], 0, len(measured) - 1)] - at
            ).min(axis=0)
            usual = np.median(np.diff(measured, prepend=-1))
            seen = (high > low) & ((nearest <= _GAP * usual) | samples.starts[at])
            low = np.minimum(low, len(measured) - 1)
            high = np.maximum(high, low + 1)
            allowed = samples.noise[source] ** 2 + (_CLOSE_ENOUGH * np.std(values[measured])) ** 2
            fits = np.ones(len(at), bool)
            for size in np.unique(np.geomspace(order + 4, width, 7).round().astype(int)):
                first = np.clip(middle - size // 2, low, np.maximum(high - size, low))[:, None]
                places = first + np.arange(size)
                window, inside = (
                    measured[np.minimum(places, high[:, None] - 1)],
                    places < high[:, None],
                )
                found, misfit = _polynomial(
                    times[window] - times[at, None], values[window], inside, order
                )
                if size > order + 4:  # three standard deviations of a variance
                    fits &= misfit < allowed * (1 + 3 * np.sqrt(2 / (size - order - 3)))
                chosen[fits] = np.pad(window[fits], [(0, 0), (0, width - size)], "edge")
                best[fits, :, :size] = found[fits]
                if not fits.any():
                    break
        repeated = (
            np.repeat(part[:, None], order, axis=1) for part in (chosen.astype(np.int32), seen)
        )
        parts.append((best, *repeated))
    weights, windows, seen = (np.concatenate(part, axis=1) for part in zip(*parts, strict=True))
    columns = np.repeat([source or 0 for source in sources], model.orders).astype(np.int32)
    return Smoother(windows, weights, columns, seen)


def _polynomial(
    offsets: Float[np.ndarray, "nodes size"],
    values: Float[np.ndarray, "nodes size"],
    inside: Bool[np.ndarray, "nodes size"],
    order: int,
) -> tuple[Float[np.ndarray, "nodes order size"], Float[np.ndarray, " nodes"]]:
    """The weights for derivatives below `order`, and the variance left by the fit."""
    powers, counts = np.arange(order + 3), inside.sum(axis=1)
    reach = np.abs(offsets).max(axis=1, keepdims=True)
    reach[reach == 0] = 1
    design = np.polynomial.polynomial.polyvander(offsets / reach, order + 2)
    design *= inside[..., None] & (powers < counts[:, None, None])
    gram = design.mT @ design + 1e-12 * np.eye(len(powers))
    weights = np.linalg.solve(gram, design.mT)
    left = (values - (design @ (weights @ values[..., None]))[..., 0]) * inside
    scale = np.array([factorial(d) for d in range(order)]) / reach ** powers[:order]
    misfit = (left**2).sum(axis=1) / np.maximum(counts - len(powers), 1)
    return weights[:, :order] * scale[..., None], misfit
