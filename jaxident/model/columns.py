"""The columns of a user's table that a model reads, as arrays of floats. Host level.

A bad cell is the fault of its own record, and a long table holds many. So a cell that holds no
number is read as infinite, and whoever takes a record's rows must `check_finite` them.
"""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxident.errors import InputError
from jaxident.language.statements import quoting
from jaxident.model.censoring import read_limits
from jaxident.model.model import Model
from jaxident.model.tables import Part, as_tables, column_names, lookup

Column = NDArray[np.float64]
Sigma = Mapping[str, str | float] | None


class Columns(NamedTuple):
    """The outputs that the table is `lacking` are NaN. `sigma` and `limits` are as in `Samples`."""

    times: Column
    outputs: Column
    inputs: Column
    sigma: Column | None
    limits: Column | None
    lacking: list[str]

    def take(self, rows: Any) -> "Columns":
        sigma, limits = (None if each is None else each[rows] for each in (self.sigma, self.limits))
        picked = self.times[rows], self.outputs[rows], self.inputs[rows]
        return Columns(*picked, sigma, limits, self.lacking)


def has_column(model: Model, table: Any, name: str) -> bool:
    """A table from `read` also answers to another letter case, unless that is the model's too."""
    available = column_names(table)
    if name in available or not (isinstance(table, Mapping) and name in table):
        return name in available
    others = {*model.observables, *model.inputs} & set(available)
    return not any(table[other] is table[name] for other in others)


def measured_in(model: Model, data: Any) -> Model:
    """The model whose outputs are the states and observations that `data` has columns for."""
    tables = as_tables(data)
    chosen = model.outputs if model.outputs != model.variables else model.observables
    found = [name for name in chosen if any(has_column(model, table, name) for table in tables)]
    columns = list(dict.fromkeys(name for table in tables for name in column_names(table)))
    unused = {
        name.casefold(): name
        for name in columns
        if name not in ("t", *model.observables, *model.inputs)
    }
    for name in chosen:
        twin = unused.get(name.casefold())
        if name not in found and twin and (name in model.variables or not found):
            with quoting(model.line_of(name)):
                raise InputError(
                    f"{name} has no column, so it would be hidden, but the unused column {twin!r} "
                    f"differs only in case. Rename it {name!r}, or leave it out if it is not "
                    f"{name}."
                )
    if not found:
        with quoting(model.line_of(chosen[0])):
            raise InputError(
                "Nothing is measured: the data has no column "
                f"{' or '.join(map(repr, chosen[:12]))}. Its columns are "
                f"{', '.join(map(repr, columns[:40]))}; rename one, or add an observation such as "
                f"y = {model.variables[0]}."
            )
    return model.measuring(found)


def read_columns(model: Model, table: Any, sigma: Mapping[str, str | float]) -> Columns:
    times = read_times(table)
    outputs = read_outputs(model, table, len(times))
    inputs = read_signals(table, model.inputs, "an input of the equation", len(times))
    lacking = [name for name in model.outputs if not has_column(model, table, name)]
    known = np.full(outputs.shape, np.nan)
    for name, given in sigma.items():
        column, role = model.outputs.index(name), f"which sigma names for {name}"
        if np.isnan(outputs[:, column]).all():
            given = 1
        elif isinstance(given, str):
            given = read_signals(table, [given], role, len(times))[:, 0]
        known[:, column] = given
    limits = read_limits(model, table, outputs)
    return Columns(times, outputs, inputs, known if sigma else None, limits, lacking)


def check_cells(model: Model, part: Part, own: Columns, sigma: Mapping[str, str | float]) -> None:
    """`own` holds the rows of `part`."""
    check_finite(part, ["t"], own.times[:, None])
    check_finite(part, model.outputs, own.outputs)
    check_finite(part, model.inputs, own.inputs)
    for name, given in sigma.items():
        assert own.sigma is not None
        column = model.outputs.index(name)
        check_finite(part, [str(given)], own.sigma[:, [column]])
        if (bad := ~np.isnan(own.outputs[:, column]) & ~(own.sigma[:, column] > 0)).any():
            raise InputError(
                f"The sigma of {name} is {own.sigma[bad, column][0]:g} at sample "
                f"{np.argmax(bad) + 1}. Give each measured sample a positive standard deviation."
            )


def check_finite(part: Part, names: Sequence[str], values: Column) -> None:
    """`values` are the named columns, on the rows of `part`."""
    if not np.isinf(values).any():
        return
    row, column = map(int, np.argwhere(np.isinf(values))[0])
    name = names[column]
    cell = np.asarray(lookup(part.table, name, ""), object).ravel()[part.rows][row]
    if isinstance(cell, Real):
        raise InputError(
            f"{name} is not finite at sample {row + 1}. Correct the infinite values, or mark them "
            "as missing with NaN."
        )
    raise InputError(
        f"{name} must hold numbers, with NaN where missing, but sample {row + 1} is {cell!r:.60}."
    )


def read_outputs(model: Model, table: Any, samples: int) -> Column:
    """NaN for an output that this table lacks, unless it lacks all."""
    present = [name for name in model.outputs if has_column(model, table, name)]
    if len(present) in (0, len(model.outputs)):
        return read_signals(table, model.outputs, "an output of the equation", samples)
    outputs = np.full((samples, len(model.outputs)), np.nan)
    outputs[:, list(map(model.outputs.index, present))] = read_signals(table, present, "", samples)
    return outputs


def read_times(table: Any) -> Column:
    """The column `t` in its own units; date-times become seconds from the first."""
    values = np.asarray(lookup(table, "t", "the time"))
    if values.dtype == object and values.size and hasattr(values.flat[0], "total_seconds"):
        values = values.astype("timedelta64[us]")
    elif values.dtype == object and values.size and hasattr(values.flat[0], "toordinal"):
        values = np.array([value - values.flat[0] for value in values], "timedelta64[us]")
    if values.dtype.kind == "M" and not np.isnat(values).all():
        values = values - values[~np.isnat(values)][0]
    if values.dtype.kind == "m":
        values = values / np.timedelta64(1, "s")
    return _numbers("t", values)


def read_signals(table: Any, names: Sequence[str], role: str, samples: int) -> Column:
    """The named columns side by side."""
    columns = np.empty((samples, len(names)))
    for index, name in enumerate(names):
        values = _numbers(name, lookup(table, name, role))
        if len(values) != samples:
            raise InputError(
                f"t has {samples} values but {name} has {len(values)}. Give one for each time."
            )
        columns[:, index] = values
    return columns


def _numbers(name: str, column: Any) -> Column:
    if type(column) is np.ndarray and column.dtype == np.float64 and column.ndim == 1:
        return column
    try:
        cells = np.ma.asarray(column)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold numbers, with NaN where missing ({error}).") from None
    if np.iscomplexobj(cells):
        raise InputError(f"{name} is complex. Give its real and imaginary parts as two signals.")
    if cells.ndim == 2 and 1 in cells.shape:
        cells = cells.ravel()
    if cells.ndim != 1:
        raise InputError(
            f"{name} has shape {cells.shape} but must be one column. "
            "Give several records as a list of mappings, or fit each on its own with fit_many."
        )
    try:
        return np.ma.filled(cells.astype(np.float64), np.nan)
    except (TypeError, ValueError):
        return np.array([_number(cell) for cell in cells.tolist()])


def _number(cell: Any) -> float:
    try:
        return np.nan if cell is None else float(cell)
    except (TypeError, ValueError):
        return np.inf
