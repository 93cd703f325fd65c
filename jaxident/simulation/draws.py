"""Random numbers as a function of key, trial and position, in arithmetic that XLA vectorises.

The bits are those of Threefry-2x32 with 20 rounds (Salmon, Moraes, Dror and Shaw, SC11), which
`jax.random` uses too but runs as a slow loop on a CPU. Each 64 bits give one point: a uniform
number of 40 bits and an angle of 24. Float32 and float64 draws agree to rounding.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, UInt32

from jaxident.numerics.fusion import computed_once

Key = UInt32[Array, " 2"]
Words = Any  # arrays of uint32, from NumPy or from JAX

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)
# Taylor coefficients, enough for an error below 1e-11.
_SINE = [(-1) ** k / math.factorial(2 * k + 1) for k in range(8)]
_ARTANH = [1 / (2 * k + 1) for k in range(7)]
# `jax.random.poisson` computes in float32, so its odds are wrong by 1e-7 * mean * log(mean). Those
# of the normal expansion are wrong by 0.02 / mean. They meet here, at about 1e-4.
_LARGE_MEAN = 200


def threefry(key: Words, first: Words, second: Words) -> tuple[Words, Words]:
    """Two random words for each pair of counter words."""
    keys = (key[0], key[1], key[0] ^ key[1] ^ _PARITY)
    first, second = first + keys[0], second + keys[1]
    for group in range(1, 6):
        for bits in _ROTATIONS[(group - 1) % 2]:
            first = first + second
            second = ((second << bits) | (second >> (32 - bits))) ^ first
        first, second = first + keys[group % 3], second + keys[(group + 1) % 3] + group
    return first, second


def stream_key(seed: int, purpose: int, index: int) -> UInt32[np.ndarray, " 2"]:
    """The key of one of the independent streams that a 64-bit seed gives."""
    key = np.array(divmod(seed, 2**32), np.uint32)
    return np.concatenate(
        threefry(key, np.array([purpose], np.uint32), np.array([index], np.uint32))
    )


def normal(
    key: Key, trials: UInt32[Array, " trials"], count: int, dtype: DTypeLike, axis: int = 1
) -> Float[Array, "rows columns"]:
    """`count` standard normals for each trial, along `axis`. They reach 7.5 deviations."""
    words = _words(key, trials, (count + 1) // 2, axis)

    def box_muller() -> tuple[Array, Array]:
        radius = _sign(words, dtype) * jnp.sqrt(-2 * _log(_fraction(words, dtype)))
        angle = _angle(words, dtype)
        return radius * _sine(angle), radius * _sine(math.pi / 2 - jnp.abs(angle))

    both = jnp.concatenate(computed_once(box_muller, key), axis)
    return jax.lax.slice_in_dim(both, 0, count, axis=axis)


def student_t(
    key: Key, trials: Array, count: int, dtype: DTypeLike, degrees: float
) -> Float[Array, "trials count"]:
    """Student's t of unit variance, by Bailey's polar form, which needs no rejection."""
    words = _words(key, trials, count)
    radius = jnp.sqrt((degrees - 2) * jnp.expm1(-2 / degrees * _log(_fraction(words, dtype))))
    return radius * _sine(_angle(words, dtype))


def laplace(key: Key, trials: Array, count: int, dtype: DTypeLike) -> Float[Array, "trials count"]:
    """Laplace's law, of unit variance."""
    words = _words(key, trials, count)
    return _sign(words, dtype) * _log(_fraction(words, dtype)) * math.sqrt(0.5)


def uniform(key: Key, trials: Array, count: int, dtype: DTypeLike) -> Float[Array, "trials count"]:
    """The uniform law of zero mean and unit variance."""
    words = _words(key, trials, count)
    return _sign(words, dtype) * _fraction(words, dtype) * math.sqrt(3)


def signs(key: Key, trials: Array, count: int, dtype: DTypeLike) -> Float[Array, "trials count"]:
    """Plus or minus one, with equal odds."""
    return _sign(_words(key, trials, count), dtype)


def trial_key(key: Key, trial: Array) -> Array:
    """A key of `jax.random` for one trial."""
    return jax.random.fold_in(jax.random.wrap_key_data(key, impl="threefry2x32"), trial)


def counts(key: Array, means: Array, dispersion: Array | None) -> Array:
    """Poisson counts or, with a `dispersion`, their gamma mixture: the negative binomial.

    Large counts come from the Cornish–Fisher expansion `mean + z √mean + (z² - 1)/6`, rounded.
    Float32 and float64 runs use the same random numbers.
    """
    mixing, small, large = jax.random.split(key, 3)
    if dispersion is not None:
        shape = jnp.broadcast_to(1 / dispersion, means.shape)
        factors = jax.random.gamma(mixing, shape.astype(jnp.float32), dtype=jnp.float32) / shape
        means = means * jnp.where(jnp.isfinite(shape), factors, 1)
    few = means < _LARGE_MEAN
    exact = jax.random.poisson(small, jnp.where(few, means, 0), dtype=jnp.int32)
    z = jax.random.normal(large, means.shape, jnp.float32).astype(means.dtype)
    return jnp.where(few, exact, jnp.round(means + z * jnp.sqrt(means) + (z * z - 1) / 6))


def _words(key: Key, trials: Array, count: int, axis: int = 1) -> tuple[Array, Array]:
    def compute() -> tuple[Array, Array]:
        positions = jnp.expand_dims(jnp.arange(count, dtype=jnp.uint32), 1 - axis)
        return threefry(key, jnp.expand_dims(trials, axis), positions)

    return computed_once(compute, key)


def _fraction(words: tuple[Array, Array], dtype: DTypeLike) -> Array:
    """Uniform above 0 and up to 1, from the first word and the low 8 bits of the second."""
    return (words[0].astype(dtype) + ((words[1] & 255).astype(dtype) + 0.5) / 256) * 2.0**-32


def _sign(words: tuple[Array, Array], dtype: DTypeLike) -> Array:
    return jnp.where(words[1] & 256, jnp.array(1, dtype), jnp.array(-1, dtype))


def _angle(words: tuple[Array, Array], dtype: DTypeLike) -> Array:
    """Uniform within a right angle of zero, from the high 23 bits of the second word."""
    return ((words[1] >> 9).astype(jnp.int32).astype(dtype) + (0.5 - 2**22)) * (math.pi / 2**23)


def _sine(angle: Array) -> Array:
    return angle * _polynomial(_SINE, angle * angle)


def _log(value: Array) -> Array:
    """The logarithm of a positive normal number. XLA's own calls libm for each float64."""
    if value.dtype != jnp.float64:
        return jnp.log(value)
    bits = jax.lax.bitcast_convert_type(value, jnp.int64)
    exponent = (bits - np.sqrt(0.5).view(np.int64)) >> 52
    mantissa = jax.lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)
    ratio = (mantissa - 1) / (mantissa + 1)
    whole = exponent.astype(jnp.int32).astype(jnp.float64) * math.log(2)
    return whole + 2 * ratio * _polynomial(_ARTANH, ratio * ratio)


def _polynomial(coefficients: Sequence[float], x: Array) -> Array:
    value: Any = coefficients[-1]
    for coefficient in reversed(coefficients[:-1]):
        value = value * x + coefficient
    return value
