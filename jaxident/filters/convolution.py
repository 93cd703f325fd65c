"""Slide kernels along samples, in whichever form is fastest for the case."""

from functools import lru_cache, partial
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, ArrayLike, Float

from jaxident.errors import InputError
from jaxident.filters import forms
from jaxident.filters.checks import check_fits
from jaxident.numerics.checks import whole_number

_MOST_TAPS = 16
_MOST_PIECES = 40  # of one band; each is an operation to compile
_CHUNK = 200_000  # samples at a time, so that intermediate arrays stay in cache

# Measured costs, in multiply-adds of a matrix product for each sample.
_TRANSFORM_COST = 150
_COPY_COST = 10


class ConvolutionPlan(NamedTuple):
    form: Literal["blocks", "taps", "bands", "fourier"]
    group: int = 1
    basis: np.ndarray | None = None


def apply_kernels(
    kernels: Float[ArrayLike, "kernels window"],
    samples: Float[ArrayLike, "*batch samples"],
    stride: int | None = None,
) -> Float[Array, "*batch windows kernels"]:
    """The inner product of each of `kernels` with windows of `samples` that are `stride` apart.

    The default stride gives disjoint windows, and 1 gives full overlap. Where windows overlap, a
    non-finite sample also makes some windows near its own NaN: fill it and mask the result.
    """
    samples = jnp.asarray(samples)
    samples = samples.astype(jnp.result_type(samples, 0.0))
    known = None if isinstance(kernels, Tracer) else np.asarray(kernels, np.float64)
    kernels = jnp.asarray(kernels, samples.dtype)
    if kernels.ndim != 2 or not kernels.size or not samples.ndim:
        raise InputError(
            f"kernels has shape {kernels.shape} and samples has shape {samples.shape}. Give one "
            "kernel in each row, and samples along the last axis."
        )
    count, window = kernels.shape
    check_fits(window, samples.shape[-1])
    stride = window if stride is None else whole_number("stride", stride, 1)
    form, group, basis = plan(count, window, stride, None if known is None else known.tobytes())
    return _apply(kernels, samples, basis, form, stride, group)


@lru_cache(maxsize=32)
def plan(count: int, window: int, stride: int, values: bytes | None) -> ConvolutionPlan:
    """The cheapest form for `count` kernels. Their `values`, if known, may allow a cheaper band."""
    if stride >= window:
        return ConvolutionPlan("blocks")
    if window <= _MOST_TAPS:
        return ConvolutionPlan("taps")
    group = max(1, 16 // stride)
    while window > _MOST_PIECES * group * stride:
        group *= 2
    hop = group * stride
    span, each = hop - stride + window, count / stride + _COPY_COST / hop
    fourier = _TRANSFORM_COST * (count + 1)
    options = [
        (fourier, ConvolutionPlan("fourier")),
        (span * each, ConvolutionPlan("bands", group)),
    ]
    middle = (window // hop - 1) * hop
    if values is not None and middle >= 2 * hop and group > 1 and (span - middle) * each < fourier:
        basis = _shared_basis(np.frombuffer(values).reshape(count, window), stride, group, middle)
        moments = basis.shape[1] * (middle / hop * (1 + _COPY_COST / hop) + each)
        options.append(((span - middle) * each + moments, ConvolutionPlan("bands", group, basis)))
    return min(options, key=lambda option: option[0])[1]


def _shared_basis(kernels: np.ndarray, stride: int, group: int, middle: int) -> np.ndarray:
    """What spans, to rounding, every kernel of a group over the samples that they all cover."""
    sizes = np.abs(kernels).max(axis=1, keepdims=True)
    if not (np.isfinite(sizes) & (sizes > 0)).all():
        return np.eye(middle)
    band = np.asarray(forms.banded(kernels / sizes, stride, group))
    vectors, values, _ = np.linalg.svd(band[group * stride :][:middle], full_matrices=False)
    return vectors[:, values >= 4e-15 * values[0]]


@partial(jax.jit, static_argnums=(3, 4, 5))
def _apply(
    kernels: Array, samples: Array, basis: Array | None, form: str, stride: int, group: int
) -> Array:
    length = samples.shape[-1]
    records = samples.reshape(-1, length)
    shape = (
        *samples.shape[:-1],
        forms.window_count(length, kernels.shape[1], stride),
        len(kernels),
    )
    if not len(records):
        return jnp.zeros(shape, samples.dtype)
    if form in ("blocks", "taps"):
        one_pass = forms.by_blocks if form == "blocks" else forms.by_taps
        return one_pass(kernels, records, stride).reshape(shape)

    def filtered(chunk: Array) -> Array:
        if form == "fourier":
            return forms.by_fourier(kernels, chunk, stride)
        moments = None if basis is None else basis.astype(chunk.dtype)
        return forms.by_bands(kernels, chunk, stride, group, moments)

    # Equal chunks, because joining a remainder on would copy the whole result.
    most = max(1, _CHUNK // length)
    size = max(d for d in range(1, most + 1) if len(records) % d == 0)
    if size == len(records):
        return filtered(records).reshape(shape)
    return jax.lax.platform_dependent(
        records,
        cpu=lambda r: jax.lax.map(filtered, r.reshape(-1, size, length)).reshape(shape),
        default=lambda r: filtered(r).reshape(shape),
    )
