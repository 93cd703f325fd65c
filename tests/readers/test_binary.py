import datetime
import io

import h5py
import numpy as np
import openpyxl
import pytest
from scipy.io import savemat

import jaxident as ji
from jaxident.readers import options

T = np.arange(8) / 4
X = np.cos(T) * 1234.567


def check(table, times=T, values=X):
    np.testing.assert_allclose([table["t"], table["x"]], [times, values], rtol=1e-15)


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def cells(*items):
    array = np.empty((len(items), 1), object)
    for index, item in enumerate(items):
        array[index, 0] = item
    return array


def test_a_worksheet_has_the_forms_of_text(tmp_path):
    rows = [
        ["Swing"],
        [],
        [None, "Time", "X"],
        [None, "s", "m"],
        *zip([None] * 8, T, X, strict=True),
    ]
    rows += [[], ["Mean", T.mean(), X.mean()]]
    check(ji.read(workbook(tmp_path / "a.xlsx", notes=[["by me"]], data=rows), ["x"]))


def test_cells_may_hold_dates_and_numbers_as_text(tmp_path):
    stamps = [datetime.datetime(2024, 3, 1) + datetime.timedelta(seconds=t) for t in T]
    values = [str(x).replace(".", ",") if n % 2 else x for n, x in enumerate(X)]
    rows = [["when", "x"], *zip(stamps, values, strict=True)]
    check(ji.read(workbook(tmp_path / "a.xlsx", data=rows), ["x"]))


def test_text_pasted_into_one_column_is_split(tmp_path):
    rows = [["t;x"], *([f"{t};{x}"] for t, x in zip(T, X, strict=True))]
    check(ji.read(workbook(tmp_path / "a.xlsx", data=rows), ["x"]))


def test_two_sheets_of_data_need_a_choice(tmp_path):
    sheets = {
        name: [["t", "x"], *zip(T, sign * X, strict=True)] for name, sign in (("A", -1), ("B", 1))
    }
    path = workbook(tmp_path / "a.xlsx", **sheets)
    with pytest.raises(ji.InputError, match="--sheet"):
        ji.read(path, ["x"])
    with pytest.raises(ji.InputError, match="Unknown sheet"):
        ji.read(path, ["x"], sheet="C")
    for sheet in ("b", 2):
        check(ji.read(path, ["x"], sheet=sheet))


@pytest.mark.parametrize(
    "array",
    [np.c_[T, X], np.array([T, X]), np.rec.fromarrays([X, T], names="x,time")],
    ids=["columns", "rows", "fields"],
)
def test_npy(tmp_path, array):
    np.save(tmp_path / "a.npy", array)
    check(ji.read(tmp_path / "a.npy", ["x"]))


@pytest.mark.parametrize(
    "time",
    [
        {"t": T},
        {"dt": 0.25},
        {"fs": 4},
        {"when": np.datetime64("2024") + (1000 * T).astype("m8[ms]")},
    ],
)
def test_npz(tmp_path, time):
    np.savez_compressed(tmp_path / "a.npz", x=X, gains=np.arange(3), **time)
    check(ji.read(tmp_path / "a.npz"))


class Trap:
    def __reduce__(self):
        return pytest.fail, ("a pickle was loaded",)


def test_pickles_are_never_loaded(tmp_path):
    trap = np.array([Trap()], object)
    np.save(tmp_path / "a.npy", trap)
    with pytest.raises(ji.InputError, match="never loaded"):
        ji.read(tmp_path / "a.npy")
    np.savez(tmp_path / "a.npz", t=T, x=X, notes=trap)
    table = ji.read(tmp_path / "a.npz")
    check(table)
    assert "not read: notes" in table.notes


def test_a_header_cannot_claim_a_huge_array(read):
    stream = io.BytesIO()
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**12,)}
    np.lib.format.write_array_header_1_0(stream, header)
    with pytest.raises(ji.InputError, match="limit"):
        read(stream.getvalue())


def test_what_unpacks_past_the_limit_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(options, "MAX_BYTES", 10_000)
    np.savez_compressed(tmp_path / "a.npz", x=np.zeros(10_000))
    savemat(tmp_path / "a.mat", {"x": np.zeros(10_000)}, do_compression=True)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("x", (10**9,), float)
    for name in ("a.npz", "a.mat", "a.h5"):
        with pytest.raises(ji.InputError, match="unpacks to more than the limit"):
            ji.read(tmp_path / name)


@pytest.mark.parametrize("form", [{"format": "4"}, {}, {"do_compression": True}])
def test_matlab_vectors(tmp_path, form):
    savemat(tmp_path / "a.mat", {"t": T[:, None], "raw": X / 2, "gain": 2.0, "by": "me"}, **form)
    check(ji.read(tmp_path / "a.mat", {"x": "gain*raw"}))


def test_matlab_structs(tmp_path):
    signals = {"values": np.c_[-X, X], "label": "scope", "none": np.zeros((0, 0)), "z": X * 1j}
    savemat(tmp_path / "a.mat", {"out": {"time": T, "signals": signals, "x": X, "opts": {}}})
    check(ji.read(tmp_path / "a.mat", {"x": "out.signals.values[2]"}))
    check(ji.read(tmp_path / "a.mat", ["x"]))
    with pytest.raises(ji.InputError, match="complex"):
        ji.read(tmp_path / "a.mat", {"x": "z"})


def test_matlab_cells_and_struct_arrays_are_records(tmp_path):
    runs = np.array([(T, X), (T[:5], -X[:5])], [("t", object), ("x", object)])
    savemat(tmp_path / "a.mat", {"time": cells(T, T[:5]), "Y": cells([X, T], [-X[:5], T[:5]])})
    savemat(tmp_path / "b.mat", {"runs": runs})
    for name, column in (("a.mat", "Y[1]"), ("b.mat", "x")):
        first, second = ji.read_records(tmp_path / name, {"x": column})
        check(first)
        check(second, T[:5], -X[:5])
    check(ji.read(tmp_path / "a.mat", {"x": "Y{1}[1]"}, time="time{1}"))
    with pytest.raises(ji.InputError, match="differ in their numbers of samples"):
        ji.read(tmp_path / "a.mat", {"x": "Y{1}[1]"}, time="time{2}")


def test_matlab_7_3(tmp_path):
    def store(group, name, values, kind="double", **options):
        dataset = group.create_dataset(name, data=values, **options)
        dataset.attrs["MATLAB_class"] = np.bytes_(kind)
        return dataset.ref

    path = tmp_path / "a.mat"
    with h5py.File(path, "w", userblock_size=512) as file:
        struct, refs = file.create_group("s"), file.create_group("#refs#")
        struct.attrs["MATLAB_class"] = np.bytes_("struct")
        store(struct, "t", T[None])
        store(struct, "x", X[None])
        store(file, "time", np.arange(97, 105, dtype="u2")[None], "char")
        pieces = [[store(refs, "a", X[None]), store(refs, "b", -X[None])]]
        store(file, "runs", pieces, "cell", dtype=h5py.ref_dtype)
        file["elsewhere"] = h5py.ExternalLink("other.mat", "/x")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    table = ji.read(path, ["x"])
    check(table)
    assert table.form == "MATLAB 7.3"
    check(ji.read_records(path, {"x": "runs"})[1], T, -X)
