"""Users' columns to checked `Samples`. Host level."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxident.errors import InputError, unknown_name
from jaxident.language.parser import USAGE
from jaxident.language.statements import quoting
from jaxident.model.censoring import read_limits
from jaxident.model.model import Model
from jaxident.model.replicates import RESTARTS, restart_warning, rounding_warning
from jaxident.model.rows import filled, ignored_doses, in_order
from jaxident.model.samples import Samples
from jaxident.numerics.checks import is_number
from jaxident.text import counted, listing

Column = NDArray[np.float64]
Sigma = Mapping[str, str | float] | None

# An input is not interpolated across a step this many times longer than those around it.
_INPUT_GAP = 4.5


class EmptyRecordError(InputError):
    """Among other records, one that has too few samples is only left out."""


class Part(NamedTuple):
    """One record: some `rows` of a user's `table`, which is the `source`th."""

    table: Any
    source: int
    rows: NDArray[np.intp] | slice
    label: str


class Checked(NamedTuple):
    """`labels` has one entry for each record of `samples`."""

    samples: Samples
    labels: list[str]
    warnings: list[str]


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


def own_label(table: Any) -> str | None:
    """That of a record which `read_records` split from a long table."""
    return getattr(table, "label", None) if isinstance(table, Mapping) else None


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
        labels = _labels(by, _lookup(table, by, "which by= names"), len(read_times(table)))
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
        f"{file}: {text}"
        for table in as_tables(data)
        if isinstance(table, dict) and (file := getattr(table, "file", None))
        for text in getattr(table, "warnings", ())
        if not (by in column_names(table) and text.startswith(RESTARTS))
    ]


def to_samples(
    model: Model, data: Any, *, by: str | None = None, sigma: Sigma = None, unbroken: bool = False
) -> Checked:
    """Check every record, sort it by time, and lay them end to end.

    Rows without a time or an input are dropped. Where that, or a gap in the times, leaves an input
    unknown for long, a new record begins, unless they must stay `unbroken`. Among several
    records, one that is empty is left out.
    """
    parts = split_records(data, by)
    found = list(each_record(model, parts, sigma, unbroken))
    kept = [each for each in found if isinstance(each, Checked)]
    several, warnings = len(parts) > 1, []
    for part, each in zip(parts, found, strict=True):
        prefix = f"Record {part.label}: " * several
        if isinstance(each, Checked):
            warnings += [prefix + text for text in each.warnings]
        elif not (kept and isinstance(each, EmptyRecordError)):
            raise InputError(prefix + str(each))
    empty = [
        part.label for part, each in zip(parts, found, strict=True) if isinstance(each, InputError)
    ]
    if empty:
        shown = listing([*empty[:8], *[f"{len(empty) - 8:,} more"] * (len(empty) > 8)])
        warnings.insert(
            0, f"Left out {counted(len(empty), 'record')} with too few samples: {shown}."
        )
    samples = Samples.join([each.samples for each in kept])
    check_varies(model, samples.outputs)
    labels = [label for each in kept for label in each.labels]
    return Checked(samples, labels, reading_warnings(data, by) + warnings[:5])


def each_record(
    model: Model, parts: Sequence[Part], sigma: Sigma, unbroken: bool = False
) -> Iterator[Checked | InputError]:
    """Each of `parts` checked on its own, or what is wrong with it."""
    _check_sigma(model, sigma)
    sigma = {n: given for n, given in (sigma or {}).items() if n not in model.deviations.outputs}
    unbroken = unbroken or model.start_time is not None or bool(model.doses)
    source, columns = None, ()
    for part in parts:
        try:
            if part.source != source:
                columns, source = _columns(model, part.table, sigma), part.source
            samples, warnings = _record(model, part, columns, unbroken)
        except InputError as error:
            yield error
            continue
        more = range(1, np.count_nonzero(samples.starts))
        yield Checked(samples, [part.label, *(f"{part.label}+{k}" for k in more)], warnings)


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
    values = np.asarray(_lookup(table, "t", "the time"))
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
        values = _numbers(name, _lookup(table, name, role))
        if len(values) != samples:
            raise InputError(
                f"t has {samples} values but {name} has {len(values)}. Give one for each time."
            )
        columns[:, index] = values
    return columns


def _columns(model: Model, table: Any, sigma: Sigma) -> tuple[Any, ...]:
    times = read_times(table)
    outputs = read_outputs(model, table, len(times))
    inputs = read_signals(table, model.inputs, "an input of the equation", len(times))
    known = np.full(outputs.shape if sigma else (len(times), 0), np.nan)
    for name, given in (sigma or {}).items():
        column = model.outputs.index(name)
        seen = ~np.isnan(outputs[:, column])
        if isinstance(given, str) and seen.any():
            given = read_signals(table, [given], f"which sigma names for {name}", len(times))[:, 0]
        known[:, column] = given if seen.any() else 1
        if (bad := seen & ~(known[:, column] > 0)).any():
            raise InputError(
                f"The sigma of {name} is {known[bad, column][0]:g} at sample {np.argmax(bad) + 1}. "
                "Give each measured sample a positive standard deviation."
            )
    return times, outputs, inputs, known if sigma else None, read_limits(model, table, outputs)


