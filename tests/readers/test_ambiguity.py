"""Files that could be misread in silence: each is refused with the option that settles it."""

import re

import numpy as np
import pytest

import jaxident as ji

DATES = "date,x\n01/02/2024,1\n02/02/2024,2\n03/02/2024,3\n"
RUN = "".join(f"{n / 2},{n * n}.5\n" for n in range(12))
OTHER_RUN = RUN.replace(",", ",-")

# The file, the option that the message names, its value, and then the first times and values.
SETTLED = {
    "thousands or decimal commas": (
        "t;x\n1;1,234\n2;2,345\n",
        "decimal",
        "point",
        [1, 2],
        [1234, 2345],
    ),
    "decimal commas or thousands": (
        "t;x\n1;1,234\n2;2,345\n",
        "decimal",
        ",",
        [1, 2],
        [1.234, 2.345],
    ),
    "counts that pass 1.000": (
        "t;x\n1;998\n2;1.002\n3;1.010\n",
        "decimal",
        ",",
        [1, 2],
        [998, 1002],
    ),
    "commas in two roles": (
        "t,x\n0,0,1,5\n0,5,-2,25\n1,0,3,05\n",
        "decimal",
        ",",
        [0, 0.5],
        [1.5, -2.25],
    ),
    "day first": (DATES, "dates", "dmy", [0, 86400], [1, 2]),
    "month first": (DATES, "dates", "mdy", [0, 31 * 86400], [1, 2]),
    "hours and minutes": ("t,x\n10:00,1\n10:01,2\n", "dates", "hm", [0, 60], [1, 2]),
    "minutes and seconds": ("t,x\n10:00,1\n10:01,2\n", "dates", "ms", [0, 1], [1, 2]),
    "text in a cell": ("t,x\n0,1\n1,OVER\n2,3\n3,4\n4,5\n", "missing", "OVER", [0, 1], [1, np.nan]),
    "two times": ("time 1,time 2,x\n0,5,1\n1,6,2\n2,7,3\n", "time", 2, [5, 6], [1, 2]),
    "two steps": ("dt,0.1\nSample rate,50\nx,y\n1,0\n2,0\n0,0\n", "dt", 0.1, [0, 0.1], [1, 2]),
    "an ambiguous rate": ("# rate: 1,000 Hz\nx\n1\n2\n0\n", "dt", 1e-3, [0, 1e-3], [1, 2]),
    "no time": ("u,x\n3,1\n1,2\n2,0\n", "dt", 2, [0, 2], [1, 2]),
    "only a row counter": ("n,x\n1,1\n2,2\n3,0\n", "time", "n", [1, 2], [1, 2]),
    "two tables": (f"t,x\n{RUN}\nTime,X\n{OTHER_RUN}", "table", 2, [0, 0.5], [-0.5, -1.5]),
}


@pytest.mark.parametrize("case", SETTLED)
def test_the_named_option_settles_it(read, case):
    content, option, value, times, values = SETTLED[case]
    with pytest.raises(ji.InputError, match=f"--{option} "):
        read(content)
    table = read(content, **{option: value})
    np.testing.assert_array_equal([table["t"][:2], table["x"][:2]], [times, values])


REFUSED = {
    "unquoted thousands": ("t,x\n0,997.5\n1,998.5\n2,999.5\n3,1,000.5\n", "Line 5 has 3 values"),
    "mostly unquoted thousands": (
        "t,x\n0,999.5\n1,1,000.5\n2,1,001.5\n3,1,002.5\n",
        "not used as a header",
    ),
    "mixed marks": ("t;x\n0;1.5\n1;2,5\n2;3.5\n", "line 3 holds '2,5'"),
    "mixed units": ("t,x\n0,999 mV\n1,1.0 V\n2,1.1 V\n", "line 3 .* another unit"),
    "a changing range": (
        "t,x,unit\n0,999,mV\n1,1.0,V\n2,1.1,V\n",
        "unit in the next column changes",
    ),
    "a bad stamp": ("t,x\n2024-01-30,1\n2024-01-31,1\n2024-01-32,2\n", "2024-01-32"),
    "the same name twice": ("t,x,x\n0,1,2\n1,2,3\n", "column 2 'x' or column 3 'x'"),
    "an empty column": ("t,x,y\n0,,2\n1,,3\n", "no numbers in column 2"),
    "a column of text": ("t,x,y\n0,on,2\n1,off,3\n", "hold text"),
    "no numbers": ("t,x\nhello,world\n", "no numbers"),
    "nothing": ("", "empty"),
    "an image": (b"\x89PNG\r\n\x1a\n" + bytes(range(256)) * 4, "not text"),
    "a pickle": (b"\x80\x04\x95\x10", "never loaded"),
    "a damaged old workbook": (b"\xd0\xcf\x11\xe0" + bytes(100), "not an xls workbook"),
}


@pytest.mark.parametrize("case", REFUSED)
def test_a_faulty_file_gets_its_own_message(read, case):
    content, message = REFUSED[case]
    with pytest.raises(ji.InputError, match=f"data.csv: .*{message}"):
        read(content)


