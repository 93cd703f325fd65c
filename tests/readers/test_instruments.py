"""Forms that instruments, loggers and databases write, and that are easily misread."""

import re

import numpy as np
import pytest
from scipy.io import savemat

import jaxident as ji

T = np.arange(40) / 4
X = np.round(20 + np.cos(T), 3)


def rows(pattern, times=T, values=X):
    pairs = enumerate(zip(times, values, strict=True))
    return "".join(pattern.format(t=t, x=x, n=n, t2=2 * t, y=-x) + "\n" for n, (t, x) in pairs)


def clocks(pattern, count=96):
    return "".join(
        pattern.format(f"{n // 4 % 24}:{n % 4 * 15:02d}:00", n % 7) + "\n" for n in range(count)
    )


def check(table, times=T, values=X):
    np.testing.assert_allclose([table["t"], table["x"]], [times, values], atol=1e-12)


def stamped(text):
    """As a serial monitor shows it, with a quarter of a second between the lines of data."""
    lines = text.splitlines()
    seconds = np.maximum(np.arange(len(lines)) - (len(lines) - len(T)), 0) / 4
    return "".join(f"12:00:{s:06.3f} -> {line}\r\n" for s, line in zip(seconds, lines, strict=True))


WIDE = "Place,Code,Lat,{}\n" + "".join(
    f"Land{n},L{n},{n}.5,{','.join(map(str, X + n - 3))}\n" for n in range(50)
)
CERTIFIED = "    Starting Values    Certified Values\n\n" + "  b1 =  1  2  1.0E+00  1.0E-03\n" * 3

# The file, and the column that holds X at the times T.
READ = {
    "text at the end of an unused column": (
        "t,x,y\n" + rows("{t},{x},{n}", T[:25], X[:25]) + rows("{t},{x},OVER", T[25:], X[25:]),
        "x",
    ),
    "text in the last row": ("y,t,x\n" + rows("{n},{t},{x}").replace("\n39,", "\nERR,"), "x"),
    "text at the start of an unused column": (
        "t,x,y\n" + rows("{t},{x},LOW", T[:9], X[:9]) + rows("{t},{x},{n}", T[9:], X[9:]),
        "x",
    ),
    "an event in the last row": ("e,t,x\n" + rows(",{t},{x}").replace(",9.75", "off,9.75"), "x"),
    "a count as a footer": ("t,x\n" + rows("{t},{x}") + "40,samples\n", "x"),
    "a closing message": ("t,x\n" + rows("{t},{x}") + "10.0,stopped\n", "x"),
    "many settings above": ("Gain: 2\nOffset: 0\n" * 200 + "t,x\n" + rows("{t},{x}"), "x"),
    "limits at both ends": (
        "t,x,y\n" + re.sub(r",(\d|3\d)\n", r",<\1\n\n", rows("{t},{x},{n}")),
        "x",
    ),
    "a name that is a quantity": ("ID,t,5V,x\n" + rows("1,{t},5,{x}"), "x"),
    "an unused last time": ("t,x,t2\n" + rows("{t},{x},{t2}"), "x"),
    "a second time": ("Time,y,Time 2,x\n" + rows("{t2},{y},{t},{x}"), "x"),
    "a first time": ("t1,x,t2,y\n" + rows("{t},{x},{t2},{y}"), "x"),
    "times named by pandas": ("time,y,time.1,x\n" + rows("{t2},{y},{t},{x}"), "x"),
    "one of two runs": ("t Run 1,x Run 1,t Run 2,x Run 2\n" + rows("{t2},{y},{t},{x}"), "x run 2"),
    "a column named INF": ("ID,TIME,DV,INF\n" + rows("1,{t},{x},0.25"), "DV"),
    "a first column named inf": ("inf,t,x\n" + rows("0.25,{t},{x}"), "x"),
    "pairs": (rows("time:{t},angle:{x}"), "angle"),
    "pairs among spaces": ("Ready\n" + rows("t = {t} s\tx = {x} V"), "x"),
    "pairs among text": (rows('{{"mode": "on", "t": {t}, "x": {x}}}'), "x"),
    "pairs in another order": (rows("t:{t} x:{x}").replace("t:0.0 x:21.0", "x:21.0 t:0.0"), "x"),
    "a pair on each line": (rows("t: {t}\nx: {x}"), "x"),
    "stamped pairs": (stamped(rows("angle:{x},u:1")), "angle"),
    "stamped numbers": (stamped(rows("{x}")), 2),
    "stamped rows with names": (stamped("Starting\nu,x\n" + rows("1,{x}")), "x"),
    "names after a word": (CERTIFIED + "\n\nData:   x    t\n" + rows("   {x}E0   {t}E0"), "x"),
    "times across the top": (WIDE.format(",".join(map(str, T))), "Land3"),
    "a row by its second label": (WIDE.format(",".join(map(str, T))), "L3"),
    "a whole last line without an end": ("t,x\n" + rows("{t},{x:.3f}").rstrip(), "x"),
}


