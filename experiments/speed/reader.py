"""Time `ji.read` on a large CSV file against `pandas.read_csv`, which is told the file's form."""

import argparse
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxident as ji
from experiments.output import print_table

BLOCK = 10_000


def write_plain(path: Path, rows: int) -> None:
    """A time and two signals. Formatting is slow, so every block has the same signals."""
    signals = np.random.default_rng(0).normal(size=(BLOCK, 2))
    block = "".join(f"@.{row:04d},{x:.7g},{u:.7g}\n" for row, (x, u) in enumerate(signals))
    with path.open("w") as file:
        file.write("t,x,u\n")
        file.writelines(block.replace("@", str(second)) for second in range(rows // BLOCK))


def write_export(plain: Path, path: Path) -> None:
    body = plain.read_bytes().translate(bytes.maketrans(b",.", b";,")).replace(b"\n", b"\r\n")
    path.write_bytes("Messung bei 20 °C\r\n".encode("cp1252") + body)


def timed(call: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = call()
    return time.perf_counter() - start, result


def compare(name: str, path: Path, repeats: int, **form: Any) -> list[str]:
    ours = theirs = np.inf
    for _ in range(repeats):
        seconds, frame = timed(partial(pd.read_csv, path, **form))
        theirs = min(theirs, seconds)
        seconds, table = timed(partial(ji.read, path))
        ours = min(ours, seconds)
    for column in frame:
        np.testing.assert_allclose(table[column], frame[column], rtol=1e-15)
    return [name, f"{table.rows:,}", f"{theirs:.2f}", f"{ours:.2f}", f"{ours / theirs:.2f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=10_000_000)
    parser.add_argument("--repeats", type=int, default=2, help="the fastest is reported")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        plain, export = Path(folder, "plain.csv"), Path(folder, "export.csv")
        write_plain(plain, arguments.rows)
        write_export(plain, export)
        form = {"sep": ";", "decimal": ",", "skiprows": 1, "encoding": "cp1252"}
        rows = [
            compare("plain", plain, arguments.repeats),
            compare("title, code page, decimal commas, CRLF", export, arguments.repeats, **form),
        ]
    print_table(["File", "Rows", "pandas (s)", "jaxident (s)", "Ratio"], rows)


if __name__ == "__main__":
    main()
