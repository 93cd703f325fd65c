"""Models beyond the linear, fully measured ones, against closed forms fitted by SciPy."""

import json

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import curve_fit

import jaxident as ji
from jaxident.cli import main

DOSE = "gut' = -ka*gut; c' = ka*gut/V - ke*c; gut(0) = 100; c(0) = 0"
HOURS = np.array([0.25, 0.5, 1, 1.5, 2, 3, 4, 6, 8, 12, 16, 24])
LOGISTIC = "dN/dt = r*N*(1 - N/K)"


def bateman(t, ka, volume, ke):
    return 100 * ka / (volume * (ka - ke)) * (np.exp(-ke * t) - np.exp(-ka * t))


def logistic(t, r, capacity, first):
    return capacity / (1 + (capacity / first - 1) * np.exp(-r * t))


def noisy(values, level, seed=0):
    return values + level * np.random.default_rng(seed).standard_normal(np.shape(values))


def assert_agrees(fit, function, t, values, guess, **options):
    params, covariance = curve_fit(function, t, values, guess, **options)
    count = len(fit.params)
    stderr = np.sqrt(np.diag(covariance))[:count]
    assert fit.ok
    assert np.abs((list(fit.params.values()) - params[:count]) / stderr).max() < 0.02
    assert list(fit.stderr.values()) == pytest.approx(stderr, rel=0.03)
    return params


@pytest.fixture(scope="module")
def blood():
    return {"t": HOURS, "c": noisy(bateman(HOURS, 1.2, 8, 0.15), 0.1)}


@pytest.fixture(scope="module")
def dose_fit(blood):
    return ji.fit(DOSE, blood, guess={"ka": 1})


@pytest.fixture(scope="module")
def growth():
    t = np.linspace(0, 12, 60)
    return {"t": t, "N": noisy(logistic(t, 0.8, 500, 20), 5)}


def test_a_hidden_state_is_fitted_reported_and_simulated(blood, dose_fit):
    ka = assert_agrees(dose_fit, bateman, HOURS, blood["c"], [1.2, 8, 0.15])[0]
    assert "Hidden    gut" in str(dose_fit)
    assert dose_fit.starts[0]["gut"] == pytest.approx(100 * np.exp(-ka * HOURS[0]), rel=1e-3)
    run = dose_fit.simulate({"t": [3.0, 1.0]})
    assert run["gut"] == pytest.approx(100 * np.exp(-dose_fit.params["ka"] * run["t"]), rel=1e-5)
    assert run["c"] == pytest.approx(bateman(run["t"], *dose_fit.params.values()), rel=1e-5)


def test_the_likelihood_and_aic_are_the_gaussian_ones(blood, dose_fit):
    squares = np.mean((blood["c"] - bateman(HOURS, *dose_fit.params.values())) ** 2)
    expected = -len(HOURS) / 2 * (np.log(2 * np.pi * squares) + 1)
    assert dose_fit.log_likelihood == pytest.approx(expected, abs=1e-3)
    assert dose_fit.aic == pytest.approx(2 * 4 - 2 * expected, abs=1e-2)
    assert dose_fit.score(blood)["c"] == pytest.approx(np.sqrt(squares), rel=1e-4)


def test_absorption_and_elimination_swapped_is_reported(dose_fit):
    ka, volume, ke = dose_fit.params.values()
    swapped = {"ka": ke, "V": volume * ke / ka, "ke": ka}
    assert dose_fit.alternatives == (pytest.approx(swapped, rel=2e-3),)
    assert any("Another optimum" in text for text in dose_fit.warnings)


def test_a_saved_fit_keeps_what_the_search_found(blood, dose_fit, tmp_path):
    dose_fit.save(tmp_path / "fit.json")
    loaded = ji.load_fit(tmp_path / "fit.json")
    assert str(loaded) == str(dose_fit)
    assert (loaded.model.outputs, loaded.alternatives) == (("c",), dose_fit.alternatives)
    assert loaded.score(blood) == pytest.approx(dose_fit.score(blood))


def test_the_figure_has_a_band_and_the_hidden_state(blood, dose_fit):
    axes = ji.plot_fit(dose_fit, blood).axes
    assert [text.get_text() for text in axes[-1].get_legend().get_texts()] == ["gut"]
    assert any("95" in str(band.get_label()) for band in axes[0].collections)


