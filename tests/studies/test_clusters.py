import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxident as ji
from jaxident.studies.clusters import FALSE_ALARM, find_clusters

ONE_CLUSTER = {
    "normal": lambda random, n: random.normal(size=n),
    "uniform": lambda random, n: random.uniform(size=n),
    "Cauchy": lambda random, n: random.standard_cauchy(n),
    "skewed": lambda random, n: random.lognormal(0, 2, n),
    "squared": lambda random, n: random.chisquare(1, n),
    "half at a bound": lambda random, n: random.normal(size=n).clip(0),
    "a few at a bound": lambda random, n: random.normal(size=n).clip(-2),
    "of many sizes": lambda random, n: random.normal(size=n) * random.lognormal(0, 1, n),
    "rounding": lambda random, n: random.integers(-2, 3, n) * 2e-16,
}


def shares(errors):
    return [each["share"] for each in find_clusters(errors, 1, "float64", FALSE_ALARM)]


@pytest.mark.parametrize("law", ONE_CLUSTER)
@given(st.integers(0, 10**6), st.sampled_from([1, 3, 30, 300, 3000, 30_000]))
def test_one_cluster_raises_no_alarm(law, seed, count):
    assert shares(ONE_CLUSTER[law](np.random.default_rng(seed), count)) == []


@given(st.integers(0, 10**6), st.sampled_from([30, 100, 250]), st.sampled_from([12, 1e3, -1e7]))
def test_two_clusters_get_their_shares(seed, count, distance):
    errors = np.random.default_rng(seed).normal(size=500) + distance * (np.arange(500) < count)
    assert sorted(shares(errors)) == pytest.approx([count / 500, 1 - count / 500], abs=0.005)


@given(st.integers(0, 10**6))
def test_trials_scattered_far_away_are_a_cluster(seed):
    random = np.random.default_rng(seed)
    found = shares(np.r_[random.normal(0, 0.03, 400), random.uniform(0.5, 7, 100)])
    assert found == pytest.approx([0.8, 0.2], abs=0.02)


def test_a_summary_alone_has_the_clusters_and_the_median():
    class Wanders(ji.Estimator):
        def estimate(self, model, record):
            errors = record.outputs[:, 0] - record.times
            return ji.Estimate(1 + errors[:1] + 50 * (errors[1] > 1), jnp.eye(1), 0)

    system = ji.System("x' = slope", [1.0], [0.0], 1)
    study = ji.Study(system, noise=ji.Noise(deviation=1), samples=2, methods=Wanders(), trials=5000)
    errors = ji.run_study(study).dataset.estimate.values.ravel() - 1
    result = ji.run_study(study, keep_trials=False, memory="100kB")
    (cell,), far = result.to_dict()["cells"], (errors > 25).mean()
    assert cell["median_bias"]["slope"] == pytest.approx(np.median(errors))
    assert [each["share"] for each in cell["clusters"]["slope"]] == pytest.approx([1 - far, far])
    assert f"{100 * far:.3g} % from" in result.warnings[0]
