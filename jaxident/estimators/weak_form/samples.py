"""Every pass over the samples: they become a few moments a window, and come back as states.

Windows differ in length, so each is cut into tiles of one length. A tile's moments are then a
matrix product with the Legendre polynomials at its times, which trials with equal times share.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxident.estimators.weak_form.basis import Basis, gauss, legendre_values, product_table
from jaxident.estimators.weak_form.right_sides import RightSides
from jaxident.model import Record
from jaxident.model.interpolation import Interpolation, interpolate
from jaxident.numerics.backend import namespace
from jaxident.numerics.linalg import root_and_inverse, short_sum, sum_by_group

_GROUP = 1 << 14  # samples at a time on the host, to stay in cache
_LONGEST_TILE = 128


class Tiles(NamedTuple):
    """Windows from sample `left` to sample `right`, and tiles of `count` samples from `first`."""

    left: Int[Any, " windows"]
    right: Int[Any, " windows"]
    window: Int[Any, " tiles"]
    first: Int[Any, " tiles"]
    count: Int[Any, " tiles"]
    offsets: Int[Any, " length"]

    def locate(self, times: Any) -> tuple[Int[Any, "t l"], Bool[Any, "t l"], Float[Any, "t l"]]:
        """Each place's sample, whether it has one, and where that lies from -1 to 1."""
        xp = namespace(times, self.first)
        filled = self.offsets[None] < self.count[:, None]
        rows = self.first[:, None] + self.offsets[None] * filled
        begin, end = (times[edge[self.window]][:, None] for edge in (self.left, self.right))
        return rows, filled, (times[rows] - begin) * (2 / xp.where(end > begin, end - begin, 1)) - 1

    def total(self, values: Float[Any, "tiles *rest"]) -> Float[Any, "windows *rest"]:
        return sum_by_group(values, self.window, len(self.left))


