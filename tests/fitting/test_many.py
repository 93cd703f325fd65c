"""Independent fits of many records: each as `fit` gives it, and as SciPy does from the truth."""

import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import least_squares
from scipy.signal import lfilter

import jaxident as ji
from jaxident.batch import compiled
from jaxident.fitting import many
from jaxident.integrate import march

GROWTH, RING = "x' = r*x*(1 - x/K); x(0) = x0", "x'' = -k*x - c*x'"
T = np.linspace(0, 48, 49)


def growth(r, K, x0):
    return K / (1 + (K / x0 - 1) * np.exp(-r * T))


def plate(wells, seed=0):
    random = np.random.default_rng(seed)
    truth = np.exp(random.uniform(*np.log([[0.15, 0.2, 0.005], [1, 2, 0.05]]), (wells, 3)))
    return truth, growth(*truth.T[..., None]) + random.normal(0, 0.01, (wells, len(T)))


def assert_as_alone(equation, fits, records, **options):
    for label, record in zip(fits.labels, records, strict=False):
        together, alone = fits[label], ji.fit(equation, record, **options)
        for name, (estimate, stderr) in alone.quantities.items():
            assert together.quantities[name].estimate == pytest.approx(estimate, abs=0.1 * stderr)
            assert together.quantities[name].stderr == pytest.approx(stderr, rel=0.1)
        assert [each[1:] for each in together.outliers] == [each[1:] for each in alone.outliers]
        assert [text[:30] for text in together.warnings] == [text[:30] for text in alone.warnings]


def test_every_well_reaches_its_own_optimum_and_bad_wells_spoil_none():
    truth, x = plate(40)
    random = np.random.default_rng(1)
    x[0, 30] += 0.5
    x[1] += lfilter([1], [1, -0.8], random.normal(0, 0.02, len(T)))
    x[2, ::3] = np.nan
    x[-4:-2], x[-2], x[-1] = random.normal(0, 0.01, (2, len(T))), np.nan, 0.05
    derived = {"doubling": "log(2)/r"}
    fits = ji.fit_many(GROWTH, {"t": T, "x": x}, derived=derived)

    assert len(fits) == 40
    assert fits.ok.tolist() == [True] * 36 + [False] * 4
    causes = ["No signal", "No signal", "Too few samples", "x is constant"]
    assert [
        texts[0][: len(c)] for texts, c in zip(fits.warnings[-4:], causes, strict=True)
    ] == causes
    assert np.isnan(fits.params["r"][-2:]).all()
    assert fits["1"].outliers[0].t == 30
    assert_as_alone(GROWTH, fits, [{"t": T, "x": row} for row in x[:3]], derived=derived)
    for well in range(3, 36):
        best = least_squares(lambda p, y=x[well]: growth(*p) - y, truth[well], x_scale=truth[well])
        for name, value in zip(("r", "K", "x0"), best.x, strict=True):
            assert abs(fits.params[name][well] - value) < 0.05 * fits.stderr[name][well]

    table = fits.to_dataframe()
    assert table["record"].tolist() == fits.labels
    np.testing.assert_allclose(table["doubling"][:36], np.log(2) / table["r"][:36])
    np.testing.assert_array_equal(table["stderr:K"], fits.stderr["K"])
    assert "36 ok" in repr(fits)


def test_a_long_table_keeps_its_labels_and_a_bad_cell_stays_in_its_record():
    x = plate(10)[1]
    wide = ji.fit_many(GROWTH, {"t": T, "x": x})
    x[4, 7] = np.inf
    labels = [f"B{10 - well}" for well in range(10)]
    long = pd.DataFrame({"t": np.tile(T, 10), "x": x.ravel(), "well": np.repeat(labels, len(T))})
    fits = ji.fit_many(GROWTH, long, by="well")
    assert fits.labels == labels
    assert fits.ok.tolist() == [well != 4 for well in range(10)]
    assert "not finite at sample 8" in fits["B6"].warnings[0]
    np.testing.assert_allclose(fits.params["K"][fits.ok], wide.params["K"][fits.ok], rtol=1e-3)
    with pytest.raises(KeyError, match="B1"):
        fits["b1"]


