"""Every pass over the samples: they become a few numbers a window, and come back as states."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from numpy.polynomial import legendre

from jaxident.estimators.weak_form.basis import Basis, legendre_values, make_basis, product_table
from jaxident.estimators.weak_form.mesh import Mesh
from jaxident.model import Model, Record
from jaxident.model.interpolation import Interpolation, interpolate
from jaxident.model.signals import separate_signals
from jaxident.numerics.linalg import root_and_inverse

_CHUNK = 1 << 14  # samples at a time, so that memory does not grow with the degree


class WindowData(NamedTuple):
    """All that the fit needs from the samples. Every field has one entry for each window."""

    active: Bool[Array, "*windows"]
    joined: Bool[Array, "*windows"]
    centre: Float[Array, "*windows"]
    half_width: Float[Array, "*windows"]
    smoothing_time: Float[Array, "*windows"]
    signals: Float[Array, "*windows nodes signals"]
    samples: Float[Array, "*windows outputs"]
    # The window's own least-squares polynomial: Legendre coefficients, normal equations, misfit.
    polynomial: Float[Array, "*windows outputs terms"]
    gram: Float[Array, "*windows outputs terms terms"]
    gradient: Float[Array, "*windows outputs terms"]
    squares: Float[Array, "*windows outputs"]
    # The Gram matrix is singular with few samples, so its root and inverse root are damped.
    root: Float[Array, "*windows outputs terms terms"]
    whitener: Float[Array, "*windows outputs terms terms"]


@jax.default_matmul_precision("highest")
def summarise(
    model: Model, degree: int, interpolation: Interpolation, record: Record, mesh: Mesh
) -> WindowData:
    basis, signals = make_basis(model.orders, degree), separate_signals(model)[1]
    dtype, terms = record.outputs.dtype, basis.coefficients.shape[1]
    active = jnp.asarray(mesh.right > mesh.left)
    half_width = _half_widths(record, mesh)

    def observed(i: Array) -> tuple[Array, Array, Array]:
        s, inside = _position(record, mesh, i)
        present = inside & ~jnp.isnan(record.outputs[i])
        return s, present.astype(dtype), jnp.where(present, record.outputs[i], 0)

    def moments(i: Array) -> Array:
        s, present, values = observed(i)
        powers = legendre_values(s, 2 * terms - 1)[None]
        return jnp.hstack([present[:, None] * powers, values[:, None] * powers[:, :terms]])

    totals = _sum_by_window(moments, mesh)
    count = totals[..., 0]
    table = jnp.asarray(product_table(terms - 1), dtype)
    gram = jnp.einsum("wok,ijk->woij", totals[..., :-terms], table)
    damping = (count + 1)[..., None] * float(jnp.finfo(dtype).eps) ** 0.7
    identity = jnp.eye(terms, dtype=dtype)[None, None]
    root, inverse = root_and_inverse(gram + damping[..., None] * identity)
    polynomial = (inverse @ (inverse.mT @ totals[..., -terms:, None]))[..., 0]

    def squares(i: Array) -> Array:
        s, present, values = observed(i)
        fitted = (polynomial[mesh.owner[i]] * legendre_values(s, terms)[None]).sum(axis=-1)
        return present * (values - fitted) ** 2

    return WindowData(
        active=active,
        joined=active & (jnp.roll(mesh.right, 1) == mesh.left).at[0].set(False),
        centre=record.times[mesh.left] + half_width,
        half_width=half_width,
        smoothing_time=half_width
        * jnp.where(active, mesh.smoothing / (mesh.right - mesh.left), 1).astype(dtype),
        signals=_project_signals(record, mesh, basis, signals, interpolation),
        samples=count,
        polynomial=polynomial,
        gram=gram,
        gradient=damping * polynomial,
        squares=_sum_by_window(squares, mesh),
        root=root,
        whitener=inverse.mT,
    )


def states_at_samples(
    record: Record, mesh: Mesh, coefficients: Float[Array, "windows states terms"]
) -> Float[Array, "samples states"]:
    """The curve at every sample; NaN at those that no window covers."""

    def state(i: Array) -> Array:
        s, inside = _position(record, mesh, i)
        values = coefficients[mesh.owner[i]] * legendre_values(s, coefficients.shape[-1])[None]
        return jnp.where(inside, values.sum(axis=-1), jnp.nan)

    firsts, offsets = _chunks(record.samples)

    def fill(states: Array, first: Array) -> tuple[Array, None]:
        first = jnp.minimum(first, record.samples - len(offsets))
        chunk = jax.vmap(state)(first + offsets).astype(states.dtype)
        return jax.lax.dynamic_update_slice_in_dim(states, chunk, first, 0), None

    empty = jnp.zeros_like(coefficients, shape=(record.samples, coefficients.shape[1]))
    return jax.lax.scan(fill, empty, firsts)[0]


def _project_signals(
    record: Record,
    mesh: Mesh,
    basis: Basis,
    signals: Callable[[Array, Array], Array],
    interpolation: Interpolation,
) -> Float[Array, "windows nodes signals"]:
    """Node values that give each input its exact integral against the test functions.

    Reading the inputs at the nodes instead would miss their jumps, and keep all their noise.
    """
    dtype, count = record.times.dtype, len(basis.nodes)
    if record.inputs.shape[1] == 0:
        return jnp.zeros((len(mesh.left), count, 0), dtype)
    between = interpolate(record.times, record.inputs, interpolation, record.first)
    nodes, weights = (jnp.asarray(part, dtype) / 2 for part in legendre.leggauss(count // 2 + 2))

    def integrals(i: Array) -> Array:
        s, inside = _position(record, mesh, i)
        inside &= i < mesh.right[mesh.owner[i]]
        step = jnp.where(
            inside, record.times[jnp.minimum(i + 1, record.samples - 1)] - record.times[i], 0
        )
        times = record.times[i] + step * (nodes + 0.5)
        values = jax.vmap(lambda t: signals(between.after(i, t), t))(times)
        share = step / _half_widths(record, mesh)[mesh.owner[i]]
        tests = legendre_values(s + share * (nodes + 0.5), count) * (share * weights)[:, None]
        return (tests[:, :, None] * jnp.where(inside, values, 0)[:, None]).sum(axis=0)

    synthesis = legendre.legvander(basis.nodes, count - 1) * (np.arange(count) + 0.5)
    return jnp.einsum("qk,wku->wqu", synthesis.astype(dtype), _sum_by_window(integrals, mesh))


def _half_widths(record: Record, mesh: Mesh) -> Float[Array, " windows"]:
    halves = (record.times[mesh.right] - record.times[mesh.left]) / 2
    return jnp.where(mesh.right > mesh.left, halves, halves[0])


def _position(record: Record, mesh: Mesh, i: Array) -> tuple[Float[Array, ""], Bool[Array, ""]]:
    """Where sample `i` lies in its window, and whether it lies in one."""
    left, right = mesh.left[mesh.owner[i]], mesh.right[mesh.owner[i]]
    inside = (i >= left) & (i <= right)
    begin = record.times[left]
    s = 2 * (record.times[i] - begin) / (record.times[right] - begin) - 1
    return jnp.where(inside, s, 0), inside


def _chunks(samples: int) -> tuple[Int[Array, " chunks"], Int[Array, " size"]]:
    """Each chunk's first sample, and the offsets within one. The last may overrun the record."""
    count = -(-samples // _CHUNK)
    size = -(-samples // count)
    return size * jnp.arange(count, dtype=jnp.int32), jnp.arange(size, dtype=jnp.int32)


def _sum_by_window(function: Callable[[Array], Array], mesh: Mesh) -> Any:
    samples, windows = len(mesh.owner), len(mesh.left)
    firsts, offsets = _chunks(samples)

    def add(totals: Array, first: Array) -> tuple[Array, None]:
        chunk = first + offsets
        rows = jnp.minimum(chunk, samples - 1)
        owners = jnp.where(chunk < samples, mesh.owner[rows], windows)
        return totals.at[owners].add(
            jax.vmap(function)(rows), mode="drop", indices_are_sorted=True
        ), None

    one = jax.eval_shape(function, jnp.int32(0))
    return jax.lax.scan(add, jnp.zeros((windows, *one.shape), one.dtype), firsts)[0]
