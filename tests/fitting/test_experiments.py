"""Fits with doses, a start at rest and `change`, against SciPy's least squares on closed forms."""

import numpy as np
import pytest
from scipy.optimize import curve_fit

import jaxident as ji

BOLUS = "c' = -k*c; c(0) = 0; c += AMT(t)/V"
# A trough, two doses and a peak share t = 12, and the dose at t = 24 has a sample on its row.
T = np.array([0, 1, 3, 6, 9, 12, 12, 12, 12, 14, 18, 24, 27, 30, 36.0])
AMT = np.array([100, *[np.nan] * 4, 0, 30, 20, *[np.nan] * 3, 80, *[np.nan] * 3])
SEEN = ~(AMT > 0) | (T == 24)


def bolus(k, V):
    return np.tril(np.nan_to_num(AMT) / V * np.exp(-k * (T[:, None] - T))).sum(axis=1)


def noisy(values, deviation):
    return values + deviation * np.random.default_rng(0).standard_normal(len(values))


def assert_least_squares(fit, curve, values, truth):
    seen = ~np.isnan(values)
    best, covariance = curve_fit(lambda _, *p: curve(*p)[seen], None, values[seen], truth)
    errors = np.sqrt(np.diagonal(covariance))
    assert fit.ok
    np.testing.assert_array_less(np.abs(list(fit.params.values()) - best), 0.05 * errors)
    np.testing.assert_allclose(list(fit.stderr.values()), errors, rtol=0.02)


@pytest.fixture(scope="module")
def table():
    return {"t": T, "AMT": AMT, "c": np.where(SEEN, noisy(bolus(0.15, 20), 0.05), np.nan)}


@pytest.fixture(scope="module")
def fit(table):
    return ji.fit(BOLUS, table)


def test_rows_at_one_time_keep_their_order(fit, table):
    assert_least_squares(fit, bolus, table["c"], [0.15, 20])
    assert (fit.warnings, fit.samples) == ([], SEEN.sum())


def test_multiple_shooting_finds_the_same_optimum(table):
    found = ji.fit(BOLUS, table, refine=ji.Refinement(shooting="multiple"))
    assert_least_squares(found, bolus, table["c"], [0.15, 20])


def test_a_saved_fit_simulates_and_scores_a_table_of_doses(fit, table, tmp_path):
    fit.save(tmp_path / "fit.json")
    again, exact = ji.load_fit(tmp_path / "fit.json"), bolus(*fit.params.values())
    np.testing.assert_allclose(again.simulate({"t": T, "AMT": AMT})["c"], exact, rtol=1e-6)
    raised = again.simulate({"t": T, "AMT": AMT}, start={"c": 1})["c"]
    np.testing.assert_allclose(raised, exact + np.exp(-fit.params["k"] * T), rtol=1e-6)
    assert again.score(table)["c"] == pytest.approx(np.nanmean((exact - table["c"]) ** 2) ** 0.5)


def test_profiles_and_the_bootstrap_agree_with_the_errors(fit, table):
    profiled = fit.profile(table).intervals()
    for name, ends in fit.intervals().items():
        np.testing.assert_allclose(profiled[name], ends, atol=0.3 * fit.stderr[name])
    spread = fit.bootstrap(table, trials=200).deviation
    assert spread == pytest.approx(fit.stderr, rel=0.2)


def test_the_figure_marks_the_doses(fit, table):
    lines = {line.get_label(): line for line in ji.plot_fit(fit, table).axes[0].lines}
    np.testing.assert_allclose(lines["dose"].get_xdata(), [0, 12, 12, 24])


def test_a_dose_is_never_dropped_with_its_row(table):
    with pytest.raises(ji.InputError, match="Row 7 gives a dose in AMT, but its t is empty"):
        ji.fit(BOLUS, table | {"t": np.where(AMT == 30, np.nan, T)})
    with pytest.raises(ji.InputError, match="Row 12 gives a dose in AMT, but its W is empty"):
        ji.fit(BOLUS + "/W(t)", table | {"W": np.where(T == 24, np.nan, 70)})


