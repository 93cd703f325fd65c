"""`fit(..., refine=...)` against SciPy's optimum of the same likelihood."""

import numpy as np
import optax
import pytest
from scipy import stats
from scipy.integrate import odeint
from scipy.optimize import least_squares
from scipy.signal import lfilter

import jaxident as ji
from jaxident import Refinement


def values(named):
    return np.array(list(named.values()))


def assert_finds(fit, expected, within=0.03):
    assert fit.ok, fit.warnings
    distance = (values(fit.params) - expected[: len(fit.params)]) / values(fit.stderr)
    assert np.abs(distance).max() < within


def test_estimate_errors_and_likelihood_are_scipys(oscillator):
    fit, best = oscillator.fit(), oscillator.best
    assert_finds(fit, best.x)
    assert fit.warnings == []
    np.testing.assert_allclose(values(fit.stderr), oscillator.stderr[:3], rtol=0.005)
    np.testing.assert_allclose(values(fit.starts[0]), best.x[3:], atol=1e-4)
    expected = stats.norm.logpdf(best.fun, scale=np.sqrt(np.mean(best.fun**2))).sum()
    assert fit.settings["log_likelihood"] == pytest.approx(expected, abs=0.05)


def test_a_far_start_with_the_wrong_sign_finds_the_same_optimum(oscillator, guess):
    assert_finds(oscillator.fit(method=guess(8, -0.5, 3)), oscillator.best.x)


def test_units_and_the_origin_of_time_do_not_matter(oscillator, guess):
    plain = oscillator.fit()
    assert_finds(oscillator.fit(times=oscillator.times + 1.7e9), values(plain.params), 1e-2)
    units = np.array([1e18, 1e9, 1e42])
    first = guess(*oscillator.guess.params * units)
    scaled = oscillator.fit(oscillator.x * 1e-12, oscillator.times * 1e-9, method=first)
    assert_finds(scaled, values(plain.params) * units, 1e-4)
    np.testing.assert_allclose(values(scaled.stderr), values(plain.stderr) * units, rtol=1e-5)


def test_noiseless_data_give_the_truth_without_complaint(oscillator):
    fit = oscillator.fit(oscillator.clean)
    assert (fit.ok, fit.warnings) == (True, [])
    np.testing.assert_allclose(values(fit.params), oscillator.truth[:3], rtol=1e-7)


def test_errors_widen_as_coloured_noise_requires(oscillator):
    colour = lfilter([np.sqrt(1 - 0.8**2)], [1, -0.8], np.eye(1000), axis=0)
    influence = np.linalg.pinv(oscillator.best.jac)[:3]
    expected = 0.02 * np.linalg.norm(influence @ colour, axis=1)
    assert (expected > 2.5 * oscillator.stderr[:3]).all()
    noises = 0.02 * np.random.default_rng(1).standard_normal((6, 1000)) @ colour.T
    fits = [oscillator.fit(oscillator.clean + noise) for noise in noises]
    np.testing.assert_allclose(np.mean([values(f.stderr) for f in fits], 0), expected, rtol=0.2)
    assert all("widened" in fit.warnings[0] for fit in fits)


def test_a_missing_term_is_reported(oscillator):
    fit = oscillator.fit(oscillator.x + 0.1)
    assert "does not fit" in fit.warnings[0]
    assert (values(fit.stderr) > oscillator.stderr[:3]).all()


def test_a_failure_keeps_the_first_estimate_and_says_so(oscillator, guess):
    fit = oscillator.fit(refine=Refinement(shooting="multiple", max_iterations=2))
    assert not fit.ok
    assert fit.params == {"k": 3.8, "c": 0.25, "b": 1.1}
    assert any("Refinement failed: the iteration did not" in each for each in fit.warnings)


def test_a_first_step_that_gave_nothing_is_recovered_from(oscillator, guess):
    assert_finds(oscillator.fit(method=guess(np.nan, np.nan, np.nan)), oscillator.best.x)


