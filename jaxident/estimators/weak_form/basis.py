"""The polynomials of one window, on the interval from -1 to 1.

A window's curve is a vector of interior coefficients, then the state at its left edge, then the
state at its right edge. Neighbours that share an edge state therefore join smoothly.
"""

from functools import cache
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy.polynomial import legendre

from jaxident.numerics.backend import namespace

gauss = cache(legendre.leggauss)


class Basis(NamedTuple):
    """Constant matrices, which multiply from the right. Derivatives are per half-width."""

    nodes: Float[np.ndarray, " nodes"]
    # Values at the nodes to orthonormal Legendre modes, and Legendre moments to those values.
    analysis: Float[np.ndarray, "nodes modes"]
    synthesis: Float[np.ndarray, "moments nodes"]
    # A curve to Legendre coefficients, to values at the nodes, and to modes of the left sides.
    to_outputs: Float[np.ndarray, "local outputs*terms"]
    to_states: Float[np.ndarray, "local states*terms"]
    to_nodes: Float[np.ndarray, "local states*nodes"]
    to_left_sides: Float[np.ndarray, "local outputs*modes"]
    # And to the orthonormal modes of the outputs' first derivatives.
    to_slopes: Float[np.ndarray, "local outputs*terms"]
    # A right side's slopes at the nodes to the derivative of its modes along the curve.
    through_slopes: Float[np.ndarray, "states*nodes modes*local"]
    # How many times each entry of the curve, and each state, has been differentiated.
    local_order: Int[np.ndarray, " local"]
    state_order: Int[np.ndarray, " states"]
    # The equations are tested against the modes up to their left side's degree.
    tested_equation: Int[np.ndarray, " tests"]
    tested_mode: Int[np.ndarray, " tests"]
    # The RMS change in an output from a unit of each untested mode in its equation.
    untested_gain: Float[np.ndarray, "outputs modes"]


def legendre_values(s: Float[Any, "tiles length"], count: int) -> Float[Any, "tiles count length"]:
    """By Bonnet's recursion."""
    xp = namespace(s)
    values = [xp.ones_like(s), s]
    for k in range(1, count - 1):
        values.append((2 * k + 1) / (k + 1) * s * values[k] - k / (k + 1) * values[k - 1])
    return xp.asarray(values[:count]).swapaxes(0, 1)


@cache
def product_table(degree: int) -> Float[np.ndarray, "moments terms*terms"]:
    """`P_i * P_j` as a sum of Legendre polynomials, so that a Gram matrix needs few moments."""
    nodes, weights = gauss(2 * degree + 1)
    values = legendre.legvander(nodes, 2 * degree)
    low, norms = values[:, : degree + 1], np.arange(len(nodes)) + 0.5
    return np.einsum("q,qi,qj,qk->kij", weights, low, low, values * norms).reshape(len(nodes), -1)


@cache
def make_basis(orders: tuple[int, ...], degree: int, dtype: np.dtype) -> Basis:
    terms, states, local = degree + 1, sum(orders), len(orders) * (degree + 1)
    interior, modes = local - 2 * states, np.arange(degree + 2)
    nodes, weights = gauss(len(modes))
    values = legendre.legvander(nodes, degree + 1)
    analysis = values * np.sqrt(2 * modes + 1) * weights[:, None] / 2
    differentiate = np.vstack([legendre.legder(np.eye(terms)), np.zeros(terms)])

    outputs, coefficients, left_sides, gains = [], [], [], []
    for output, (order, before) in enumerate(zip(orders, accumulate((0, *orders)), strict=False)):
        derivatives = [np.linalg.matrix_power(differentiate, d) for d in range(order + 1)]
        edges = np.vstack(
            [legendre.legvander(side, degree) @ d for side in (-1, 1) for d in derivatives[:-1]]
        )
        block = np.zeros((terms, local))
        inside = output * terms - 2 * before + np.arange(terms - 2 * order)
        left = interior + before + np.arange(order)
        block[:, inside] = np.linalg.svd(edges)[2][2 * order :].T
        block[:, np.r_[left, left + states]] = np.linalg.pinv(edges)
        outputs.append(block)
        coefficients += [d @ block for d in derivatives[:-1]]
        left_sides.append(analysis.T @ values[:, :terms] @ derivatives[-1] @ block)
        gains.append(_integration_gain(order, len(modes)) * (modes > degree - order))

    at_nodes = values[:, :terms] @ np.stack(coefficients)
    slopes = differentiate / np.sqrt(2 * modes[:-1, None] + 1)
    state_order = np.concatenate([np.arange(order) for order in orders])
    equation, mode = np.nonzero(modes <= degree - np.array(orders)[:, None])
    basis = Basis(
        nodes=nodes,
        analysis=analysis,
        synthesis=(values * (modes + 0.5)).T,
        to_outputs=np.vstack(outputs).T,
        to_states=np.vstack(coefficients).T,
        to_nodes=at_nodes.reshape(-1, local).T,
        to_left_sides=np.vstack(left_sides).T,
        to_slopes=np.vstack([slopes @ block for block in outputs]).T,
        through_slopes=np.einsum("qk,sql->sqkl", analysis, at_nodes).reshape(
            states * len(nodes), -1
        ),
        local_order=np.r_[np.zeros(interior, int), state_order, state_order],
        state_order=state_order,
        tested_equation=equation,
        tested_mode=mode,
        untested_gain=np.stack(gains),
    )
    return Basis(*(part.astype(dtype if part.dtype.kind == "f" else np.int32) for part in basis))


def _integration_gain(order: int, count: int) -> Float[np.ndarray, " count"]:
    integrals = legendre.legint(np.diag(np.sqrt(2 * np.arange(count) + 1)), order, lbnd=-1)
    return np.sqrt((integrals**2 / (2 * np.arange(len(integrals)) + 1)[:, None]).sum(axis=0))
