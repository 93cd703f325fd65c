"""The weak form as a pure function, and its banded solver."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import least_squares

import jaxident as ji
from jaxident.estimators.weak_form.windows import Windows
from jaxident.numerics.chain import solve_chain

LOGISTIC = ji.Model.parse("u' = a*u + b*u^2")
TIMES = np.linspace(0, 10, 300)


def logistic(a, b, start):
    return a / ((a / start + b) * np.exp(-a * TIMES) - b)


def noisy(trials):
    return logistic(1, -1, 0.02) + 0.02 * np.random.default_rng(0).normal(size=(trials, 300))


def maximum_likelihood(samples):
    return least_squares(lambda p: logistic(*p) - samples, [1, -1, 0.02], xtol=1e-14).x[:2]


@pytest.fixture(scope="module")
def tuned():
    return ji.WeakForm().tune(LOGISTIC, ji.Record(TIMES, noisy(1)[0]))


_solve_chain = jax.jit(solve_chain, static_argnums=3)


@given(st.integers(0, 10**6), st.lists(st.booleans(), min_size=4, max_size=4))
def test_the_chain_solver_matches_dense_least_squares(seed, joins):
    windows, rows, inner, states, parameters = 5, 11, 3, 2, 2
    local = inner + 2 * states
    blocks = np.random.default_rng(seed).normal(size=(windows, rows, local + parameters + 1))
    joined = np.array([False, *joins])
    columns = np.arange(windows * local).reshape(windows, local)
    for window in np.flatnonzero(joined):
        columns[window, inner:-states] = columns[window - 1, -states:]
    columns = np.unique(columns, return_inverse=True)[1].reshape(windows, local)
    dense = np.zeros((windows, rows, columns.max() + 1 + parameters))
    for window in range(windows):
        dense[window][:, columns[window]] = blocks[window, :, :local]
    dense[..., -parameters:] = blocks[..., local:-1]
    dense, target = dense.reshape(windows * rows, -1), blocks[..., -1].ravel()
    inverse = np.linalg.pinv(dense)

    found = _solve_chain(blocks[..., :local], blocks[..., local:], joined, states)
    close = {"atol": 1e-9, "rtol": 0}
    np.testing.assert_allclose(found.params, (inverse @ target)[-parameters:], **close)
    np.testing.assert_allclose(found.local, (inverse @ target)[columns], **close)
    np.testing.assert_allclose(found.leverage.ravel(), np.diag(dense @ inverse), **close)
    influence = found.influence.reshape(-1, parameters)
    np.testing.assert_allclose(influence, inverse[-parameters:].T, **close)
    np.testing.assert_allclose(found.spread @ found.spread.T, influence.T @ influence, **close)


@given(st.lists(st.integers(1, 9), min_size=1, max_size=40), st.integers(1, 12))
def test_pairing_windows_up_keeps_every_sample_covered(steps, capacity):
    edges = np.cumsum([0, *steps])
    paired = Windows(edges[:-1], edges[1:], np.array(steps)).at_most(capacity)
    assert len(paired.left) == min(capacity, len(steps))
    np.testing.assert_array_equal(np.r_[paired.left, edges[-1]], np.r_[0, paired.right])


@pytest.mark.parametrize("is_tuned", [True, False])
def test_a_batch_agrees_with_maximum_likelihood_and_flags_a_bad_trial(tuned, is_tuned):
    method, samples = tuned if is_tuned else ji.WeakForm(), noisy(6)
    samples[-1] = np.nan
    batch = jax.jit(jax.vmap(lambda z: method.estimate(LOGISTIC, ji.Record(TIMES, z))))(samples)
    assert batch.ok.tolist() == [True] * 5 + [False]
    expected = np.array([maximum_likelihood(z) for z in samples[:-1]])
    assert (np.abs(batch.params[:-1] - expected) < 0.1 * batch.stderr[:-1]).all()


def test_the_gradient_matches_that_of_maximum_likelihood(tuned):
    samples, direction = noisy(1)[0], np.sin(TIMES)
    gradient = jax.jit(jax.grad(lambda z: tuned.estimate(LOGISTIC, ji.Record(TIMES, z)).params[0]))
    above, below = (maximum_likelihood(samples + h * direction)[0] for h in (1e-4, -1e-4))
    assert gradient(samples) @ direction == pytest.approx((above - below) / 2e-4, rel=0.005)


def test_float32_is_followed_and_lowers_for_cuda(tuned):
    samples = noisy(1)[0]
    estimate = jax.jit(lambda z: tuned.estimate(LOGISTIC, ji.Record(TIMES, z)))
    found = estimate(samples.astype(np.float32))
    assert found.params.dtype == jnp.float32
    assert found.ok
    assert (np.abs(found.params - maximum_likelihood(samples)) < 0.1 * found.stderr).all()
    lowered = jax.export.export(estimate, platforms=["cuda"])(samples.astype(np.float32))
    assert "callback" not in lowered.mlir_module()


def test_bad_settings_name_their_cause(tuned):
    with pytest.raises(ji.InputError, match="window must be"):
        ji.WeakForm(window=2.5)
    with pytest.raises(ji.InputError, match="degree is 1"):
        ji.WeakForm(degree=1).tune(LOGISTIC, ji.Record(TIMES, noisy(1)[0]))
    with pytest.raises(ji.InputError, match="tuned on 300 samples"):
        tuned.estimate(LOGISTIC, ji.Record(TIMES[:100], noisy(1)[0, :100]))
