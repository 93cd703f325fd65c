"""The bootstrap, mostly of straight lines, whose estimates have known normal distributions."""

import dataclasses
import json

import numpy as np
import pytest
from scipy import stats
from scipy.optimize import least_squares
from scipy.signal import lfilter

import jaxident as ji
from jaxident.cli import main
from jaxident.fitting.replicas import experiment_of

LINE, T = "x' = b", np.linspace(0, 1, 200)
DECAY = "y = a*z; z' = -z/tau; z(0) = 1"


def normal(count=200, seed=0):
    return np.random.default_rng(seed).standard_normal(count)


def slope_weights(times, weights=1.0):
    """The least-squares slope is their product with the samples."""
    weights = np.broadcast_to(weights, times.shape)
    return np.linalg.pinv(np.vander(times, 2) * weights[:, None])[0] * weights


def assert_normal(result, name, deviation, within=0.05):
    assert result.failed == 0
    assert result.deviation[name] == pytest.approx(deviation, rel=within)
    assert abs(result.bias[name]) < 4 * deviation / np.sqrt(result.trials)
    ends = result.truth[name] + 1.96 * deviation * np.array([-1, 1])
    np.testing.assert_allclose(result.intervals()[name], ends, atol=4 * within * deviation)


@pytest.fixture(scope="module")
def line():
    data = {"t": T, "x": 1 + 2 * T + 0.1 * normal()}
    return ji.fit(LINE, data, refine=True), data


def test_a_short_line_with_replicates_and_a_gap_follows_students_distribution():
    times = np.repeat([0, 1, 2, 3, 7.0], 2)
    x = np.where(np.arange(10) == 3, np.nan, times + 0.1 * normal(10))
    fit = ji.fit(LINE, data := {"t": times, "x": x}, derived={"twice": "2*b"})
    result, weights = fit.bootstrap(data, 8000), slope_weights(times[~np.isnan(x)])
    deviation = fit.noise["x"] * np.linalg.norm(weights)
    assert_normal(result, "b", deviation)
    assert_normal(result, "twice", 2 * deviation)
    scores = (result.estimates["b"] - result.truth["b"]) / result.stderr["b"]
    assert stats.kstest(scores, "t", (7,)).pvalue > 0.01 > stats.kstest(scores, "norm").pvalue
    assert result.coverage() == pytest.approx({"b": 0.95, "twice": 0.95}, abs=0.01)
    assert result.coverage(0.5)["b"] == pytest.approx(0.5, abs=0.025)
    assert result.warnings == []


@pytest.mark.parametrize("actual", [1, 3])
def test_records_keep_their_own_parameters_and_sigma_even_where_it_is_too_small(actual):
    times, sigma = np.tile(T[::10], 2), np.tile([0.1, 0.02], 20) * np.repeat([1, 3], 20)
    x = np.repeat([2, -1], 20) * times + actual * sigma * normal(40, seed=1)
    data = {"t": times, "x": x, "error": sigma, "run": np.repeat(["p", "q"], 20)}
    fit = ji.fit(LINE, data, by="run", each="b", sigma={"x": "error"})
    result, factor = fit.bootstrap(data, 3000), 1
    if actual > 1:
        lines = (np.polyfit(T[::10], x[k], 1, w=1 / sigma[k], full=True) for k in np.s_[:20, 20:])
        factor = np.sqrt(sum(each[1][0] for each in lines) / 36)
    for name, own in (("b[p]", sigma[:20]), ("b[q]", sigma[20:])):
        assert_normal(result, name, factor * np.linalg.norm(slope_weights(T[::10], 1 / own) * own))
        assert result.coverage()[name] == pytest.approx(0.95, abs=0.02)


def test_correlated_noise_is_drawn_as_it_was_found():
    times = np.linspace(0, 1, 1000)
    noise = lfilter([0.08], [1, -0.6], normal(1000))
    fit = ji.fit(LINE, data := {"t": times, "x": 2 * times + noise}, refine=True)
    result, weights = fit.bootstrap(data, 600), slope_weights(times)
    lags = np.abs(np.subtract.outer(np.arange(1000), np.arange(1000)))
    assert_normal(result, "b", 0.1 * np.sqrt(weights @ 0.6**lags @ weights), within=0.12)
    assert result.coverage()["b"] > 0.88  # errors for white noise would cover 67 %
    assert "correlated by 0.6" in result.noise