@pytest.mark.parametrize(
    ("name", "cell", "cause"),
    [
        ("x", np.inf, "x is not finite at sample 8"),
        ("x", "n.d.", "x must hold numbers.*sample 8 is 'n.d.'"),
        ("t", np.inf, "t is not finite at sample 8"),
        ("s", 0.0, "sigma of x is 0 at sample 8"),
    ],
)
def test_one_fit_of_a_long_table_names_the_record_with_the_bad_cell(name, cell, cause):
    columns = {"t": np.tile(T, 3), "x": plate(3)[1].ravel(), "s": 0.1}
    long = pd.DataFrame(columns | {"well": np.repeat(list("ABC"), len(T))}).astype({name: object})
    long.loc[len(T) + 7, name] = cell
    with pytest.raises(ji.InputError, match=f"Record B: .*{cause}"):
        ji.fit(GROWTH, long, by="well", sigma={"x": "s"})


def test_an_infinite_cell_of_a_file_stays_in_its_record(tmp_path):
    x = plate(2)[1]
    x[0, 7] = np.inf
    long = pd.DataFrame({"t": np.tile(T, 2), "x": x.ravel(), "well": np.repeat([1, 2], len(T))})
    long.to_csv(tmp_path / "plate.csv", index=False)
    fits = ji.fit_many(GROWTH, ji.read(tmp_path / "plate.csv"), by="well")
    assert fits.ok.tolist() == [False, True]


def test_oscillators_of_any_frequency_phase_and_length():
    random, records, squares = np.random.default_rng(2), [], []
    for speed in np.geomspace(2, 16, 16):
        t = np.sort(random.uniform(0, 10, random.integers(180, 260)))
        x = np.exp(-0.2 * t) * np.cos(speed * t + random.uniform(0, 6))
        records.append({"t": t, "x": x + random.normal(0, 0.03, len(t))})
        squares.append(speed**2 + 0.04)
    fits = ji.fit_many(RING, records)
    assert fits.ok.all()
    assert (abs(fits.params["k"] - squares) < 4 * fits.stderr["k"]).all()
    assert_as_alone(RING, fits, records[:6])


def test_each_record_has_its_own_input():
    random, rates = np.random.default_rng(3), np.geomspace(0.4, 3, 12)
    u = np.repeat(random.normal(size=(12, 20)), 5, axis=1)
    x = [
        lfilter([0, 2 / a * -np.expm1(-a / 5)], [1, -np.exp(-a / 5)], v)
        for a, v in zip(rates, u, strict=True)
    ]
    data = {"t": np.arange(100) / 5, "u": u, "x": x + random.normal(0, 0.02, u.shape)}
    fits = ji.fit_many("x' = -a*x + b*u(t)", data)
    assert (abs(fits.params["a"] - rates) < 4 * fits.stderr["a"]).all()
    assert {fit.interpolation for fit in fits} == {"hold"}


def test_a_lag_is_found_in_every_record():
    random, lags = np.random.default_rng(4), np.linspace(2, 20, 12)
    x = 0.02 ** np.exp(-0.3 * np.maximum(T - lags[:, None], 0))
    data = {"t": T, "x": x + random.normal(0, 0.005, x.shape)}
    fits = ji.fit_many("x' = (t > lag)*mu*x*log(K/x); x(0) = 0.02", data)
    assert (abs(fits.params["lag"] - lags) < 4 * fits.stderr["lag"]).all()


@pytest.mark.parametrize(
    ("equation", "data", "options", "message"),
    [
        ("x' = -k*x +", {}, {}, "x' = -k"),
        (GROWTH, {"x": np.ones((49, 3))}, {}, "Transpose x"),
        (GROWTH, {"x": np.full((3, 49), np.nan)}, {}, "No record can be fitted"),
        (GROWTH, {}, {"by": "well"}, "Leave out by"),
        (GROWTH, {}, {"bounds": {"q": (0, 1)}}, "'q'"),
        (GROWTH, {}, {"method": "plug-in"}, "linear in their parameters"),
        ("x' = -k*x + u(t)", {}, {}, "no column 'u'"),
    ],
)
def test_a_fault_in_the_call_raises(equation, data, options, message):
    with pytest.raises(ji.InputError, match=message):
        ji.fit_many(equation, {"t": T, "x": plate(3)[1]} | data, **options)


