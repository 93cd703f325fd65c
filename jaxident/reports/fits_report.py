"""The report of many independent fits: as JSON, and as the files of an output folder."""

import csv
import io
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxident.files import write_atomically
from jaxident.fitting.fits import Fits
from jaxident.fitting.storage import to_document
from jaxident.progress import progress
from jaxident.readers import Table
from jaxident.reports.fit_report import describe_reading, write_figure
from jaxident.reports.fits_figure import MOST_PAGES, plot_pages

TABLE, REPORT = "fits.csv", "report.txt"
PAGES = tuple(f"page-{number:02}.png" for number in range(1, MOST_PAGES + 1))
FILES = (TABLE, REPORT, *PAGES)


def fits_document(fits: Fits) -> dict[str, Any]:
    """Each entry of `fits` is a saved fit, with its `label`."""
    records = [{"label": label} | to_document(fits[label]) for label in fits.labels]
    return {
        "ok": bool(fits.ok.any()),
        "records": len(fits),
        "fitted": fits.ok.sum(),
        "fits": records,
    }


def write_folder(folder: Path, fits: Fits, tables: Sequence[Table]) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for name in PAGES:
        (folder / name).unlink(missing_ok=True)  # an earlier run's must not outlive it
    write_atomically(folder / TABLE, as_csv(fits).encode(errors="backslashreplace"))
    text = f"{describe_reading(tables, 1)}\n\n{fits}\n"
    write_atomically(folder / REPORT, text.encode(errors="backslashreplace"))
    with progress("Drawing"):
        for name, figure in zip(PAGES, plot_pages(fits, tables), strict=False):
            write_figure(folder / name, figure)


def as_csv(fits: Fits) -> str:
    columns, text = fits.to_columns(), io.StringIO()
    rows = zip(*(map(_cell, np.asarray(v, object).tolist()) for v in columns.values()), strict=True)
    csv.writer(text).writerows([list(columns), *rows])
    return text.getvalue()


def _cell(value: Any) -> Any:
    """A spreadsheet would run text that begins like a formula, unless an apostrophe comes first."""
    if isinstance(value, str):
        is_formula = re.match(r"\s*[=+\-@]|[\t\r]", value) and not re.fullmatch(r"-[\d.]+", value)
        return f"'{value}" if is_formula else value
    return "" if isinstance(value, float) and np.isnan(value) else value