@pytest.mark.parametrize("form", READ)
def test_it_is_read_whole(read, form):
    content, column = READ[form]
    table = read(content, {"x": column})
    check(table)
    assert not table.warnings


WARNED = {
    "a last number cut short": ("t,x\n" + rows("{t},{x:.3f}") + "10.0,2", {}, "cut short"),
    "a last fraction cut short": ("t,x\n" + rows("{t},{x:.3f}") + "10.0,19.1", {}, "cut short"),
    "a last free number cut short": ("t,x\n" + rows("{t},{x:g}") + "10.0,1", {}, "cut short"),
    "a last pair cut short": (rows("t:{t},x:{x:.3f}") + "t:10.0,x:1", {}, "cut short"),
    "a first line cut in a cell": ("0 1A, inf\n" + rows("{x}lbs, 1A, inf"), {"dt": 0.25}, "Line 1"),
    "a first line without a cell": ("4.5,1\n" + rows("{x},24.5,1"), {"dt": 0.25}, "Line 1"),
    "a first number cut": ("75,1\n" + rows("{x:.3f},1"), {"dt": 0.25}, "Line 1"),
    "a first pair cut": (":0.3\n" + rows("t:{t},x:{x}"), {}, "Line 1"),
    "a time nearer the signal": ("t,y,probe time,x\n" + rows("{t},1,{t2},{x}"), {}, "probe time"),
}


@pytest.mark.parametrize("form", WARNED)
def test_it_is_read_with_a_warning(read, form):
    content, options, message = WARNED[form]
    table = read(content, {"x": 1 if options else "x"}, **options)
    check(table)
    (warning,) = table.warnings
    assert message in warning


OVERFLOW = "t,x\n" + rows("{t},-0.001", T[:9], X[:9]) + rows("{t},OVRFLW", T[9:], X[9:])
REFUSED = {
    "mostly overflow": (OVERFLOW, ["x"], "line 11 holds 'OVRFLW'.*--missing"),
    "overflow at the end": (READ["text at the end of an unused column"][0], ["y"], "--missing"),
    "signals at different times": (READ["a second time"][0], ["x", "y"], "--time"),
    "times after their signals": ("y,Time,x,Time 2\n" + rows("{y},{t2},{x},{t}"), ["x"], "--time"),
    "stamps and a device's count": (stamped(rows("time:{n},x:{x}")), ["x"], "2 'time'.*--time"),
    "a mistyped row": (READ["times across the top"][0], ["Lant3"], "Did you mean 'Land3"),
    "a web page": ("\n<!DOCTYPE html>\n<html>\n1\n2\n3\n4", ["x"], "web page"),
    "a web page as XML": ('<?xml version="1.0"?>\n<!-- a -->\n<HTML>', ["x"], "web page"),
}


@pytest.mark.parametrize("form", REFUSED)
def test_it_is_refused(read, form):
    content, columns, message = REFUSED[form]
    with pytest.raises(ji.InputError, match=message):
        read(content, columns)


def test_a_unit_within_a_name_is_read(write):
    files = [write(f"Time ({u}) Run #1,x\n" + rows("{t},{x}"), u) for u in ("s", "ms")]
    with pytest.raises(ji.InputError, match="--time-unit"):
        ji.read_records(files, ["x"])
    check(ji.read_records(files, ["x"], time_unit="s")[1], T / 1000)