def test_noise_that_grows_with_the_signal_is_drawn_as_it_was_found():
    times = np.linspace(0, 1, 600) ** 6
    sigma = 0.1 * (0.05 + times)
    fit = ji.fit(LINE, data := {"t": times, "x": sigma * (10 + normal(600))}, refine=True)
    expected = np.linalg.norm(slope_weights(times) * sigma)
    assert expected > 2 * fit.noise["x"] * np.linalg.norm(slope_weights(times))
    assert_normal(fit.bootstrap(data, 600), "b", expected, within=0.15)


def test_noise_on_an_input_is_drawn_too():
    """A held input's noise adds up to a random walk in x."""
    u, step = 2 + np.cos(6 * T), T[1]
    walk = step * np.tri(200, k=-1)
    data = {"t": T, "u": u, "x": walk @ u + 1e-3 * normal()}
    fit = ji.fit("x' = b*u(t)", data, refine=True, interpolation="hold")
    fit, weights = dataclasses.replace(fit, input_noise={"u": 0.1}), slope_weights(walk @ u)
    parts = 0.1 * weights @ walk, fit.noise["x"] * weights
    assert np.linalg.norm(parts[0]) > 5 * np.linalg.norm(parts[1])
    assert_normal(fit.bootstrap(data, 400), "b", np.linalg.norm(parts), within=0.12)


def test_log_normal_growth_is_a_line_and_its_exponential_has_the_known_bias():
    times = T[::20]
    data = {"t": times, "x": np.exp(2 * times + 0.4 * normal(10))}
    refine = ji.Refinement(likelihood="log-normal")
    fit = ji.fit("x' = a*x", data, refine=refine, derived={"gain": "exp(2*a)"})
    result = fit.bootstrap(data, 4000)
    deviation = fit.noise["x"] * np.linalg.norm(slope_weights(times))
    assert_normal(result, "a", deviation)
    expected = result.truth["gain"] * np.expm1(2 * deviation**2)
    assert result.bias["gain"] == pytest.approx(expected, rel=0.2)
    assert "intervals for gain hold the truth too seldom" in result.warnings[0]


def test_a_bound_holds_the_share_of_estimates_that_would_cross_it(line):
    free, data = line
    high = free.params["b"] + free.stderr["b"]
    estimates = ji.fit(LINE, data, bounds={"b": (0, high)}).bootstrap(data, 2000).estimates["b"]
    assert estimates.max() == high
    assert np.mean(estimates == high) == pytest.approx(stats.norm.sf(1), abs=0.025)


def test_a_pole_and_a_root_within_reach_of_the_estimate_are_named(line):
    fit, data = line
    edge = fit.params["b"] - fit.stderr["b"]
    result = fit.derive({"pole": f"1/(b - {edge})", "root": f"(b - {edge})^0.5"}).bootstrap(data)
    lost = np.count_nonzero(result.estimates["b"] < edge)
    assert f"root is undefined in {lost} more trials" in result.warnings[0]
    assert "A few trials put pole very far away" in result.warnings[1]
    assert "nan" not in str(result)


def test_students_noise_is_drawn_and_fitted_as_such():
    data = {"t": T, "x": 2 * T + 0.1 * np.random.default_rng(0).standard_t(4, 200)}
    fit = ji.fit(LINE, data, refine=ji.Refinement(likelihood="student-t", degrees_of_freedom=4))
    least = fit.noise["x"] * np.linalg.norm(slope_weights(T)) * np.sqrt(7 / 5)
    assert_normal(fit.bootstrap(data), "b", least, within=0.08)


@pytest.mark.parametrize(("level", "shooting"), [(0.02, "auto"), (0.3, "auto"), (0.1, "multiple")])
def test_each_trial_is_scipys_fit_of_its_record(level, shooting):
    times = np.linspace(0, 4, 64)
    data = {"t": times, "y": 2 * np.exp(-times) + level * normal(64)}
    fit = ji.fit(DECAY, data, refine=ji.Refinement(shooting=shooting))
    random = np.random.default_rng(0)
    experiment = experiment_of(fit, data, None, random)
    np.testing.assert_allclose(experiment.curve[:, 0], fit.simulate(data)["y"], atol=0.02 * level)
    outputs, _ = experiment.noise.draw(experiment.curve, [random, random], 60)
    found = experiment.refit(outputs, None)
    assert found.ok.all()
    for y, params, stderr in zip(outputs[..., 0], found.params, found.stderr, strict=True):
        best = least_squares(lambda q, y=y: q[0] * np.exp(-times / q[1]) - y, [2, 1])
        errors = np.sqrt(np.diag(np.linalg.inv(best.jac.T @ best.jac)) * 2 * best.cost / 62)
        assert (np.abs(params - best.x) < 0.04 * errors).all()
        np.testing.assert_allclose(stderr, errors, rtol=0.05)


