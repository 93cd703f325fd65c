"""Counts, limits of detection and noise formulas, from `fit` to all that uses its result."""

import json
from functools import cache

import numpy as np
import pytest
from scipy import optimize, stats

import jaxident as ji

DECAY = "c' = -k*c"
T = np.linspace(0, 12, 60)
POISSON = ji.Refinement(likelihood="poisson")


def curve(k=0.3, start=50.0):
    return start * np.exp(-k * T)


def negative_binomial(k, start, dispersion):
    return stats.nbinom(1 / dispersion, 1 / (1 + dispersion * curve(k, start)))


def combined(k, start, a, b):
    return stats.norm(curve(k, start), a + b * curve(k, start))


# The law of the samples, its true arguments, and the fit's options.
CASES = {
    "poisson": (lambda *p: stats.poisson(curve(*p)), (0.3, 50), {"refine": POISSON}),
    "negative-binomial": (
        negative_binomial,
        (0.3, 50, 0.15),
        {"refine": ji.Refinement(likelihood={"c": "negative-binomial"})},
    ),
    "limits": (
        lambda k, start, s: stats.norm(curve(k, start), s),
        (0.3, 50, 2),
        {"below": {"c": 5}, "above": {"c": 42}},
    ),
    "formula": (combined, (0.3, 50, 0.5, 0.1), {"sigma": {"c": "a + b*c"}, "below": {"c": 2}}),
}


def drawn(name, seed=0):
    law, truth, _ = CASES[name]
    return {"t": T, "c": law(*truth).rvs(random_state=seed)}


@cache
def fitted(name):
    return ji.fit(DECAY, drawn(name), **CASES[name][2])


def loss_of(name):
    (law_of, _, options), c = CASES[name], drawn(name)["c"]
    low, high = (
        options.get("below", {}).get("c", -np.inf),
        options.get("above", {}).get("c", np.inf),
    )

    def loss(values):
        law = law_of(*values)
        exact = law.logpmf(c) if hasattr(law.dist, "logpmf") else law.logpdf(c)
        return -np.select([c <= low, c >= high], [law.logcdf(low), law.logsf(high)], exact).sum()

    return loss


def least(loss, start):
    found = optimize.minimize(lambda logs: loss(np.exp(logs)), np.log(start))
    return np.exp(found.x), found.fun


@pytest.mark.parametrize("name", CASES)
def test_the_fit_and_its_profile_are_those_of_the_likelihood(name):
    fit, loss = fitted(name), loss_of(name)
    best, lowest = least(loss, CASES[name][1])
    assert fit.ok
    assert not fit.warnings
    assert abs(fit.params["k"] - best[0]) < 0.05 * fit.stderr["k"]
    assert fit.log_likelihood == pytest.approx(-lowest, abs=0.01)
    assert fit.aic == pytest.approx(2 * (len(best) + lowest), abs=0.02)
    ends = fit.profile(drawn(name), "k").intervals()["k"]
    np.testing.assert_allclose(ends, fit.intervals()["k"], atol=0.4 * fit.stderr["k"])
    rise = least(lambda rest: loss([ends[1], *rest]), best[1:])[1] - lowest
    assert 1.9 < rise < 2.4  # half of chi-squared's 3.84, and more where the noise is estimated


def test_the_noise_is_reported():
    best = least(loss_of("formula"), CASES["formula"][1])[0]
    assert list(fitted("formula").params) == ["k", "a", "b"]
    np.testing.assert_allclose(list(fitted("formula").params.values())[1:], best[2:], rtol=0.01)
    best = least(loss_of("negative-binomial"), CASES["negative-binomial"][1])[0]
    assert fitted("negative-binomial").settings["dispersion of c"] == pytest.approx(best[2], 0.01)
    c = drawn("limits")["c"]
    assert f"{((c <= 5) | (c >= 42)).sum()} values censored" in str(fitted("limits"))


@pytest.mark.parametrize("name", CASES)
def test_a_saved_fit_bootstraps_to_its_own_errors(name, tmp_path):
    fitted(name).save(path := tmp_path / "fit.json")
    fit = ji.load_fit(path)
    assert str(fit) == str(fitted(name))
    assert json.loads(path.read_text())["format_version"] == (2 if fit.below else 1)
    bootstrap = fit.bootstrap(drawn(name), 200)
    assert bootstrap.failed <= 2
    for key, spread in bootstrap.deviation.items():
        assert spread == pytest.approx(fit.stderr[key], rel=0.25)


@pytest.mark.parametrize("name", CASES)
def test_a_simulation_finds_the_start_that_the_fit_found(name):
    fit, data = fitted(name), drawn(name)
    simulated = fit.simulate(data)["c"]
    np.testing.assert_allclose(simulated, curve(fit.params["k"], fit.starts[0]["c"]), rtol=2e-3)
    limits = fit.below.get("c", -np.inf), fit.above.get("c", np.inf)
    seen = np.clip(data["c"], *limits)
    errors = np.where(
        seen == data["c"], simulated, np.where(np.clip(simulated, *limits) == seen, seen, simulated)
    )
    assert fit.score(data)["c"] == pytest.approx(np.sqrt(np.mean((errors - seen) ** 2)))


