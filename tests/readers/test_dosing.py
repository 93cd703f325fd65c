"""Dosing tables, and the choice of rows by `where`."""

import numpy as np
import pytest

import jaxident as ji

NAN = np.nan
DOSED = {"c": "DV", "AMT": None}


def lines(text):
    return text.replace(" ", "\n") + "\n"


def check(table, **columns):
    for name, values in columns.items():
        np.testing.assert_array_equal(table[name], values, err_msg=name)


def test_marked_rows_are_unmeasured_but_keep_their_doses_and_covariates(read):
    body = " 0,100,0,70,1,1 1,0,5,70,0,0 2,0,99,70,0,1 3,0,0,70,2,0 4,0,2,70,0,0"
    for name in ("DV", "CONC"):
        table = read(lines(f"TIME,AMT,{name},WT,EVID,MDV{body}"), {"c": f"2*{name}"} | {"WT": None})
        check(table, t=range(5), c=[NAN, 10, NAN, NAN, 4], WT=[70] * 5)
        assert "unmeasured on 3 rows" in table.notes[0]
    check(read(lines(f"TIME,given,CONC,WT,EVID,MDV{body}"), None), given=[100, 0, 0, 0, 0])


def test_rows_at_one_time_keep_their_order(read):
    table = read(lines("TIME,AMT,DV 0,100,. 6,.,3 12,.,1 12,50,. 12,.,4 18,.,2"), DOSED)
    check(table, AMT=[100, NAN, NAN, 50, NAN, NAN], c=[NAN, 3, 1, NAN, 4, 2])
    assert not table.warnings


def test_a_zero_on_the_row_of_a_dose_is_doubted(read):
    assert "MDV" in read(lines("TIME,AMT,DV 0,100,0 1,0,3 2,0,1"), DOSED).warnings[0]


def test_additional_doses_become_rows_after_samples_at_their_time(read):
    content = lines("TIME,AMT,DV,ADDL,II 0,100,7,3,0.1 0.15,.,3,.,. 0.3,.,2,0,0 0.5,.,1,.,.")
    table = read(content, DOSED)
    check(table, t=[0, 0.1, 0.15, 0.2, 0.3, 0.3, 0.5], c=[7, NAN, 3, NAN, 2, NAN, 1])
    check(table, AMT=[100, 100, NAN, 100, NAN, 100, NAN])
    assert not table.warnings
    assert np.nansum(read(content.replace(",3,0.1", ",1e9,0.1"), DOSED)["AMT"]) == 600
    assert "ADDL" in read(content, {"c": "DV"}).warnings[0]


def test_additional_doses_follow_the_unit_of_time(read):
    content = lines("TIME[h],AMT,DV,ADDL,II 0,100,.,1,12 6,.,3,.,. 24,.,2,.,.")
    check(read(content, DOSED, time_unit="d"), t=[0, 0.25, 0.5, 1])
    check(read(content.replace("II", "II[min]").replace(",12", ",120"), DOSED), t=[0, 2, 6, 24])
    with pytest.raises(ji.InputError, match="another unit"):
        read(content, DOSED, time="TIME/24")
    for bad in ("1,0", "1.5,12", "-1,12"):
        with pytest.raises(ji.InputError, match=r"ADDL is .* line 2"):
            read(content.replace("1,12", bad), DOSED)
    with pytest.raises(ji.InputError, match="limit"):
        read(content.replace("1,12", "1e12,1e-9"), DOSED)


def test_a_table_that_is_not_split_keeps_its_subjects_apart(read):
    body = "1,0,100,0,70,1,9,2 1,3,0,5,70,0,0,0 2,0,50,0,80,1,9,2 2,5,0,4,80,0,0,0"
    table = read(lines(f"ID,TIME,AMT,CONC,WT,EVID,ADDL,II {body}"), None)
    check(table, ID=[1, 1, 1, 2, 2, 2, 2], t=[0, 2, 3, 0, 2, 4, 5], WT=[70] * 3 + [80] * 4)
    check(table, AMT=[100, 100, 0, 50, 50, 50, 0], CONC=[NAN, NAN, 5, NAN, NAN, NAN, 4])