@pytest.mark.parametrize(
    ("optimiser", "shooting"), [(optax.lbfgs(), "multiple"), (optax.adam(0.02), "single")]
)
def test_other_optimisers_need_no_scaling(oscillator, guess, optimiser, shooting):
    units = np.array([1e6, 1e3, 1e-2])
    refinement = Refinement(optimiser=optimiser, shooting=shooting)
    first = guess(*oscillator.guess.params * units)
    fit = oscillator.fit(
        oscillator.x * 1e4, oscillator.times / 1e3, method=first, refine=refinement
    )
    assert_finds(fit, oscillator.best.x[:3] * units)


def test_student_t_with_outliers_and_missing_samples(oscillator):
    x = oscillator.x + 5 * (np.arange(1000) % 17 == 0)
    x[300:600] = np.nan
    fit = oscillator.fit(x, refine=Refinement(likelihood="student-t", degrees_of_freedom=3))
    seen, scale = ~np.isnan(x), fit.noise["x"]
    best = oscillator.least_squares(
        lambda q: (oscillator.solve(q) - x)[seen],
        oscillator.truth,
        loss="cauchy",
        f_scale=scale * 3**0.5,
    )
    assert_finds(fit, best.x)
    assert fit.warnings == []
    assert scale == pytest.approx(stats.t.fit(best.fun, fdf=3, floc=0)[2], rel=0.01)
    expected = stats.t.logpdf(best.fun, 3, scale=scale).sum()
    assert fit.settings["log_likelihood"] == pytest.approx(expected, abs=0.1)
    clean = oscillator.best.jac[seen & (np.arange(1000) % 17 > 0)]
    expected_errors = 0.02 * np.sqrt(np.diag(np.linalg.inv(clean.T @ clean)))[:3]
    np.testing.assert_allclose(values(fit.stderr), expected_errors, rtol=0.15)


def test_bounds_priors_and_a_start_known_before_the_first_sample(oscillator):
    priors = {"c": (0.202, 0.001), "b": lambda b: -(((b - 1) / 0.01) ** 2) / 2}
    refinement = Refinement(priors=priors, start={"x": 1.5}, start_time=0)
    bounds = {"k": (None, 3.99), "c": (0, 1)}
    fit = oscillator.fit(oscillator.x[20:], oscillator.times[20:], refine=refinement, bounds=bounds)

    def residuals(q):
        misses = (oscillator.solve([*q[:3], 1.5, q[3]]) - oscillator.x)[20:] / fit.noise["x"]
        return np.append(misses, [(q[1] - 0.202) / 0.001, (q[2] - 1) / 0.01])

    limits = -np.inf, [3.99, 1, np.inf, np.inf]
    assert_finds(fit, oscillator.least_squares(residuals, [3.98, 0.2, 1, 0], bounds=limits).x)
    assert fit.params["k"] == 3.99
    assert "k rests on its bound" in fit.warnings[0]


def test_log_normal_growth_is_a_straight_line_in_the_logarithm(guess):
    times = np.linspace(0, 30, 60)
    logarithms = times + 0.1 * np.random.default_rng(0).standard_normal(60)
    data, line = {"t": times, "x": np.exp(logarithms)}, stats.linregress(times, logarithms)
    fit = ji.fit("x' = a*x", data, method=guess(0.8), refine=Refinement(likelihood="log-normal"))
    assert_finds(fit, [line.slope])
    assert fit.stderr["a"] == pytest.approx(line.stderr, rel=0.01)
    fitted = line.intercept + line.slope * times
    expected = stats.lognorm.logpdf(data["x"], np.std(logarithms - fitted), scale=np.exp(fitted))
    assert fit.settings["log_likelihood"] == pytest.approx(expected.sum(), abs=0.05)


