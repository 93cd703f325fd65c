"""The search finds the global optimum with no guess, and says what the data cannot tell."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import odeint
from scipy.optimize import brentq, least_squares, minimize_scalar
from scipy.special import lambertw

import jaxident as ji

SATURATING = "x' = -V*x/(K + x)"


def noisy(values, level, seed=0):
    return values + level * np.random.default_rng(seed).standard_normal(np.shape(values))


def michaelis_menten(t, speed, half, first):
    return half * lambertw(first / half * np.exp((first - speed * t) / half)).real


def assert_near(fit, **truth):
    for name, value in truth.items():
        assert abs(fit.params[name] - value) < 4 * fit.stderr[name] < abs(value)


@settings(max_examples=6)
@given(st.integers(-9, 9), st.integers(-9, 9))
def test_the_answer_does_not_depend_on_units(time_power, size_power):
    t, second, unit = np.linspace(0, 10, 50), 10.0**time_power, 10.0**size_power
    x = noisy(michaelis_menten(t, 2, 3, 10), 0.05)
    expected = least_squares(lambda p: michaelis_menten(t, *p) - x, [2, 3, 10]).x
    fit = ji.fit(SATURATING, {"t": t * second, "x": x * unit})
    assert fit.ok
    assert fit.params["V"] * second / unit == pytest.approx(expected[0], rel=2e-3)
    assert fit.params["K"] / unit == pytest.approx(expected[1], rel=2e-3)


def test_a_fit_repeats_and_a_spent_budget_is_said():
    t = np.linspace(0, 10, 50)
    data = {"t": t, "x": noisy(michaelis_menten(t, 2, 3, 10), 0.05)}
    assert ji.fit(SATURATING, data).params == ji.fit(SATURATING, data).params
    wrong = ji.fit(SATURATING, {"t": t, "x": 5 + np.sin(3 * t)}, budget=64)
    assert wrong.settings["starts"] == 64
    assert any("may not be the global optimum" in text for text in wrong.warnings)


def test_a_sine_of_unknown_frequency_and_its_mirror_image():
    t = np.linspace(0, 20, 400)
    x = odeint(lambda x, t: -0.5 * x + 3 * np.cos(7.3 * t), 1.0, t, rtol=1e-9)[:, 0]
    fit = ji.fit("x' = -a*x + b*cos(w*t)", {"t": t, "x": noisy(x, 0.05)})
    assert_near(fit, a=0.5, b=3, w=7.3)
    assert fit.params | {"w": -fit.params["w"]} == pytest.approx(fit.alternatives[0], rel=1e-3)


def test_a_hill_exponent_and_a_negative_parameter():
    t = np.linspace(0, 30, 200)
    u = 2 + 1.9 * np.sin(0.5 * t)

    def rate(x, t):
        u = 2 + 1.9 * np.sin(0.5 * t)
        return 4 * u**3 / (1.5**3 + u**3) - 0.7 * x

    x = noisy(odeint(rate, 0.0, t, rtol=1e-9)[:, 0], 0.05)
    fit = ji.fit("x' = V*u(t)^n/(K^n + u(t)^n) + d*x", {"t": t, "u": u, "x": x})
    assert_near(fit, V=4, n=3, K=1.5, d=-0.7)


def test_a_stiff_system_with_a_hidden_fast_state():
    t = np.linspace(0, 5, 60)
    path = odeint(lambda s, t: [-1.5 * s[1], 1e5 * (s[0] ** 2 / 3 - s[1])], [2, 0], t, rtol=1e-9)
    equation = "x' = -1.5*z; z' = 1e5*(x^2/K - z); z(0) = 0"
    fit = ji.fit(equation, {"t": t, "x": noisy(path[:, 0], 0.01)})
    assert_near(fit, K=3)
    assert fit.settings["solver"] == "stiff"


def test_a_product_is_named_and_the_other_parameter_keeps_its_error():
    t = np.linspace(0, 4, 80)
    data = {"t": t, "x": noisy(2 + 3 * np.exp(-1.5 * t), 0.03)}
    fit, plain = ji.fit("x' = -a*b*(x - c)", data), ji.fit("x' = -a*(x - c)", data)
    assert not fit.ok
    assert any("only a*b" in text for text in fit.warnings)
    assert fit.params["a"] * fit.params["b"] == pytest.approx(plain.params["a"], rel=1e-3)
    assert fit.stderr["a"] == fit.stderr["b"] == np.inf
    assert fit.stderr["c"] == pytest.approx(plain.stderr["c"], rel=0.02)


def test_the_scale_of_a_hidden_state_is_named():
    t = np.linspace(0, 4, 80)
    fit = ji.fit("x' = -k*x; y = g*x", {"t": t, "y": noisy(3 * np.exp(-1.5 * t), 0.03)})
    assert not fit.ok
    assert any("g and the start of the hidden x" in text for text in fit.warnings)
    assert_near(fit, k=1.5)


def test_a_flat_stretch_is_noticed_beside_an_estimate_that_looks_precise():
    """Replicates with opposite errors put the estimate at 5.15, near the rate's inflection."""
    t = np.repeat(np.linspace(0, 4, 100), 2)
    errors = np.outer(noisy(np.zeros(100), 0.01), [1, -1]).ravel()
    fit = ji.fit("x' = -(1 + (k - 5)^3)*x", {"t": t, "x": np.exp(-(1 + 0.15**3) * t) + errors})
    assert fit.stderr["k"] < 0.02 * fit.params["k"]
    assert fit.untidy == ("k",)


