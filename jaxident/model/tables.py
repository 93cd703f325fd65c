"""The forms that a user's data take, and the records in them. Host level."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxident.errors import InputError
from jaxident.language.parser import USAGE
from jaxident.model.replicates import RESTARTS


@dataclass(eq=False, repr=False)
class FileTable(dict[str, NDArray[np.float64]]):
    """What a fit needs to know of a table that `read` gave. `readers.Table` explains the fields."""

    file: str
    _: KW_ONLY
    label: str | None = None
    column: str | None = None
    censored: dict[str, NDArray[np.int8]] = field(default_factory=dict)
    unused: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


class Part(NamedTuple):
    """One record: some `rows` of a user's `table`, which is the `source`th."""

    table: Any
    source: int
    rows: NDArray[np.intp] | slice
    label: str


def as_tables(data: Any) -> list[Any]:
    """One mapping of columns, or a list of them, as a list."""
    tables = list(data) if isinstance(data, Sequence) and not isinstance(data, str) else [data]
    if not tables or not all(column_names(table) for table in tables):
        raise InputError(
            'data must be a mapping of columns, such as {"t": t, "x": x}, a DataFrame, or a list '
            f"of them, but is {'empty' if not tables else type(tables[0]).__name__}. Read a "
            "file with ji.read or ji.read_records."
        )
    return tables


def column_names(table: Any) -> list[str]:
    if isinstance(table, np.ndarray):
        return list(table.dtype.names or ())
    return [str(key) for key in table.keys()] if hasattr(table, "keys") else []  # noqa: SIM118


def lookup(table: Mapping[str, Any], name: str, role: str) -> Any:
    available = column_names(table)
    if name in available or (isinstance(table, Mapping) and name in table):
        return table[name]
    index = getattr(table, "index", None)
    if name == "t" and (getattr(index, "name", "") == "t" or _kind(index) in ("M", "m")):
        return index
    usage = f" Here {name}(...) reads that column; {USAGE[name]}." if name in USAGE else ""
    raise InputError(
        f"The data has no column {name!r}, {role}. Its columns are "
        f"{', '.join(map(repr, available[:40]))}; rename one, or change the equation.{usage}"
    )


def own_label(table: Any) -> str | None:
    """That of a record which `read_records` split from a long table."""
    return table.label if isinstance(table, FileTable) else None


def split_records(data: Any, by: str | None) -> list[Part]:
    """Each table, or each of its runs of one value in the column `by`, with a distinct label."""
    parts = []
    for source, table in enumerate(as_tables(data)):
        label = own_label(table)
        if by is None or (label is not None and by not in column_names(table)):
            parts.append(
                Part(table, source, slice(None), str(source + 1) if label is None else label)
            )
            continue
        labels = _labels(by, table)
        values, firsts, groups = np.unique(labels, return_index=True, return_inverse=True)
        rows = np.split(np.argsort(groups, kind="stable"), np.cumsum(np.bincount(groups))[:-1])
        parts += [Part(table, source, rows[i], str(values[i])) for i in np.argsort(firsts)]
    if len({part.label for part in parts}) < len(parts):  # the same label in several tables
        sources: dict[str, int] = {}
        for index, part in enumerate(parts):
            sources[part.label] = count = sources.get(part.label, 0) + 1
            parts[index] = part._replace(label=f"{part.label}#{count}" if count > 1 else part.label)
    return parts


def reading_warnings(data: Any, by: str | None = None) -> list[str]:
    """What `read` found doubtful in these tables' files. Splitting them `by` settles restarts."""
    return [
        f"{table.file}: {text}"
        for table in as_tables(data)
        if isinstance(table, FileTable)
        for text in table.warnings
        if not (by in column_names(table) and text.startswith(RESTARTS))
    ]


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


def named_by_column(parts: list[Part]) -> list[Part]:
    """Records that a `*` read from the columns of a file take those names.

    Their places would not do, since an empty column gives no record.
    """
    if not all(isinstance(part.table, FileTable) and part.table.column for part in parts):
        return parts
    labels = [", ".join(filter(None, (part.table.column, part.table.label))) for part in parts]
    if len(set(labels)) < len(labels):
        labels = [f"{label} ({part.source + 1})" for label, part in zip(labels, parts, strict=True)]
    return [part._replace(label=label) for label, part in zip(labels, parts, strict=True)]


def _labels(by: str, table: Any) -> NDArray[np.str_]:
    """As a user would write them: 7, and not 7.0."""
    values = np.asarray(lookup(table, by, "which by= names"), object).ravel().tolist()
    rows = np.size(lookup(table, "t", "the time"))
    if len(values) != rows:
        raise InputError(f"t has {rows} values but {by} has {len(values)}. Give one for each time.")
    labels = [str(int(v)) if isinstance(v, float) and v.is_integer() else str(v) for v in values]
    if empty := [
        i for i, v in enumerate(values) if v is None or labels[i] in ("nan", "<NA>", "NaT", "")
    ]:
        raise InputError(
            f"{by} is empty at sample {empty[0] + 1}. Give every row its record's label."
        )
    return np.array(labels)


def _kind(values: Any) -> str | None:
    return getattr(getattr(values, "dtype", None), "kind", None)