WARNED = {
    "a placeholder": ("t,x\n0,1.5\n1,-999\n2,2.5\n3,2\n", {}, "-999 at line 3.*--missing"),
    "stray text": (f"t,x\n{RUN}link lost\n9,1\n", {}, "line 14: 'link lost'"),
    "a short row": (f"t,x\n{RUN}8\n9,1\n", {}, "absent from 1 row, first on line 14"),
    "a damaged first row": (f"t,x\n-1,about 2\n{RUN}", {}, "Line 2 .* skipped"),
    "empty rows with a step": ("x\n1\n2\n\n4\n5\n", {"dt": 1}, "took no time"),
    "a bare word for the step": ("# step = 0.5\nx\n1\n2\n0\n", {}, "'step' in line 1 was taken"),
    "a guessed time": ("a,x\n0.5,1\n0.7,2\n0.9,0\n", {}, "column 1 'a' was taken"),
    "epoch milliseconds": ("t,x\n1700000000000,1\n1700000000010,2\n", {}, "per millisecond"),
    "day numbers": ("date,x\n45352.5,1\n45353.5,2\n", {}, "per day"),
    "another table": (f"t,x\n{RUN}f,power\n{RUN}", {}, "from line 15 was not read"),
}


@pytest.mark.parametrize("case", WARNED)
def test_an_ambiguous_file_is_read_with_a_warning(read, case):
    content, options, message = WARNED[case]
    (warning,) = read(content, **options).warnings
    assert re.search(message, warning)


def test_other_numbers_settle_an_ambiguous_mark(read):
    np.testing.assert_array_equal(read("t;x\n0,5;1,234\n1,5;2,345\n")["x"], [1.234, 2.345])
    np.testing.assert_array_equal(read("t;x\n0,5;998\n1,5;1.002\n")["x"], [998, 1002])
    np.testing.assert_array_equal(read('t,x\n0.5,"1,234"\n1.5,"2,345"\n')["x"], [1234, 2345])


def test_whole_numbers_between_commas_are_two_columns(read):
    np.testing.assert_array_equal(read("10,512\n20,498\n30,505\n")["x"], [512, 498, 505])


def test_the_dates_settle_their_own_order(read):
    for dates in (["12/02/2024", "13/02/2024"], ["02/12/2024", "02/13/2024"]):
        assert read("date,x\n" + "".join(f"{date},1\n" for date in dates))["t"][1] == 86400


def test_a_short_row_among_spaces_moves_no_value(read):
    table = read("t u x\n0 1 2\n1 1 3\n2 1 4\n3 5\n4 1 6\n", ["u", "x"])
    np.testing.assert_array_equal(table["u"], [1, 1, 1, 1])
    assert table.warnings


@pytest.mark.parametrize("options", [{}, {"dt": 1}])
def test_totals_without_a_label_are_a_footer(read, options):
    content = "t,x\n" + "".join(f"{n},1\n" for n in range(20))
    table = read(f"{content}\n190,20\n", **options)
    assert (table.rows, table.skipped["footer"]) == (20, 1)
    assert read(f"{content}\n20,1\n").rows == 21


def test_a_damaged_row_keeps_its_place_under_a_step(read):
    table = read("x,y\n1,1\n2,1\n3,1\nOVER,1\n5,1\n", ["y"], dt=1)
    np.testing.assert_array_equal(table["t"], range(5))


def test_numeric_names_come_before_numbers(read):
    content = "x-axis,1,2\nsecond,Volt,Volt\n0,5,6\n1,7,8\n"
    assert read(content, {"x": "2"})["x"][0] == 6
    assert read(content, {"x": "3"})["x"][0] == 6
    assert read(content, {"x": 2})["x"][0] == 5


def test_a_header_of_numbers_is_told_from_data(read):
    assert read(f"0,1\n{RUN}", {"x": 2}).rows == 12
    cosine = "".join(f"{t:g},{np.cos(t):g}\n" for t in np.arange(12) / 10)
    assert read(cosine, {"x": 2}).rows == 12
    assert read(f"10,20\n{RUN}", {"x": "20"}, time="10", header=1).rows == 12


def test_time_keeps_its_unit_unless_asked(read):
    content = "Time (ms),x\n0,1\n500,2\n"
    assert "time is in ms, so rates are per ms" in read(content).notes
    assert (read(content)["t"][1], read(content, time_unit="s")["t"][1]) == (500, 0.5)


def test_files_in_different_units_are_not_mixed(write):
    files = [write("t (ms),x (V)\n0,1\n500,2\n", "a"), write("t (s),x (mV)\n0,1\n0.5,2\n", "b")]
    with pytest.raises(ji.InputError, match="--time-unit"):
        ji.read_records(files)
    first, second = ji.read_records(files, time_unit="s")
    np.testing.assert_array_equal(first["t"], second["t"])
    assert "Nothing was converted" in second.warnings[0]


def test_a_temperature_is_not_the_time(read):
    assert read("T,t\n20,0\n21,5\n", ["T"])["t"][1] == 5
    with pytest.raises(ji.InputError, match="no column 'T'"):
        read("t,theta\n0,20\n5,21\n", ["T"])


def test_runs_under_repeated_headers_are_records(write):
    path = write(f"Run 1\nt,x\n{RUN}\nRun 2\nt,x\n{OTHER_RUN}")
    first, second = ji.read_records(path)
    np.testing.assert_array_equal(first["x"], -second["x"])
    with pytest.raises(ji.InputError, match="2 records"):
        ji.read(path)
