"""Checked measurements on the host: a `Record` as NumPy arrays, and what else a fit may know."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxident.model.record import Record
from jaxident.numerics.noise_level import noise_level


@dataclass(frozen=True)
class Samples:
    """Records laid end to end, each sorted by time. A time may repeat, for replicates.

    `sigma` holds known standard deviations, and NaN for an output that has none. `limits` holds
    the lowest and highest value that each sample could show. One that equals either is censored.
    """

    times: Float[np.ndarray, " samples"]
    outputs: Float[np.ndarray, "samples outputs"]
    inputs: Float[np.ndarray, "samples inputs"]
    starts: Bool[np.ndarray, " samples"]
    sigma: Float[np.ndarray, "samples outputs"] | None = None
    limits: Float[np.ndarray, "samples outputs 2"] | None = None

    @staticmethod
    def of(record: Record) -> "Samples":
        arrays = (np.asarray(each, float) for each in (record.times, record.outputs, record.inputs))
        starts = np.arange(record.samples) == 0 if record.first is None else record.first
        return Samples(next(arrays), next(arrays), next(arrays), np.asarray(starts))

    @staticmethod
    def join(parts: Sequence["Samples"]) -> "Samples":
        """End to end."""
        if len(parts) == 1:
            return parts[0]
        if any(part.limits is not None for part in parts):
            parts = [
                replace(part, limits=no_limits(part.outputs)) if part.limits is None else part
                for part in parts
            ]
        given = [each.name for each in fields(Samples) if getattr(parts[0], each.name) is not None]
        return Samples(**{n: np.concatenate([getattr(part, n) for part in parts]) for n in given})

    @cached_property
    def sides(self) -> Float[np.ndarray, "samples outputs"] | None:
        """-1 for a sample at its lower limit, 1 at its upper, and otherwise 0."""
        return None if self.limits is None else sides_of(self.outputs, self.limits)

    @cached_property
    def firsts(self) -> Int[np.ndarray, " records"]:
        return np.flatnonzero(self.starts)

    @cached_property
    def owner(self) -> Int[np.ndarray, " samples"]:
        """Each sample's record."""
        return np.cumsum(self.starts) - 1

    @cached_property
    def number(self) -> Int[np.ndarray, " samples"]:
        """Each sample's place in its record."""
        return np.arange(len(self.times)) - self.firsts[self.owner]

    @cached_property
    def distinct(self) -> Bool[np.ndarray, " samples"]:
        """The first sample at each time."""
        return self.starts | np.append(True, self.times[1:] != self.times[:-1])

    @cached_property
    def merged(self) -> "Samples":
        """With each set of replicates as its mean."""
        if self.distinct.all():
            return self
        at, seen = np.flatnonzero(self.distinct), ~np.isnan(self.outputs)
        sums = np.add.reduceat(np.where(seen, self.outputs, 0), at)
        with np.errstate(invalid="ignore"):
            outputs = sums / np.add.reduceat(seen, at, dtype=float)
        inputs = np.add.reduceat(self.inputs, at) / np.diff(at, append=len(seen))[:, None]
        return Samples(self.times[at], outputs, inputs, self.starts[at])

    @cached_property
    def record(self) -> Record:
        """For the estimators that need increasing times. Call it with float64 enabled."""
        own = self.merged
        return Record(
            own.times, own.outputs, own.inputs, own.starts if own.starts[1:].any() else None
        )

    @cached_property
    def noise(self) -> Float[np.ndarray, " outputs"]:
        """Each output's noise level, before anything is fitted."""
        own = self.merged
        return noise_level(own.times, own.outputs, own.starts)

    def take(self, rows: Bool[np.ndarray, " samples"]) -> "Samples":
        records = np.cumsum(self.starts)[rows]
        known = (None if part is None else part[rows] for part in (self.sigma, self.limits))
        picked = self.times[rows], self.outputs[rows], self.inputs[rows]
        return Samples(*picked, np.diff(records, prepend=0) > 0, *known)


def no_limits(outputs: np.ndarray) -> np.ndarray:
    return np.tile([-np.inf, np.inf], (*outputs.shape, 1))


def sides_of(outputs: np.ndarray, limits: np.ndarray) -> np.ndarray:
    return np.where(outputs <= limits[..., 0], -1.0, outputs >= limits[..., 1])
