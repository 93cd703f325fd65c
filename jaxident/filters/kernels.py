"""Differentiation kernels for evenly spaced samples, designed in NumPy float64."""

from collections.abc import Callable
from math import factorial
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jaxident.errors import InputError
from jaxident.filters.checks import check_long_enough
from jaxident.numerics.checks import whole_number

# The paper's rho: positive on (0, 1], and called with the array of j / window, j = 1..window.
Weight = Callable[[Any], Any]
Kernels = Float[np.ndarray, "derivatives window"]


def paper_kernels(window: int, order: int, weight: Weight | None = None) -> Kernels:
    """The paper's filter for a unit step: row `d` gives derivative `d`, up to `order`.

    Row `d` has `window` entries: `weight`, a function on (0, 1], times its orthogonal polynomial of
    degree `d`, scaled to be exact on `t^d`. So row 0 is a weighted mean, which sets this apart from
    Savitzky–Golay. For samples `step` apart, divide row `d` by `step**d`.
    """
    window, order = whole_number("window", window, 1), whole_number("order", order, 0)
    check_long_enough(window, order + 1, f"derivatives of order {order}")
    weights = sample_weight(weight, window)
    basis, recurrence = _orthonormal_basis(weights, order)
    leading = np.cumprod([1.0, *(2 / window / np.diagonal(recurrence, -1))])
    factorials = np.array([factorial(d) for d in range(order + 1)], float)
    return (factorials * leading)[:, None] * basis * weights


def polynomial_kernels(
    window: int, order: int, degree: int, weight: Weight | None = None, *, offset: float = 0.0
) -> Kernels:
    """Local-polynomial (Savitzky–Golay) filters for a unit step: row `d` gives derivative `d`.

    Every row differentiates the one weighted least-squares polynomial of `degree`, at `offset`
    steps past the window's centre. `window`, `order` and `weight` are as in `paper_kernels`. For
    samples `step` apart, divide row `d` by `step**d`.
    """
    window, order = whole_number("window", window, 1), whole_number("order", order, 0)
    degree = whole_number("degree", degree, order, ", the highest derivative")
    check_long_enough(window, degree + 1, f"a polynomial of degree {degree}")
    weights = sample_weight(weight, window)
    basis, recurrence = _orthonormal_basis(weights, degree)
    derivatives = _basis_derivatives(recurrence, 2 * offset / window, order)
    return (2 / window) ** np.arange(order + 1)[:, None] * (derivatives @ basis) * weights


def sample_weight(weight: Weight | None, window: int) -> Float[np.ndarray, " window"]:
    """`weight` at the paper's points `j / window`, checked and scaled to sum to one."""
    if weight is None:
        return np.full(window, 1 / window)
    if not callable(weight):
        raise InputError(f"weight must be a function such as lambda s: 1 + s, not {weight!r}.")
    points = np.arange(1, window + 1) / window
    # A weight written with jax.numpy must give numbers even while the caller is being traced.
    with jax.ensure_compile_time_eval():
        try:
            values = np.broadcast_to(np.asarray(weight(points), float), points.shape)
        except (TypeError, ValueError):
            values = np.array([float(weight(point)) for point in points])
    if (bad := ~(np.isfinite(values) & (values > 0))).any():
        at = np.argmax(bad)
        raise InputError(
            f"weight must be positive and finite on (0, 1], but weight({points[at]:.6g}) is "
            f"{values[at]:.6g}. If it touches zero, add a small constant to it."
        )
    values = values / values.max()
    return values / values.sum()


def _orthonormal_basis(weights: np.ndarray, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Orthonormal polynomials `q` on centred points `s` in (-1, 1), and `H` of `s q = q H`.

    Arnoldi's process never forms a power of `s`, so it stays accurate at any degree.
    """
    window = len(weights)
    points = (2 * np.arange(window) - (window - 1)) / window
    basis, recurrence = np.ones((degree + 1, window)), np.zeros((degree + 1, degree))
    for k in range(degree):
        vector = points * basis[k]
        for _ in range(2):  # the second pass removes what rounding left of the first
            overlap = basis[: k + 1] @ (weights * vector)
            vector -= overlap @ basis[: k + 1]
            recurrence[: k + 1, k] += overlap
        recurrence[k + 1, k] = np.sqrt(weights @ vector**2)
        basis[k + 1] = vector / recurrence[k + 1, k]
    return basis, recurrence


def _basis_derivatives(recurrence: np.ndarray, point: float, order: int) -> np.ndarray:
    """Entry `(d, k)` is derivative `d` of polynomial `k` at `point`."""
    values = np.zeros((order + 1, len(recurrence)))
    values[0, 0] = 1
    for k in range(len(recurrence) - 1):
        column = point * values[:, k] - values[:, : k + 1] @ recurrence[: k + 1, k]
        column[1:] += np.arange(1, order + 1) * values[:-1, k]
        values[:, k + 1] = column / recurrence[k + 1, k]
    return values
