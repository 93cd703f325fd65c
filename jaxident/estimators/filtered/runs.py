"""The evenly sampled stretches of a record. A filter's window must lie within one."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxident.model import Record

_GAP = 1.6  # times a neighbouring step: a lost sample gives 2, and rounded stamps give less
# Stamps may stray from an even grid by this share of a step, and this share of the run.
_STRAY_STEPS = 0.4
_STRAY_SPAN = 0.002


class Runs(NamedTuple):
    """For each sample, the run that it belongs to."""

    first: Int[Array, " samples"]
    last: Int[Array, " samples"]
    step: Float[Array, " samples"]
    even: Bool[Array, " samples"]


def find_runs(record: Record) -> Runs:
    """A run ends with its record, at a gap, and where the rate changes sharply."""
    # Left as constants, the times would have the compiler do these sums itself, and slowly.
    times, starts = jax.lax.optimization_barrier((record.times, record.starts))
    steps = jnp.where(starts, jnp.inf, times - jnp.roll(times, 1))
    starts |= steps > _GAP * jnp.minimum(jnp.roll(steps, 1), jnp.roll(steps, -1))
    first, last = stretches(starts)

    def total(values: Array) -> Array:
        return jnp.zeros_like(values).at[first].add(values, indices_are_sorted=True)[first]

    # Least squares takes the step from every stamp, so that their rounding averages out.
    count = (last - first + 1).astype(times.dtype)
    place = (jnp.arange(record.samples) - first).astype(times.dtype)
    chord = (times[last] - times[first]) / jnp.maximum(count - 1, 1)
    stray, centred = times - times[first] - chord * place, place - (count - 1) / 2
    offset, moment = total(jnp.stack([stray, stray * centred], axis=1)).T
    tilt = moment / jnp.maximum(count * (count**2 - 1) / 12, 0.5)
    step, stray = chord + tilt, stray - offset / count - tilt * centred
    allowed = step * jnp.minimum(_STRAY_STEPS, _STRAY_SPAN * count)
    even = (step > 0) & (total((jnp.abs(stray) > allowed).astype(jnp.int32)) == 0)
    return Runs(first, last, jnp.where(even, step, 1), even)


def even_times(record: Record) -> Float[Array, " samples"]:
    """The times as a filter takes them: on each even run's grid."""
    runs, index = find_runs(record), jnp.arange(record.samples)
    grid = runs.step * (index - runs.first)
    strays = jnp.zeros_like(grid).at[runs.first].add(record.times - record.times[runs.first] - grid)
    origin = record.times[runs.first] + strays[runs.first] / (runs.last - runs.first + 1)
    return jnp.where(runs.even, origin + grid, record.times)


def stretches(starts: Bool[Array, " n"]) -> tuple[Int[Array, " n"], Int[Array, " n"]]:
    """The first and last index of the stretch that holds each entry. Entry 0 begins one."""
    index = jnp.arange(len(starts), dtype=jnp.int32)
    flags = jnp.stack([starts, jnp.roll(starts, -1)[::-1]])
    first, from_end = jax.lax.cummax(jnp.where(flags, index[None], 0), axis=1)
    return first, index[-1] - from_end[::-1]


def record_extents(record: Record) -> tuple[Int[Array, " samples"], Int[Array, " samples"]]:
    """The first and last sample of the record that holds each sample."""
    if record.first is None:
        zeros = jnp.zeros(record.samples, jnp.int32)
        return zeros, zeros + (record.samples - 1)
    return stretches(jax.lax.optimization_barrier(record.first))


def is_uneven(record: Record, runs: Runs, window: Int[ArrayLike, ""]) -> Bool[Array, ""]:
    """Whether the times keep a `window` from most of the samples that it could otherwise use."""
    first, last = record_extents(record)
    reached = runs.even & (runs.last - runs.first + 1 >= window)
    return 2 * reached.sum() < (last - first + 1 >= window).sum()
