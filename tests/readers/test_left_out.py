"""Nothing that looks like data is left out without a warning, and what is unused fails nothing."""

import gzip
import io
import threading
import tracemalloc
import warnings
import zipfile

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import parquet
from scipy.io import savemat

import jaxident as ji
from jaxident.readers import options
from jaxident.readers.formats import archives

T = np.arange(20) / 2
X = np.round(5 * np.exp(-0.3 * T), 3)


def rows(pattern="{t},{x}", part=slice(None)):
    pairs = zip(T[part], X[part], strict=True)
    return "".join(pattern.format(t=t, x=x, y=x + 0.01, z=x - 0.02) + "\n" for t, x in pairs)


def check(table):
    np.testing.assert_array_equal([table["t"], table["x"]], [T, X])


WARNED = {
    "a time in words": ("t,x\n" + rows() + "overnight,0.01\n", "line 22: 'overnight"),
    "a row in a comment": ("t,x\n" + rows() + "# 10,0.2\n", "line 22"),
    "a numbered comment": ("t,x\n" + rows() + "#10,0.2\n", "line 22"),
    "a first row in a comment": ("t,x\n% -0.5,6\n" + rows(), "Line 2"),
    "a subject in comments": ("id,t,x\n" + rows("1,{t},{x}") + rows("#2,{t},{x}"), "20 lines"),
    "a label in comments": ("id,t,x\n" + rows("#b,{t},{x}") + rows("a,{t},{x}"), "Line 2"),
    "a row after a message": ("t,x\n" + rows() + "lost,retrying\n10,0.2\n", "line 23"),
    "a short second table": ("t,x\n" + rows() + "a,b\n1,2\n2,3\n3,4\n", "from line 23"),
    "totals without a label": ("t,x\n" + rows() + "\n95,34\n", "line 23 for totals"),
    "a value without a time": ("t,x\n" + rows() + ",0.2\n", "no time, first at line 22"),
    "a total among labels": ("id,t,x\n" + rows("a,{t},{x}") + "Total,95,34\n", "'Total'"),
    "a damaged first row": ("Minutes,x,y\n-1,about 6,6.1\n" + rows("{t},{x},{y}"), "Line 2"),
    "a damaged first dose": ("ID,t,u,x\n1,about 0,9,.\n" + rows("1,{t},.,{x}"), "Line 2"),
    "a column without a name": ("t,x,\n" + rows("{t},{x},0.1"), "left out: 3"),
}


@pytest.mark.parametrize("case", WARNED)
def test_it_is_left_out_with_a_warning(read, case):
    content, message = WARNED[case]
    check(table := read(content))
    (warning,) = table.warnings
    assert message in warning


@pytest.mark.parametrize("labels", [["#1", "#2"], ["a", "# 2", "#3b"], ["Men", "Total"]])
@pytest.mark.parametrize("separator", ",;\t")
def test_labels_may_look_like_comments_or_totals(write, labels, separator):
    content = "id,t,x\n" + "".join(rows(label + ",{t},{x}") for label in labels)
    tables = ji.read_records(write(content.replace(",", separator)), ["x"], by="id")
    assert [(each.label, each.rows, each.warnings) for each in tables] == [
        (label, 20, []) for label in labels
    ]


@pytest.mark.parametrize("total", ["Total,,34", "Total,95,34", "Grand total,,34", "Mean,4.75,1.7"])
@pytest.mark.parametrize("labels", ["ab", "12"])
def test_a_total_is_no_record(write, total, labels):
    content = "id,t,x\n" + "".join(rows(label + ",{t},{x}") for label in labels) + total + "\n"
    assert [each.label for each in ji.read_records(write(content), ["x"], by="id")] == list(labels)


def test_a_label_that_is_spelled_in_two_ways(write):
    content = "id,t,x\n" + rows("Kälte,{t},{x}")
    (same,) = ji.read_records(write(content.replace("ä", "a\u0308", 1)), ["x"], by="id")
    check(same)
    first, _ = ji.read_records(write(content.replace("K", "k", 1)), ["x"], by="id")
    assert "'kälte' and 'Kälte'" in first.warnings[0]


@pytest.mark.parametrize("names", ["t,x,,", "t,x,x,x"])
def test_columns_under_one_name_are_replicates(read, names):
    content = f"{names}\n" + rows("{t},{x},{y},{z}")
    table = read(content)
    np.testing.assert_array_equal(table["t"], np.repeat(T, 3))
    np.testing.assert_allclose(table["x"], np.c_[X, X + 0.01, X - 0.02].ravel())
    assert not table.warnings
    check(table := read(content, {"x": 2}))
    assert not table.warnings


def test_replicates_are_not_pooled_beside_a_single_column_or_in_a_formula(read):
    content = "t,u,x,\n" + rows("{t},1,{x},{y}")
    for columns in (["x", "u"], {"x": "1*x"}):
        check(table := read(content, columns))
        assert "left out: 4" in table.warnings[0]


def test_empty_cells_between_tabs_keep_their_columns_without_trailing_tabs(read):
    table = read("ID\tt\tAMT\tx\n1\t0\t100\n" + rows("1\t{t}\t\t{x}"), ["x", "AMT"])
    np.testing.assert_array_equal([table["x"][1:], table["AMT"][1:]], [X, X * np.nan])


