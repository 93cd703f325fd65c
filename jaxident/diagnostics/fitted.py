"""What a finished fit leaves for checking, in one form whatever the method."""

import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
from jaxtyping import Float

from jaxident.model.interpolation import Interpolation
from jaxident.model.samples import Samples
from jaxident.shooting.task import Task

Series = Float[np.ndarray, "samples outputs"]
Influence = Float[np.ndarray, "samples outputs parameters"]


class Shift(NamedTuple):
    """What a constant added to one output would do: its best `size`, the `gain` in the sum of
    `squares`, and the `bias` that leaving it out causes."""

    size: Any
    gain: Any
    squares: Any
    bias: Float[np.ndarray, "*batch parameters"]


class Response(Protocol):
    """How a fit follows small changes of its data, by one Gauss–Newton step.

    A sum of squares is in units of the unchanged fit's noise variance.
    """

    def influence(self) -> Influence:
        """How far one standard deviation in each sample moves each parameter."""
        ...

    def shift(self, column: int) -> Shift: ...

    def squares(self, kind: Interpolation) -> float:
        """With the inputs interpolated another way."""
        ...

    def refit(self, samples: Samples) -> tuple[np.ndarray, float]:
        """The parameters and the sum of squares, with the inputs of these `samples`."""
        ...


@dataclass(frozen=True)
class Fitted:
    """The `residuals` are weighted as the likelihood weighs them, and NaN without a sample or a
    `curve`. `noise` is their scale in each output. Where a likelihood weighs sample by sample, they
    are `standardised` by the likelihoods' `scales`.

    `equation_error` is the share of each equation's left side that the weak form found wrong, and
    `inexact` its own verdict. A record that was fitted in pieces has no `response`.
    """

    task: Task
    curve: Series
    residuals: Series
    noise: Float[np.ndarray, " outputs"]
    unknowns: float
    response: Response | None
    equation_error: Float[np.ndarray, " outputs"] | None = None
    inexact: bool = False
    scales: Series | None = None

    @cached_property
    def influence(self) -> Influence:
        assert self.response is not None
        return self.response.influence()

    @np.errstate(all="ignore")
    def residuals_of(self, samples: Samples) -> Series:
        """Of other `samples` at the same times, such as those with the outliers left in."""
        if self.scales is not None:
            return standardised(self.task, samples, self.curve, self.scales)
        columns = []
        for j, likelihood in enumerate(self.task.likelihoods):
            values, slope = likelihood.transform(np, samples.outputs[:, j])
            sigma = np.nan if samples.sigma is None else slope * samples.sigma[:, j]
            misses = values - likelihood.transform(np, self.curve[:, j])[0]
            # A sample that the likelihood cannot produce is infinitely far off.
            misses[np.isnan(values) & ~np.isnan(samples.outputs[:, j])] = np.inf
            columns.append(misses / np.where(np.isnan(sigma), 1, sigma))
        return np.column_stack(columns)


@np.errstate(all="ignore")
def standardised(task: Task, samples: Samples, curve: Series, scales: Series) -> Series:
    """Each likelihood's residuals of scale 1."""
    columns = []
    for j, likelihood in enumerate(task.likelihoods):
        values, scale = samples.outputs[:, j], scales[:, j]
        if samples.sigma is not None:
            sigma = samples.sigma[:, j] * likelihood.transform(np, values)[1]
            scale = np.where(np.isnan(sigma), scale, sigma)
        sides = 0 if samples.sides is None else samples.sides[:, j]
        columns.append(
            likelihood.standardise(curve[:, j], scale, values, sides, uniform_for(values))
        )
    return np.column_stack(columns)


def uniform_for(values: Float[np.ndarray, " samples"]) -> Float[np.ndarray, " samples"]:
    """The random part of residuals. The samples seed it, so a fit repeats and records differ."""
    return np.random.default_rng(zlib.crc32(values.tobytes())).random(len(values))


def by_length(vectors: Sequence[np.ndarray]) -> Iterator[list[int]]:
    """The places of the `vectors` of each length, which can be tested as one array."""
    groups: dict[int, list[int]] = {}
    for place, vector in enumerate(vectors):
        groups.setdefault(len(vector), []).append(place)
    return iter(groups.values())


def stacked(vectors: Sequence[np.ndarray]) -> np.ndarray:
    """One vector, which may be very long, is not copied."""
    return vectors[0][None] if len(vectors) == 1 else np.array(vectors)


def present(values: Float[np.ndarray, " samples"]) -> np.ndarray | slice:
    """The rows that are not NaN."""
    missing = np.isnan(values)
    return np.flatnonzero(~missing) if missing.any() else slice(None)