def test_a_loaded_fit_with_a_delay_and_a_fixed_value_repeats_its_trials(tmp_path):
    u = 1.0 * (T > 0.2)
    lag = T - T[u > 0][0] - 0.1
    data = {"t": T, "u": u, "x": -np.expm1(-5 * lag) * (lag > 0) + 0.02 * normal()}
    options = {"fixed": {"g": 1}, "interpolation": "hold", "guess": {"L": 0.1, "k": 5}}
    fit = ji.fit("x' = k*(g*u(t - L) - x); x(0) = 0", data, **options)
    fit.save(tmp_path / "fit.json")
    result, again = fit.bootstrap(data, 600), ji.load_fit(tmp_path / "fit.json").bootstrap(data, 50)
    slopes = np.exp(-5 * lag) * (lag > 0) * np.array([lag, 0 * lag - 5])
    bound = fit.noise["x"] * np.sqrt(np.diag(np.linalg.inv(slopes @ slopes.T)))
    assert result.deviation == pytest.approx({"k": bound[0], "L": bound[1]}, rel=0.12)
    np.testing.assert_allclose(again.estimates["L"], result.estimates["L"][:50], rtol=1e-6)
    assert fit.bootstrap(data, 50, seed=1).bias["L"] != pytest.approx(again.bias["L"])


class Ends(ji.Estimator):
    """The slope between the first and the last sample, and a failure where the second is high."""

    def estimate(self, model, record):
        x = record.outputs[:, 0]
        return ji.Estimate(x[-1:] - x[:1], 0.02 + 0 * x[:1, None], 6 * (x[1] > 1.1))


def test_trials_use_the_fits_own_method(line):
    _, data = line
    fit = ji.fit(LINE, data)
    assert fit.method == "weak-form"
    assert_normal(fit.bootstrap(data, 2000), "b", fit.noise["x"] * np.linalg.norm(slope_weights(T)))

    fit = ji.fit(LINE, data, method=Ends())
    with pytest.raises(ji.InputError, match="Give it with method="):
        fit.bootstrap(data)
    result = fit.bootstrap(data, method=Ends())
    assert result.deviation["b"] == pytest.approx(0.1 * 2**0.5, rel=0.1)
    assert 50 < result.failed == np.isnan(result.estimates["b"]).sum() < 300
    assert f"{result.failed} trials failed and are left out" in result.warnings[0]


def test_bad_requests_name_their_cause(line):
    fit, data = line
    for arguments, message in (
        ((data, 3), "trials must be a whole number of at least 20"),
        ((data, 100, -1), "seed must be"),
        (({"t": T[1:], "x": data["x"][1:]},), "Give the data that were fitted"),
        (({"t": T, "x": data["x"] + T},), "another optimum"),
    ):
        with pytest.raises(ji.InputError, match=message):
            fit.bootstrap(*arguments)
    with pytest.raises(ji.InputError, match="does not give the fit's estimates"):
        ji.fit(LINE, data).bootstrap({"t": T, "x": data["x"] + T})
    with pytest.raises(ji.FitError, match="The fit failed"):
        dataclasses.replace(fit, ok=False).bootstrap(data)


def test_the_command_prints_stores_and_draws_it(line, tmp_path, capsys):
    fit, data = line
    table = np.column_stack([np.tile(T, 2), np.tile(data["x"], 2), np.repeat([1, 2], 200)])
    np.savetxt(file := tmp_path / "a.csv", table, delimiter=",", header="t,x,run", comments="")
    options = ["--refine", "--by", "run", "--bootstrap", "400", "--out", str(tmp_path)]
    with pytest.raises(SystemExit, match="0"):
        main(["fit", str(file), LINE, *options])
    output = capsys.readouterr().out
    assert "400 trials with seed 0, of which 0 failed" in output
    assert (tmp_path / "report.txt").read_text() == output
    assert (tmp_path / "bootstrap.png").read_bytes().startswith(b"\x89PNG")
    stored = json.loads((tmp_path / "fit.json").read_text())["bootstrap"]
    assert stored["deviation"]["b"] == pytest.approx(fit.stderr["b"] / 2**0.5, rel=0.12)
    assert ji.load_fit(tmp_path).params == pytest.approx(fit.params)