def _record(
    model: Model, part: Part, columns: tuple[Any, ...], unbroken: bool
) -> tuple[Samples, list[str]]:
    times, outputs, inputs, *known = _rows(columns, part.rows)
    ignored = ignored_doses(model, times, outputs, inputs)
    measured, inputs = ~np.isnan(outputs).all(axis=1), filled(model, times, inputs)
    usable = ~(np.isnan(times) | np.isnan(inputs).any(axis=1))
    if (usable & measured).sum() < (2 if model.start_time is None else 1):
        raise EmptyRecordError(
            f"Too few samples: {(usable & measured).sum()} of {len(times)} rows have finite "
            f"values of {', '.join(('t', *model.outputs, *model.inputs))}. Give a longer record."
        )
    lacking = [name for name in model.outputs if not has_column(model, part.table, name)]
    warnings = [
        f"There is no column {name!r}, so it counts as not measured here." for name in lacking
    ]
    if not usable.all() or not (times[1:] > times[:-1]).all():
        if not getattr(part.table, "order_checked", False) or not isinstance(part.rows, slice):
            others = {
                n: np.asarray(part.table[n])
                for n in column_names(part.table)
                if n not in ("t", *model.outputs)
            }
            others = {n: c[part.rows] for n, c in others.items() if c.shape == columns[0].shape}
            signals = dict(zip(model.outputs, outputs.T, strict=True))
            warnings += restart_warning(times, others, 'by="{}"')
            warnings += rounding_warning(times, signals, "evenly spaced times")
        rows = np.flatnonzero(usable)[np.argsort(times[usable], kind="stable")]
        times, outputs, inputs, *known = _rows((times, outputs, inputs, *known), rows)
    repeated = times[1:] == times[:-1]
    if repeated.all() and model.start_time is None:
        raise InputError(f"Every sample is at t = {times[0]:.12g}. Check the column of times.")
    smooth = (
        inputs[:, [name not in model.doses for name in model.inputs]] if model.doses else inputs
    )
    if (smooth[1:] != smooth[:-1])[repeated].any():
        warnings.append(
            "Rows that share a time differ in an input, and its mean was used. If they belong to "
            "separate runs, name the column that tells them apart with by."
        )
    starts = np.zeros(len(times), bool)
    starts[0] = True
    if model.interpolated and (~repeated).sum() > 2 and np.ptp(smooth, axis=0).any():
        steps = np.pad(np.diff(times)[~repeated], 2, mode="reflect")
        before, after = np.maximum(steps[:-4], steps[1:-3]), np.maximum(steps[3:-1], steps[4:])
        gaps = 1 + np.flatnonzero(~repeated)[steps[2:-2] > _INPUT_GAP * np.maximum(before, after)]
        starts[gaps] = not unbroken
        if unbroken and len(gaps):
            warnings.append(
                f"The inputs are not sampled between t = {times[gaps[0] - 1]:.6g} and "
                f"{times[gaps[0]]:.6g}, and were interpolated. If they moved there, the fit is "
                "wrong."
            )
    rows, times, outputs, inputs = in_order(model, times, outputs, inputs)
    if len(rows) > len(starts):  # only a record with doses gains rows, and that is never broken
        starts, known = np.arange(len(rows)) == 0, _rows(known, rows)
    return Samples(times, outputs, inputs, starts, *known), ignored + warnings


def _rows(columns: Sequence[Any], rows: Any) -> list[Any]:
    return [None if column is None else column[rows] for column in columns]


def _check_sigma(model: Model, sigma: Sigma) -> None:
    if not isinstance(sigma, Mapping | None):
        raise InputError(
            f'sigma maps outputs to a column or a number, as in {{"x": 0.1}}, not {sigma!r:.60}.'
        )
    for name, given in (sigma or {}).items():
        if name not in model.outputs:
            raise unknown_name("output in sigma:", name, model.outputs)
        if not isinstance(given, str) and not is_number(given):
            raise InputError(
                f"sigma[{name!r}] must be a number, a column or a formula, not {str(given)[:60]}."
            )


def _labels(by: str, column: Any, rows: int) -> NDArray[np.str_]:
    """As a user would write them: 7, and not 7.0."""
    values = np.asarray(column, object).ravel().tolist()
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


def _lookup(table: Mapping[str, Any], name: str, role: str) -> Any:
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


def _kind(values: Any) -> str | None:
    return getattr(getattr(values, "dtype", None), "kind", None)


def _numbers(name: str, column: Any) -> Column:
    if type(column) is np.ndarray and column.dtype == np.float64 and column.ndim == 1:
        values = column
    else:
        values = _as_column(name, column)
    if np.isinf(values).any():
        raise InputError(
            f"{name} is not finite at sample {int(np.argmax(np.isinf(values))) + 1}. "
            "Correct the infinite values, or mark them as missing with NaN."
        )
    return values


def _as_column(name: str, column: Any) -> Column:
    if np.iscomplexobj(column):
        raise InputError(f"{name} is complex. Give its real and imaginary parts as two signals.")
    try:
        values = np.ma.filled(np.ma.asarray(column).astype(np.float64), np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold numbers, with NaN where missing ({error}).") from None
    if values.ndim == 2 and 1 in values.shape:
        values = values.ravel()
    if values.ndim != 1:
        raise InputError(
            f"{name} has shape {values.shape} but must be one column. "
            "Give several records as a list of mappings, or fit each on its own with fit_many."
        )
    return values


def check_varies(model: Model, outputs: Column) -> None:
    constant = []
    for name, values in zip(model.outputs, outputs.T, strict=True):
        if np.isnan(level := np.fmin.reduce(values)):
            raise InputError(
                f"{name} has no finite values. Leave out its column if it is not measured."
            )
        if level == np.fmax.reduce(values):
            constant.append(f"{name} is constant at {level:.12g}")
    if len(constant) == len(model.outputs) or (constant and model.is_linear):
        raise InputError(
            f"{constant[0]}, so it says nothing about the parameters. Check the column and the "
            "time range."
        )
