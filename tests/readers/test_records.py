"""Long tables, replicates, and signals that a file may lack."""

import numpy as np
import pytest

import jaxident as ji
from jaxident.model.replicates import restart_warning, rounding_warning

T = np.arange(12) / 2


def long_table(labels, times=T):
    rows = (f"{label},5,{t},{n + t}\n" for n, label in enumerate(labels) for t in times)
    return "run,dose,t,x\n" + "".join(rows)


@pytest.mark.parametrize("rows", [12, 2000])
@pytest.mark.parametrize(
    ("written", "labels"),
    [(["7.0", "2.5", "1"], ["7", "2.5", "1"]), (["B3", "A1"],) * 2, (["1", "1A", "x y"],) * 2],
)
def test_a_long_table_has_a_record_for_each_value(write, written, labels, rows):
    times = np.arange(rows) / 2
    tables = ji.read_records(write(long_table(written, times)), ["x"], by="Run")
    assert [table.label for table in tables] == labels
    for number, table in enumerate(tables):
        np.testing.assert_array_equal([table["t"], table["x"]], [times, times + number])
        assert not table.warnings
    assert tables[0].unused == ["dose"]


def test_records_may_take_turns_and_count_their_own_steps(write):
    path = write("well,x\n" + "".join(f"{'AB'[n % 2]},{n}\n" for n in range(8)))
    first, second = ji.read_records(path, ["x"], by=1, dt=2)
    np.testing.assert_array_equal([second["t"], second["x"]], [[0, 2, 4, 6], [1, 3, 5, 7]])
    assert first.label == "A"
    with pytest.raises(ji.InputError, match="2 records"):
        ji.read(path, ["x"], by=1, dt=2)


def test_a_label_may_be_written_once_but_not_now_and_then(write):
    once = "id,t,x\nA,0,1\n,1,2\n,2,3\nB,0,4\n,1,5\n,2,6\n"
    assert [t["x"].sum() for t in ji.read_records(write(once), ["x"], by="id")] == [6, 15]
    with pytest.raises(ji.InputError, match="Line 4 has no value"):
        ji.read_records(write(once.replace(",1,2", "A,1,2")), ["x"], by="id")


def test_arrays_may_hold_a_long_table(tmp_path):
    np.savez(tmp_path / "a.npz", t=np.r_[T, T], x=np.r_[T, -T], well=np.repeat(["B", "A"], 12))
    assert "--by well" in ji.read(tmp_path / "a.npz", ["x"]).warnings[0]
    second = ji.read_records(tmp_path / "a.npz", ["x"], by="well")[1]
    assert (second.label, second["x"].tolist()) == ("A", list(-T))


@pytest.mark.parametrize("labels", [["1", "2", "3"], ["A1", "A2"]])
def test_times_that_restart_name_the_column_that_would_serve(read, labels):
    table = read(long_table(labels))
    np.testing.assert_array_equal(table["t"], np.tile(T, len(labels)))
    (warning,) = table.warnings
    assert "--by run" in warning
    assert "dose" not in warning


def test_repeated_and_unsorted_times_are_kept_as_they_come(read):
    table = read("t,x\n0,1\n2,2\n1,3\n3,5\n3,4\n")
    assert (table["t"].tolist(), table.step, table.warnings) == ([0, 2, 1, 3, 3], 1, [])
    assert "out of order, first at line 4" in table.notes[0]


def test_stamps_may_run_backwards_but_unsorted_dates_settle_no_order(read):
    clocks = ["00:00:02", "00:00:01", "00:00:00", "23:59:59", "23:59:58", "23:59:57"]
    for stamps in (clocks, [f"2024-01-0{2 - n // 3} {c}" for n, c in enumerate(clocks)]):
        table = read("time,x\n" + "".join(f"{stamp},1\n" for stamp in stamps))
        np.testing.assert_array_equal(table["t"], [5, 4, 3, 2, 1, 0])
    with pytest.raises(ji.InputError, match="--dates"):
        read("date,x\n01/02/2024,1\n03/02/2024,2\n02/02/2024,3\n")


def test_a_time_need_only_rise_within_each_record(write):
    content = long_table("ABCD", T[:3]).replace(",t,", ",Time after dose,")
    assert ji.read_records(write(content), ["x"], by="run")[3]["t"].tolist() == [0, 0.5, 1]


def test_only_restarts_give_a_warning():
    def warns(times, **columns):
        return restart_warning(times, columns, "by={!r}")

    draw, times = np.random.default_rng(0), np.repeat(np.arange(15.0), 2)
    assert not warns(times) + warns(times[::-1])
    assert not any(warns(draw.permutation(times), x=draw.normal(size=30)) for _ in range(100))
    for run in (T, T[::-1], T[:2], times):
        assert "by='COL'" in warns(np.tile(run, 4))[0]
        assert "by='id'" in warns(np.tile(run, 4), id=np.repeat(list("abcd"), len(run)))[0]


@pytest.mark.parametrize(("step", "tick"), [(0.05, 1), (0.05, 0.1), (0.008, 0.01), (0.01, 3)])
def test_a_coarse_clock_is_not_taken_for_replicates_in_silence(read, step, tick):
    t = np.arange(2000) * step
    x = np.cos(3 * t) + np.random.default_rng(0).normal(0, 0.01, len(t))
    rows = (f"{a:.6g},{b}\n" for a, b in zip(t // tick * tick, x, strict=True))
    assert "rounded" in read("t,x\n" + "".join(rows)).warnings[0]


@pytest.mark.parametrize("count", [2, 3, 8])
def test_true_replicates_are_seldom_taken_for_a_coarse_clock(count):
    draw, t = np.random.default_rng(0), np.repeat(T, count)
    records = (np.exp(-t) * draw.lognormal(0, 0.1, len(t)) for _ in range(300))
    assert sum(len(rounding_warning(t, {"x": x}, "")) for x in records) <= 2


def test_optional_signals_are_read_where_a_column_has_their_name(read):
    content = "t,Conc,u,z\ns,V,A,m\n0,1,2,3\n1,2,3,4\n2,3,4,5\n"
    table = read(content, {"u": None, "y": "z"}, optional=["gut", "conc", "V", "z", "T"])
    assert list(table) == ["t", "u", "y", "conc"]
    assert read(content, ["u"], optional=["gut"]).unused == ["Conc", "z"]
    with pytest.raises(ji.InputError, match=r"no column 'gut'.*2 'Conc'.*named blood"):
        read(content, None, optional=["gut", "blood"])
    assert read("0,5\n0.5,6\n1,4\n", None, optional=["x"])["x"][0] == 5


@pytest.mark.parametrize("columns", [["x"], None])
@pytest.mark.parametrize("labels", [["control", "10", "20"], ["a", "b", "3"], ["7", "pilot", "8"]])
def test_words_among_numbered_records_lose_no_rows(write, labels, columns):
    tables = ji.read_records(write(long_table(labels)), columns, by="run")
    assert [(each.label, each.rows, each.warnings) for each in tables] == [
        (label, len(T), []) for label in labels
    ]


def test_words_among_numbered_records_may_be_shuffled(write):
    header, *rows = long_table(["a", "b", "3"]).splitlines()
    for seed in range(20):
        path = write("\n".join([header, *np.random.default_rng(seed).permutation(rows)]))
        assert [each.rows for each in ji.read_records(path, ["x"], by="run")] == [len(T)] * 3