def test_known_standard_deviations_weigh_the_samples():
    sigma = 0.02 + 0.03 * bateman(HOURS, 1.2, 8, 0.15)
    c = noisy(bateman(HOURS, 1.2, 8, 0.15), sigma, seed=3)
    fit = ji.fit(DOSE, {"t": HOURS, "c": c, "e": sigma}, sigma={"c": "e"}, guess={"ka": 1})
    assert_agrees(fit, bateman, HOURS, c, [1.2, 8, 0.15], sigma=sigma, absolute_sigma=True)


def test_subjects_of_a_long_table_have_their_own_parameters():
    t, subject = np.tile(HOURS, 3), np.repeat([0, 1, 2], len(HOURS))

    def together(t, ka7, ka3, ka9, volume, ke):
        return bateman(t, np.array([ka7, ka3, ka9])[subject], volume, ke)

    truth = [0.7, 1.2, 2.5, 8, 0.15]
    data = {"t": t, "c": noisy(together(t, *truth), 0.1), "id": np.array([7, 3, 9])[subject]}
    fit = ji.fit(DOSE, data, by="id", each=["ka"])
    assert list(fit.params) == ["ka[7]", "ka[3]", "ka[9]", "V", "ke"]
    assert_agrees(fit, together, t, data["c"], truth)
    assert fit.simulate(data)["c"] == pytest.approx(together(t, *fit.params.values()), rel=1e-5)


def test_a_parameter_may_stand_anywhere(growth):
    fit = ji.fit(LOGISTIC, growth)
    first = assert_agrees(fit, logistic, growth["t"], growth["N"], [0.8, 500, 20])[2]
    assert fit.starts[0]["N"] == pytest.approx(first, rel=1e-3)
    assert fit.warnings == []
    assert "starts agreed" in str(fit)


def test_jax_functions_give_the_same_model(growth):
    def rates(params, state, inputs, t):
        return jnp.array([params[0] * state[0] * (1 - state[0] / params[1])])

    fit = ji.fit(ji.Model.from_functions(rates, "N", ["r", "K"]), growth)
    assert_agrees(fit, logistic, growth["t"], growth["N"], [0.8, 500, 20])


def test_runs_that_restart_are_replicates_with_a_warning_that_names_their_column():
    t = np.tile(np.linspace(0, 12, 20), 3)
    counts = noisy(logistic(t, 0.8, 500, 20), 5)
    fit = ji.fit(LOGISTIC, {"t": t, "N": counts, "well": np.repeat(["a", "b", "c"], 20)})
    assert_agrees(fit, logistic, t, counts, [0.8, 500, 20])
    assert any('by="well"' in text for text in fit.warnings)
    order = np.random.default_rng(0).permutation(len(t))
    shuffled = ji.fit(LOGISTIC, {"t": t[order], "N": counts[order]})
    assert shuffled.params == pytest.approx(fit.params, rel=1e-4)


def test_the_delay_of_an_input_is_estimated():
    def response(t, tau, gain, delay):
        return gain * -np.expm1(-np.maximum(t - 2 - delay, 0) / tau)

    t = np.arange(100) / 10
    data = {"t": t, "u": 1.0 * (t >= 2), "y": noisy(response(t, 1.5, 3, 0.87), 0.03)}
    fit = ji.fit("tau*y' + y = G*u(t - L); y(0) = 0", data, interpolation="hold")
    assert_agrees(fit, response, t, data["y"], [1.5, 3, 0.87])


def test_the_command_reads_the_model_from_a_file(blood, dose_fit, tmp_path, capsys):
    (tmp_path / "model.txt").write_text("# An oral dose\n" + DOSE.replace("; ", "\n"))
    rows = "".join(f"{t},{c}\n" for t, c in zip(*blood.values(), strict=True))
    (tmp_path / "blood.csv").write_text("Time,c\n" + rows)
    arguments = [str(tmp_path / "blood.csv"), f"@{tmp_path / 'model.txt'}", "--guess", "ka=1"]
    with pytest.raises(SystemExit) as stop:
        main(["fit", *arguments, "--json"])
    found = json.loads(capsys.readouterr().out)["parameters"]
    assert stop.value.code == 0
    assert {name: each["estimate"] for name, each in found.items()} == pytest.approx(
        dose_fit.params
    )


