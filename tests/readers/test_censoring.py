"""Samples that are known only to lie beyond a limit."""

import numpy as np
import pandas as pd
import pytest

import jaxident as ji

NAN = np.nan
CELLS = "t,x,u\n0,>6,1\n1,4.5,1\n2,,1\n3,1.5,1\n4,<0.25,1\n5,<0.25,1\n"


def check(table, values, sides):
    np.testing.assert_allclose(table["x"], values)
    assert list(table.censored) == ["x"]
    assert table.censored["x"].dtype == np.int8
    assert table.censored["x"].tolist() == sides


@pytest.mark.parametrize(
    "content",
    [
        CELLS,
        CELLS.replace("<", "< ").replace(">", ">="),
        CELLS.replace("<", "≤").translate(str.maketrans(",.", ";,")),
    ],
)
def test_a_cell_gives_its_limit_and_its_side(read, content):
    check(table := read(content, ["x", "u"]), [6, 4.5, NAN, 1.5, 0.25, 0.25], [1, 0, 0, 0, -1, -1])
    assert not table.warnings
    assert "3 values of x censored" in table.notes


def test_limits_in_other_formats(write, tmp_path):
    frame = pd.read_csv(write(CELLS))
    frame.to_excel(tmp_path / "a.xlsx")
    frame.to_parquet(tmp_path / "a.parquet")
    for name in ("a.xlsx", "a.parquet"):
        check(ji.read(tmp_path / name, ["x"], start=3), [1.5, 0.25, 0.25], [0, -1, -1])


def test_a_limit_far_down_a_long_file(read):
    body = "".join(f"{n},{'<1' if n == 4000 else 2}\n" for n in range(9000))
    assert np.flatnonzero(read("t,x\n" + body).censored["x"]).tolist() == [4000]


def test_a_table_without_limits_has_no_entry(read):
    assert read(CELLS, ["u"]).censored == read(CELLS, start=1, stop=3).censored == {}
    check(read(CELLS, missing=["<0.25"]), [6, 4.5, NAN, 1.5, NAN, NAN], [1, 0, 0, 0, 0, 0])


def test_a_formula_carries_a_limit_and_may_turn_it(read):
    check(read(CELLS, {"x": "1000*x"}, start=3), [1500, 250, 250], [0, -1, -1])
    check(read(CELLS, {"x": "u/x"}, start=3), [1 / 1.5, 4, 4], [0, 1, 1])
    with pytest.raises(ji.InputError, match="both ways"):
        read(CELLS.replace("<0.25,1", "<0.25,<1"), {"x": "u/x"})


def test_a_time_is_no_limit(read):
    with pytest.raises(ji.InputError, match="limit, such as <1, in column 1"):
        read(CELLS.replace("5,<", ">5,<"))


def test_sides_follow_their_rows(read, write):
    content = "t,x,\n0,5,5.1\n1,3,3.1\n2,1.1,<1\n"
    check(read(content), [5, 5.1, 3, 3.1, 1.1, 1], [0, 0, 0, 0, 0, -1])
    content = (
        "ID,t,AMT,x,ADDL,II\n1,0,9,<1,1,2\n2,0,9,.,0,0\n1,1,0,5,0,0\n2,1,0,4,0,0\n1,3,0,>7,0,0\n"
    )
    first, second = ji.read_records(write(content), ["x", "AMT"], by="ID")
    check(first, [1, 5, NAN, 7], [-1, 0, 0, 1])
    assert not second.censored


def test_a_column_flags_the_samples(read):
    content = "t,DV,WT,MDV,CENS\n0,6,70,0,-1\n1,3,71,0,0\n2,0.5,72,0,1\n3,0.5,73,1,1\n"
    check(read(content, {"x": "DV", "WT": None}), [6, 3, 0.5, NAN], [1, 0, -1, 0])
    check(read(content, {"x": "-DV"}), [-6, -3, -0.5, NAN], [-1, 0, 1, 0])
    with pytest.raises(ji.InputError, match="CENS is '2' in row 3"):
        read(content.replace("71,0,0", "71,0,2"), {"x": "DV"})
    with pytest.raises(ji.InputError, match="CENS does not say which"):
        read(content.replace("DV,WT", "x,y"), ["x", "y"])


@pytest.mark.parametrize("cell", ["0", "."])
@pytest.mark.parametrize("flags", [("0", "1"), ("No", "Yes")])
def test_a_flag_needs_a_limit(read, cell, flags):
    content = "t,x,BLQ,LLOQ\n0,6,{0},0.5\n1,3,{0},0.5\n2,CELL,{1},0.5\n".format(*flags)
    content = content.replace("CELL", cell)
    check(read(content), [6, 3, 0.5], [0, 0, -1])
    table = read(content.replace("LLOQ", "other"))
    np.testing.assert_array_equal(table["x"], [6, 3, NAN])
    assert not table.censored
    assert "no limit" in table.warnings[0]
