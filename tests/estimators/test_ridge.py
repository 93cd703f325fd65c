from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxident import InputError, Status
from jaxident.estimators.filtered.ridge import solve_ridge

solve = jax.jit(solve_ridge)
RIDGES = np.array([0.0, 1e-3, 1.0, 1e3])
both_forms = pytest.mark.parametrize("count", [3, 7], ids=["unrolled", "lapack"])


def problem(seed, count):
    rng = np.random.default_rng(seed)
    return rng.standard_normal((20, count)), rng.standard_normal(20)


def exact(features, targets, ridge):
    """The normal equations, solved in rational arithmetic."""
    table = np.vectorize(Fraction)(np.column_stack([features, targets]))
    system = table[:, :-1].T @ table
    for i in range(len(system)):
        system[i, i] += Fraction(ridge) ** 2
    for i in range(len(system)):
        system[i] /= system[i, i]
        for j in set(range(len(system))) - {i}:
            system[j] -= system[j, i] * system[i]
    return system[:, -1].astype(float)


@both_forms
@given(seed=st.integers(0, 10**6))
def test_columns_far_apart_in_scale_keep_every_parameter_accurate(count, seed):
    features, targets = problem(seed, count)
    features *= np.random.default_rng(seed).permutation(np.logspace(-4, 4, count))
    params, status = solve(features, targets, RIDGES)
    assert not status.any()
    for ridge, found in zip(RIDGES[::2], params[::2], strict=True):
        np.testing.assert_allclose(found, exact(features, targets, ridge), rtol=1e-8)


@both_forms
def test_nearly_dependent_columns_do_not_square_the_condition_number(count):
    features, _ = problem(0, count)
    features[:, 1] = features[:, 0] + 1e-9 * features[:, 1]
    params, _ = solve(features, features @ np.ones(count), RIDGES)
    np.testing.assert_allclose(params[0], 1, rtol=1e-5)


@both_forms
@pytest.mark.parametrize("multiple", [0.0, 3.0])
def test_dependent_columns_are_singular_until_a_ridge_separates_them(count, multiple):
    features, targets = problem(1, count)
    features[:, 1] = multiple * features[:, 0]
    params, status = solve(features, targets, RIDGES)
    assert status.tolist() == [Status.SINGULAR, 0, 0, 0]
    assert np.isnan(params[0]).all()
    np.testing.assert_allclose(params[2], exact(features, targets, 1.0), atol=1e-12)


@both_forms
@pytest.mark.parametrize("value", [np.nan, np.inf])
@pytest.mark.parametrize("column", [0, -1])
def test_non_finite_values_are_reported(count, value, column):
    table = np.column_stack(problem(2, count))
    table[4, column] = value
    params, status = solve(table[:, :-1], table[:, -1], RIDGES)
    assert (status == Status.NON_FINITE).all()
    assert np.isnan(params).all()


@both_forms
def test_gradient_in_the_targets_is_the_pseudoinverse(count):
    features, targets = problem(3, count)
    gradient = jax.jit(jax.grad(lambda b: solve_ridge(features, b, 0.0)[0][0]))(targets)
    np.testing.assert_allclose(gradient, np.linalg.pinv(features)[0], atol=1e-12)


def test_float32_stays_float32_and_does_not_overflow():
    features, targets = problem(4, 3)
    params, status = solve(jnp.float32(features * 1e25), jnp.float32(targets * 1e25), 0.0)
    assert (params.dtype, status.shape, int(status)) == (jnp.float32, (), 0)
    np.testing.assert_allclose(params, exact(features, targets, 0.0), rtol=1e-4)


def test_mismatched_shapes_are_refused():
    with pytest.raises(InputError, match="one target for each"):
        solve_ridge(np.ones((5, 2)), np.ones(4))
