from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from jaxident.numerics.elimination import solve_positive

SOLVERS = partial(solve_positive, np), jax.jit(partial(solve_positive, jnp))


def system(seed, smallest):
    random = np.random.default_rng(seed)
    axes, scales = np.linalg.qr(random.normal(size=(4, 4)))[0], 10 ** random.uniform(-3, 3, 4)
    matrix = (axes * [1, 0.3, 0.1, smallest]) @ axes.T * np.outer(scales, scales)
    return (matrix + matrix.T) / 2, scales[:, None] * random.normal(size=(4, 1)), scales


@given(st.integers(0, 10**6), st.sampled_from([1e-2, 1e-8, 1e-11]))
def test_both_backends_solve_an_ill_conditioned_system(seed, smallest):
    matrix, right, scales = system(seed, smallest)
    exact = scales[:, None] * np.linalg.solve(matrix, right)
    for solve in SOLVERS:
        found = scales[:, None] * np.asarray(solve(matrix, right))
        np.testing.assert_allclose(found, exact, atol=1e-13 / smallest * abs(exact).max())


@given(st.sampled_from([0, 1e-16, 4e-16]), st.integers(0, 100))
def test_a_lost_pivot_gives_zero_on_both_backends_whatever_the_neighbours(left, seed):
    matrix, right = np.eye(4), np.arange(1.0, 5)[:, None]
    matrix[:2, :2] = [[1, 1], [1, 1 + left]]
    sound, other, _ = system(seed, 0.1)
    for solve in SOLVERS:
        for neighbour in (sound, matrix, np.zeros((4, 4)), -sound):
            found = solve(np.array([matrix, neighbour]), np.array([right, other]))
            np.testing.assert_array_equal(found[0, :, 0], [1, 0, 3, 4])
    both = solve_positive(np, np.array([matrix, sound]), np.array([right, other]))
    np.testing.assert_allclose(both[1], np.linalg.solve(sound, other), rtol=1e-9)
