"""`discover` on records that SciPy or a closed form gives."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import odeint

import jaxident as ji
from experiments.accuracy.term_problems import PROBLEMS, chosen

BRUSSELATOR = PROBLEMS["brusselator"]


def record(rates, start, duration, names, noise, samples=600):
    times = np.linspace(0, duration, samples)
    states = odeint(rates, start, times, rtol=1e-10, atol=1e-12).T
    errors = noise * np.random.default_rng(0).standard_normal(states.shape)
    columns = states + errors * states.std(axis=1, keepdims=True)
    return {"t": times} | dict(zip(names, columns, strict=False))


@pytest.fixture(scope="module")
def data():
    return BRUSSELATOR.data(0.1, 0)


@pytest.fixture(scope="module")
def found(data):
    return ji.discover(data)


@pytest.mark.parametrize("name", ["selkov", "competition", "sprott-b", "rayleigh", "hard-spring"])
@pytest.mark.parametrize("noise", [1e-4, 0.2])
def test_the_true_terms_are_chosen(name, noise):
    problem = PROBLEMS[name]
    assert chosen(problem.discover(problem.data(noise, 0))) == problem.terms


def test_the_result_is_the_fit_of_its_own_text(data, found, tmp_path):
    assert found.model.text == "x' = c1 + c2*x + c3*x^2*y; y' = c4*x + c5*x^2*y"
    assert (found.ok, found.warnings) == (True, [])
    assert ji.fit(found.model.text, data).params == found.params
    errors = np.subtract([*found.params.values()], [1, -4, 1, 3, -1]) / [*found.stderr.values()]
    assert abs(errors).max() < 4
    found.save(tmp_path / "fit.json")
    loaded = ji.load_fit(tmp_path / "fit.json")
    assert loaded.evidence == found.evidence
    assert "errors assume the chosen terms" in " ".join(str(loaded).split())
    assert loaded.score(data)["x"] == pytest.approx(found.noise["x"], rel=0.05)


def test_refinement_follows_the_choice(data, found):
    refined = ji.discover(data, refine=True)
    assert "maximum likelihood" in refined.method
    assert refined.evidence == found.evidence


@settings(max_examples=5)
@given(st.tuples(*[st.integers(-12, 12)] * 3))
def test_units_change_neither_the_choice_nor_the_evidence(data, found, powers):
    scaled = {name: data[name] * 3.0**power for name, power in zip(data, powers, strict=True)}
    kept = ji.discover(scaled).evidence.kept
    assert [each[:2] for each in kept] == [each[:2] for each in found.evidence.kept]
    expected = [each.log_odds for each in found.evidence.kept]
    assert [each.log_odds for each in kept] == pytest.approx(expected, abs=0.05)


def test_evidence_is_that_of_the_extended_information_criterion():
    """For `x' = b` against `x' = 0`, a line's and a constant's sums of squares give it."""
    times = np.linspace(0, 1, 500)
    x = 1.2 * times + np.random.default_rng(0).standard_normal(500)
    squares = [((x - np.polyval(np.polyfit(times, x, n), times)) ** 2).sum() for n in (0, 1)]
    evidence = ji.discover({"t": times, "x": x}, 0).evidence
    gain = 498 * (squares[0] / squares[1] - 1)
    odds = (gain - np.log(500)) / (2 * np.log(10)) - np.log10(20)
    # The trace of process noise that the weak form keeps also looks like a slope.
    assert 0.8 * odds < evidence.kept[0].log_odds <= odds


@pytest.mark.parametrize("seed", range(3))
def test_a_swing_no_larger_than_the_noise_is_found(seed):
    times = np.linspace(0, 20, 300)
    x = np.cos(2 * times) + np.random.default_rng(seed).normal(0, 0.6, 300)
    assert ("x''", "x") in chosen(ji.discover({"t": times, "x": x}, 2, order=2))


@pytest.mark.parametrize(("samples", "order"), [(30, 1), (60, 2), (500, 1)])
def test_pure_noise_gives_no_dynamics(samples, order):
    for seed in range(10):
        x, y = np.random.default_rng(seed).standard_normal((2, samples))
        fit = ji.discover({"t": np.arange(samples), "x": x + seed, "y": y}, 2, order=order)
        assert fit.params == {}
        assert "No candidate has evidence" in fit.warnings[0]


def test_a_conserved_quantity_is_named():
    def epidemic(state, _):
        infections, recoveries = 0.5 * state[0] * state[1], 0.1 * state[1]
        return -infections, infections - recoveries, recoveries

    fit = ji.discover(record(epidemic, [0.99, 0.01, 0], 80, "SIR", 0.002), 2)
    assert fit.model.text == "S' = c1*S*I; I' = c2*I + c3*S*I; R' = c4*I"
    assert any("R = 1 - S - I," in text for text in fit.warnings)


def test_a_rival_is_shown_where_the_swing_is_too_small_to_tell():
    def swing(angle):
        rates = lambda s, _: (s[1], -9 * np.sin(s[0]) - 0.1 * s[1])  # noqa: E731
        data = record(rates, [angle, 0], 20, "x", 0.05)
        return ji.discover(data, 1, order=2, candidates="sin(x)")

    wide, narrow = swing(2.5), swing(0.01)
    assert (wide.model.text, wide.evidence.rivals) == ("x'' = c1*x' + c2*sin(x)", {})
    assert narrow.model.text == "x'' = c1*x + c2*x'"
    assert wide.model.text in narrow.evidence.rivals
    assert any("rival" in text for text in narrow.warnings)


def test_terms_are_added_to_a_known_equation():
    def rates(s, _):
        return s[1], -9 * s[0] - 0.1 * s[1] - 0.2 * np.tanh(1e3 * s[1])

    data = record(rates, [2.5, 0], 20, "x", 0.01)
    fit = ji.discover(data, known="x'' = -k*x - c*x' + b", candidates=["sign(x')", "x'*abs(x')"])
    assert fit.model.text == "x'' = -k*x - c*x' + b + c1*sign(x')"
    assert fit.params["c1"] == pytest.approx(-0.2, rel=0.1)
    assert not any("sign(x') =" in text for text in fit.warnings)


def test_a_column_that_the_known_equation_leaves_out_is_pointed_to(data):
    assert "No candidate holds y" in ji.discover(data, 1, known="x' = a - b*x").warnings[0]


def test_a_held_input_is_recognised():
    random, keep = np.random.default_rng(0), np.exp(-0.2)
    u, x = random.standard_normal(400), np.zeros(400)
    for k in range(399):
        x[k + 1] = keep * x[k] + 3 * (1 - keep) * u[k]
    data = {"t": 0.1 * np.arange(400), "x": x + random.normal(0, 0.01, 400), "u": u}
    fit = ji.discover(data, 2, inputs="u")
    assert (fit.model.text, fit.interpolation) == ("x' = c1*x + c2*u(t)", "hold")
    assert [*fit.params.values()] == pytest.approx([-2, 6], rel=0.01)


def test_outliers_gaps_and_several_records_do_not_mislead(data):
    x = np.where(np.arange(2000) % 7, data["x"], np.nan)
    x[[100, 701, 1500]] += 300
    fit = ji.discover([data | {"x": x}, BRUSSELATOR.data(0.1, 1)])
    assert (chosen(fit), fit.records, len(fit.outliers)) == (BRUSSELATOR.terms, 2, 3)


def test_choosing_compiles_nothing(data, caplog):
    renamed = {"t": data["t"], "p": data["x"], "q": data["y"]}
    with jax.log_compiles():
        ji.discover(renamed, 4, candidates="sin(p)")
        assert "Compiling" not in caplog.text
        jax.jit(lambda x: x + 1)(1.0)
    assert "Compiling" in caplog.text


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"degree": 10**6}, "Too many candidates"),
        ({"degree": 9}, "at least 165 samples"),
        ({"degree": 1.5}, "whole number"),
        ({"inputs": "u"}, "Unknown column in inputs"),
        ({"inputs": ["x", "y"]}, "no state"),
        ({"order": {"z": 2}}, "Unknown state in order"),
        ({"candidates": ["sin(w*x)"]}, "holds no parameter"),
        ({"candidates": ["log(-x)"]}, "not finite"),
        ({"known": "x' = a/(b + x)"}, "linear in their parameters"),
        ({"known": "x' = a*x", "order": 2}, "Leave out states and order"),
        ({"outliers": "drop"}, "set-aside"),
    ],
)
def test_refusals_name_the_cause(data, options, message):
    with pytest.raises(ji.InputError, match=message):
        ji.discover({name: values[::20] for name, values in data.items()}, **options)


def test_a_study_counts_how_often_each_term_is_chosen(tmp_path):
    """The damping is plain at the lower noise, and is lost in the higher."""
    system = ji.System("x'' = -k*x - c*x'", (4, 0.003), (1, 0), 20)
    noise = [ji.Noise("gaussian", deviation=each) for each in (0.01, 0.3)]
    study = ji.Study(system, noise=noise, samples=300, methods={"name": "discover", "degree": 2})
    ji.run_study(study, trials=8, out=tmp_path / "study")
    result = ji.load_study(tmp_path / "study")
    shares = result.summary["chosen"]
    assert shares.sel(term="x in x''").values.tolist() == [1, 1]
    assert shares.sel(term="x' in x''").values.tolist() == [1, 0]
    assert result.summary["exact"].values.tolist() == [1, 0]
    assert result.dataset["estimate"][0].mean("trial").values == pytest.approx([4, 0.003], rel=0.1)
    assert "(the exact equation)" in str(result)


def test_a_study_refuses_a_system_outside_the_candidates():
    system = ji.System("x'' = -k*sin(x)", (4,), (1, 0), 20)
    noise = ji.Noise("gaussian", deviation=0.01)
    with pytest.raises(ji.InputError, match="not among the candidates"):
        ji.run_study(ji.Study(system, noise=noise, samples=300, methods="discover"), trials=2)


def test_a_real_pendulum_prefers_the_sine(measurements):
    path = measurements / "pendulum/SinglePendulumDataForParameterEstimation.mat"
    fit = ji.discover(ji.read_records(path, {"y": "Y_id[1]"}), order=2, candidates="sin(y)")
    assert max(fit.evidence.kept, key=lambda each: each.log_odds).term == "sin(y)"
    assert ("y''", "y") not in chosen(fit)


def test_a_real_torsion_wheel_has_dry_friction(measurements):
    table = ji.read(measurements / "lab/cassy-torsion-wheel.csv", {"x": 4})
    fit = ji.discover(table, known="x'' = -k*x - c*x' + b", candidates="sign(x')")
    assert ("x''", "sign(x')") in chosen(fit)


def test_a_candidate_may_use_leibnizs_notation():
    t = np.linspace(0, 10, 400)
    x = np.exp(-0.2 * t) * np.cos(3 * t) + np.random.default_rng(0).normal(0, 0.01, t.size)
    fit = ji.discover({"t": t, "x": x}, degree=0, order=2, candidates=["x", "dx/dt"])
    assert list(fit.params.values()) == pytest.approx([-9.04, -0.4], rel=0.02)
