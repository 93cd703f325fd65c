"""Data of many records, as a table for each."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxident.errors import InputError
from jaxident.model.columns import Part, column_names, own_label


def as_records(data: Any, by: str | None) -> Any:
    """A mapping with columns of shape `(records, samples)` becomes a table for each record. Other
    data stay as they are."""
    if not isinstance(data, Mapping):
        return data
    try:
        columns = {name: np.asanyarray(column) for name, column in data.items()}
    except ValueError:
        raise InputError(
            "The rows of a column differ in length. Pad them with NaN, or give a list of records."
        ) from None
    wide = {name: column for name, column in columns.items() if column.ndim == 2}
    if not wide:
        return data
    if by is not None:
        raise InputError(
            f"by names a column of a long table, but {next(iter(wide))} has a row for each record "
            "already. Leave out by."
        )
    (first, (count, samples)), shapes = next((n, c.shape) for n, c in wide.items()), columns.items()
    for name, column in shapes:
        if column.shape not in ((count, samples), (samples,)) and (name == "t" or name in wide):
            turned = f" Transpose {first}." * (column.shape[:1] == (count,) and name == "t")
            raise InputError(
                f"{first} has shape {(count, samples)}, which is read as (records, samples), but "
                f"{name} has shape {column.shape}.{turned}"
            )
    if not count:
        raise InputError(f"{first} has no rows. Give it a row for each record.")
    return [columns | {name: wide[name][row] for name in wide} for row in range(count)]


def with_own_table(part: Part, source: int) -> Part:
    """A record of a long table, as the `source`th table. One that `read` gave holds no bad cell."""
    if hasattr(part.table, "censored"):
        return part
    columns = {name: np.asanyarray(part.table[name]) for name in column_names(part.table)}
    own = {name: values[part.rows] if values.ndim else values for name, values in columns.items()}
    return Part(own, source, slice(None), part.label)


def named_by_column(parts: list[Part]) -> list[Part]:
    """Records that a `*` read from the columns of a file take those names.

    Their places would not do, since an empty column gives no record.
    """
    if not all(
        isinstance(part.table, dict) and getattr(part.table, "column", None) for part in parts
    ):
        return parts
    labels = [", ".join(filter(None, (part.table.column, own_label(part.table)))) for part in parts]
    if len(set(labels)) < len(labels):
        labels = [f"{label} ({part.source + 1})" for label, part in zip(labels, parts, strict=True)]
    return [part._replace(label=label) for label, part in zip(labels, parts, strict=True)]