def tile(left: np.ndarray, right: np.ndarray, following: int = -1, length: int = 0) -> Tiles:
    """A sample between two windows goes to the later, which for the last begins at `following`."""
    sizes = (right - left + (np.append(left[1:], following) != right)) * (right > left)
    length = length or min(int(sizes.sum()) // (2 * len(sizes)) + 1, _LONGEST_TILE)
    parts = -(-sizes // length)
    window = np.arange(len(parts)).repeat(parts)
    before = length * (np.arange(len(window)) - (parts.cumsum() - parts)[window])
    count = np.minimum(sizes[window] - before, length)
    return Tiles(left, right, window, left[window] + before, count, np.arange(length))


def tile_in_groups(left: np.ndarray, right: np.ndarray) -> list[Tiles]:
    group = (right - left).cumsum() // _GROUP
    bounds = [0, *((group[1:] != group[:-1]).nonzero()[0] + 1), len(left)]
    return [
        tile(left[a:b], right[a:b], int(left[b]) if b < len(left) else -1)
        for a, b in pairwise(bounds)
    ]


class Polynomials(NamedTuple):
    """Each window's own least-squares polynomial for each output."""

    samples: Float[Any, "windows outputs"]
    coefficients: Float[Any, "windows outputs terms"]
    squares: Float[Any, "windows outputs"]
    gram: Float[Any, "windows outputs terms terms"]
    # The Gram matrix is singular with few samples. The factors are of it plus `damping`.
    damping: Float[Any, "windows outputs 1"]
    root: Float[Any, "windows outputs terms terms"]
    whitener: Float[Any, "windows outputs terms terms"]


def fit_polynomials(times: Any, outputs: Any, groups: Sequence[Tiles], degree: int) -> Polynomials:
    xp, dtype, terms = namespace(times, outputs), outputs.dtype, degree + 1
    table = product_table(degree).astype(dtype)

    def fit(tiles: Tiles) -> Polynomials:
        rows, filled, position = tiles.locate(times)
        legendre, values = legendre_values(position, 2 * terms - 1), outputs[rows].mT
        present = filled[:, None] & ~xp.isnan(values)
        values, present = xp.where(present, values, 0), present.astype(dtype)
        sums = [(values @ legendre.mT)[..., :terms], present @ legendre.mT]
        sums = tiles.total(xp.concatenate(sums, axis=2))
        projections, moments = sums[..., :terms], sums[..., terms:]
        gram = (moments.reshape(-1, len(table)) @ table).reshape(*projections.shape, terms)
        damping = (moments[..., :1] + 1) * float(np.finfo(dtype).eps) ** 0.7
        identity = xp.eye(terms, dtype=dtype)[None, None]
        root, inverse = root_and_inverse(gram + damping[..., None] * identity)
        coefficients = apply(inverse, apply(inverse.mT, projections))
        misses = values - present * (coefficients[tiles.window] @ legendre[:, :terms])
        squares = tiles.total((misses * misses).sum(axis=2))
        return Polynomials(moments[..., 0], coefficients, squares, gram, damping, root, inverse.mT)

    return _joined(xp, [fit(tiles) for tiles in groups])


def project_signals(
    sides: RightSides, basis: Basis, record: Record, groups: Sequence[Tiles], kind: Interpolation
) -> Float[Any, "windows signals nodes"]:
    """Node values that give each input its exact integral against the test functions.

    Reading the inputs at the nodes instead would miss their jumps, and keep all their noise.
    """
    xp, dtype, count = namespace(record), record.times.dtype, len(basis.nodes)
    if record.inputs.shape[1] == 0:
        return xp.zeros((sum(len(tiles.left) for tiles in groups), 0, count), dtype)
    between = interpolate(record.times, record.inputs, kind, record.first)
    nodes, weights = (part.astype(dtype)[None, :, None] for part in gauss(count // 2 + 2))
    nodes = (nodes + 1) / 2

    def project(tiles: Tiles) -> Any:
        rows, filled, position = (part[:, None] for part in tiles.locate(record.times))
        left, right = (edge[tiles.window][:, None, None] for edge in (tiles.left, tiles.right))
        step = (record.times[xp.minimum(rows + 1, right)] - record.times[rows]) * filled
        share = step / xp.where(right > left, record.times[right] - record.times[left], 1)
        times, flat = record.times[rows] + step * nodes, (len(rows), -1)
        inputs = between.after(rows, times).reshape(*flat, record.inputs.shape[1]).mT
        weight = (share * weights).reshape(flat)[:, None]
        values = xp.where(weight > 0, sides.signals(inputs, times.reshape(flat)), 0) * weight
        legendre = legendre_values((position + 2 * share * nodes).reshape(flat), count)
        return tiles.total(values @ legendre.mT)

    return _joined(xp, [project(tiles) for tiles in groups]) @ basis.synthesis.astype(dtype)


def at_samples(
    times: Any, groups: Sequence[Tiles], coefficients: Float[Any, "windows entries terms"]
) -> Float[Any, "samples entries"]:
    """Each window's Legendre series at its samples; NaN at those that no window covers."""
    xp, done = namespace(times, coefficients), 0
    found = xp.full((len(times) + 1, coefficients.shape[1]), np.nan, coefficients.dtype)
    for tiles in groups:
        rows, filled, position = tiles.locate(times)
        legendre = legendre_values(position, coefficients.shape[2])
        values = (coefficients[done + tiles.window] @ legendre).mT
        rows, done = xp.where(filled, rows, len(times)), done + len(tiles.left)
        if xp is np:
            found[rows] = values
        else:
            found = found.at[rows].set(values)
    return found[:-1]


def apply(matrices: Float[Any, "*batch i j"], vectors: Float[Any, "*batch j"]) -> Any:
    return short_sum(matrices * vectors[..., None, :], -1)


def _joined(xp: Any, parts: list[Any]) -> Any:
    return parts[0] if len(parts) == 1 else jax.tree.map(lambda *p: xp.concatenate(p), *parts)
