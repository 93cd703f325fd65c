"""Archives, other workbooks, Parquet, WAV and TDMS."""

import bz2
import datetime
import decimal
import gzip
import io
import lzma
import sys
import wave
import zipfile

import nptdms
import numpy as np
import pyarrow as pa
import pytest
import xlwt
from pyarrow import parquet
from scipy.io import savemat, wavfile

import jaxident as ji
from jaxident.readers import options

T = np.arange(12) / 4
X = np.round(np.cos(T) * 100) / 128
TEXT = ("t,x\n" + "".join(f"{t},{x}\n" for t, x in zip(T, X, strict=True))).encode()
ROWS = [["Swing"], [], [None, "Time (s)", "x"], *zip([None] * 12, T, X, strict=True)]


def written(save):
    stream = io.BytesIO()
    save(stream)
    return stream.getvalue()


def zipped(files):
    def save(stream):
        with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
            for name, content in files.items():
                archive.writestr(name, content)

    return written(save)


def xls(rows):
    book = xlwt.Workbook()
    sheet, dates = book.add_sheet("data"), xlwt.easyxf(num_format_str="yyyy-mm-dd hh:mm")
    for line, row in enumerate(rows):
        for index, cell in enumerate(row):
            sheet.write(line, index, cell, *[dates] * isinstance(cell, datetime.datetime))
    return written(book.save)


def ods(rows, repeat=""):
    def cell(value):
        kind = "string" if isinstance(value, str) else "float"
        typed = f'office:value-type="{kind}"' + f' office:value="{value}"' * (kind == "float")
        if value is None:
            return "<table:table-cell/>"
        return f"<table:table-cell {typed}><text:p>{value}</text:p></table:table-cell>"

    lines = (f"<table:table-row{repeat}>{''.join(map(cell, r))}</table:table-row>" for r in rows)
    table = f'<table:table table:name="data">{"".join(lines)}</table:table>'
    files = {
        "mimetype": "application/vnd.oasis.opendocument.spreadsheet",
        "content.xml": f"<office:document-content>{table}</office:document-content>",
        "META-INF/manifest.xml": "<manifest:manifest/>",
    }
    return zipped(files)


def arrow(**columns):
    return written(lambda stream: parquet.write_table(pa.table(columns), stream))


def tdms(*channels):
    def save(stream):
        with nptdms.TdmsWriter(stream) as writer:
            writer.write_segment([nptdms.ChannelObject(*channel) for channel in channels])

    return written(save)


def wav(samples):
    return written(lambda stream: wavfile.write(stream, 4, samples))


def wav_of_24_bits(stream):
    with wave.open(stream, "wb") as file:
        file.setparams((1, 3, 4, 0, "NONE", ""))
        file.writeframes(b"".join(int(x * 2**23).to_bytes(3, "little", signed=True) for x in X))


STAMPS = [datetime.datetime(2024, 3, 1) + datetime.timedelta(seconds=t) for t in T]
FILES = {
    "gzip": gzip.compress(TEXT),
    "gzip in two parts": gzip.compress(TEXT[:50]) + gzip.compress(TEXT[50:]),
    "bzip2": bz2.compress(TEXT, 5),
    "xz": lzma.compress(TEXT),
    "gzip of MATLAB": gzip.compress(written(lambda stream: savemat(stream, {"t": T, "x": X}))),
    "zip": zipped({"run/": "", "run/a.csv": TEXT, "__MACOSX/._a.csv": b"\0\5", "notes": "Hello"}),
    "zip of a workbook": zipped({"a.ods": ods(ROWS)}),
    "xls": xls(ROWS),
    "ods": ods(ROWS),
    "parquet": arrow(t=T, x=X.astype("f4"), note=["a"] * 12, nested=[[1]] * 12),
    "parquet stamps": arrow(when=pa.array(STAMPS, pa.timestamp("ms", "Europe/Oslo")), x=X),
    "parquet clock": arrow(when=[stamp.time() for stamp in STAMPS], x=X),
    "parquet decimals": arrow(t=[decimal.Decimal(t) for t in T], x=X),
    "wav of 8 bits": wav((X * 128 + 128).astype("u1")),
    "wav of 16 bits": wav((X * 2**15).astype("i2")),
    "wav of 24 bits": written(wav_of_24_bits),
    "wav of floats": wav(X.astype("f4")),
    "tdms waveform": tdms(("run", "x", X, {"wf_increment": 0.25}), ("about", "by", ["me"])),
    "tdms with times": tdms(("run", "Time", T), ("run", "x", X)),
    "tdms of two rates": tdms(
        ("run", "u", X, {"wf_increment": 1.0}), ("run", "x", X, {"wf_increment": 0.25})
    ),
}


