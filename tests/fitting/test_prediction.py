import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxident as ji

T = np.linspace(0, 10, 201)
FORCED = "x'' = -k*x - c*x' + u(t)"


@pytest.fixture(scope="module")
def record():
    def rates(t, state):
        return state[1], -9 * state[0] - 0.4 * state[1] + t - t**2 / 8

    solved = solve_ivp(rates, (0, 10), (1, -2), t_eval=T, rtol=1e-12, atol=1e-12, method="DOP853")
    return {"t": T, "u": T - T**2 / 8, "x": solved.y[0]}


@pytest.fixture(scope="module")
def fit(known_fit):
    return known_fit(FORCED, k=9, c=0.4)


def test_a_run_on_new_inputs_matches_scipy(fit, record):
    run = fit.simulate({"t": T, "u": record["u"]}, start={"x": 1, "x'": -2})
    assert isinstance(run["x"], np.ndarray)
    np.testing.assert_allclose(run["x"], record["x"], atol=1e-8)


@pytest.mark.parametrize("scale", [1, 1e-9, 1e9])
def test_the_start_is_found_in_any_units(fit, record, scale):
    scaled = {"t": T + 1.7e9, "u": scale * record["u"], "x": scale * record["x"]}
    assert fit.score(scaled)["x"] < 1e-5 * scale


def test_the_score_of_the_true_model_is_the_noise(fit, record):
    noise = np.random.default_rng(0).normal(0, 0.2, len(T))
    noise[:3] = noise[90:110] = np.nan
    noisy = record | {"x": record["x"] + noise}
    expected = np.sqrt(np.nanmean(noise**2))
    assert fit.score(noisy, start=[1, -2])["x"] == pytest.approx(expected)
    assert 0.97 * expected < fit.score(noisy)["x"] <= expected


def test_only_the_warmup_is_seen_and_it_is_not_scored(fit, record):
    shifted = record | {"x": record["x"] + 0.5 * (np.arange(len(T)) >= 30)}
    assert fit.score(shifted, warmup=30)["x"] == pytest.approx(0.5, rel=1e-4)


def test_each_record_has_its_own_start(fit, record):
    halves = [{name: values[rows] for name, values in record.items()} for rows in np.s_[:80, 80:]]
    runs = fit.simulate(halves)
    np.testing.assert_allclose(np.concatenate([run["x"] for run in runs]), record["x"], atol=1e-4)


def test_dry_friction_comes_to_rest(known_fit):
    run = known_fit("x'' = -f*sign(x')", f=2).simulate({"t": T}, start=[0, 4])
    np.testing.assert_allclose(run["x"], 4 - np.maximum(2 - T, 0) ** 2, atol=1e-3)


@pytest.mark.parametrize("rate", [1e3, 1e9])
def test_a_stiff_model_is_solved(known_fit, rate):
    run = known_fit("x' = a*(u(t) - x)", a=rate).simulate({"t": T, "u": T}, start=[1])
    np.testing.assert_allclose(run["x"][1:], T[1:] - 1 / rate, atol=1e-6)


def test_a_run_that_diverges_says_when(known_fit):
    with pytest.raises(ji.FitError, match=r"diverges near t = 2\.0?5?\b"):
        known_fit("x' = a*x^2", a=0.5).simulate({"t": T}, start=[1])


def test_a_long_chaotic_run_is_flagged(known_fit):
    lorenz = ji.System.named("lorenz")
    fit = known_fit(lorenz.model.text, sigma=10, rho=28, beta=8 / 3)
    with pytest.warns(RuntimeWarning, match="chaotic"):
        fit.simulate({"t": 10 * T}, start=lorenz.start)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ({"t": T, "u": T}, {}, "no column 'x'.*start="),
        ({"t": T}, {"start": [0, 0]}, "no column 'u'"),
        ({"t": T, "u": T}, {"start": {"x": 0}}, "No start value is given for x'"),
        ({"t": T, "u": T, "x": T}, {"warmup": 201}, "from 1 to 200"),
        ({"t": T, "u": T, "x": T}, {"warmup": 1}, "Too few samples"),
    ],
)
def test_bad_input_is_named(fit, data, options, message):
    with pytest.raises(ji.InputError, match=message):
        fit.simulate(data, **options)
