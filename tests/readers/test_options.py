import os

import numpy as np
import pytest

import jaxident as ji
from jaxident.readers import options
from jaxident.readers.text import delimited

CONTENT = "Time (s),Angle (rad),CH2,label\n0,1,10,a\n0.1,2,20,b\n0.2,3,30,c\n0.3,4,40,d\n"


def test_every_column_of_numbers_is_read_by_default(read):
    table = read(CONTENT, None)
    assert list(table) == ["t", "Angle", "CH2"]
    assert table.units == {"t": "s", "Angle": "rad"}
    assert table["angle"] is table["Angle (rad)"] is table["Angle"]
    assert "label" not in table


def test_a_fault_in_an_unused_column_stops_nothing(read):
    content = CONTENT.replace("20", "oops")
    assert read(content, {"x": 2}).warnings == []
    assert "line 3 holds 'oops'" in read(content, None).warnings[0]


def test_labels_alone_are_no_record(read):
    for content, message in (
        ("id,x\n1,2\n1,oops\n1,3\n1,4\n", "'oops'"),
        ("1\n1\n2\n", "no signal"),
    ):
        with pytest.raises(ji.InputError, match=message):
            read(content, None, by=1)


def test_a_mistyped_column_lists_the_others(read):
    with pytest.raises(ji.InputError, match=r"mean 'CH2'\?.* 1 'Time \(s\)', 2 'Angle \(rad\)', 3"):
        read(CONTENT, {"x": "CH3"})


def test_a_column_may_be_a_formula(read):
    table = read(CONTENT, {"x": "CH2/10 + angle"}, time="1000*time")
    np.testing.assert_allclose([table["t"], table["x"]], [[0, 100, 200, 300], [2, 4, 6, 8]])
    with pytest.raises(ji.InputError, match="no column"):
        read(CONTENT, {"x": "__import__('os')"})


def test_the_range_includes_its_ends(read):
    np.testing.assert_array_equal(
        read(CONTENT, {"x": 2}, dt=0.1, start=0.1, stop=0.3)["x"], [2, 3, 4]
    )


def test_the_range_may_leave_out_faulty_times(read):
    assert read(CONTENT + "0.3,5,50,e\n", {"x": 2}, stop=0.25).rows == 3


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"start": 5}, "t runs from 0 to 0.3"),
        ({"start": 2, "stop": 1}, "less than"),
        ({"dt": 0}, "positive"),
        ({"dt": float("nan")}, "finite"),
        ({"dt": 1, "time": 1}, "not both"),
        ({"dt": 1, "time_unit": "ms"}, "nothing to convert from"),
        ({"time_unit": "volts"}, "unit of time"),
        ({"separator": "ab"}, "one mark"),
        ({"decimal": ";"}, "decimal mark"),
        ({"encoding": "rot13"}, "Unknown encoding"),
        ({"header": -1}, "whole number"),
        ({"header": 40}, "no numbers"),
        ({"table": 2}, "1 table"),
        ({"dates": "x"}, "order of dates"),
        ({"seperator": ","}, "Did you mean 'separator'"),
    ],
)
def test_bad_options_are_named(read, given, message):
    with pytest.raises(ji.InputError, match=message):
        read(CONTENT, {"x": 2}, **given)


def test_what_is_no_file_is_refused(tmp_path):
    for path, message in (
        (tmp_path, "folder"),
        (tmp_path / "none", "cannot be opened"),
        (3, "path"),
    ):
        with pytest.raises(ji.InputError, match=message):
            ji.read(path)


def test_a_file_past_the_limit_is_refused_unread(write):
    path = write(CONTENT)
    os.truncate(path, options.MAX_BYTES + 1)  # sparse, so it takes no room
    with pytest.raises(ji.InputError, match="limit of 4 GiB"):
        ji.read(path)


def test_limits_on_width_and_line_length(read, monkeypatch):
    monkeypatch.setattr(options, "MAX_COLUMNS", 3)
    with pytest.raises(ji.InputError, match="4 columns and the limit is 3"):
        read(CONTENT)
    monkeypatch.setattr(delimited, "MAX_LINE_BYTES", 10)
    with pytest.raises(ji.InputError, match="line longer"):
        read(CONTENT)
