"""One small file for each form that people save. All hold the same samples."""

import codecs
import re

import numpy as np
import pytest

import jaxident as ji

T = [0.0, 0.25, 0.5, 0.75, 1.0, 1.25]
X = [1.5, -0.25, 1234.5, 3.0, -2000.125, 0.05]


def rows(pattern="{t},{x}", end="\n"):
    return "".join(
        pattern.format(t=t, x=x, n=n) + end for n, (t, x) in enumerate(zip(T, X, strict=True))
    )


def commas(pattern):
    return rows(pattern).replace(".", ",")


CLEAN = "t,x\n" + rows()
LINES = CLEAN.splitlines(keepends=True)
ACCENTED = "Messung bei 20 °C\nt (s),x (µm)\n" + rows()

FORMS = {
    "clean": CLEAN,
    "semicolons": CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "spaces": CLEAN.replace(",", " "),
    "aligned by spaces": "    t (s)      x (m)\n" + rows("{t:9.3f} {x:10.3f}"),
    "aligned by tabs": "t\t\tx\n" + rows("{t}\t\t{x}").replace("0.25\t\t", "0.250000\t"),
    "spaces after commas": CLEAN.replace(",", ", "),
    "tabs after commas": CLEAN.replace(",", ",\t"),
    "markdown": "| t | x |\n|---|---|\n" + rows("| {t} | {x} |"),
    "quoted": '"t","x"\n' + rows('"{t}","{x}"'),
    "whole lines quoted": '"t,x"\n' + rows('"{t},{x}"'),
    "names in single quotes": "'t','x'\n" + rows(),
    "semicolons at the line ends": CLEAN.replace("\n", ";\n"),
    "comments at the line ends": "t,x\n" + rows().replace("\n", " # start, 5\n", 2),
    "a million empty rows": CLEAN + ",\n" * 10**6,
    "metadata beside bare data": "Sample Interval,0.25," + rows(",,,{t},{x}")[2:],
    "durations": "t,x\n" + rows("0 days 00:00:{t:09.6f},{x}"),
    "rate in words": "# sampled at 4 Hz\nx\n" + rows("{x}"),
    "separator line": "sep=;\nt;x\n" + rows("{t};{x}"),
    "decimal commas, semicolons": "t;x\n" + commas("{t};{x}"),
    "decimal commas, tabs": "t\tx\n" + commas("{t}\t{x}"),
    "decimal commas, spaces": "t x\n" + commas("{t} {x}"),
    "decimal commas, quoted": "t,x\n" + commas('"{t}"|"{x}"').replace("|", ","),
    "a mark for each column": "t;x\n" + re.sub(r"(;.*)\.", r"\1,", rows("{t};{x}")),
    "thousands by commas": "t,x\n" + rows('{t},"{x:,}"'),
    "thousands by points": "t;x\n" + commas("{t};{x:_}").replace("_", "."),
    "thousands by spaces": "t;x\n" + commas("{t};{x:_}").replace("_", "\u202f"),
    "thousands by apostrophes": "t;x\n" + rows("{t};{x:_}").replace("_", "'"),
    "typographic minus": CLEAN.replace("-", "−"),
    "fortran exponents": "t x\n" + rows("{t:+.8E} {x:+.8E}").replace("E", "D"),
    "units in the cells": "t,x\n" + rows("{t} s,{x}mV"),
    "utf-8 mark": codecs.BOM_UTF8 + ACCENTED.encode(),
    "utf-16": ACCENTED.encode("utf-16"),
    "utf-16 without a mark": ACCENTED.encode("utf-16-be"),
    "utf-32": ACCENTED.encode("utf-32"),
    "windows code page": ACCENTED.encode("cp1252"),
    "japanese code page": ("測定データ\n時間,x\n" + rows()).encode("cp932"),
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "old mac line ends": CLEAN.replace("\n", "\r"),
    "doubled line ends": CLEAN.replace("\n", "\r\r\n"),
    "no last line end": CLEAN.rstrip(),
    "padded with zeros": CLEAN + "\0" * 500,
    "title": "Run 5, taken 2024-03-01\n\n" + CLEAN,
    "padded title": "Pendulum,,\n,,\nt,x,\n" + rows("{t},{x},"),
    "unclosed quote in a title": '"Run on the 5 inch disc\n' + CLEAN,
    "comments": "".join(["# a, b\n", *LINES[:3], "% 1,2\n// pause\n", *LINES[3:], "# end\n"]),
    "header in a comment": "# made by a script\n# t x\n" + rows("{t} {x}"),
    "header with other marks": "# t,x\n" + rows("{t} {x}"),
    "header on two lines": '"t\n(s)","x\n(m)"\n' + rows(),
    "metadata above": "Gain,2.5\nOffset,0\nPoints,6\nDate,2024-03-01\n" + CLEAN,
    "metadata as a table": "rate,gain\n4,2.5\n\n" + CLEAN,
    "metadata to the right": "t,x,,Mass,0.5\n" + rows().replace("\n", ",,Length,2\n", 2),
    "metadata to the left": "Model,TDS,,t,x\n"
    + rows(",,,{t},{x}").replace(",,,0.", "Gain,5,,0.", 3),
    "units row": "t,x\ns,m\n" + rows(),
    "bracketed units row": "t;x\n[s];[furlong]\n" + rows("{t};{x}"),
    "two rows of names": "t,x\nElapsed,Position\n" + rows(),
    "rule under the header": "t  x\n-----  -----\n" + rows("{t}  {x}"),
    "no header": rows(),
    "no header, title": "My swing\n" + rows(),
    "no header, metadata": "Gain,2.5\n" + rows(),
    "no header, decimal commas": commas("{t};{x}"),
    "trailing separators": "t,x\n" + rows("{t},{x},,"),
    "empty first column": ",t,x\n" + rows(",{t},{x}"),
    "empty rows": "".join([LINES[0], "\n,\n", *LINES[1:3], "\n , \n", *LINES[3:], ",\n\n"]),
    "double spacing": CLEAN.replace("\n", "\n\n"),
    "index column": ",t,x\n" + rows("{n},{t},{x}"),
    "row names of R": '"t" "x"\n'
    + "".join(f'"{n}" {t} {x}\n' for n, t, x in zip(range(1, 7), T, X, strict=True)),
    "text columns": "run,t,note,x\n" + rows('swing A,{t},"fine, so far",{x}'),
    "sparse events": "event,t,x\n" + rows(",{t},{x}").replace(",0.5,", "kick,0.5,"),
    "upper case": "TIME,X\n" + rows(),
    "units in brackets": "Time [s],x (m)\n" + rows(),
    "units after a slash": "Zeit t / s;x/m\n" + rows("{t};{x}"),
    "units after an underscore": "time_s,x_m\n" + rows(),
    "time last": "x,time\n" + rows("{x},{t}"),
    "footer": CLEAN + "\nMean,-126.9\nEnd of data\n",
    "footer beside a label": ",t,x\n" + rows(",{t},{x}") + "Total,3.75,-761.3\n",
    "summary table below": CLEAN + "\nmin,max\n-2000.125,1234.5\n",
    "last line cut off": CLEAN + "1.",
    "header repeated on each page": "".join([*LINES[:4], LINES[0], *LINES[4:]]),
    "step in the header": "Sample interval,0.25\nx\n" + rows("{x}"),
    "step with a unit": "# dt = 250 ms\nx\n" + rows("{x}"),
    "step below its key": "x,Start,Increment,\nVolt,0,2.5e-1\n" + rows("{x},"),
    "step and a counter": "X,x,Increment\nSequence,Volt,0.25\n" + rows("{n},{x},"),
    "rate in the header": "Sampling rate (kHz);0,004\nx;y\n" + commas("{x};{t}"),
    "rate among other facts": "Gain: 2, Sample rate: 4 Hz, Mode: DC\nx,y\n" + rows("{x},{t}"),
    "one column of decimal commas": "dt: 0,25 s\nx\n" + commas("{x}"),
    "iso stamps": "when,x\n" + rows("2024-03-01T12:00:{t:06.3f}+01:00,{x}"),
    "day-first stamps": "when;x\n" + commas("31|12|2024 23:59:{t:06.3f};{x}").replace("|", "."),
    "stamps on a 12-hour clock": "when,x\n" + rows("3/1/2024 1:05:{t:06.3f} PM,{x}"),
    "stamps with month names": "when,x\n" + rows("01-Mar-2024 12:00:{t:06.3f},{x}"),
    "date and clock apart": "Date,Time,x\n" + rows("2024/03/01,12:00:{t:06.3f},{x}"),
    "stamps among spaces": "stamp x\n" + rows("2024-03-01 12:00:{t:06.3f} {x}"),
    "minutes and seconds": "time,x\n" + rows("07:{t:05.2f},{x}"),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_result(read, form):
    table = read(FORMS[form])
    np.testing.assert_allclose(table["t"], T, atol=1e-15)
    np.testing.assert_array_equal(table["x"], X)
    assert not table.warnings


@pytest.mark.parametrize("mark", ["", "NaN", "nan", "NA", "n/a", "#N/A", "#DIV/0!", "-", "9.9e37"])
@pytest.mark.parametrize("row", [0, 2, 5])
def test_missing_cells_keep_their_rows(read, mark, row):
    table = read(CLEAN.replace(f",{X[row]}\n", f",{mark}\n"))
    np.testing.assert_array_equal(table["t"], T)
    np.testing.assert_array_equal(table["x"], np.where(np.arange(6) == row, np.nan, X))
    assert "1 value of x missing" in table.notes


def test_a_missing_sample_takes_its_step(read):
    table = read("x\nNaN\n1\nNaN\n3\n4\n5\n", dt=2)
    np.testing.assert_array_equal(table["t"][~np.isnan(table["x"])], [2, 6, 8, 10])


def test_signals_in_rows_are_turned(read):
    t = np.arange(30) / 4
    table = read("\n".join(",".join(map(str, row)) for row in (["t", *t], ["x", *-t])))
    np.testing.assert_array_equal([table["t"], table["x"]], [t, -t])


def test_a_name_is_found_in_any_code_page(read):
    table = read(("Время;Угол (рад)\n" + commas("{t};{x}")).encode("cp1251"), {"x": "угол"})
    np.testing.assert_array_equal([table["t"], table["x"]], [T, X])


def test_a_clock_runs_on_past_midnight(read):
    table = read("time,x\n23:59:58,1\n23:59:59,2\n00:00:00,3\n00:00:01,4\n")
    np.testing.assert_array_equal(table["t"], [0, 1, 2, 3])


@pytest.mark.parametrize("pattern", ["2024-03-31 {}", "31.03.2024 {}"])
def test_stamps_follow_a_change_of_zone(read, pattern):
    clocks = ["01:58:00+01:00", "01:59:00+01:00", "03:00:00+02:00"]
    table = read("time,x\n" + "".join(f"{pattern.format(clock)},1\n" for clock in clocks))
    np.testing.assert_array_equal(table["t"], [0, 60, 120])


def test_the_header_may_give_the_start(read):
    content = "CH1,Start,Increment\nVolt,-0.5,0.25\n" + rows("{x}")
    np.testing.assert_array_equal(read(content, {"x": 1})["t"], np.array(T) - 0.5)
    np.testing.assert_array_equal(read(content, {"x": 1}, dt=0.25)["t"], T)


def test_the_report_tells_what_was_read(read):
    report = str(
        read("Swing\nTime (s);CH1\ns;V\n\n" + commas("{t};{x}") + "End\n", {"x": 2}, stop=1)
    )
    for part in (
        "separated by semicolons",
        "t from column 1 'Time (s)'; x from column 2 'CH1' in V",
        "5 rows, t from 0 to 1, step 0.25 s",
        "6 rows (header 4, footer 1, outside the time range 1)",
        "decimal commas",
    ):
        assert part in " ".join(report.split())  # a long path moves the line breaks


def test_the_report_shows_control_characters(read):
    assert "\x1b" not in str(read("t,x\x1b[2J\ns,\x1b[1m\n" + rows(), None))


def test_real_files_are_read_unedited(measurements):
    expected = {
        "cassy-torsion-wheel.csv": (709, 0.1),
        "keysight-two-channels.csv": (2000, 1e-9),
        "labview-short.lvm": (10, 1 / 25600),
        "phyphox-pendulum.csv": (32304, 0.01),
        "rigol-step.csv": (1200, 2e-5),
        "tracker-pendulum.txt": (3948, 1 / 30),
    }
    for name, (count, step) in expected.items():
        table = ji.read(measurements / "lab" / name)
        assert (table.rows, table.warnings) == (count, [])
        assert table.step == pytest.approx(step, rel=2e-3)
