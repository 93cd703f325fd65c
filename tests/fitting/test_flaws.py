"""Records with the flaws of real measurements: the right value, and intervals that hold."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.signal import lfilter, lsim

import jaxident as ji

RING, LAG, DECAY = "x'' = -k*x - c*x'", "x' = -a*x + b*u(t)", "x' = -k*x"
T = np.linspace(0, 8, 400)
RINGING = np.exp(-0.25 * T) * np.cos(4 * T)
K, C = 16.0625, 0.5


def noise(deviation, size, seed=0):
    return np.random.default_rng(seed).normal(0, deviation, size)


def lagged(u, a, b, step):
    """The exact response to a held input, from rest."""
    return lfilter([0, b / a * (1 - np.exp(-a * step))], [1, -np.exp(-a * step)], u)


def assert_right(fit, within, **truth):
    assert fit.ok
    for name, value in truth.items():
        assert abs(fit.params[name] - value) < min(within * abs(value), 4 * fit.stderr[name])


def repeated(equation, record, trials, **options):
    return [ji.fit(equation, record(seed), **options) for seed in range(trials)]


def missed(fits, **truth):
    """The share of 95 % intervals that miss, for the worst parameter."""
    ends = [fit.intervals() for fit in fits]
    return max(np.mean([not e[n][0] < v < e[n][1] for e in ends]) for n, v in truth.items())


def warned(fits, words=""):
    return np.mean([any(words in text for text in fit.warnings) for fit in fits])


def test_clean_data_draw_no_warning_and_keep_their_errors():
    fits = repeated(RING, lambda seed: {"t": T, "x": RINGING + noise(0.04, 400, seed)}, 150)
    assert warned(fits) <= 0.02
    assert not any(fit.outliers for fit in fits)
    decay = np.exp(-0.25 * T)
    cos, sin = decay * np.cos(4 * T), decay * np.sin(4 * T)
    slopes = np.column_stack([T * cos, T * sin, cos, sin])  # the first along c/2, but for its sign
    bound = 2 * 0.04 * np.sqrt(np.linalg.inv(slopes.T @ slopes)[0, 0])
    assert np.mean([fit.stderr["c"] for fit in fits]) == pytest.approx(bound, rel=0.03)


def test_a_random_binary_input_is_held():
    u = np.random.default_rng(1).choice([0.0, 5.0], 250)
    data = {"t": np.arange(250) / 20, "u": u, "x": lagged(u, 3, 2, 0.05) + noise(0.02, 250)}
    fit = ji.fit(LAG, data)
    assert_right(fit, 0.02, a=3, b=2)
    assert (fit.settings["interpolation"], fit.warnings) == ("hold", [])
    assert ji.fit(LAG, data, interpolation="cubic").interpolation == "cubic"


@pytest.mark.parametrize("kind", ["hold", "linear"])
def test_the_data_overrule_the_look_of_an_input(kind):
    t = np.arange(300) / 10
    u = np.sin(t) + np.sin(2.3 * t) if kind == "hold" else noise(1, 300, seed=5)
    x = lsim(([3], [1, 2]), u, t, interp=kind == "linear")[1]
    fit = ji.fit(LAG, {"t": t, "u": u, "x": x + noise(0.005, 300)})
    assert_right(fit, 0.02, a=2, b=3)
    assert fit.interpolation == kind


def test_dead_time_after_steps():
    u = np.repeat(np.random.default_rng(2).uniform(0, 3, 10), 35) * (np.arange(350) >= 35)
    x = lagged(np.append(np.zeros(7), u[:-7]), 1, 1.5, 0.1) + noise(0.02, 350)
    fit = ji.fit("tau*x' = -x + K*u(t - delay)", {"t": np.arange(350) / 10, "u": u, "x": x})
    assert_right(fit, 0.05, tau=1, K=1.5, delay=0.7)


@pytest.mark.parametrize(
    ("index", "value"), [([0], 4), ([1], -999), ([170], -999), ([90, 91, 92, 399], 9.9e37)]
)
def test_bad_samples_are_set_aside_and_named(index, value):
    x = RINGING + noise(0.02, 400)
    gaps = x.copy()
    x[index], gaps[index] = value, np.nan
    fit = ji.fit(RING, {"t": T, "x": x})
    assert_right(fit, 0.05, k=K, c=C)
    assert fit.params == pytest.approx(ji.fit(RING, {"t": T, "x": gaps}).params)
    assert [(each.t, each.value) for each in fit.outliers] == [(T[i], value) for i in index]
    assert len(fit.warnings) == 1
    assert f"at t = {T[index[0]]:.12g}" in fit.warnings[0]


def test_outliers_can_be_kept_and_survive_saving(tmp_path):
    data = {"t": T, "x": RINGING + noise(0.02, 400) + 0.6 * (np.arange(400) == 200)}
    kept = ji.fit(RING, data, outliers="keep")
    assert (kept.outliers, kept.samples) == ((), 400)
    assert f"near t = {T[200]:.6g}" in kept.warnings[0]
    ji.fit(RING, data).save(tmp_path / "fit.json")
    opened = ji.load_fit(tmp_path / "fit.json")
    assert [each.t for each in opened.outliers] == [T[200]]
    assert opened.score(data)["x"] == pytest.approx(0.02, rel=0.1)
    with pytest.raises(ji.InputError, match="set-aside"):
        ji.fit(RING, data, outliers="drop")


def test_a_bad_sample_of_an_input_is_bridged():
    x, u = np.real(2 * np.exp(3j * T) / (1.5 + 3j)) + noise(0.01, 400), np.cos(3 * T)
    u[123] = -999
    fit = ji.fit(LAG, {"t": T, "x": x, "u": u})
    assert_right(fit, 0.02, a=1.5, b=2)
    assert [(each.output, each.t) for each in fit.outliers] == [("u", T[123])]
    assert fit.score({"t": T, "x": x, "u": u})["x"] == pytest.approx(0.01, rel=0.1)


def test_student_t_survives_a_bad_first_sample():
    x = np.append(25, (RINGING + noise(0.02, 400))[1:])
    fit = ji.fit(RING, {"t": T, "x": x}, refine=ji.Refinement(likelihood="student-t"))
    assert_right(fit, 0.05, k=K, c=C)


@pytest.mark.parametrize(("samples", "index", "value"), [(14, 3, 0), (6, 3, -999)])
def test_a_bad_sample_in_a_short_record(samples, index, value):
    t = np.linspace(0, 4, samples)
    x = 50 * np.exp(-0.6 * t) + noise(0.5, samples)
    x[index] = value
    fit = ji.fit(DECAY, {"t": t, "x": x})
    assert_right(fit, 0.1, k=0.6)
    assert [each.t for each in fit.outliers] == [t[index]]


def test_an_outlier_in_one_of_several_records_with_sigma():
    t, rates = np.tile(np.linspace(0, 5, 20), 3), np.repeat([0.5, 0.7, 0.9], 20)
    x = 10 * np.exp(-rates * t) + noise(0.1, 60) + 5 * (np.arange(60) == 27)
    data = {"t": t, "x": x, "well": np.repeat(["a", "b", "c"], 20)}
    fit = ji.fit(DECAY, data, by="well", each="k", sigma={"x": 0.1})
    assert_right(fit, 0.05, **{"k[a]": 0.5, "k[b]": 0.7, "k[c]": 0.9})
    assert [(each.record, each.t) for each in fit.outliers] == [("b", t[27])]


def test_transients_are_never_set_aside():
    t = np.arange(200.0)
    fit = ji.fit(DECAY, {"t": t, "x": np.exp(-2 * t) + noise(0.002, 200)})
    assert_right(fit, 0.05, k=2)
    assert not fit.outliers

    u = 1.0 * np.isin(t, [40, 130])
    fit = ji.fit(LAG, {"t": t, "u": u, "x": lagged(u, 2, 1, 1) + noise(0.002, 200)})
    assert_right(fit, 0.05, a=2, b=1)
    assert not fit.outliers


@pytest.mark.parametrize("begins", [0, 80])
def test_a_transient_that_the_model_lacks_is_kept_and_reported(begins):
    t = np.arange(200.0)
    x = np.exp(-0.02 * t) + np.exp(-np.abs(t - begins)) * (t >= begins)
    fits = repeated(DECAY, lambda seed: {"t": t, "x": x + noise(0.005, 200, seed)}, 5)
    assert not any(fit.outliers for fit in fits)
    assert warned(fits, "does not fit") == 1


def test_replicates_in_any_order():
    t = np.random.default_rng(3).permutation(np.repeat([0, 2, 4, 8, 16, 24, 48.0], 3))
    assert_right(ji.fit(DECAY, {"t": t, "x": 80 * np.exp(-t / 12) + noise(1.5, 21)}), 0.1, k=1 / 12)


def test_eulers_number_is_no_parameter():
    fit = ji.fit("x' = -k*e^(-t)", {"t": T, "x": 2 * np.exp(-T) + noise(0.01, 400)})
    assert_right(fit, 0.02, k=2)
    assert list(fit.params) == ["k"]


def test_dry_friction_logged_from_rest():
    u = np.repeat([0, 3, 5, 7, 9.0], 80)
    x = lagged(np.maximum(u - 0.6, 0), 4, 2, 0.025) + noise(0.02, 400)
    fit = ji.fit(f"{LAG} - c*sign(x)", {"t": np.arange(400) / 40, "u": u, "x": x})
    assert_right(fit, 0.1, a=4, b=2, c=1.2)
    assert fit.warnings == []


def test_errors_at_a_kink_are_those_of_the_exact_solution():
    def solution(k, f, *start):
        def rates(_, s):
            return s[1], -k * s[0] - f * abs(s[0])

        return solve_ivp(rates, (0, 8), start, "DOP853", T, rtol=1e-11, atol=1e-12).y[0]

    truth = np.array([9, 3, 1, 0.0])
    x = solution(*truth)
    slopes = np.array([solution(*truth + step) - x for step in 1e-5 * np.eye(4)]) / 1e-5
    fit = ji.fit("x'' = -k*x - f*abs(x)", {"t": T, "x": x + noise(0.005, 400)})
    assert_right(fit, 0.01, k=9, f=3)
    bound = fit.noise["x"] * np.sqrt(np.diag(np.linalg.inv(slopes @ slopes.T))[:2])
    assert list(fit.stderr.values()) == pytest.approx(bound, rel=0.05)


@pytest.mark.parametrize("refine", [False, True])
def test_noise_in_proportion_to_a_short_decay(refine):
    t = np.linspace(0, 6, 16)

    def record(seed):
        return {"t": t, "x": 40 * np.exp(-0.7 * t) * (1 + noise(0.08, 16, seed))}

    fits = repeated(DECAY, record, 100, refine=refine)
    assert missed(fits, k=0.7) <= 0.1
    assert warned(fits, "log-normal") > 0.8


def correlated(seed):
    filtered = lfilter([0.75**0.5], [1, -0.5], noise(0.04, 500, seed))[100:]
    return {"t": T, "x": RINGING + filtered}


def test_correlated_noise():
    fits = repeated(RING, correlated, 100)
    assert missed(fits, k=K, c=C) <= 0.1
    assert warned(fits, "correlated noise") > 0.9
    assert max(len(fit.warnings) for fit in fits) == 1


def test_a_filter_method_allows_for_correlated_noise():
    fits = repeated(RING, correlated, 20, method=ji.LocalPolynomial(window=61, degree=8))
    assert missed(fits, k=K, c=C) <= 0.15
    assert warned(fits, "correlated noise") > 0.9


@pytest.mark.parametrize("refine", [False, True])
def test_noise_on_an_input_is_carried_into_the_errors(refine):
    """Against the scatter of the weak form, since both methods are efficient here."""
    x = np.real(2 * np.exp(3j * T) / (1.5 + 3j))

    def record(seed):
        first, second = noise(1, (2, 400), seed)
        return {"t": T, "x": x + 0.01 * first, "u": np.cos(3 * T) + 0.04 * second}

    model, method = ji.Model.parse(LAG), ji.WeakForm()
    records = (ji.Record(T, each["x"], each["u"]) for each in map(record, range(80)))
    scatter = np.std([method.tune_and_estimate(model, each)[1].params for each in records], axis=0)
    fits = repeated(LAG, record, 4, refine=refine)
    stderr = np.mean([[fit.stderr["a"], fit.stderr["b"]] for fit in fits], axis=0)
    assert stderr == pytest.approx(scatter, rel=0.3)
    assert warned(fits, "The input u has noise") == 1
    assert fits[0].input_noise["u"] == pytest.approx(0.04, rel=0.25)


def test_an_offset_is_noticed_and_its_fix_works():
    t = np.arange(22.0)
    curve = 0.12 + 1.2 / (1 + 150 * np.exp(-0.7 * t))
    fits = repeated("N' = r*N - b*N^2", lambda s: {"t": t, "N": curve + noise(0.02, 22, s)}, 20)
    assert warned(fits, "y = N + offset") >= 0.9
    data = {"t": t, "y": curve + noise(0.02, 22)}
    fixed = ji.fit("N' = r*N - b*N^2; y = N + offset", data, bounds={"r": (0, None)})
    assert_right(fixed, 0.3, r=0.7, offset=0.12)
    assert not warned([fixed], "does not fit")


def test_an_offset_in_a_long_record_is_told_from_a_missing_term():
    fit = ji.fit(RING, {"t": T, "x": RINGING + 0.15 + noise(0.02, 400)})
    assert len(fit.warnings) == 1
    size = fit.warnings[0].partition("an offset of about ")[2].partition(",")[0]
    assert float(size) == pytest.approx(0.15, rel=0.3)


def test_an_offset_is_not_also_blamed_on_the_terms():
    t = np.linspace(0, 10, 100)
    x = 0.03 + 1 / (1 + 99 * np.exp(-t)) + noise(0.003, 100)
    (warning,) = ji.fit("x' = r*x - a*x^2 + c*x^3", {"t": t, "x": x}).warnings
    assert "an offset" in warning


def test_terms_that_are_truly_zero_need_no_separating():
    x = 3 + np.exp(-0.25 * T) + noise(0.001, 400)
    fit = ji.fit("x' = 0.75 - 0.25*x + p*x^2 + q*x^3 + r*x^4", {"t": T, "x": x})
    assert (fit.ok, fit.warnings) == (True, [])


def test_records_that_differ_are_told_from_filtered_noise():
    t, equation = np.linspace(0, 5, 15), "x' = b - k*x; x(0) = 0"
    records = [
        {"t": t, "x": b / 2 * (1 - np.exp(-2 * t)) + noise(0.02, 15, seed)}
        for seed, b in enumerate([1.8, 2.1, 2.0, 2.3, 1.9, 1.7])
    ]
    (warning,) = ji.fit(equation, records).warnings
    assert "whole records lie above or below" in warning
    assert not ji.fit(equation, records, each="b").warnings


def test_a_held_input_is_recognised_despite_a_misfit():
    t = np.arange(600) / 10
    u = np.sin(t) + np.sin(2.3 * t)
    x = lagged(u, 2, 3, 0.1) + 0.04 * np.sin(0.37 * t) + noise(0.003, 600)
    assert ji.fit(LAG, {"t": t, "u": u, "x": x}, refine=True).interpolation == "hold"


def test_a_misfit_in_a_short_record_is_not_taken_for_growing_noise():
    t = np.linspace(0, 5, 25)
    x = np.maximum(1 - t / 2, 0) + np.random.default_rng(0).normal(0, 0.01, t.size)
    (warning,) = ji.fit("x' = -x/tau", {"t": t, "x": x}).warnings
    assert warning.startswith("The model does not fit")
