import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from scipy import stats

from jaxident import InputError, Model, Noise, System, theory
from jaxident.simulation import draws

KEY = draws.stream_key(7, 0, 0)
MODEL = Model.parse("x' = a*y; y' = b*x")
TIMES = np.linspace(0.1, 1, 501)
OUTPUTS = np.column_stack([np.sin(TIMES), 2 + TIMES])


def drawn(noise, trials=range(200), dtype=np.float64):
    arguments = (np.array(trials, np.uint32), TIMES.astype(dtype), OUTPUTS.astype(dtype))
    unit = np.asarray(jax.jit(noise.sampler)(KEY, *arguments))
    return unit * noise.scale(MODEL, TIMES, OUTPUTS).T


def test_bits_are_those_of_threefry():
    counters = np.random.default_rng(0).integers(2**32, size=200, dtype=np.uint32)
    ours = np.concatenate(draws.threefry(KEY, *np.split(counters, 2)))
    np.testing.assert_array_equal(ours, threefry_2x32(KEY, counters))


def test_normals_are_box_muller_of_those_bits():
    first, second = draws.threefry(KEY, np.full(5000, 3, np.uint32), np.arange(5000, dtype="u4"))
    radius = np.sqrt(-2 * np.log((first + ((second & 255) + 0.5) / 256) / 2**32))
    angle = ((second >> 9) + 0.5) / 2**23 * np.pi - np.pi / 2
    expected = np.where(second & 256, radius, -radius) * [np.sin(angle), np.cos(angle)]
    found = draws.normal(jnp.array(KEY), jnp.array([3], "u4"), 10_000, float)
    np.testing.assert_allclose(found[0], expected.ravel(), atol=1e-9)


@pytest.mark.parametrize(
    ("noise", "law"),
    [
        (Noise(variance=4), stats.norm(scale=2)),
        (Noise("student-t", deviation=2, degrees_of_freedom=3), stats.t(3, scale=2 / 3**0.5)),
        (Noise("laplace", deviation=2), stats.laplace(scale=2**0.5)),
        (Noise("uniform", deviation=2), stats.uniform(-(12**0.5), 2 * 12**0.5)),
    ],
    ids=["gaussian", "student-t", "laplace", "uniform"],
)
def test_laws_are_right_and_independent(noise, law):
    values = drawn(noise)
    assert stats.kstest(values.ravel(), law.cdf).pvalue > 1e-3
    pairs = [(values[1:], values[:-1]), (values[..., 1:], values[..., :-1]), values.swapaxes(0, 1)]
    for a, b in pairs:
        assert stats.spearmanr(a.ravel(), b.ravel()).pvalue > 1e-3
        assert stats.spearmanr(abs(a).ravel(), abs(b).ravel()).pvalue > 1e-3
    np.testing.assert_allclose(drawn(noise, dtype=np.float32), values, rtol=1e-4, atol=5e-4)


def test_a_trial_does_not_depend_on_its_batch():
    for noise in Noise(deviation=1), Noise(lambda key, t, y: jax.random.normal(key, y.shape)):
        values = drawn(noise, range(9))
        np.testing.assert_allclose(drawn(noise, [8, 2]), values[[8, 2]], rtol=1e-13)
        assert len(np.unique(values)) == values.size


def test_atomic_noise_has_two_values():
    signs = drawn(Noise("atomic", offset=0.5)) / (0.5 + OUTPUTS.T)
    np.testing.assert_allclose(abs(signs), 1)
    assert abs(signs.mean()) < 4 / signs.size**0.5


def test_sizes():
    def scale(**size):
        return Noise(**size).scale(MODEL, TIMES, OUTPUTS)

    np.testing.assert_allclose(scale(variance={"y": 9, "x": 4}), [[2, 3]])
    np.testing.assert_allclose(scale(ratio=0.1), 0.1 * np.sqrt(np.mean(OUTPUTS**2)))
    np.testing.assert_allclose(scale(deviation=2, profile="t*y")[:, 0], 2 * TIMES * (2 + TIMES))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"law": "gausian", "deviation": 1}, "Did you mean 'gaussian'"),
        ({}, "it has none"),
        ({"deviation": 1, "variance": 1}, "deviation and variance"),
        ({"deviation": -1}, "not negative"),
        ({"deviation": np.nan}, "finite"),
        ({"deviation": {"x": 1}}, "given for y"),
        ({"law": "student-t", "deviation": 1, "degrees_of_freedom": 2}, "above 2"),
        ({"law": "atomic", "deviation": 1}, "only offset"),
        ({"deviation": 1, "profile": "0.5 - t"}, "not negative"),
        ({"law": lambda key, t, y: t[:3]}, r"shape \(3,\)"),
    ],
)
def test_bad_noise_is_refused(settings, message):
    with pytest.raises(InputError, match=message):
        drawn(Noise(**settings))


@pytest.mark.parametrize(
    ("noise", "law"),
    [
        (Noise("poisson"), stats.poisson),
        (
            Noise("negative-binomial", dispersion=0.25),
            lambda mean: stats.nbinom(4, 4 / (4 + mean)),
        ),
        (Noise("log-normal", variance=0.09), lambda median: stats.lognorm(0.3, scale=median)),
    ],
)
def test_counts_and_log_normal_noise_follow_their_laws(noise, law):
    means = np.array([0.3, 7.1, 150.5, 260.7, 3e9, 0])[:, None]
    times, trials = np.arange(6.0), np.arange(20_000, dtype=np.uint32)
    scale = noise.scale(Model.parse("x' = a"), times, means)
    measure = jax.jit(noise.sampler.measure)
    drawn = np.asarray(measure(draws.stream_key(0, 0, 0), trials, times, means, scale))[..., 0]
    assert not drawn[:, -1].any()
    assert (drawn == drawn.round()).all() == (noise.law != "log-normal")
    for values, mean in zip(drawn.T[:-1], means[:, 0], strict=False):
        points = law(mean).ppf([0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99])
        shares = law(mean).cdf(points)
        found = (values[:, None] <= points[None]).mean(axis=0)
        assert (abs(found - shares) < 4 * np.sqrt(shares * (1 - shares) / len(trials))).all()


def test_the_bound_for_counts_and_log_normal_noise():
    system, times = System("x' = -a*x; x(0) = 40", [1], [40], 2), np.array([0.5, 1, 2])
    means = 40 * np.exp(-times)
    for noise, information in (
        (Noise("poisson"), times**2 * means),
        (Noise("negative-binomial", dispersion=0.2), times**2 * means / (1 + 0.2 * means)),
        (Noise("log-normal", deviation=0.3), times**2 / 0.09),
    ):
        bound = theory.cramer_rao(system, times, noise).item()
        assert bound == pytest.approx(1 / information.sum(), rel=1e-4)


@pytest.mark.parametrize(
    ("law", "options", "message"),
    [
        ("poisson", {"deviation": 1}, "takes no size"),
        ("poisson", {"profile": "t"}, "Remove the profile"),
        ("negative-binomial", {}, "Give only dispersion"),
        ("log-normal", {"ratio": 0.1}, "of its logarithm"),
        ("gaussian", {"dispersion": 0.1}, "it has dispersion"),
        ("poisson", {}, "x is -1 at t = 1"),
    ],
)
def test_counts_refuse_what_they_cannot_mean(law, options, message):
    with pytest.raises(InputError, match=message):
        Noise(law, **options).scale(Model.parse("x' = a"), np.arange(2), np.c_[[1, -1]])
