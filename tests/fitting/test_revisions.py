"""Ordinary fits that a first attempt gets wrong, and what the log says about the next."""

import copy
import logging
import pickle
import re

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares
from scipy.signal import lfilter

import jaxident as ji

GROWTH, DECAY = "x' = r*x*(1 - x/K); x(0) = x0", "x' = -k*x"
T = np.linspace(0, 48, 49)
HOURS = np.array([0.3, 0.6, 1, 1.5, 2, 3, 4, 6, 8, 12, 18, 24])


def noisy(values, deviation, seed=0):
    return values + deviation * np.random.default_rng(seed).standard_normal(np.shape(values))


def well(deviation, seed, size=1):
    return {"t": T, "x": noisy(size / (1 + 30 * np.exp(-0.3 * T)), deviation, seed)}


def absorbed(ka, V, ke, lag=0):
    since = np.maximum(HOURS - lag, 0)
    return 100 * ka / V / (ka - ke) * (np.exp(-ke * since) - np.exp(-ka * since))


def test_a_clean_record_takes_one_attempt_and_a_revision_gives_its_reason(caplog):
    t = np.linspace(0, 5, 200)
    x = noisy(np.exp(-t), 0.01)
    with caplog.at_level(logging.INFO, "jaxident"):
        ji.fit(DECAY, {"t": t, "x": x})
        assert [text[:41] for text in caplog.messages] == [
            "Record 1: beginning with the method alone"
        ]
        ji.fit(DECAY, {"t": t, "x": x + (t == t[90])})
    assert "1 spike(s) set aside" in caplog.messages[1]
    assert caplog.messages[2].endswith("can follow the samples set aside: rejected")


@pytest.mark.parametrize("begins", [[0], [0, 12, 24]])
def test_an_infusion_that_is_on_for_single_rows(begins):
    t = np.sort(np.add.outer(begins, [0, 1, 2, 3, 5, 7, 9, 11.0]).ravel())
    since = t[:, None] - begins
    c = 50 * (-np.expm1(-0.2 * since.clip(0, 1)) * np.exp(-0.2 * (since - 1).clip(0))).sum(axis=1)
    data = {"t": t, "c": noisy(c, 0.1), "rate": 200.0 * np.isin(t, begins)}
    fit = ji.fit("c' = (rate(t) - CL*c)/V; c(0) = 0", data)
    assert fit.interpolation == "hold"
    assert fit.params == pytest.approx({"CL": 4, "V": 20}, rel=0.05)


def test_stiff_kinetics_with_every_species_measured():
    def rates(_, y):
        flows = 0.05 * y[0], 2e6 * y[1] ** 2, 2e3 * y[1] * y[2]
        return flows[2] - flows[0], flows[0] - flows[1] - flows[2], flows[1]

    t = np.append(0, np.logspace(-3, 4, 30))
    y = solve_ivp(rates, (0, t[-1]), [1, 0, 0], "Radau", t, rtol=1e-8, atol=1e-13).y
    data = dict(zip("abc", noisy(y, 0.01 * y.max(axis=1, keepdims=True)), strict=True))
    text = "a' = k3*b*c - k1*a; b' = k1*a - k2*b^2 - k3*b*c; c' = k2*b^2"
    fit = ji.fit(text, {"t": t} | data)
    assert fit.params == pytest.approx({"k1": 0.05, "k2": 2e6, "k3": 2e3}, rel=0.1)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_copied_settings_still_leave_the_interpolation_to_the_data(duplicate):
    u = np.random.default_rng(5).choice([0.0, 1.0], 200)
    x = lfilter([0, -2 * np.expm1(-0.3)], [1, -np.exp(-0.3)], u)
    data = {"t": np.arange(200) / 10, "u": u, "x": noisy(x, 0.02)}
    for options in ({"method": duplicate(ji.WeakForm())}, {"refine": duplicate(ji.Refinement())}):
        fit = ji.fit("x' = -a*x + b*u(t)", data, **options)
        assert fit.params == pytest.approx({"a": 3, "b": 6}, rel=0.03)


def test_smooth_samples_that_the_model_cannot_follow_are_no_outliers():
    t = np.linspace(0, 10, 25)
    fit = ji.fit(DECAY, {"t": t, "x": noisy(np.exp(-0.3 * t) + 0.5 * np.exp(-2 * t), 0.002)})
    assert fit.warnings
    assert not fit.outliers


def test_a_quiet_record_keeps_its_errors_beside_a_loud_and_an_empty_one():
    wells = [well(0.002, 1), {"t": T, "x": np.nan * T}, well(0.003, 2), well(0.05, 3)]
    fit = ji.fit(GROWTH, wells, each=["r", "K", "x0"])
    assert fit.labels == ("1", "3", "4")
    assert "Left out 1 record" in fit.warnings[0]
    for label in "14":
        alone = ji.fit(GROWTH, wells[int(label) - 1])
        assert fit.stderr[f"r[{label}]"] == pytest.approx(alone.stderr["r"], rel=0.3)
    assert fit.score(wells)["x"] == pytest.approx(0.05 / 3**0.5, rel=0.3)


@pytest.mark.parametrize(("lag", "seed"), [(0.95, 0), (1.45, 1)])
def test_a_lag_lies_between_the_right_samples(lag, seed):
    truth = 3, 30, 0.08, lag
    c = noisy(absorbed(*truth), 0.05, seed)
    text = "g' = -(t > lag)*ka*g; c' = (t > lag)*ka*g/V - ke*c; g(0) = 100; c(0) = 0"
    fit = ji.fit(text, {"t": HOURS, "c": c})
    misses = absorbed(*(fit.params[name] for name in ("ka", "V", "ke", "lag"))) - c
    assert not fit.outliers
    assert misses @ misses / 2 < least_squares(lambda p: absorbed(*p) - c, truth).cost + 0.05**2 / 2


def test_a_mirror_is_reported_beside_an_undetermined_combination():
    text = "g' = -ka*g; c' = F*ka*g/V - ke*c; g(0) = 100; c(0) = 0"
    fit = ji.fit(text, {"t": HOURS, "c": noisy(absorbed(2, 25, 0.1), 0.03)})
    assert fit.stderr["F"] == np.inf
    rates = [each["ka"] for each in (fit.params, *fit.alternatives)]
    assert rates[:2] == pytest.approx([2, 0.1], rel=0.1)


@pytest.mark.parametrize("equation", [GROWTH, DECAY])
def test_a_blank_is_not_ok_and_a_faint_signal_is(equation):
    for seed in range(4):
        blank = ji.fit(equation, well(0.01, seed, size=0))
        assert not blank.ok
        assert re.match("No (signal|motion)", blank.warnings[0])
    faint = 0.04 * np.exp(-0.1 * T) if equation == DECAY else well(0, 0, 0.04)["x"]
    assert ji.fit(equation, {"t": T, "x": noisy(faint, 0.008)}).ok
