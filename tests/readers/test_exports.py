"""The files in `files/`: made-up numbers in forms that real programs write."""

import json
from pathlib import Path

import numpy as np
import pytest

import jaxident as ji
from jaxident.cli import main

FILES = Path(__file__).parent / "files"
N = np.arange(30)
DV = {"columns": {"x": "DV"}, "by": "ID"}

# The file, its options, its number of records, and the first record's times and first values.
EXPORTS = {
    "coarse-stamp.csv": ({"columns": {"x": "Voltage"}}, 1, 1.4 * N, [3.70003]),
    "tdms-time.tdms": ({}, 1, N / 100, [5.006]),
    "past-24h.ods": ({"time_unit": "h"}, 1, [0, 1, 2, 3, 4, 6, 8, 12, 16, 24, 36, 48, 72], [4.999]),
    "netcdf.nc": ({"time_unit": "min"}, 1, 60 * N, [5.006, 4.503]),
    "tabs-empty.tsv": (DV, 2, [0, 0.25, 0.5, 1, 2, 3, 4, 6, 8, 12, 24], [np.nan, 1.353]),
    "hash-label.csv": ({"by": "Rat"}, 4, N[:8], [5.01]),
    "replicates.txt": ({"columns": {"x": "Control"}}, 1, np.repeat(N[:12], 3), [8.856, 8.943]),
    "zip-with-npy.zip": ({"sheet": "data.csv"}, 1, N, [5.006]),
    "cycle-row.csv": ({"columns": {"x": "B2"}}, 1, 1800 * N[:25], [0.018]),
    "plate-results.txt": ({"columns": {"x": "A1"}}, 1, 600 * N[:20], [0.053]),
    "event-row.csv": ({"columns": {"x": "AMPLITUDE"}, "by": "WELL"}, 2, N[:12] / 2, [20.177]),
    "clock-past-24h.xlsx": ({}, 1, 3600 * N, [5.006]),
    "negative-duration.xlsx": ({}, 1, 600 * (N - 3), [5.006]),
    "strict.xlsx": ({}, 1, N, [5.006]),
    "empty-fill.xlsx": ({}, 1, N, [5.006]),
    "unused-column.parquet": ({}, 1, N, [5.006]),
    "parquet-time.parquet": ({}, 1, 5 * N, [5.006]),
    "parquet-stamps.parquet": ({"time": "time"}, 1, N, [5.006]),
    "hdf5-text.h5": ({"by": "id"}, 2, N[:15], [5.006]),
    "mdv.csv": (DV, 6, [0, 0.5, 1, 2, 4, 8], [np.nan, 4.061]),
    "second-dose.csv": (DV, 3, [0, 0.5, 1, 2, 4, 8, 11, 12, 16, 24], [np.nan, 2.071]),
    "dose-row.csv": (
        DV | {"columns": {"x": "AMT"}},
        4,
        [0, 0.25, 0.5, 1, 2, 3, 4, 6, 8, 12, 24],
        [100, np.nan],
    ),
}


@pytest.mark.parametrize("name", EXPORTS)
def test_it_gives_its_samples(name):
    options, records, times, values = EXPORTS[name]
    tables = ji.read_records(FILES / name, **{"columns": ["x"]} | options)
    assert len(tables) == records
    np.testing.assert_allclose(tables[0]["t"], times, atol=1e-9)
    np.testing.assert_allclose(tables[0]["x"][: len(values)], values)
    assert not tables[0].warnings


def test_a_period_in_the_header_does_not_beat_the_times():
    with pytest.raises(ji.InputError, match=r"'Sample period'.*--time"):
        ji.read(FILES / "sample-period.csv", {"x": "0"})
    assert ji.read(FILES / "sample-period.csv", {"x": "0"}, time=1).step == pytest.approx(0.1)


def test_each_of_many_wells_is_a_record_with_its_own_blank(write):
    names = [f"{kind}{n}" for kind in "WB" for n in range(300)]
    body = "".join(f"{t},{','.join(str(n + t) for n in range(600))}\n" for t in range(4))
    path = write(f"t,{','.join(names)}\n{body}")
    tables = ji.read_records(path, {"x": "W*", "blank": "B*", "u": "W7 - W0"})
    found = [[table[name][1] for name in ("x", "blank", "u")] for table in tables]
    assert found == [[n + 1, n + 301, 7] for n in range(300)]


@pytest.fixture
def command(capsys):
    def command(*arguments, status=0):
        with pytest.raises(SystemExit) as stop:
            main(["fit", *map(str, arguments)])
        assert stop.value.code == status
        return capsys.readouterr()

    return command


def test_a_model_file_is_decoded_as_a_data_file_is(command, write):
    found = json.loads(command(FILES / "decay.csv", f"@{FILES}/model-ansi.txt", "--json").out)
    assert found["parameters"]["k"]["estimate"] == pytest.approx(0.1, rel=0.02)
    t = np.arange(200) / 20
    swing = write("t,x\n" + "".join(f"{each},{np.cos(2 * each):.3f}\n" for each in t))
    acute = write("x´´ = -k*x - c*x´".encode("cp1252"), "acute.txt")
    for model in (FILES / "model-quote.txt", acute):
        found = json.loads(command(swing, f"@{model}", "--json").out)
        assert found["parameters"]["k"]["estimate"] == pytest.approx(4, rel=0.01)


def test_where_chooses_a_quantity(command):
    arguments = (FILES / "two-quantities.csv", "x' = -k*x", "--column", "x=DV", "--by", "ID")
    assert "--where DVID=1" in command(*arguments, status=2).err
    for quantity, rate in ((1, 0.3), (2, 0.1)):
        found = json.loads(command(*arguments, "--where", f"DVID={quantity}", "--json").out)
        assert found["parameters"]["k"]["estimate"] == pytest.approx(rate, rel=0.05)


def test_control_characters_in_a_label_are_shown(command, write):
    content = (FILES / "hash-label.csv").read_text().replace("sham", "\x1b[2Jsham")
    printed = command(write(content), "x' = -k*x", "--by", "Rat", "--each", "k")
    assert "\x1b" not in printed.out + printed.err
    assert "k[\\x1b[2Jsham]" in printed.out
