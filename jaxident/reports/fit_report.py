"""The report of a fit to files: as text, as JSON, and as the files of an output folder."""

import io
import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from jaxident.errors import FitError, InputError
from jaxident.files import write_atomically
from jaxident.fitting import Bootstrap, Fit
from jaxident.fitting.storage import to_document, to_json
from jaxident.fitting.summary import summarise
from jaxident.readers import Table
from jaxident.reports.fit_figure import plot_fit
from jaxident.text import counted

FIT, REPORT, FIGURE, BOOTSTRAP = "fit.json", "report.txt", "fit.png", "bootstrap.png"
FILES = (FIT, REPORT, FIGURE, BOOTSTRAP)


def describe_reading(tables: Sequence[Table], most: int = 12) -> str:
    blocks = [table.describe() for table in tables[:most]]
    if rest := tables[most:]:
        rows = counted(sum(table.rows for table in rest), "row")
        blocks.append(f"... and {counted(len(rest), 'more record')}, with {rows}.")
    return "\n\n".join(blocks)


def fit_document(
    fit: Fit, tables: Sequence[Table], bootstrap: Bootstrap | None = None
) -> dict[str, Any]:
    read = [
        {
            "file": table.file,
            "form": table.form,
            "rows": table.rows,
            "columns": table.origins,
            "units": table.units,
            "from": table["t"].min(),
            "to": table["t"].max(),
            "step": table.step,
            "skipped": table.skipped,
            "notes": table.notes,
        }
        for table in tables
        if isinstance(table, Table)
    ]
    return (
        to_document(fit)
        | {"read": read}
        | ({"bootstrap": bootstrap.to_dict()} if bootstrap else {})
    )


def check_folder(
    folder: Path, inputs: Sequence[str], overwrite: bool, names: Sequence[str]
) -> None:
    """Refuse before the fit, so that no wait is wasted and no file is lost."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not nearest.is_dir() or not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError(f"{nearest} is not a folder that can be written to. Correct --out.")
    for path in (folder / name for name in names):
        if not os.path.lexists(path):
            continue
        if path.is_dir() or os.path.realpath(path) in map(os.path.realpath, inputs):
            raise InputError(f"{path} is a folder or one of the data files. Choose another --out.")
        if not overwrite:
            raise InputError(f"{path} exists. Choose another --out, or add --overwrite.")


def write_folder(
    folder: Path, fit: Fit, tables: Sequence[Table], bootstrap: Bootstrap | None = None
) -> list[str]:
    """Write the fit, its report and its figures. Returns why a figure is absent, if one is."""
    folder.mkdir(parents=True, exist_ok=True)
    for name in (FIGURE, BOOTSTRAP):
        (folder / name).unlink(missing_ok=True)  # an earlier fit's must not outlive it
    write_atomically(folder / FIT, to_json(fit_document(fit, tables, bootstrap)))
    reading = describe_reading([table for table in tables if isinstance(table, Table)])
    text = f"{reading}\n\n{summarise(fit)}\n".lstrip("\n")
    if bootstrap:
        from jaxident.reports.study_figures import plot_bootstrap  # loads the studies

        text += f"\n{bootstrap}\n"
        write_figure(folder / BOOTSTRAP, plot_bootstrap(bootstrap))
    write_atomically(folder / REPORT, text.encode(errors="backslashreplace"))
    try:
        figure = plot_fit(fit, list(tables))
    except (FitError, InputError) as error:
        return [f"No figure was drawn. {error}"]
    write_figure(folder / FIGURE, figure)
    return []


def write_figure(path: Path, figure: Any) -> None:
    image = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # a name in a script that the font lacks
        figure.savefig(image, format="png", dpi=120)
    write_atomically(path, image.getbuffer())
