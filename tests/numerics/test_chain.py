"""The chain solver and the factorisations beneath it, on NumPy and under JAX."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxident.numerics.chain import solve_chain
from jaxident.numerics.linalg import root_and_inverse, solve_tridiagonal

ROWS, INNER, STATES, PARAMETERS = 11, 3, 2, 2
LOCAL = INNER + 2 * STATES
traced = jax.jit(solve_chain, static_argnums=3)


def check_against_dense_least_squares(solver, seed, count):
    random = np.random.default_rng(seed)
    blocks, border = (random.normal(size=(count, ROWS, n)) for n in (LOCAL, PARAMETERS + 1))
    joined = np.r_[False, random.random(count - 1) < 0.7]
    columns = np.arange(count * LOCAL).reshape(count, LOCAL)
    for block in np.flatnonzero(joined):
        columns[block, INNER:-STATES] = columns[block - 1, -STATES:]
    columns = np.unique(columns, return_inverse=True)[1].reshape(count, LOCAL)
    dense = np.zeros((count, ROWS, columns.max() + 1 + PARAMETERS))
    for block in range(count):
        dense[block][:, columns[block]] = blocks[block]
    dense[..., -PARAMETERS:] = border[..., :-1]
    dense, target = dense.reshape(count * ROWS, -1), border[..., -1].ravel()
    inverse = np.linalg.pinv(dense)
    solution, influence = inverse @ target, inverse[-PARAMETERS:].T

    found = solver(blocks, border, joined, STATES)
    for ours, theirs in (
        (found.params, solution[-PARAMETERS:]),
        (found.local, solution[columns]),
        (found.residuals.ravel(), target - dense @ solution),
        (found.leverage.ravel(), np.diag(dense @ inverse)),
        (found.influence.reshape(-1, PARAMETERS), influence),
        (found.spread @ found.spread.T, influence.T @ influence),
    ):
        np.testing.assert_allclose(ours, theirs, atol=1e-9, rtol=0)


@given(st.integers(0, 10**6), st.integers(1, 50))
def test_numpy_matches_dense_least_squares(seed, count):
    check_against_dense_least_squares(solve_chain, seed, count)


@given(st.integers(0, 10**6))
def test_jax_matches_dense_least_squares(seed):
    check_against_dense_least_squares(traced, seed, 11)


@pytest.mark.parametrize("solver", [solve_chain, traced])
def test_dependent_parameters_are_flagged(solver):
    blocks = np.random.default_rng(0).normal(size=(11, ROWS, LOCAL + PARAMETERS + 1))
    arguments = blocks[..., :LOCAL], blocks[..., LOCAL:], np.arange(11) > 0, STATES
    assert not solver(*arguments).singular
    blocks[..., LOCAL] = 3 * blocks[..., LOCAL + 1]
    assert solver(*arguments).singular


@given(st.integers(0, 10**6), st.integers(1, 40))
def test_cyclic_reduction_solves_a_tridiagonal_system(seed, size):
    below, above, right = np.random.default_rng(seed).uniform(-1, 1, (3, size, 1))
    below[0] = above[-1] = 0
    matrix = 3 * np.eye(size) + np.diag(below[1:, 0], -1) + np.diag(above[:-1, 0], 1)
    found = solve_tridiagonal(below, np.full((size, 1), 3.0), above, right)
    np.testing.assert_allclose(matrix @ found, right, atol=1e-12)


@pytest.mark.parametrize("xp", [np, jnp])
def test_a_root_is_choleskys_and_is_not_finite_without_one(xp):
    tall = np.random.default_rng(0).normal(size=(3, 9, 5))
    root, inverse = root_and_inverse(xp.asarray(tall.mT @ tall))
    np.testing.assert_allclose(root.mT, np.linalg.cholesky(tall.mT @ tall), atol=1e-12)
    np.testing.assert_allclose(inverse, np.linalg.inv(root), atol=1e-12)
    assert not np.isfinite(root_and_inverse(xp.asarray(-tall.mT @ tall))[0]).all()
