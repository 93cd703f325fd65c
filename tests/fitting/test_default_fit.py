"""`fit(equation, data)`, given nothing else, against the truth and the Cramér–Rao bound."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.signal import lfilter

import jaxident as ji
from jaxident.estimators.weak_form import adaptation

VAN_DER_POL = "x'' = mu*(1 - x^2)*x' + k*x"
LINEAR = "x'' = a*x + b*x'"
TRUTH, BOUND = np.array([40, -400]), np.array([0.01727, 0.08030])
T = np.arange(1, 10_001) / 10_000


def solved(field, start, times):
    return solve_ivp(field, (0, times[-1]), start, "DOP853", times, rtol=1e-11, atol=1e-12).y


X = solved(lambda t, x: [x[1], 40 * (1 - x[0] ** 2) * x[1] - 400 * x[0]], [1, 20], T)[0]


def noise(seed=0, size=10_000, deviation=0.01):
    return deviation * np.random.default_rng(seed).normal(size=size)


def values(named):
    return np.array(list(named.values()))


def assert_covers(fit, truth, largest_error):
    assert fit.ok
    assert (np.abs(values(fit.params) - truth) < 3.5 * values(fit.stderr)).all(), fit
    assert (values(fit.stderr) < largest_error).all(), fit


def test_the_papers_problem_is_solved_at_the_bound_with_honest_intervals():
    fits = [ji.fit(VAN_DER_POL, {"t": T, "x": X + noise(seed)}) for seed in range(300)]
    assert all(fit.ok and not fit.warnings for fit in fits)
    errors = np.array([values(fit.params) for fit in fits]) - TRUTH
    assert (np.sqrt(np.mean(errors**2, axis=0)) < 1.15 * BOUND).all()
    np.testing.assert_allclose(values(fits[0].stderr), BOUND, rtol=0.05)
    intervals = [fit.intervals()["mu"] for fit in fits]
    assert 0.92 < np.mean([low < 40 < high for low, high in intervals]) < 0.98
    assert fits[0].noise["x"] == pytest.approx(0.01, rel=0.03)


def _with_nan_runs():
    x = X + noise()
    x[:50] = x[3000:4500] = x[7000:7030] = np.nan
    return {"t": T, "x": x}


def _rows(rows):
    return {"t": T[rows], "x": (X + noise())[rows]}


@pytest.mark.parametrize(
    "data",
    [
        _with_nan_runs(),
        {"t": T + 1.7e9, "x": X + noise()},
        {"t": T.astype(np.float32), "x": (X + noise()).astype(np.float32)},
        _rows(np.r_[0:5000, 5000:10_000:10]),
        _rows(np.sort(np.random.default_rng(0).choice(10_000, 5500, replace=False))),
        [_rows(np.r_[0:4000]), _rows(np.r_[4000:10_000:4])],
        {"t": T, "x": X + noise() * np.exp(2 * T - 1.5)},
        {"t": T, "x": X + 0.007 * np.random.default_rng(0).standard_t(3, 10_000)},
    ],
    ids=["nan", "epoch", "float32", "two rates", "uneven", "records", "louder", "heavy tails"],
)
def test_records_as_people_have_them(data):
    fit = ji.fit(VAN_DER_POL, data)
    assert_covers(fit, TRUTH, 1.6 * BOUND)
    assert not fit.warnings


@pytest.mark.parametrize(
    "x", [X + lfilter([0.4], [1, -0.9], noise()), np.round(20 * X) / 20], ids=["filtered", "steps"]
)
def test_correlated_noise_widens_the_errors_and_keeps_the_estimate(x):
    fit = ji.fit(VAN_DER_POL, {"t": T, "x": x})
    assert_covers(fit, TRUTH, 6 * BOUND)
    assert (values(fit.stderr) > 1.5 * BOUND).all()
    assert "correlated noise" in fit.warnings[0]


def test_a_slightly_wrong_model_gets_errors_that_cover_the_truth():
    fit = ji.fit(VAN_DER_POL, {"t": T, "x": X + 0.05 + noise()})
    assert_covers(fit, TRUTH, 0.05 * np.abs(TRUTH))
    assert "does not fit" in fit.warnings[0]


def test_a_linear_model_does_not_fit_the_papers_data():
    assert (
        "The model does not fit the data" in ji.fit(LINEAR, {"t": T, "x": X + noise()}).warnings[0]
    )


@pytest.mark.parametrize("x", [noise(), np.cos(2.7 * np.arange(10_000)) + noise()])
def test_noise_alone_or_two_samples_a_period_is_a_failure(x):
    fit = ji.fit(LINEAR, {"t": T, "x": x})
    assert not fit.ok
    assert "sampling is too coarse" in fit.warnings[0]


def test_coarse_sampling_is_warned_of_and_never_gives_a_confident_wrong_number():
    for seed in range(20):
        fit = ji.fit(VAN_DER_POL, {"t": T[seed::850], "x": (X + noise(seed))[seed::850]})
        assert not fit.ok or (np.abs(values(fit.params) - TRUTH) < 6 * values(fit.stderr)).all()
    fit = ji.fit(VAN_DER_POL, _rows(np.r_[0:10_000:500]))
    assert "sampling is too coarse for x" in fit.warnings[0]


@settings(max_examples=8)
@given(st.floats(-9, 9), st.floats(-9, 9))
def test_units_change_the_estimates_only_by_those_units(time_exponent, signal_exponent):
    seconds, volts = 10**time_exponent, 10**signal_exponent
    x = np.exp(-2 * T) * np.cos(30 * T) + noise()
    plain = ji.fit(LINEAR, {"t": T, "x": x})
    scaled = ji.fit(LINEAR, {"t": T * seconds, "x": x * volts})
    assert scaled.settings == plain.settings
    for ours, theirs in ((scaled.params, plain.params), (scaled.stderr, plain.stderr)):
        np.testing.assert_allclose(values(ours) * [seconds**2, seconds], values(theirs), rtol=1e-6)


def test_a_frequency_is_as_exact_as_a_long_record_allows():
    t = 0.8 * np.arange(1500)
    fit = ji.fit(LINEAR, {"t": t, "x": np.round(1000 * np.cos(t) + noise(0, 1500, 3)).astype(int)})
    assert_covers(fit, [-1, 0], 1e-6)


def test_a_record_fitted_in_pieces_is_pooled(monkeypatch):
    monkeypatch.setattr(adaptation, "_ENTRIES", 2000)
    assert_covers(ji.fit(VAN_DER_POL, {"t": T, "x": X + noise()}), TRUTH, 1.2 * BOUND)


def test_hundreds_of_very_short_records():
    random, t = np.random.default_rng(0), 0.1 * np.arange(6)
    phases, sizes = random.uniform(0, 7, 250), random.uniform(0.5, 2, 250)
    records = [
        {"t": t, "x": size * np.exp(-0.2 * t) * np.cos(3 * t + phase) + noise(seed, 6)}
        for seed, (phase, size) in enumerate(zip(phases, sizes, strict=True))
    ]
    fit = ji.fit(LINEAR, records)
    assert_covers(fit, [-9.04, -0.4], 0.06)
    assert (fit.records, fit.warnings) == (250, [])


def test_mixed_orders_with_an_input_a_known_term_and_a_shared_parameter():
    t = np.linspace(0, 20, 2000)

    def field(t, s):
        forcing = np.sin(1.3 * t) ** 2
        return [s[1], s[2], -2 * s[2] - 3 * s[1] - s[0] + 0.7 * forcing, -2 * s[3] + s[0] * t / 5]

    x, *_, y = solved(field, [1, 0, 0, 1], t)
    data = {"t": t, "u": np.sin(1.3 * t), "x": x + noise(0, 2000), "y": y + noise(1, 2000, 0.05)}
    fit = ji.fit("x''' = a*x'' + b*x' - x + c*u(t)^2; y' = a*y + d*x*t", data)
    assert_covers(fit, [-2, -3, 0.7, 0.2], 0.03)
    assert fit.noise == pytest.approx({"x": 0.01, "y": 0.05}, rel=0.06)


def test_a_held_input_matches_the_exact_discretisation():
    t, u = 0.02 * np.arange(400), np.repeat(np.random.default_rng(0).normal(size=16), 25)
    decay = np.exp(-3 * 0.02)
    data = {"t": t, "u": u, "x": lfilter([0, 1 - decay], [1, -decay], u) + noise(0, 400)}
    fit = ji.fit("x' = a*x + b*u(t)", data, method=ji.WeakForm(interpolation="hold"))
    assert_covers(fit, [-3, 3], 0.02)
    assert (fit.interpolation, fit.warnings) == ("hold", [])
    assert ji.fit("x' = a*x + b*u(t)", data).params == fit.params


def test_sharp_turns_do_not_pass_for_a_wrong_model():
    t = np.linspace(0, 100, 10_000)
    x = solved(lambda t, x: [x[1], 10 * (1 - x[0] ** 2) * x[1] - x[0]], [2, 0], t)[0]
    fit = ji.fit(VAN_DER_POL, {"t": t, "x": x + noise(deviation=0.03)})
    assert_covers(fit, [10, -1], [0.04, 0.004])
    assert not fit.warnings


def test_dry_friction_gets_honest_errors():
    """Each half swing is a cosine about a centre that friction shifts."""
    t, shift = np.linspace(0, 20, 2000), 0.1 / 9
    swing = np.floor(3 * t / np.pi)
    x = (1 - (2 * swing + 1) * shift) * np.cos(3 * t) + (-1) ** swing * shift
    records = [{"t": t, "x": x + noise(seed, 2000, 0.005)} for seed in range(20)]
    fits = [ji.fit("x'' = a*x + b*sign(x')", record) for record in records]
    scores = [(values(fit.params) - [-9, -0.1]) / values(fit.stderr) for fit in fits]
    assert (np.sqrt(np.mean(np.square(scores), axis=0)) < 1.6).all()


def test_ringing_that_sinks_into_the_noise_does_not_pass_for_a_wrong_model():
    for seed in range(5):
        fit = ji.fit(LINEAR, {"t": 200 * T, "x": np.exp(-60 * T) * np.cos(1200 * T) + noise(seed)})
        assert_covers(fit, [-36.09, -0.6], [0.02, 0.003])
        assert not fit.warnings


def test_a_second_fit_compiles_nothing_and_leaves_float32_mode_alone(caplog):
    with jax.enable_x64(False):
        first = ji.fit(VAN_DER_POL, {"t": T, "x": X + noise(1)})
        with jax.log_compiles():
            ji.fit(VAN_DER_POL, {"t": T, "x": X + noise(2)})
        assert not jax.config.jax_enable_x64
    assert "Compiling" not in caplog.text
    assert first.params == ji.fit(VAN_DER_POL, {"t": T, "x": X + noise(1)}).params
