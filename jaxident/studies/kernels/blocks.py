"""Filters as sums over the polynomial moments of blocks of samples.

Cut the record into blocks so that every window starts and ends on a boundary. On each block, each
kernel is a polynomial, so the filters see only the block's few moments. Those of independent
Gaussian noise are Gaussian too, and can be drawn in place of the samples with no change in law,
even in the joint law of different windows.
"""

import math
from collections.abc import Sequence
from functools import reduce
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxident.filters import paper_kernels
from jaxident.numerics.fusion import computed_once
from jaxident.simulation import draws
from jaxident.studies.kernels.base import TrialNumbers, TrialSource

Moments = Float[Array, "moments outputs blocks trials"]

_ROUNDING = 1e-12
_EXTRA_DEGREES = 8
_MAX_UNROLLED = 8


class BlockFilter(eqx.Module):
    """One filter as weights on the moments of the blocks in a window, and the blocks it hops."""

    weights: Float[Any, "derivatives blocks moments"]
    hop: int = eqx.field(static=True)
    # For each derivative, how many moments have weights that are not zero.
    used: tuple[int, ...] = eqx.field(static=True)

    def __call__(self, moments: Moments) -> list[Float[Array, "outputs windows trials"]]:
        span = self.weights.shape[1]
        starts = range(0, moments.shape[2] - span + 1, self.hop)
        if span > _MAX_UNROLLED:
            if span == self.hop:
                shape = (*moments.shape[:2], len(starts), span, -1)
                windows = moments[:, :, : len(starts) * span].reshape(shape)
            else:
                windows = moments[:, :, np.add.outer(starts, range(span))]
            return list(jnp.einsum("djk,kowjt->dowt", self.weights, windows, precision="highest"))
        parts = [
            [moments[k, :, j : j + starts[-1] + 1 : self.hop] for j in range(span)]
            for k in range(len(moments))
        ]
        return [
            reduce(
                jnp.add, (self.weights[d, j, k] * parts[k][j] for k, j in np.ndindex(used, span))
            )
            for d, used in enumerate(self.used)
        ]


class Blocks(eqx.Module):
    """An orthonormal `basis` on one block. With `root`, the moments are drawn directly."""

    basis: Float[Any, "moments size"]
    filters: tuple[BlockFilter, ...]
    # A square root of the moments' covariance in each block, or just the constant deviations.
    root: Float[Any, "moments moments outputs blocks"] | Float[Any, " outputs"] | None

    def moments(self, source: TrialSource, trials: TrialNumbers) -> Moments:
        (count, size), (samples, outputs) = self.basis.shape, source.outputs.shape
        blocks = samples // size
        if self.root is not None:
            unit = draws.normal(source.key, trials, count * outputs * blocks, self.basis.dtype, 0)
            unit = unit.reshape(count, outputs, blocks, -1)
            if self.root.ndim > 1:
                mixed = self.root[..., None] * unit[:, None]
                return computed_once(lambda: mixed.sum(axis=0), source.key)
        else:
            # A constant deviation is applied to the few moments, and not to every sample.
            steady = len(source.scale) == 1
            noise = source.draw(trials) if steady else source.noise(trials)
            unit = jnp.matmul(
                noise[..., : blocks * size].reshape(-1, size), self.basis.T, precision="highest"
            )
            unit = unit.reshape(-1, outputs, blocks, count).transpose(3, 1, 2, 0)
        scale = source.scale[:1, :, None, None] if len(source.scale) == 1 else 1
        return computed_once(lambda: unit * scale, source.key)


def design_blocks(
    kernels: Sequence[Float[np.ndarray, "derivatives window"]],
    strides: Sequence[int],
    source: TrialSource,
    draw_directly: bool,
) -> Blocks | None:
    """Blocks that serve all these filters exactly, if any would save work."""
    size = math.gcd(*strides, *(kernel.shape[1] for kernel in kernels))
    pieces = [kernel.reshape(len(kernel), -1, size) for kernel in kernels]
    order = len(kernels[0]) - 1
    overlap = max(kernel.shape[1] / stride for kernel, stride in zip(kernels, strides, strict=True))
    for degree in range(order, order + _EXTRA_DEGREES + 1):
        if (degree + 1) * max(2, overlap / 4) > size:
            break
        basis = paper_kernels(size, degree)
        basis = basis / np.abs(basis).max(axis=1, keepdims=True)
        basis /= np.linalg.norm(basis, axis=1, keepdims=True)
        if all(_negligible(piece - piece @ basis.T @ basis, piece).all() for piece in pieces):
            pairs = zip(pieces, strides, strict=True)
            filters = tuple(_filter(piece @ basis.T, stride // size) for piece, stride in pairs)
            return Blocks(basis, filters, _root(basis, source.scale) if draw_directly else None)
    return None


def _negligible(values: np.ndarray, kernel: np.ndarray) -> np.ndarray:
    return np.abs(values) <= _ROUNDING * np.abs(kernel).max(axis=(1, 2), keepdims=True)


def _filter(weights: np.ndarray, hop: int) -> BlockFilter:
    needed = np.logical_not(_negligible(weights, weights).all(axis=1))
    return BlockFilter(weights, hop, tuple(int(np.flatnonzero(row)[-1]) + 1 for row in needed))


def _root(basis: np.ndarray, scale: Float[np.ndarray, "#samples outputs"]) -> np.ndarray:
    if len(scale) == 1:
        return scale[0]
    size = basis.shape[1]
    by_block = scale[: len(scale) // size * size].T.reshape(scale.shape[1], -1, size, 1)
    root = np.linalg.qr(by_block * basis.T, mode="r")
    # Fixing the signs makes the draws the same under every LAPACK.
    signs = np.where(np.diagonal(root, axis1=2, axis2=3) < 0, -1, 1)
    return (signs[..., None] * root).transpose(2, 3, 0, 1)
