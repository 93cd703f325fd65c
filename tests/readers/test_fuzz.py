"""Whatever a file holds, reading gives columns of one length or an `InputError`."""

import io
import random

import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import savemat

import jaxident as ji

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

TRIALS = 150
TOKENS = [
    *',,,;;\t\t  |\n\n\n\r"#%-+.:=e019\0',
    *("t", "x", "time", "(ms)", "dt", "Sample rate", "Start", "Hz", "NaN", "inf", "1e999", "1e308"),
    *(
        "0,1",
        "1,234",
        "1.234,5",
        "12:30",
        "24:61:00",
        "2024-02-30",
        "01/02/03",
        "µ",
        "\ufeff",
        "---",
    ),
]
TEXTS = [
    "Title\ndt: 0.5 s\nt,x,u\ns,m,V\n" + "".join(f"{n / 2},{n * n}.25,{-n}\n" for n in range(8)),
    "time;x\n" + "".join(f"0{n}/02/2024 12:30:0{n},5;1.23{n},5\n" for n in range(1, 7)),
    "x\tStart\tIncrement\nV\t0\t1e-3\n" + "".join(f"{n}.5\t\n" for n in range(6)),
    "# t x\n" + "".join(f"  {n}  {n}e-2\n" for n in range(6)) + "\nf p\n1 2\n3 4\n5 6\n",
    "".join(f"{n},{n * 7 % 10}\n" for n in range(7)),
    "",
]
OPTIONS = [{}, {}, {"dt": 1}, {"time": 1}, {"decimal": ","}, {"header": 2}, {"separator": "space"}]


def survives(path, columns=None, **options):
    try:
        tables = ji.read_records(path, columns, **options)
    except ji.InputError as error:
        assert len(str(error)) < 5000  # noqa: PT017
        return False
    for table in tables:
        assert {(v.shape, v.dtype) for v in table.values()} == {((table.rows,), np.dtype(float))}
        assert "t" not in table or np.isfinite(table["t"]).all()
        assert "Rows" in str(table)
    return True


@pytest.mark.parametrize("seed", range(len(TEXTS)))
def test_mangled_text(write, seed):
    draw, outcomes = random.Random(seed), set()
    for _ in range(3 * TRIALS):
        text = TEXTS[seed]
        for _ in range(draw.choice([1, 2, 5, 40])):
            at = draw.randint(0, len(text))
            text = text[:at] + draw.choice(TOKENS) + text[at + draw.choice([0, 0, 1, 9]) :]
        data = text.encode(draw.choice(["utf-8", "utf-8", "utf-16", "cp1252"]), "replace")
        columns = draw.choice([None, ["x"], {"x": 2}])
        outcomes.add(survives(write(data), columns, **draw.choice(OPTIONS)))
    assert outcomes == {True, False}


def saved(kind):
    stream, t = io.BytesIO(), np.arange(6.0)
    if kind == "npy":
        np.save(stream, np.c_[t, t])
    elif kind == "npz":
        np.savez(stream, t=t, x=t)
    elif kind == "xlsx":
        book = openpyxl.Workbook()
        for row in [("t", "x"), *zip(t, t, strict=True)]:
            book.active.append(row)
        book.save(stream)
    elif kind == "4.mat":
        savemat(stream, {"t": t, "x": t}, format="4")
    else:
        runs = np.array([t, t[:3]], object)
        savemat(
            stream, {"t": t, "s": {"x": t, "by": "me"}, "c": runs}, do_compression=kind == "7.mat"
        )
    return stream.getvalue()


@pytest.mark.parametrize("kind", ["npy", "npz", "xlsx", "4.mat", "6.mat", "7.mat"])
def test_damaged_binary_files(write, kind):
    draw, whole, outcomes = random.Random(kind), saved(kind), set()
    for _ in range(TRIALS):
        data = bytearray(whole)
        for _ in range(draw.randint(0, 3)):
            data[draw.randrange(len(data))] = draw.choice([0, 1, 14, 255, draw.randrange(256)])
        cut = draw.choice([None, None, None, draw.randrange(len(data))])
        outcomes.add(survives(write(bytes(data[:cut]), f"data.{kind}")))
    assert outcomes == {True, False}


@given(
    values=st.lists(st.floats(-1e30, 1e30), min_size=4, max_size=12),
    marks=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", " ,", "|."]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    end=st.sampled_from(["\n", "\r\n", "\r"]),
    above=st.sampled_from([[], ["Run at 20 °C"], ["# note", ""], ["Gain,2.5", "Points,12"]]),
)
def test_any_values_survive_any_mix_of_forms(tmp_path_factory, values, marks, encoding, end, above):
    lines = [*above, "t,x", *(f"{n / 4},{value!r}" for n, value in enumerate(values))]
    path = tmp_path_factory.mktemp("mixed") / "data.txt"
    path.write_bytes(end.join(lines).translate(str.maketrans(",.", marks)).encode(encoding))
    np.testing.assert_array_equal(ji.read(path, ["x"])["x"], values)
