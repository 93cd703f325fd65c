"""Past its first rows, a file is read in blocks. That must change nothing but the speed."""

import numpy as np
import pytest

import jaxident as ji
from jaxident.readers.formats import detection
from jaxident.readers.text import bulk, delimited, layout

ROWS = 600
X = np.random.default_rng(0).normal(size=ROWS) * 10.0 ** (np.arange(ROWS) % 40 - 20)
FLAWS = [
    *("", "   ", ",,", "# 1,2,3", "link lost", "t,x,u", "f,power,phase", "Mean,1,2"),
    *("{t}", "{t},1", "{t},,", "{t},NaN,n/a", ",1,2", "{t},OVER,1", "{t},inf,1", "{t},1,2,3"),
    *("{t},1,2,,", "{t},1,2,note", '{t},"1",2', '{t},"1,2', "{t},1\0005,2", "{t},1,2\r{t}5,3,4"),
    *("{t},1_0,2", "{t},0x10,2", "{t},1e,2", "{t},True,2", "{t}, 1 ,2", "NaN,NaN,NaN"),
]


@pytest.fixture(autouse=True)
def _small_blocks(monkeypatch):
    monkeypatch.setattr(layout, "_SAMPLE", 40)
    monkeypatch.setattr(delimited, "_BLOCK", 4096)
    monkeypatch.setattr(delimited, "_LEAST_REACH", 1024)
    monkeypatch.setattr(detection, "_MAPPED_ABOVE", 1024)


def lines():
    return ["t,x,u", *(f"{n}.5,{x!r},{n % 7}" for n, x in enumerate(X.tolist()))]


def outcome(path):
    try:
        return [
            (str(table), np.array(list(table.values())))
            for table in ji.read_records(path, ["x", "u"])
        ]
    except ji.InputError as error:
        return str(error)


@pytest.mark.parametrize("marks", [",.", ";,", " ."])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r\n\r\n"])
def test_blocks_are_read_exactly(read, monkeypatch, marks, end):
    counts, parse = [], bulk.BlockParser._parse

    def counting(self, block):
        counts.append(len((piece := parse(self, block)).lines))
        return piece

    monkeypatch.setattr(bulk.BlockParser, "_parse", counting)
    table = read(end.join(lines()).translate(str.maketrans(",.", marks)))
    np.testing.assert_array_equal(table["x"], X)
    assert sum(counts) > 0.9 * ROWS


@pytest.mark.parametrize("flaw", FLAWS)
@pytest.mark.parametrize("separator", [",", " "])
def test_a_flaw_is_met_as_it_would_be_row_by_row(write, monkeypatch, flaw, separator):
    text = lines()
    text.insert(401, flaw.format(t=399.75))
    path = write("\n".join(text).replace(",", separator))
    in_blocks = outcome(path)
    monkeypatch.setattr(bulk.BlockParser, "_parse", lambda self, block: None)
    np.testing.assert_equal(in_blocks, outcome(path))


def test_a_decimal_mark_may_first_appear_late(read):
    table = read("t;x\n" + "".join(f"{n};{0 if n < 500 else '0,25'}\n" for n in range(ROWS)))
    assert table["x"].sum() == 25


def test_thousands_may_first_appear_late(read):
    content = "t;x\n" + "".join(f"{n};{2 * n:,}\n" for n in range(ROWS)).replace(",", ".")
    with pytest.raises(ji.InputError, match=r"line 502 holds '1\.000'.*--decimal"):
        read(content)
    assert read(content, decimal="comma")["x"][-1] == 1198


def test_stamps_and_text_are_read_in_blocks(read):
    rows = (f"2024-03-01 12:{n // 60:02d}:{n % 60:02d},run one,{n}\n" for n in range(ROWS))
    table = read("when,label,x\n" + "".join(rows))
    np.testing.assert_array_equal([table["t"], table["x"]], [range(ROWS)] * 2)