@pytest.mark.parametrize(
    "names",
    [
        "Time (s) Run #1,Angle (rad) Run #1,Time (s) Run #2,Angle (rad) Run #2",
        "Run 1: Time (s),Run 1: Angle (rad),Latest: Time (s),Latest: Angle (rad)",
        "t_trial1,angle_trial1,t_trial2,angle_trial2",
        "t,angle,t,angle",
    ],
)
def test_runs_side_by_side_are_records(write, names):
    body = rows("{t},{x},{t2},{y}", T[:30], X[:30]) + rows("{t},{x},,", T[30:], X[30:])
    path = write(f"{names}\n{body}")
    first, second = ji.read_records(path, {"x": "Angle"})
    check(first)
    check(second, 2 * T[:30], -X[:30])
    assert bool(first.warnings) == (names == "t,angle,t,angle")
    assert [table.rows for table in ji.read_records(path)] == [40, 30]


def test_a_star_takes_each_column_that_it_fits_as_a_record(write):
    path = write("t,A1,A2,B1\n" + rows("{t},{x},{y},2"))
    first, second = ji.read_records(path, {"x": "A*"})
    check(first)
    check(second, T, -X)
    check(ji.read(path, {"x": "A1*B1"}), T, 2 * X)


def test_wells_that_each_fill_a_day_are_not_joined(write):
    path = write("Well,Time,x\n" + "".join(clocks(well + ",{},{}") for well in ("A1", "A2", "A3")))
    table = ji.read(path, ["x"])
    np.testing.assert_array_equal(table["t"], np.tile(np.arange(96) * 900, 3))
    assert "--by Well" in table.warnings[0]
    for time in ("Time", "1*Time"):
        for well in ji.read_records(path, ["x"], by="Well", time=time):
            np.testing.assert_array_equal(well["t"], np.arange(96) * 900)
            assert not well.warnings


@pytest.mark.parametrize("time", [None, "1*Time"])
@pytest.mark.parametrize("days", ["11", "12"])
def test_midnight_is_never_assumed_in_silence(read, days, time):
    table = read("Day,Time,x\n" + "".join(clocks(day + ",{},{}") for day in days), time=time)
    np.testing.assert_array_equal(table["t"], np.arange(192) * 900)
    assert re.search("line 98.*midnight.*--by", table.warnings[0])


def test_a_clock_that_restarts_under_a_new_header_begins_a_record(write):
    reads = "".join(f"Read {n}\n\nTime,x\n{clocks('{},{}', 80)}\n" for n in (1, 2))
    tables = ji.read_records(write(reads), ["x"])
    np.testing.assert_array_equal([table["t"] for table in tables], [np.arange(80) * 900] * 2)
    assert not tables[0].warnings


def test_dates_across_the_top(read):
    days = (f"{d.month}/{d.day}/21" for d in (np.datetime64("2021-01-20") + range(40)).tolist())
    check(read(WIDE.format(",".join(days)), {"x": "Land3"}, time_unit="d"), range(40))


def test_simulink_signals_go_by_their_labels(tmp_path):
    fields = [("values", object), ("dimensions", object), ("label", object)]
    signals = np.array([(-X, 1, "force"), (X, 1, "position"), (2 * X, 1, "")], fields)
    savemat(path := tmp_path / "a.mat", {"scope": {"time": T, "signals": signals}})
    for column in ("position", "scope.signals.values{2}"):
        check(ji.read(path, {"x": column}))
    check(ji.read(path, {"x": "values{3}"}), T, 2 * X)
    with pytest.raises(ji.InputError, match=r"'force' or .*'position'"):
        ji.read_records(path, {"x": "values"})


def test_the_pendulum_has_six_pieces(measurements):
    (path,) = (measurements / "pendulum").glob("*.mat")
    tables = ji.read_records(path, {"y": "Y_*[1]"})
    assert [round(table["t"][0] / 9.167) for table in tables] == list(range(6))