def test_a_column_is_needed_only_where_it_is_read_and_later_doses_are_named(table):
    equation, t = "c' = -k*c; c(0) = AMT(0)/V", np.arange(10.0)
    curve = lambda k, V: 100 / V * np.exp(-k * t)  # noqa: E731
    c = np.where(t > 0, noisy(curve(0.15, 20), 0.05), np.nan)
    for amounts in (np.where(t > 0, np.nan, 100), np.full(10, 100.0)):
        found = ji.fit(equation, {"t": t, "AMT": amounts, "c": c})
        assert_least_squares(found, curve, c, [0.15, 20])
        assert found.warnings == []
    assert any("c(0) = 0; c += AMT(t)/V" in text for text in ji.fit(equation, table).warnings)


@pytest.mark.parametrize("shooting", ["single", "multiple"])
def test_a_change_is_taken_from_the_previous_time(shooting):
    grid = np.arange(300) / 10
    index = np.sort(np.r_[np.arange(300), 50, 99, 100, 200])  # with replicates

    def curve(r, K, n0):
        return np.diff(K / (1 + (K / n0 - 1) * np.exp(-r * grid)), prepend=np.nan)[index]

    values = noisy(curve(0.4, 500, 5), 0.1)
    data = {"t": grid[index], "new": np.nan_to_num(values, nan=5)}  # the first row is not used
    equation = "n' = r*n*(1 - n/K); n(0) = n0; new = change(n)"
    found = ji.fit(equation, data, refine=ji.Refinement(shooting=shooting))
    assert_least_squares(found, curve, values, [0.4, 500, 5])
    np.testing.assert_allclose(found.simulate(data)["new"], curve(*found.params.values()), 1e-6)


def test_a_row_that_only_gives_a_dose_does_not_count_for_a_change():
    t, amounts = np.array([0, 2, 3, 4, 6, 8, 9, 12.0]), np.array([9, 0, 5, 0, 4, 0, 3, 0.0])
    seen = (amounts == 0) | (t == 6)

    def curve(k, f):
        passed = f * (amounts * -np.expm1(-k * (t[:, None] - t).clip(0))).sum(axis=1)
        found = np.full(len(t), np.nan)
        found[seen] = np.diff(passed[seen], prepend=0)
        return found

    data = {"t": t, "D": amounts, "y": noisy(curve(0.3, 0.6), 0.02)}
    found = ji.fit("x' = -k*x; u' = f*k*x; x(0) = 0; u(0) = 0; x += D(t); y = change(u)", data)
    assert_least_squares(found, curve, data["y"], [0.3, 0.6])
    assert found.score(data)["y"] < 0.03


def test_a_fit_says_when_there_is_no_steady_state():
    found = ji.fit(
        "x' = 1 + a^2; x(-inf) = 0", {"t": np.arange(9.0), "x": np.arange(9.0)}, budget=64
    )
    assert not found.ok
    assert "No steady state" in " ".join(found.warnings)


def test_the_bound_counts_a_start_at_rest_a_moving_jump_and_a_change():
    text = "x' = s - k*x; x(-inf) = 0; x(T) += J; y = change(x)"
    truth, t = np.array([2, 0.5, 3.3, 4]), np.array([1, 2, 4, 4, 5, 7, 10.0])
    before = np.array([0, 1, 2, 2, 4, 5, 7])

    def outputs(s, k, T, J):
        x = lambda t: s / k + J * np.exp(-k * (t - T)) * (t > T.real)  # noqa: E731
        return np.r_[x(t), x(t) - x(before)]

    slopes = np.array([outputs(*(truth + 1e-20j * move)).imag * 1e20 for move in np.eye(4)])
    system = ji.System(text, truth, [0], 10, measured=["x", "y"])
    np.testing.assert_allclose(
        ji.theory.fisher_information(system, t, 1.0), slopes @ slopes.T, 1e-4
    )


def test_the_doses_of_several_subjects_are_not_added_up():
    t = np.tile([0, 1, 2, 4, 8.0], 2)
    data = {"t": t, "dose": np.where(t == 0, 100, np.nan), "c": np.where(t > 0, np.exp(-t), np.nan)}
    with pytest.raises(ji.InputError, match=r"Rows 1 and 6 both give a dose at t = 0.*with by"):
        ji.fit("c' = -ke*c; c(0) = 0; c += dose(t)/V", data)
