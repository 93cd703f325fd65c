"""Each trial of a refined study is the least-squares fit of its record, however it gets there."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import least_squares

import jaxident as ji
from jaxident.studies.execution.plan import make_plan

TRIALS, SAMPLES = 32, 192
# The state is hidden, and tau does not enter linearly.
DECAY = ji.System("z' = -z/tau; y = a*z; z(0) = 1", {"tau": 1, "a": 2}, [1], 4, measured=["y"])


def with_gaps(share):
    """Normal noise. That `share` of the records lose a fifth of their samples."""

    def noise(key, times, outputs):
        values, unlucky, lost = jax.random.split(key, 3)
        gaps = jax.random.bernoulli(unlucky, share) & jax.random.bernoulli(lost, 0.2, times.shape)
        return jnp.where(gaps, jnp.nan, jax.random.normal(values, times.shape))

    return noise


def run(law):
    """Check every trial against SciPy, and return the kernel and its records."""
    study = ji.Study(DECAY, noise=ji.Noise(law, deviation=0.1), samples=SAMPLES, trials=TRIALS)
    ((kernel, _),) = make_plan(study).kernels
    noise = kernel.source.noise(np.arange(TRIALS, dtype=np.uint32))[:, 0]
    records, times = np.asarray(noise + kernel.source.outputs.T), kernel.source.times
    dataset = ji.run_study(study, progress=False).dataset.squeeze("cell")
    assert (dataset.status == 0).all()
    found = (dataset[name].sel(parameter=["tau", "a"]).values.T for name in ("estimate", "stderr"))
    for y, params, stderr in zip(records, *found, strict=True):
        t, y = times[~np.isnan(y)], y[~np.isnan(y)]
        best = least_squares(lambda q, t=t, y=y: q[1] * np.exp(-t / q[0]) - y, [1, 2])
        variances = np.diag(np.linalg.inv(best.jac.T @ best.jac)) * 2 * best.cost / (len(y) - 2)
        assert (np.abs(params - best.x) < 0.03 * np.sqrt(variances)).all()
        np.testing.assert_allclose(stderr, np.sqrt(variances), rtol=0.01)
    return kernel, records


@pytest.fixture
def retries(monkeypatch):
    statuses, retry = [], ji.Refined.retry

    def counted(self, model, record, estimate):
        statuses.append(int(estimate.status))
        return retry(self, model, record, estimate)

    monkeypatch.setattr(ji.Refined, "retry", counted)
    return statuses


def test_records_that_all_have_gaps_are_fitted_in_their_batch(retries):
    assert np.isnan(run(with_gaps(1.0))[1]).any(axis=1).all()
    assert retries == []


def test_pooled_trials_that_have_gaps_are_fitted_again_alone(retries):
    kernel, records = run(with_gaps(0.2))
    assert kernel.method.settings()["first"] == "pilot"
    incomplete = np.isnan(records).any(axis=1).sum()
    assert 0 < incomplete < TRIALS
    assert retries == [ji.Status.NON_FINITE] * incomplete
