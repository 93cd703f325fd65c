"""Every source of time is a candidate: the finest of those that agree is used, or reading stops."""

import datetime

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxident as ji

N = np.arange(30)


def stamps(seconds, pattern="%Y-%m-%d %H:%M:%S"):
    start = datetime.datetime(2025, 3, 29, 9)
    return [(start + datetime.timedelta(seconds=float(s))).strftime(pattern) for s in seconds]


def table(above="", **columns):
    columns["x"] = np.random.default_rng(0).normal(size=len(next(iter(columns.values()))))
    cells = ([c if isinstance(c, str) else f"{c:.12g}" for c in each] for each in columns.values())
    rows = [list(columns), *zip(*cells, strict=True)]
    return above + "".join(",".join(row) + "\n" for row in rows)


FINE = "%Y-%m-%d %H:%M:%S.%f"
LATE = 0.03 * (N % 3)
WEEK = 7 * 86400

# The file, and its times.
AGREE = {
    "whole seconds and an elapsed time": (table(when=stamps(1.4 * N), runtime_s=1.4 * N), 1.4 * N),
    "in the unit of the stamps": (table(when=stamps(1.4 * N), runtime_ms=1400 * N), 1.4 * N),
    "without a unit": (table(when=stamps(1.4 * N), run_time=1400 * N + 77), 1.4 * N),
    "dates and hours": (table(Date=stamps(25200 * N, "%Y-%m-%d"), run_h=7 * N), 25200 * N),
    "one date": (table(Date=["2025-03-29"] * 30, run_time=N / 4), N / 4),
    "rounded numbers, fine stamps": (table(t=np.round(1.4 * N), at=stamps(1.4 * N, FINE)), 1.4 * N),
    "late stamps": (table(t=N / 4, when=stamps(N / 4 + LATE, FINE)), N / 4),
    "rounded hours": (table(when=stamps(600 * N), run_h=np.round(N / 6, 2)), 600 * N),
    "weeks and dates": (table(t=N + 1, when=stamps(WEEK * N, "%Y-%m-%d")), N + 1),
    "a time that restarts": (
        table(when=stamps(1.4 * N), step_time=1.4 * (N % 15), test_time=1.4 * N),
        np.r_[1.4 * N[:15], 21 + 1.4 * N[:15]],
    ),
    "stamps that cannot be read": (table(t=N / 4, when=["10:00"] * 30), N / 4),
    "a rate and a column": (table("Sample rate,4 Hz\n", t=N / 4), N / 4),
    "a rate and a column in ms": (table("Sample rate,4 Hz\n", t=250 * N), 250 * N),
    "a rate and a rounded column": (table("Frame rate,30\n", t=np.round(N / 30, 2)), N / 30),
    "a rate and whole seconds": (table("Sample rate,4 Hz\n", when=stamps(N / 4)), N / 4),
    "a rounded step": (table("dt = 0.033 s\n", t=np.round(N / 30, 6)), np.round(N / 30, 6)),
    "a lost sample": (table("dt = 1 s\n", t=np.delete(N, 9)), np.delete(N, 9)),
    "replicates": (table("dt = 1 s\n", t=np.repeat(N, 2)), np.repeat(N, 2)),
    "a rising signal": (table("dt = 2 s\n", y=N**2), 2 * N),
    "an unclear step": (table("dt,0.1\nSample rate,50\n", t=N / 4), N / 4),
}


@pytest.mark.parametrize("case", AGREE)
def test_the_finest_clock_is_used(read, case):
    content, times = AGREE[case]
    found = read(content)
    np.testing.assert_allclose(found["t"], times, atol=1e-9)
    assert not found.warnings


SUMMER = 3600 * (N > 16)
DIFFER = {
    "summer time": table(when=stamps(600 * N + SUMMER), run_s=600 * N),
    "winter time": table(when=stamps(600 * N - SUMMER), run_s=600 * N),
    "summer time in whole hours": table(t=N, when=stamps(3600 * N + SUMMER)),
    "summer time in a month": table(when=stamps(86399 * N + SUMMER), run_s=86399 * N),
    "a wrong unit": table(when=stamps(60 * N), run_s=N),
    "a count": table(t=N, when=stamps(7 * N)),
    "a rate and a column": table("Sample rate,100 Hz\n", t=0.013 * N),
    "a rate and a count": table("Sample rate,100 Hz\n", t=N),
    "a rate and stamps": table("dt = 7 s\n", when=stamps(2 * N)),
    "a period and a first column": table("Sample period: 50 us\n", Zeitpunkt=0.1 * N),
}


@pytest.mark.parametrize("case", DIFFER)
def test_clocks_that_differ_stop_reading(read, case):
    with pytest.raises(ji.InputError, match=r"do not agree.*--time"):
        read(DIFFER[case])
    assert read(DIFFER[case], time=1).rows == read(DIFFER[case], dt=1).rows == 30


@pytest.mark.parametrize("above", ["Sample rate,1 kHz\n", "dt = 0.007\n"])
def test_a_named_time_outranks_a_step_that_it_skips_or_that_has_no_unit(read, above):
    found = read(table(above, t=N / 4))
    np.testing.assert_array_equal(found["t"], N / 4)
    assert "--dt" in found.warnings[0]


@pytest.mark.parametrize(("cell", "message"), [("", "coarser"), ("soon", "line 5 holds 'soon'")])
def test_a_fault_in_the_finer_clock_is_named(read, cell, message):
    content = table(when=stamps(1.4 * N), run_time=1.4 * N).replace(",4.2,", f",{cell},")
    assert message in read(content).warnings[0]


def test_clocks_are_compared_within_each_record(write):
    elapsed = np.repeat(1.4 * N, 2)
    columns = {"when": stamps(elapsed + np.tile([0, 5000], 30)), "run_s": elapsed}
    for record in ji.read_records(write(table(cell=["A", "B"] * 30, **columns)), ["x"], by="cell"):
        np.testing.assert_allclose(record["t"], 1.4 * N, atol=1e-9)


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.lists(st.integers(1, 9999), min_size=5, max_size=20), st.floats(0, 0.99))
def test_whole_second_stamps_never_coarsen_an_elapsed_time(tmp_path_factory, steps, phase):
    elapsed = np.cumsum([0, 1001, *steps]) / 1000
    path = tmp_path_factory.mktemp("clocks") / "data.csv"
    path.write_text(table(when=stamps(elapsed + phase), run_s=elapsed))
    np.testing.assert_allclose(ji.read(path, ["x"])["t"], elapsed, atol=1.01e-3)