@pytest.mark.parametrize("name", ["negative-binomial", "formula"])
def test_a_batch_agrees_with_a_single_fit(name):
    records = [drawn(name, seed) for seed in range(10)]
    records[3] = {key: column[:45] for key, column in records[3].items()}
    fits, fit = ji.fit_many(DECAY, records, **CASES[name][2]), fitted(name)
    assert all(fits.ok)
    assert abs(fits.params["k"][0] - fit.params["k"]) < 0.05 * fit.stderr["k"]
    assert fits.stderr["k"][0] == pytest.approx(fit.stderr["k"], rel=0.02)
    assert (np.abs(np.array(fits.params["k"]) - 0.3) < 4 * np.array(fits.stderr["k"])).all()


def test_a_files_limits_are_used_like_the_options(tmp_path):
    data = drawn("limits")
    cells = ["<5" if c <= 5 else ">42" if c >= 42 else repr(c) for c in data["c"].tolist()]
    lines = (f"{t!r},{cell}" for t, cell in zip(T.tolist(), cells, strict=True))
    (path := tmp_path / "assay.csv").write_text("\n".join(["t,c", *lines]))
    fit, table = fitted("limits"), ji.read(path)
    found = ji.fit(DECAY, table)
    assert found.params == pytest.approx(fit.params, rel=1e-4)
    assert found.score(table) == pytest.approx(fit.score(data), rel=1e-3)
    with pytest.raises(ji.InputError, match="censored value"):
        found.profile(dict(table))
    chosen = ji.discover(table, order=1, degree=1)
    assert chosen.censored == fit.censored
    assert any("without the censored samples" in text for text in chosen.warnings)
    with pytest.raises(ji.InputError, match="input c is only a limit at sample 1"):
        ji.fit("x' = a*c(t)", ji.read(path, {"c": "c", "x": "t*2"}))
    # Only one record of a batch need have any.
    fits = ji.fit_many(DECAY, [*(drawn("limits", seed) for seed in range(1, 9)), table])
    assert abs(fits.params["k"][-1] - fit.params["k"]) < 0.05 * fit.stderr["k"]


def test_outputs_have_their_own_likelihoods_and_share_noise_parameters():
    def rates(params, state, inputs, t):
        (k,) = params
        return -k * state

    views = {"y": lambda p, x, u, t: 2 * x[0], "n": lambda p, x, u, t: x[0] / 2}
    model = ji.Model.from_functions(rates, "c", "k", observations=views)

    def laws(k, start, s):
        c = curve(k, start)
        return stats.norm(c, s * c), stats.norm(2 * c, s * c), stats.poisson(c / 2)

    c, y, n = (law.rvs(random_state=seed) for seed, law in enumerate(laws(0.3, 50, 0.2)))

    def loss(values):
        one, other, counts = laws(*values)
        return -(one.logpdf(c) + other.logpdf(y) + counts.logpmf(n)).sum()

    options = {
        "sigma": {"c": "s*c", "y": "s*c"},
        "refine": ji.Refinement(likelihood={"n": "poisson"}),
    }
    fit = ji.fit(model, {"t": T, "c": c, "y": y, "n": n}, **options)
    best, lowest = least(loss, (0.3, 50, 0.2))
    assert fit.params == pytest.approx({"k": best[0], "s": best[2]}, rel=2e-3)
    assert fit.log_likelihood == pytest.approx(-lowest, abs=0.01)


def test_a_formula_that_collapses_onto_one_sample_is_no_estimate():
    """At t = 0 the noise is `a` alone, and the start can meet that sample exactly."""

    def law(k, start, a, b):
        return stats.norm(curve(k, start), a + b * T)

    c = law(0.3, 50, 0.5, 0.2).rvs(random_state=0)
    fit = ji.fit(DECAY, {"t": T, "c": c}, sigma={"c": "a + b*t"})
    best = least(lambda values: -law(*values).logpdf(c).sum(), (0.3, 50, 0.5, 0.2))[0]
    assert abs(fit.params["a"] - best[2]) < 0.1 * fit.stderr["a"]
    fit = ji.fit(DECAY, {"t": T, "c": c}, sigma={"c": "a + b*t"}, fixed={"a": 0}, budget=64)
    assert not fit.ok
    assert "falls to 0 or below at t = 0," in fit.warnings[0]


def test_a_study_of_counts_covers():
    system = ji.System(DECAY, {"k": 0.3}, {"c": 50}, 12)
    methods = ji.Refined(refinement=POISSON)
    study = ji.Study(system, samples=60, noise=ji.Noise("poisson"), methods=methods, trials=100)
    result = ji.run_study(study)
    assert not result.warnings
    assert (result.summary.coverage > 0.88).all()


def test_a_gross_outlier_among_censored_samples_is_set_aside():
    data = drawn("limits")
    data["c"][50] = 40
    assert [each.t for each in ji.fit(DECAY, data, **CASES["limits"][2]).outliers] == [T[50]]