@pytest.mark.parametrize(
    ("equation", "options", "message"),
    [
        ("X' = -a*X; y = 2*X", {}, "differs only in case"),
        ("p' = -a*p", {}, "Nothing is measured"),
        ("x' = -a*x/(K + x)", {"guess": {"k": 1}}, "guess.*'k'"),
        ("x' = -a*x/(K + x)", {"each": ["z"]}, "'z'"),
        ("x' = -a*x/(K + x)", {"sigma": {"x": 0}}, "positive"),
        ("x' = -a*x/(K + x)", {"method": "plug-in"}, "default method"),
    ],
)
def test_bad_input_names_its_cause(equation, options, message):
    t = np.linspace(0, 1, 30)
    with pytest.raises(ji.InputError, match=message):
        ji.fit(equation, {"t": t, "x": np.exp(-t), "y": 2 * np.exp(-t)}, **options)


def two_decays():
    t = np.linspace(0, 3, 20)
    return [{"t": t, "x": noisy(np.exp(-k * t), 0.01, k)} for k in (1, 2)]


def test_a_formula_of_each_records_parameter_has_a_value_for_each(tmp_path):
    records, derived = two_decays(), {"tau": "1/k", "half": "log(2)*tau"}
    ji.fit("x' = -k*x", records, each=["k"], derived=derived).save(tmp_path / "fit.json")
    fit = ji.load_fit(tmp_path / "fit.json")
    assert list(fit.derived) == ["tau[1]", "tau[2]", "half[1]", "half[2]"]
    k, error = fit.params["k[2]"], fit.stderr["k[2]"]
    assert fit.derived["half[2]"] == pytest.approx(np.log(2) * np.array([1 / k, error / k**2]))
    assert "half[2] = 0.693147*tau" in str(fit)
    assert fit.bootstrap(records, 50).truth["tau[2]"] == pytest.approx(1 / k, abs=error / 100)


def test_a_record_that_is_not_identified_gets_no_other_records_parameters():
    records = two_decays()
    fit = ji.fit("x' = -k*x", records, each=["k"])
    assert fit.score(records)["x"] < 0.015
    with pytest.raises(ji.InputError, match="all 2, in the fitted order"):
        fit.score(records[1])
    table = {name: np.concatenate([each[name] for each in records]) for name in ("t", "x")}
    fit = ji.fit("x' = -k*x", table | {"run": np.repeat([1, 2], 20)}, by="run", each=["k"])
    assert fit.score(records[1] | {"run": np.full(20, 2)})["x"] < 0.015
    with pytest.raises(ji.InputError, match="the column run"):
        fit.score(records[1])


def test_the_warnings_about_a_file_reach_its_fit_once(tmp_path, capsys):
    rows = [np.c_[np.full(20, n), each["t"], each["x"]] for n, each in enumerate(two_decays())]
    np.savetxt(path := tmp_path / "runs.csv", np.vstack(rows), delimiter=",", header="run,t,x")
    assert "The time starts again" in ji.fit("x' = -k*x", ji.read(path)).warnings[0]
    assert not ji.fit("x' = -k*x", ji.read(path), by="run", each=["k"]).warnings
    with pytest.raises(SystemExit):
        main(["fit", str(path), "x' = -k*x", "--json"])
    printed = capsys.readouterr()
    assert printed.out.count("starts again") == printed.err.count("starts again") == 1


@pytest.mark.parametrize(
    "decay", ["-k*x + b/0.01*(12 < t < 12.01)", "-abs(k)*x + b/D*(12 < t < 12 + D)"]
)
def test_a_short_infusion_between_samples(decay):
    def level(t, k, b, first):
        since = np.maximum(t[:, None] - [12.01, 12], 0)
        return first * np.exp(-k * t) + b / (0.01 * k) * (np.exp(-k * since) @ [1, -1])

    t = np.linspace(0, 30, 40)
    data = {"t": t, "x": noisy(level(t, 0.2, 10, 10), 0.02)}
    fit = ji.fit(f"x' = {decay}", data, fixed={"D": 0.01} if "D" in decay else None)
    best = curve_fit(level, t, data["x"], [0.2, 10, 10])[0]
    assert fit.ok
    assert [abs(fit.params["k"]), fit.params["b"]] == pytest.approx(best[:2], rel=1e-4)
    assert fit.score(data)["x"] == pytest.approx(np.std(data["x"] - level(t, *best)), rel=0.01)
