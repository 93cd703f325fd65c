"""Measured inputs as a table of polynomial pieces, and each lane's place in it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxident.model import Model
from jaxident.model.interpolation import Interpolation, interpolate
from jaxident.model.rows import APART
from jaxident.model.samples import Samples
from jaxident.numerics.backend import namespace

POWERS = 4  # of every interpolation, so that all share one program


class Forcing(NamedTuple):
    """A row of `pieces` holds its origin, its end, and each input's coefficients.

    Each record opens and closes with a piece that holds the nearest sample's values for ever.
    A piece's first coefficients are its row's own values, which is where doses are read.
    `spans` has each record's first and last row.
    """

    pieces: Float[Any, "pieces columns"]
    spans: Int[np.ndarray, "records 2"]


def tabulate(
    times: Float[Any, " samples"],
    inputs: Float[Any, "samples inputs"],
    starts: Bool[np.ndarray, " samples"],
    kind: Interpolation,
    tied: Bool[np.ndarray, " samples"] | None = None,
) -> Forcing:
    """A `tied` row stands for the time of the one before, so no spline is bent to pass both."""
    xp, firsts = namespace(times, inputs), np.flatnonzero(starts)
    if not inputs.shape[1]:
        return Forcing(np.zeros((1, 2), times.dtype), np.zeros((len(firsts), 2), np.int32))
    rows = np.insert(np.arange(len(starts)), firsts, firsts)
    opens = firsts + np.arange(len(firsts))
    spans = np.stack([opens, np.append(opens[1:], len(rows)) - 1], axis=1).astype(np.int32)
    opening, closing = (np.isin(np.arange(len(rows)), edge) for edge in spans.T)

    if tied is None:
        coefficients = interpolate(times, inputs, kind, starts).coefficients[rows]
    else:
        coefficients = interpolate(times[~tied], inputs[~tied], kind, starts[~tied]).coefficients
        coefficients = coefficients[np.cumsum(~tied)[rows] - 1]
        coefficients[:, 0] = inputs[rows]
    coefficients = xp.pad(coefficients, [(0, 0), (0, POWERS - coefficients.shape[1]), (0, 0)])
    level = (opening | closing)[:, None] & (np.arange(POWERS) > 0)[None]
    coefficients = xp.where(level[..., None], 0, coefficients).transpose(0, 2, 1)
    ends = xp.where(closing, np.inf, xp.roll(times[rows], -1))
    columns = [times[rows][:, None], ends[:, None], coefficients.reshape(len(rows), -1)]
    return Forcing(xp.concatenate(columns, axis=1), spans)


def forcing_of(model: Model, samples: Samples, kind: Interpolation) -> Forcing:
    """The table of all that `model` reads from `samples`: its inputs, and its doses."""
    own, tied = samples.merged if model.inputs else samples, None
    if model.doses:
        largest = np.maximum.reduceat(np.abs(own.times), own.firsts)[own.owner]
        tied = ~own.starts & (np.diff(own.times, prepend=0) < 2 * APART * largest)
    return tabulate(own.times, own.inputs, own.starts, kind, tied)


def bisect(is_past: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """The first place from `low` to `high` that is not past, entry by entry."""

    def halve(bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bounds
        middle = (low + high) // 2
        later = is_past(middle) & (low < high)
        return jnp.where(later, middle + 1, low), jnp.where(later, high, middle)

    return jax.lax.while_loop(lambda b: (b[0] < b[1]).any(), halve, (low, high))[0]


def at_dose(model: Model, pieces: Array, span: Int[Array, "2 lanes"], t: Array) -> Array:
    """Whether `t` is the time of a row that gives a dose."""
    place = bisect(lambda at: pieces[at, 1] <= t, *span)
    amounts = [
        [2 + POWERS * model.inputs.index(n) for n in each.amounts] for each in model.impulses
    ]
    given = [(jnp.abs(pieces[place][:, np.array(own)]) > 0).all(axis=1) for own in amounts if own]
    return (pieces[place, 0] == t) & jnp.stack(given).any(axis=0)


def locate(
    model: Model, pieces: Array, span: Int[Array, "2 lanes"], delays: Array, t: Array
) -> Int[Array, "signals lanes"]:
    """The piece that each signal reads at `t`, by bisection."""
    moves = np.array([signal.moves for signal in model.signals])[:, None]
    wanted = jnp.where(moves, t[None], 0) - delays
    low, high = (jnp.broadcast_to(edge[None], wanted.shape) for edge in span)
    return bisect(lambda at: pieces[at, 1] <= wanted, low, high)


def read(model: Model, rows: Any, delays: Array, begin: Array, elapsed: Array) -> list[Array]:
    """Each signal at `begin + elapsed`, from its row of the table."""
    values = []
    for row, delay, signal in zip(rows, delays, model.signals, strict=True):
        # Differences come first, which keeps short steps exact at epoch-second times.
        offset = (begin - row[0]) + elapsed - delay if signal.moves else -row[0] - delay
        first = 2 + POWERS * model.inputs.index(signal.input)
        value = row[first + POWERS - 1]
        for power in reversed(range(POWERS - 1)):
            value = value * offset + row[first + power]
        values.append(value)
    return values