def test_hundreds_of_short_uneven_records_with_a_held_input(guess):
    random = np.random.default_rng(0)
    times, inputs = np.cumsum(random.uniform(0.1, 0.5, (6, 300)), 0), random.normal(size=(6, 300))

    def response(a, b, start):
        x = [start + np.zeros(300)]
        for decay, u in zip(np.exp(-a * np.diff(times, axis=0)), inputs, strict=False):
            x.append(decay * x[-1] + (1 - decay) * b / a * u)
        return np.array(x)

    x = response(2, 3, random.normal(size=300)) + 0.05 * random.normal(size=(6, 300))

    def residuals(q):
        shape, left = response(q[0], 0, 1), x - response(*q, 0)
        return (left - shape * (shape * left).sum(axis=0) / (shape**2).sum(axis=0)).ravel()

    records = [{"t": t, "u": u, "x": z} for t, u, z in zip(times.T, inputs.T, x.T, strict=True)]
    fit = ji.fit(
        "x' = -a*x + b*u(t)", records, method=guess(1, 1), refine=True, interpolation="hold"
    )
    assert_finds(fit, least_squares(residuals, [2, 3]).x)
    assert fit.noise["x"] == pytest.approx(0.05, rel=0.05)
    assert fit.warnings == []


def test_dry_friction_through_to_sticking(guess):
    def motion(k, friction, x, times):
        swings = np.minimum(np.floor(times * k**0.5 / np.pi), np.ceil((x * k / friction - 1) / 2))
        moving = swings < np.ceil((x * k / friction - 1) / 2)
        side, shift = (-1) ** swings, friction / k
        swing = side * shift + (x - (2 * swings + 1) * shift) * np.cos(k**0.5 * times)
        return np.where(moving, swing, side * (x - 2 * swings * shift))

    times = np.linspace(0, 12, 600)
    x = motion(4, 0.5, 1.55, times) + 0.01 * np.random.default_rng(0).standard_normal(600)
    fit = ji.fit(
        "x'' = -k*x - f*sign(x')", {"t": times, "x": x}, method=guess(3.8, 0.4), refine=True
    )
    assert_finds(fit, np.array([4, 0.5]), 3)
    assert fit.stderr["f"] < 0.002
    assert fit.noise["x"] < 0.0105


def test_a_stiff_system(guess, integrate):
    times = np.linspace(0, 10, 200)
    clean = integrate(
        lambda t, x, y: (np.sin(y) - x / 2, 1e6 * (x - y)), [0.2, 0.2], times, "LSODA"
    )
    x, y = clean + 0.005 * np.random.default_rng(0).standard_normal(clean.shape)
    equation = "x' = b*sin(y) - a*x; y' = 1e6*(x - y)"
    fit = ji.fit(equation, {"t": times, "x": x, "y": y}, method=guess(1.1, 0.6), refine=True)
    assert_finds(fit, np.array([1, 0.5]), 3)
    assert fit.settings["solver"] == "stiff"
    assert max(fit.noise.values()) < 0.0055


def test_lorenz_from_the_plug_in_start(integrate):
    def field(t, x, y, z):
        return 10 * (y - x), 28 * x - y - x * z, x * y - 8 / 3 * z

    times, system = np.linspace(0, 20, 2000), ji.System.named("lorenz")
    clean = integrate(field, system.start, times)
    deviation = 0.05 * np.sqrt(np.mean(clean**2))
    noisy = clean + deviation * np.random.default_rng(0).standard_normal(clean.shape)
    data = dict(zip("txyz", [times, *noisy], strict=True))
    fit = ji.fit(system.model, data, method=ji.PlugIn(window=10), refine=True)
    assert_finds(fit, np.array(system.params), 3)
    assert (values(fit.stderr) < 0.003 * np.array(system.params)).all()
    np.testing.assert_allclose(values(fit.noise), deviation, rtol=0.05)
    assert fit.warnings == []


def test_gaps_close_where_a_state_is_still_a_millionth_of_its_peak():
    t = np.linspace(0, 18, 300)
    clean = odeint(lambda s, _: [s[0], s[0] / (2 + s[0]) - s[1]], [0.1, 0], t, rtol=1e-10).T
    x, y = clean + np.array([[1e5], [0.002]]) * np.random.default_rng(0).normal(size=clean.shape)
    equation, data = "x' = r*x; y' = x/(K + x) - y", {"t": t, "x": x, "y": y}
    single, multiple = (
        ji.fit(equation, data, guess={"r": 1, "K": 2}, refine=Refinement(shooting=kind))
        for kind in ("single", "multiple")
    )
    assert multiple.stderr == pytest.approx(single.stderr, rel=0.02)
    assert multiple.log_likelihood == pytest.approx(single.log_likelihood, abs=0.02)