def zipped(**files):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return stream.getvalue()


def test_what_is_unused_may_be_past_the_limits(tmp_path, monkeypatch):
    monkeypatch.setattr(options, "MAX_BYTES", 200_000)
    large = np.zeros(100_000)
    np.savez_compressed(tmp_path / "a.npz", first=large, t=T, x=X, cube=np.zeros((3, 3, 3)))
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["t"], file["x"], file["kind"] = T, X, np.dtype("f4")
        file.create_dataset("frames", (10**5, 10**5), float)
        file.create_dataset("audio", (10**10,), float)
    notes = [f"{n}" * 20_000 for n in range(20)]
    parquet.write_table(pa.table({"t": T, "x": X, "note": notes}), tmp_path / "a.parquet")
    (tmp_path / "a.zip").write_bytes(zipped(a="t,x\n" + rows(), video=large.tobytes()))
    for name in ("a.npz", "a.h5", "a.parquet", "a.zip"):
        check(table := ji.read(tmp_path / name, ["x"], sheet="a"))
        assert not table.warnings
    for name, column in (("a.h5", "audio"), ("a.npz", "first"), ("a.parquet", "note")):
        with pytest.raises(ji.InputError, match="more than the limit"):
            ji.read(tmp_path / name, {"x": column}, dt=1)


def test_a_sheet_that_cannot_be_read_stops_no_other(tmp_path):
    book = openpyxl.Workbook()
    for row in [("t", "x"), *zip(T, X, strict=True)]:
        book.active.append(row)
    notes = book.create_sheet("notes")
    notes["A1"] = notes["XFD1000000"] = 1
    book.save(path := tmp_path / "a.xlsx")
    check(table := ji.read(path, ["x"]))
    assert "'notes' in it was not read" in table.warnings[0]


def test_netcdf_marks_missing_values_and_bare_dimensions(tmp_path):
    with h5py.File(path := tmp_path / "a.nc", "w") as file:
        file["time"], file["x"] = np.arange(4.0), np.array([10, -32767, -1, 500], "i2")
        file["time"].attrs["units"] = np.bytes_("minutes since 2020-01-01")
        file["x"].attrs.update(scale_factor=[0.5], add_offset=[2.0], _FillValue=[-32767])
        file["x"].attrs.update(missing_value=[-1], valid_max=[400])
        file["y"] = np.array([1, 9.96921e36, 3, 4], "f4")
        file["t"] = np.zeros(4)
        file["t"].attrs["NAME"] = np.bytes_("This is a netCDF dimension but not a netCDF variable.")
    table = ji.read(path, ["x", "y"], time_unit="s")
    expected = [[0, 60, 120, 180], [7, np.nan, np.nan, np.nan], [1, np.nan, 3, 4]]
    np.testing.assert_array_equal(list(table.values()), expected)


def test_labels_of_any_length_in_hdf5_and_categories_in_parquet(tmp_path):
    labels = ["Kälte"] * 10 + ["warm"] * 10
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["t"], file["x"], file["id"] = T, X, labels
    pd.DataFrame({"t": T, "x": X, "id": pd.Categorical(labels)}).to_parquet(tmp_path / "a.parquet")
    for name in ("a.h5", "a.parquet"):
        tables = ji.read_records(tmp_path / name, ["x"], by="id")
        assert [(each.label, each.rows) for each in tables] == [("Kälte", 10), ("warm", 10)]


def test_a_compressed_file_past_the_limit_is_not_held_in_memory(read, monkeypatch):
    monkeypatch.setattr(options, "MAX_BYTES", 2**25)
    monkeypatch.setattr(archives, "_CHUNK", 2**6)
    monkeypatch.setattr(archives, "_ON_TRUST", 2**6)
    check(read(gzip.compress(("t,x\n" + rows()).encode())))
    monkeypatch.setattr(archives, "_CHUNK", 2**18)
    content = gzip.compress(b"1,2\n" * 2**20) * 9
    tracemalloc.start()
    try:
        with pytest.raises(ji.InputError, match="more than the limit"):
            read(content)
        assert tracemalloc.get_traced_memory()[1] < 2**22
    finally:
        tracemalloc.stop()


def test_a_lack_of_memory_is_not_called_damage(read, monkeypatch):
    def fail(*_):
        raise MemoryError

    monkeypatch.setattr(gzip.GzipFile, "read", fail)
    with pytest.raises(ji.InputError, match="needs more memory"):
        read(gzip.compress(b"1,2\n"))


def test_reading_from_threads_leaves_the_warning_filters_alone(tmp_path):
    pd.DataFrame({"t": T, "x": X}).to_excel(tmp_path / "a.xlsx")
    savemat(tmp_path / "a.mat", {"t": T, "x": X})

    def read_all():
        for name in ("a.xlsx", "a.mat") * 10:
            ji.read(tmp_path / name, ["x"])

    read_all()  # imports may add filters
    before = list(warnings.filters)
    threads = [threading.Thread(target=read_all) for _ in range(4)]
    for step in (threading.Thread.start, threading.Thread.join):
        for thread in threads:
            step(thread)
    assert warnings.filters == before
