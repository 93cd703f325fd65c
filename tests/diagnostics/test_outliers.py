import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from jaxident.diagnostics.input_noise import input_noise
from jaxident.diagnostics.outliers import transients
from jaxident.diagnostics.spikes import spikes
from jaxident.model import Record
from jaxident.model.samples import Samples

seeds = st.integers(0, 2**32 - 1)
T = np.linspace(0, 10, 300)
STARTS = np.arange(300) == 0


@given(seeds, st.integers(0, 299), st.floats(1, 1e6), st.floats(-6, 6))
def test_a_spike_is_found_anywhere_and_in_any_unit(seed, index, size, exponent):
    values = np.sin(T) + np.random.default_rng(seed).normal(0, 0.01, 300)
    assert not spikes(values[:, None], STARTS).any()
    values[index] += size
    found = spikes(10**exponent * (values[:, None] + 7), STARTS)
    assert np.flatnonzero(found).tolist() == [index]


@given(seeds, st.floats(0.15, 0.7), st.booleans())
def test_a_run_that_fades_is_a_transient_and_a_placeholder_is_not(seed, left, backward):
    residuals = np.random.default_rng(seed).normal(0, 1, (2, 300))
    residuals[0, 100:] += 500 * left ** np.arange(200)
    residuals[1, 100:102] = -999
    aside, way = np.tile(np.isin(np.arange(300), [100, 101]), (2, 1)), -1 if backward else 1
    found = transients(residuals.T[::way], aside.T[::way])
    assert found.sum(axis=0).tolist() == [2, 0]


@given(seeds, st.sampled_from(["smooth", "fast", "steps", "binary"]))
def test_an_inputs_noise_is_told_from_its_motion(seed, kind):
    random, t = np.random.default_rng(seed), np.arange(2000.0)
    clean = {
        "smooth": np.sin(t / 50),
        "fast": np.sin(t),
        "steps": np.repeat(random.uniform(-3, 3, 50), 40),
        "binary": random.choice([-1.0, 1.0], 2000),
    }[kind]
    inputs = np.column_stack([clean, clean + random.normal(0, 0.02, 2000)])
    levels = input_noise(Samples.of(Record(t, t, inputs)))
    np.testing.assert_allclose(levels, [0, 0.02], rtol=0.25)