@pytest.mark.parametrize("kind", FILES)
def test_every_format_gives_the_same_samples(read, kind):
    table = read(FILES[kind])
    np.testing.assert_allclose([table["t"], table["x"]], [T, X], rtol=1e-15)
    assert not table.warnings


@pytest.mark.parametrize("kind", FILES)
def test_a_damaged_file_is_read_or_refused(read, kind):
    draw, whole, refused = np.random.default_rng(0), FILES[kind], 0
    for trial in range(40):
        data = bytearray(whole[: draw.integers(4, len(whole))] if trial % 2 else whole)
        data[draw.integers(len(data))] = draw.integers(256)
        try:
            assert read(bytes(data)).rows
        except ji.InputError:
            refused += 1
    assert refused


def test_files_in_a_zip_are_chosen_like_sheets(read):
    content = zipped({"a.csv": TEXT.replace(b"\n0.0,", b"\n-1,"), "b.csv": TEXT})
    with pytest.raises(ji.InputError, match=r"'a\.csv'.*'b\.csv'.*--sheet"):
        read(content)
    assert read(content, sheet="b.csv")["t"][0] == 0


def test_limits_hold_after_unpacking(read, monkeypatch):
    monkeypatch.setattr(options, "MAX_BYTES", 20_000)
    long = TEXT + b"9,1\n" * 3000
    for content in (
        gzip.compress(2 * long),
        zipped({"a.csv": 2 * long}),
        gzip.compress(zipped({"a.csv": 2 * long})),
        arrow(t=np.zeros(10_000), x=np.zeros(10_000)),
        ods([[1.0, 2.0]], ' table:number-rows-repeated="5000"'),
        wav(np.zeros(10_000, "u1")),
    ):
        with pytest.raises(ji.InputError, match="unpacks to more than the limit"):
            read(content)
    with pytest.raises(ji.InputError, match="archive of archives"):
        read(gzip.compress(gzip.compress(gzip.compress(gzip.compress(TEXT)))))


@pytest.mark.parametrize(("kind", "module"), [("parquet", "pyarrow.parquet"), ("tdms", "nptdms")])
def test_an_absent_library_names_its_extra(read, monkeypatch, kind, module):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ji.InputError, match=rf'pip install "jaxident\[{kind}\]"'):
        read(next(content for name, content in FILES.items() if name.startswith(kind)))


def test_parquet_keeps_units_labels_and_missing_values(write):
    columns = {"Time (ms)": [0, 500] * 2, "x": [1, None, 3, 4], "well": ["B", "B", "A", "A"]}
    first, second = ji.read_records(write(arrow(**columns)), ["x"], by="well", time_unit="s")
    np.testing.assert_array_equal([first["t"], first["x"]], [[0, 0.5], [1, np.nan]])
    assert (first.label, second.label) == ("B", "A")


def test_dates_in_an_old_workbook(read):
    days = [datetime.datetime(2024, 3, 1) + datetime.timedelta(hours=12 * n) for n in range(5)]
    table = read(xls([["when", "x"], *([day, 1.5] for day in days)]), time_unit="h")
    np.testing.assert_allclose(table["t"], [0, 12, 24, 36, 48])


def test_channels_of_a_wav_file_go_by_number(read):
    table = read(wav(np.c_[T, X]), {"x": 2})
    np.testing.assert_array_equal([table["t"], table["x"]], [T, X])


@pytest.mark.parametrize("kind", ["wav of 16 bits", "tdms with times"])
def test_a_recording_that_is_cut_short_says_so(read, kind):
    assert "cut short" in read(FILES[kind][:-8], {"x": 1}, dt=1).warnings[0]