def test_counts_beyond_poissons_noise_widen_the_errors_and_name_the_fix():
    fit = ji.fit(DECAY, drawn("negative-binomial"), refine=POISSON)
    assert any("negative-binomial" in text for text in fit.warnings)
    assert fit.stderr["k"] > 1.3 * fitted("poisson").stderr["k"]


def test_a_running_total_is_named():
    total = np.random.default_rng(0).poisson(curve(0.3, 200)).cumsum()
    fit = ji.fit("c' = r - k*c", {"t": T, "c": total})
    assert any("change(c)" in text for text in fit.warnings)
    rising = np.round(3000 - curve(0.1, 2900) + np.random.default_rng(0).normal(0, 2, len(T)))
    assert (np.diff(rising) > 0).all()
    assert not ji.fit("c' = r - k*c", {"t": T, "c": rising}).warnings


def test_a_repeated_floor_or_ceiling_is_named_but_rounding_is_not():
    def named(c, option):
        return any(f"--{option} c=" in text for text in ji.fit(DECAY, {"t": T, "c": c}).warnings)

    c = drawn("limits")["c"]
    assert named(np.where(c < 5, 2.5, c).round(2), "below")
    assert named(np.minimum(c, 35), "above")
    assert not named(np.round(curve(0.6) + (c - curve()) / 20), "below")


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (-1, {"refine": POISSON}, r"whole numbers .* c is -1 at sample 6, where t = 1.01"),
        (2.5, {"refine": POISSON}, r"c is 2.5 at sample 6"),
        (0, {"refine": POISSON, "sigma": {"c": 1}}, "both a sigma and the poisson"),
        (0, {"refine": ji.Refinement(likelihood={"y": "poisson"})}, "output in likelihood: 'y'"),
        (0, {"below": {"c": 100}}, r"Every sample of c is censored, .* t = 0, .* below 100"),
        (0, {"below": {"c": 5}, "above": {"c": 5}}, "every sample is censored"),
        (0, {"below": {"C": 5}}, "Did you mean 'c'"),
        (0, {"below": 5}, "maps outputs to their limits"),
        (0, {"above": {"c": np.nan}}, r"above\['c'\]"),
        (0, {"below": {"c": 5}, "method": "plug-in"}, "plug-in cannot .* the default method"),
        (0, {"sigma": {"c": "a + b*c"}, "method": "plug-in"}, "formula. Use the default method"),
        (0, {"sigma": {"c": "-a - b*c^2"}}, "cannot be positive at t = 0"),
        (0, {"sigma": {"c": "0*a"}}, "cannot be positive"),
        (0, {"sigma": {"c": "a +"}}, "neither a column of the data nor a formula"),
        (0, {"sigma": {"c": "a*w(t)"}}, r"reads w\(t\), which the equation does not"),
        (0, {"sigma": {"c": "c_eror"}}, "Did you mean 'c_error'"),
        (0, {"sigma": {"c": "a + b*c"}, "fixed": {"a": -1}}, "a belongs to a noise formula"),
    ],
)
def test_bad_input_is_refused(change, options, message):
    data = drawn("poisson") | {"c_error": 1 + 0 * T}
    data["c"] = np.where(np.arange(len(T)) == 5, change, data["c"])
    with pytest.raises(ji.InputError, match=message):
        ji.fit(DECAY, data, **options)


def test_a_short_record_determines_the_size_of_proportional_noise_without_a_warning():
    """The ends of its exact interval lie within a factor of two of the symmetric one's."""
    t, random = T[:: len(T) // 14][:14], np.random.default_rng(0)
    c = 50 * np.exp(-0.3 * t) * random.normal(1, 0.1, len(t))
    fit = ji.fit(DECAY, {"t": t, "c": c}, sigma={"c": "b*c"})
    assert fit.ok
    assert not fit.warnings
    b, exact = fit.params["b"], np.sqrt(12 / stats.chi2(12).ppf([0.975, 0.025]))
    reach = b * (exact - 1) / (np.array(fit.intervals()["b"]) - b)
    assert ((reach > 0.5) & (reach < 2)).all()


def test_outputs_that_share_a_noise_level_are_judged_against_constants_that_do():
    """Each with a level of its own, the constants would fit the faint outputs far better."""
    t, faint = np.linspace(0, 4, 5), [f"y{i}" for i in range(6)]
    text = "x' = -k*x; x(0) = 1; " + "; ".join(f"{name} = 1e-4*x" for name in faint)
    random = np.random.default_rng(0)
    data = {"t": t, "x": np.exp(-0.5 * t) + random.normal(0, 0.01, 5)}
    data |= {name: 1e-4 * np.exp(-0.5 * t) + random.normal(0, 1e-5, 5) for name in faint}
    fit = ji.fit(text, data, sigma=dict.fromkeys(["x", *faint], "s"), outliers="keep")
    assert fit.ok
    assert fit.params["k"] == pytest.approx(0.5, abs=0.03)