def test_a_dose_on_every_row_of_a_subject_is_no_event(read):
    content = lines("ID,t,Dose,DV,arm 1,0,0,0,a 1,1,0,1,a 2,0,10,0,a 2,1,10,5,b 2,2,10,4,a")
    check(table := read(content, {"c": "DV"}, where={"arm": "a", "ID": 2}), c=[0, 4])
    assert not table.warnings


def with_column(name, cells):
    rows = ("0,100,.", "1,0,5", "2,0,3", "3,100,.", "4,0,6", "5,0,4")
    body = " ".join(f"{row},{cell}" for row, cell in zip(rows, cells.split(), strict=True))
    return lines(f"TIME,AMT,DV,{name} {body}")


@pytest.mark.parametrize(
    ("name", "matters", "harmless"),
    [
        ("RATE", "0 0 0 50 0 0", "0 . . 0 . ."),
        ("SS", "1 0 0 0 0 0", "0 0 0 0 0 0"),
        ("CMT", "1 2 2 2 2 2", "1 2 2 1 2 2"),
        ("CMT", "1 2 3 1 2 3", "1 1 1 1 1 1"),
        ("DVID", "0 1 2 0 1 2", "0 1 1 0 1 1"),
        ("EVID", "1 0 0 4 0 0", "4 0 0 1 0 0"),
        ("EVID", "1 0 3 1 0 0", "1 0 2 1 0 0"),
    ],
)
def test_a_reserved_column_stops_reading_where_it_matters_and_is_unused(
    read, name, matters, harmless
):
    with pytest.raises(ji.InputError, match=f"{name} is"):
        read(with_column(name, matters), DOSED)
    assert name in read(with_column(name, matters), None).warnings[0]
    assert not read(with_column(name, matters), DOSED | {name: None}).warnings
    assert not read(with_column(name, harmless), DOSED).warnings


def test_a_reset_is_harmless_outside_the_range(read):
    for options in ({"stop": 2.5}, {"start": 3}):
        assert read(with_column("EVID", "1 0 0 4 0 0"), DOSED, **options).rows == 3
    assert "Doses before" in read(with_column("EVID", "1 0 0 1 0 0"), DOSED, start=3).warnings[0]


def test_the_names_mean_nothing_in_other_tables(read):
    table = read(lines("t,amt,rate,ss 0,0,5,1 1,4,3,1 2,6,1,1 3,7,0.5,1"), ["amt"])
    check(table, amt=[0, 4, 6, 7])
    assert not table.warnings


TWO = lines(
    "ID,TIME,AMT,DV,DVID,arm 1,0,100,9,1,a 1,1,.,5,1,a 1,1,.,50,2,a 1,2,.,3,1,a 1,2,.,30,2,a "
    "2,0,200,.,.,b 2,1,.,6,1,b 2,2,.,4,1,b"
)


@pytest.mark.parametrize("value", [2, 2.0, "2", "2.0", np.int64(2)])
def test_where_keeps_its_rows_and_their_subjects_doses(read, value):
    table = read(TWO, DOSED, where={"dvid": value})
    check(table, t=[0, 1, 2], c=[NAN, 50, 30], AMT=[100, NAN, NAN])
    assert table.skipped["not chosen by where"] == 5


def test_where_takes_text_and_several_conditions(write):
    path = write(TWO)
    first, second = ji.read_records(path, DOSED, by="ID", where={"DVID": 1})
    check(first, c=[9, 5, 3])
    (only,) = ji.read_records(path, DOSED, by="ID", where={"DVID": 1, "arm": "b"})
    for table in (second, only, ji.read(path, DOSED, where={"ID": 2})):
        check(table, c=[NAN, 6, 4], AMT=[200, NAN, NAN])


def test_doses_of_other_records_are_not_kept_in_silence(read):
    assert "--by" in read(TWO.replace("ID,T", "rat,T"), DOSED, where={"rat": 2}).warnings[0]


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ({"DVID": 3}, "Choose from '1', '2'"),
        ({"DVI": 1}, "no column 'DVI'.*--where"),
        ({"DVID": 2, "arm": "b"}, "No row meets"),
        ({"DVID": [1, 2]}, "one number or text"),
        ("DVID=1", "one number or text"),
    ],
)
def test_a_bad_condition_is_named(read, where, message):
    with pytest.raises(ji.InputError, match=message):
        read(TWO, DOSED, where=where)