def test_on_a_device_round_trips_follow_the_chunks_and_the_programs_lower_for_cuda(monkeypatch):
    calls, on_host = {}, []

    def watched(kernel, platform, make=compiled.program):
        def run(group, *operands):
            calls.setdefault(kernel, []).append((group, operands))
            return make(kernel, platform)(group, *operands)

        return run

    def watched_on_host(*key, make=march._program):
        return lambda *operands: on_host.append(1) or make(*key)(*operands)

    monkeypatch.setattr(compiled, "program", watched)
    monkeypatch.setattr(march, "_program", watched_on_host)
    monkeypatch.setattr(many.machine, "cores", lambda: 1)
    x, trips = plate(512)[1], []
    direct = ji.fit_many(GROWTH, {"t": T, "x": x[:16]})
    monkeypatch.setattr(many, "WORTH_COMPILING", 0)
    for wells in (257, 512):  # one chunk each
        calls.clear()
        on_host.clear()
        fits = ji.fit_many(GROWTH, {"t": T, "x": x[:wells]})
        trips.append(len(on_host) + sum(map(len, calls.values())))
        assert sum(map(len, calls.values())) < 25
    assert trips[1] < 1.25 * trips[0]
    assert (abs(fits.params["r"][:16] - direct.params["r"]) < 0.02 * direct.stderr["r"]).all()
    assert len(calls) == 2
    for kernel, ((group, operands), *_) in calls.items():
        export = jax.export.export(jax.jit(kernel, static_argnums=0), platforms=["cuda"])
        assert "callback" not in export(group, *operands).mlir_module()


def test_the_memory_budget_follows_a_device_that_reports_its_size():
    class Card:
        def __init__(self, **stats):
            self.memory_stats = lambda: stats or None

    assert many.machine.memory_budget(Card(bytes_limit=40e9, bytes_in_use=8e9)) == 16e9
    assert many.machine.memory_budget(Card()) == 1e9


def test_the_summary_gives_each_warning_once_with_its_records():
    fit = ji.fit("x' = -k*x", {"t": T, "x": np.exp(-0.1 * T)})
    texts = [["Off by 0.1."], ["Off by -2e-05.", "Two optima."], [], ["Two optima."]]
    fits = ji.Fits("ABCD", [dataclasses.replace(fit, warnings=own) for own in texts])
    assert repr(fits).endswith(
        "Warnings\n  A, B (numbers are of A): Off by 0.1.\n  B, D: Two optima."
    )


def test_sparse_doses_are_no_blanks_and_each_record_names_its_other_optimum():
    """With a clearance, absorption and elimination swap in a way that no two parameters do."""
    oral = "gut' = -ka*gut; c' = (ka*gut - CL*c)/V; gut += dose(t); gut(0) = 0; c(0) = 0"
    random, doses = np.random.default_rng(3), np.array([0.0, 12, 24])
    t = np.union1d(doses, [0.3, 0.6, 1, 2, 4, 8, 11.9, 13, 16, 23.9, 24.5, 25, 26, 28, 36, 48])
    truth, records = [1.2, 6, 30] * np.exp(random.normal(0, 0.2, (12, 3))), []
    for ka, clearance, volume in truth:
        since, ke = np.maximum(t[:, None] - doses, 0), clearance / volume
        c = 200 * ka / volume / (ka - ke) * (np.exp(-ke * since) - np.exp(-ka * since)).sum(1)
        c = np.where(t > 0, c * (1 + 0.1 * random.standard_normal(len(t))), np.nan)
        records.append({"t": t, "c": c, "dose": 200.0 * np.isin(t, doses)})
    fits = ji.fit_many(oral, records, sigma={"c": "b*c"})
    for label, (ka, *_) in zip(fits.labels, truth, strict=True):
        fit = fits[label]
        assert fit.ok
        slow, fast = sorted(each["ka"] for each in (fit.params, *fit.alternatives))
        assert fast == pytest.approx(ka, rel=0.4)
        assert slow < fast / 2
