import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import toeplitz
from scipy.signal import lfilter

from jaxident.diagnostics.correlation import at_least, correlation, sandwich

seeds = st.integers(0, 2**32 - 1)


def test_the_sandwich_finds_the_variance_under_autoregressive_noise():
    random, samples = np.random.default_rng(0), 2000
    influence = np.cos(np.outer(np.arange(samples), [0.02, 0.3]))
    expected = influence.T @ toeplitz(0.8 ** np.arange(samples) / 0.36) @ influence
    noise = lfilter([1], [1, -0.8], random.standard_normal((100, samples)))
    found = np.mean([sandwich(influence[:, None], each[:, None], 8) for each in noise], axis=0)
    np.testing.assert_allclose(np.diag(found), np.diag(expected), rtol=0.1)
    assert all(correlation(each, np.ones(samples)).neighbours_score > 20 for each in noise)


def test_white_noise_with_gaps_raises_no_alarm():
    random = np.random.default_rng(0)
    present = 1.0 * (np.arange(400) % 7 < 4)
    found = [correlation(each * present, present) for each in random.standard_t(5, (300, 400))]
    assert 0.85 < np.std([each.neighbours_score for each in found]) < 1.15
    assert max(each.overall_score for each in found) < 5


@given(seeds)
def test_widening_never_narrows(seed):
    scale = np.array([1e-6, 1, 1e6])
    a, b = (m @ m.T for m in np.random.default_rng(seed).standard_normal((2, 3, 6)))
    raised = at_least(a * np.outer(scale, scale), b * np.outer(scale, scale)) / np.outer(
        scale, scale
    )
    assert min(np.linalg.eigvalsh(raised - each).min() for each in (a, b)) > -1e-9
    np.testing.assert_allclose(at_least(b / 2, b), b, atol=1e-10)
