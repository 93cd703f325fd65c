"""Each likelihood's loss, slope and residuals, against SciPy's distributions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

from jaxident.shooting.likelihoods import LIKELIHOODS, Match, NoiseLevel, StudentT

MEAN = np.geomspace(0.5, 60, 400)
LOW, HIGH = 2.0, 40.0
# The law of a sample about its mean, at a scale or a dispersion, and the value drawn with.
LAWS = {
    "gaussian": (lambda mean, s: stats.norm(mean, s), 2.0),
    "student-t": (lambda mean, s: stats.t(4, mean, s), 2.0),
    "log-normal": (lambda mean, s: stats.lognorm(s, scale=mean), 0.4),
    "poisson": (lambda mean, _: stats.poisson(mean), 0.0),
    "negative-binomial": (lambda mean, d: stats.nbinom(1 / d, 1 / (1 + d * mean)), 0.2),
}


def experiment(name, censored=True, formula=False):
    kind = LIKELIHOODS[name]
    likelihood = kind(*[4.0] * (kind is StudentT), censored=censored, formula=formula)
    law, scale = LAWS[name]
    samples = law(MEAN, scale).rvs(random_state=1).astype(float)
    sides = censored * np.where(samples <= LOW, -1.0, samples >= HIGH)
    return likelihood, np.clip(samples, LOW, HIGH) if censored else samples, sides


def by_scipy(name, samples, sides, mean, scale):
    law = LAWS[name][0](mean, scale)
    is_count = hasattr(law.dist, "logpmf")
    exact = law.logpmf(samples) if is_count else law.logpdf(samples)
    tails = np.where(sides < 0, law.logcdf(samples), law.logsf(samples - is_count))
    return -np.where(sides == 0, exact, tails).sum()


def weighed(likelihood, samples, sides, mean, deviations=None, xp=np):
    """The weighing, and the negative log-likelihood."""
    values = likelihood.transform(xp, xp.asarray(samples))[0]
    miss, slope = likelihood.compare(xp, mean, values, values.min())
    parts = miss, slope + 0 * miss, values == values, values, mean, sides
    match = Match(*(each[None] for each in parts), None if deviations is None else deviations[None])
    level = NoiseLevel(
        *map(xp.asarray, ((sides == 0).sum() * 1.0, 1e-20, not likelihood.has_scale))
    )
    found = likelihood.weigh(xp, match, 0, level)
    return found, found.loss + likelihood.constant(xp, values * (sides == 0), level)


@pytest.mark.parametrize("censored", [False, True])
@pytest.mark.parametrize("name", LAWS)
def test_the_loss_and_its_slope_are_those_of_the_distribution(name, censored):
    likelihood, samples, sides = experiment(name, censored)

    def least(mean):
        def loss(log):
            return by_scipy(name, samples, sides, mean, np.exp(log))

        return optimize.minimize_scalar(loss, (-2, 0), tol=1e-10).fun

    found, loss = weighed(likelihood, samples, sides, 1.1 * MEAN)
    assert loss == pytest.approx(least(1.1 * MEAN), abs=1e-4)
    slope = (least(1.1001 * MEAN) - least(1.0999 * MEAN)) / 2e-4
    assert (found.roots * found.scores * MEAN).sum() == pytest.approx(slope, rel=1e-3)


@pytest.mark.parametrize("name", ["gaussian", "student-t", "log-normal"])
def test_a_formula_has_the_slopes_of_the_distribution(name):
    likelihood, samples, sides = experiment(name, formula=True)
    shape = 0.3 + 0.02 * MEAN

    def loss(size):
        return by_scipy(name, samples, sides, MEAN, size * shape)

    found, own = weighed(likelihood, samples, sides, MEAN, shape)
    rows = found.deviation_rows
    assert own == pytest.approx(loss(1), abs=1e-6)
    slope = ((rows.roots * rows.scores + rows.cross * found.scores) * shape).sum()
    assert slope == pytest.approx((loss(1 + 1e-5) - loss(1 - 1e-5)) / 2e-5, rel=1e-5)


@pytest.mark.parametrize("name", LAWS)
def test_residuals_of_a_true_model_are_distributed_as_the_draws(name):
    likelihood, samples, sides = experiment(name)
    scale, random = LAWS[name][1], np.random.default_rng(0)
    residuals = likelihood.standardise(MEAN, scale, samples, sides, random.random(len(MEAN)))
    noise = likelihood.draw(random, (20, len(MEAN)))
    assert 50 < np.count_nonzero(sides) < 200
    assert stats.ks_2samp(residuals, noise.ravel()).pvalue > 0.01
    drawn = likelihood.perturb(MEAN, scale, noise)
    assert (drawn <= 10).mean() == pytest.approx(
        LAWS[name][0](MEAN, scale).cdf(10).mean(), abs=0.01
    )


@pytest.mark.parametrize("name", LAWS)
def test_a_hopeless_prediction_still_has_a_loss_and_a_way_down(name):
    likelihood, samples, sides = experiment(name)
    for size, sign in ((-100, -1), (1e-12, -1), (1e6, 1)):
        found, loss = weighed(likelihood, samples, sides, size * MEAN)
        assert np.isfinite(loss)
        assert np.sign((found.roots * found.scores).sum()) == sign


def test_a_dispersion_that_the_counts_lack_gives_poissons_loss():
    samples, sides = np.round(MEAN), 0 * MEAN
    loss = weighed(LIKELIHOODS["negative-binomial"](), samples, sides, MEAN)[1]
    assert loss == pytest.approx(by_scipy("poisson", samples, sides, MEAN, 0), abs=0.01)


@pytest.mark.parametrize(("name", "censored"), [("negative-binomial", False), ("gaussian", True)])
def test_a_traced_loss_in_single_precision_agrees(name, censored):
    likelihood, samples, sides = experiment(name, censored)
    with jax.enable_x64(False), jax.numpy_rank_promotion("allow"):
        traced = jax.jit(lambda m: weighed(likelihood, samples, jnp.asarray(sides), m, xp=jnp)[1])
        loss = traced(jnp.asarray(MEAN))
    assert loss == pytest.approx(weighed(likelihood, samples, sides, MEAN)[1], abs=0.01)
