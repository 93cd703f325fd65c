"""Tuning and warnings, through `fit`. One model and one length keep compilations few."""

import numpy as np
import pytest
from scipy.signal import lfilter

import jaxident as ji
from jaxident.estimators.filtered import survey

MODEL = ji.Model.parse("x'' = a*x + b*x'")
TRUTH = np.array([-9.01, -0.2])
TIMES = np.arange(2000) * 0.01
NOISE = np.random.default_rng(0).standard_normal(2000)


def swing(t):
    return np.exp(-0.1 * t) * np.cos(3 * t)


def fit(method, x, t=TIMES):
    return ji.fit(MODEL, {"t": t, "x": x}, method=method)


def errors(result):
    return np.array([*result.params.values()]) - TRUTH, np.array([*result.stderr.values()])


def assert_sound(result, precision):
    error, stderr = errors(result)
    assert result.ok
    assert (np.abs(error) < 3 * stderr).all()
    assert stderr[0] < precision


def warned(result, cause):
    return any(cause in warning for warning in result.warnings)


@pytest.mark.parametrize("name", ["local-polynomial", "bias-corrected", "instrumental"])
def test_a_tuned_fit_is_sound_and_reports_its_choices(name):
    result = fit(name, swing(TIMES) + 0.01 * NOISE)
    assert_sound(result, 2.5e-3)
    assert not result.warnings
    assert {"window", "degree"} <= set(result.settings)
    assert result.noise["x"] == pytest.approx(0.01, rel=0.06)


def test_the_papers_window_grows_with_the_noise():
    quiet, loud = (fit("plug-in", swing(TIMES) + level * NOISE) for level in (1e-4, 1e-2))
    assert 2 * quiet.settings["window"] < loud.settings["window"]
    assert abs(errors(quiet)[0][0]) < 0.03


def test_given_settings_are_kept():
    x = swing(TIMES) + 0.01 * NOISE
    assert fit(ji.BiasCorrected(window=150), x).settings["window"] == 150
    result = fit(ji.LocalPolynomial(degree=20), x)
    assert result.settings["degree"] == 20
    assert_sound(result, 3e-3)


def test_units_change_nothing_but_the_units():
    x = swing(TIMES) + 0.01 * NOISE
    plain, scaled = fit("bias-corrected", x), fit("bias-corrected", 1e-9 * x, 1e4 * TIMES)
    assert scaled.settings == plain.settings
    for name, unit in {"a": 1e8, "b": 1e4}.items():
        assert scaled.params[name] * unit == pytest.approx(plain.params[name], rel=1e-9)
        assert scaled.stderr[name] * unit == pytest.approx(plain.stderr[name], rel=1e-7)


def test_exact_data_give_the_exact_answer_without_a_warning():
    result = fit("local-polynomial", swing(TIMES))
    assert np.abs(errors(result)[0]).max() < 1e-7
    assert not result.warnings


def test_gaps_missing_runs_and_a_change_of_rate_at_epoch_times():
    t = np.r_[TIMES[:600], 7 + TIMES[:600], 13 + 2 * TIMES[:800]]
    x = swing(t) + 0.01 * NOISE
    x[250:270] = np.nan
    assert_sound(fit("bias-corrected", x, t + 1.7e9), 0.01)


def test_rounded_stamps_cost_nothing_and_true_jitter_is_named():
    even = np.arange(2000) / 120
    x = swing(even) + 1e-5 * NOISE
    rounded = fit("local-polynomial", x, even.round(3))
    assert np.abs(errors(rounded)[0]).max() < 1e-5
    assert not rounded.warnings
    t = TIMES + np.random.default_rng(1).uniform(-1e-3, 1e-3, 2000)
    assert warned(fit("local-polynomial", swing(t) + 1e-5 * NOISE, t), "times jitter")


def test_correlated_noise_widens_the_errors_and_does_not_shrink_the_window():
    noise = 0.01 * lfilter([0.19**0.5], [1, -0.9], NOISE)
    result = fit("bias-corrected", swing(TIMES) + noise)
    assert_sound(result, 0.06)
    assert result.stderr["a"] > 5e-3
    assert result.degrees_of_freedom < 50


@pytest.mark.parametrize(
    ("method", "x", "cause"),
    [
        (ji.PlugIn(80), swing(TIMES) + 0.01 * NOISE, "Smoothing over 80 samples biases a"),
        (ji.LocalPolynomial(21, 4), swing(TIMES) + 0.02 * NOISE, "Noise in the regressors biases"),
        (ji.LocalPolynomial(5, 2), swing(TIMES) + 0.1 * NOISE, "Noise swamps"),
        (ji.BiasCorrected(15, 2, noise=0.05), swing(TIMES) + 0.02 * NOISE, "went too far"),
        (ji.PlugIn(20), np.cos(3 * TIMES) ** 3 + 0.01 * NOISE, "of x'' is left unexplained"),
        (ji.BiasCorrected(), np.cos(3 * TIMES) ** 3 + 0.01 * NOISE, "of x'' is left unexplained"),
        (ji.LocalPolynomial(), np.cos(190 * TIMES) + 1e-3 * NOISE, "sampling is too coarse"),
        (
            ji.PlugIn(30),
            np.where(TIMES % 0.2 + TIMES // 15 > 1.1, np.nan, swing(TIMES)),
            "left out",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_warnings_name_the_cause(method, x, cause):
    assert warned(fit(method, x), cause)


def test_smoothing_is_not_blamed_on_the_model():
    assert not warned(fit(ji.PlugIn(150), swing(TIMES) + 1e-3 * NOISE), "does not fit")


def test_the_predicted_noise_bias_is_the_error():
    x = swing(TIMES) + 0.02 * NOISE
    plain, corrected = (fit(method(21, 4), x) for method in (ji.LocalPolynomial, ji.BiasCorrected))
    error, stderr = errors(plain)
    assert error[0] < -5 * stderr[0]
    assert_sound(corrected, 0.1)


def test_many_short_records_of_different_rates():
    random, records = np.random.default_rng(2), []
    for number, noise in enumerate(NOISE.reshape(100, 20)):
        t = random.uniform(0, 5) + np.arange(20) * (0.05 if number % 2 else 0.08)
        records.append({"t": t, "x": swing(t) + 1e-3 * noise})
    assert_sound(ji.fit(MODEL, records, method="bias-corrected"), 0.01)


def test_a_long_record_is_tuned_on_block_means_of_a_part(monkeypatch):
    monkeypatch.setattr(survey, "_MOST_SAMPLES", 2000)
    t = np.arange(40_000) * 1e-3
    x = swing(t) + 0.01 * np.random.default_rng(3).standard_normal(len(t))
    method = ji.BiasCorrected().tune(MODEL, ji.Record(t, x))
    assert 1000 < method.window * 12 / method.degree < 3500