def test_a_one_sided_parameter_gets_a_warning_and_an_open_profile():
    """Far below saturation, the data bound K from below only."""
    t = np.linspace(0, 4, 30)
    data = {"t": t, "x": noisy(michaelis_menten(t, 20, 20, 1), 0.02, seed=2)}
    fit = ji.fit(SATURATING, data, bounds={"V": (0, None), "K": (0, None)})
    assert "K" in fit.untidy
    assert "see the warning" in str(fit)
    low, high = fit.profile(data, ["K"]).intervals()["K"]
    assert high == np.inf

    def squares(half):
        def misses(p):
            return michaelis_menten(t, p[0] * half, half, p[1]) - data["x"]

        return 2 * least_squares(misses, [1, 1]).cost

    least = minimize_scalar(lambda log: squares(np.exp(log)), bounds=(0, 12)).fun
    allowed = least * (1 + fit.quantile(0.95) ** 2 / (len(t) - 3))
    assert low == pytest.approx(brentq(lambda k: squares(k) - allowed, 0.5, 20), rel=0.03)


def test_too_large_a_model_is_refused_before_any_work():
    equation = "; ".join(f"x{i}' = -a*x{i + 1}" for i in range(31)) + "; x31' = x0"
    t = np.linspace(0, 1, 200)
    with pytest.raises(ji.InputError, match="32 states, and the limit is 30"):
        ji.fit(equation, {"t": t, "x0": np.cos(t)})


def test_the_search_takes_over_where_samples_are_too_sparse_for_the_weak_form():
    t, equation = np.linspace(0, 50, 40), "x'' = m*(1 - x^2)*x' - k*x"
    path = odeint(lambda s, t: [s[1], 4 * (1 - s[0] ** 2) * s[1] - s[0]], [2, 0], t, rtol=1e-10)
    x = noisy(path[:, 0], 0.01)
    assert not ji.WeakForm().tune_and_estimate(ji.Model.parse(equation), ji.Record(t, x))[1].ok
    fit = ji.fit(equation, {"t": t, "x": x})
    assert fit.ok
    assert_near(fit, m=4, k=1)


@pytest.mark.parametrize("seed", range(4))
def test_a_flat_curved_valley_is_followed_to_its_end_and_the_start_goes_with_it(seed):
    t = np.linspace(7, 12, 120)

    def curve(first, shift, power):
        return first * ((shift + t) / (shift + t[0])) ** (-1 / power)

    y = noisy(curve(35, 45, 0.9), 0.002, seed)
    tight = dict.fromkeys(("xtol", "ftol", "gtol"), 1e-15)
    best = least_squares(lambda p: curve(*p) - y, [35, 45, 0.9], x_scale="jac", **tight)
    fit = ji.fit("y' = -y/(power*(shift + t))", {"t": t, "y": y})
    misses = curve(fit.starts[0]["y"], fit.params["shift"], fit.params["power"]) - y
    assert len(t) / 2 * np.log(misses @ misses / (2 * best.cost)) < 0.005
