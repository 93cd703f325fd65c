"""Which table of a file is meant, and which of its columns are the signals."""

import contextlib
import re
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import partial

import jax
import numpy as np

from jaxident.errors import InputError
from jaxident.language.expression import names
from jaxident.language.formula import Formula
from jaxident.language.parser import USAGE, parse_expression
from jaxident.readers.columns.names import (
    find_column,
    listed,
    matching,
    no_such_column,
    resembles,
    under_one_name,
)
from jaxident.readers.options import option
from jaxident.readers.source import Column, Source, Values
from jaxident.readers.text.layout import LEAST_ROWS
from jaxident.readers.units import fold, split_run, split_unit, time_rank

# Each signal's column. None leaves it to be found by the signal's own name.
Wanted = Mapping[str, str | int | None]

_SMALL = 10  # rows; a table this short beside a far longer one is a summary or metadata


def choose_table(sources: Sequence[Source], wanted: Wanted, number: int | None) -> Source:
    """The table that the user numbered, or else the only one that can be meant."""
    if number is not None and number <= len(sources):
        return sources[number - 1]
    labels = [name if column is None else column for name, column in wanted.items()]
    found = [sum(bool(matching(source, str(label))) for label in labels) for source in sources]
    fitting = [source for source, count in zip(sources, found, strict=True) if count == max(found)]
    longest = max(map(_length, fitting))
    fitting = [s for s in fitting if _length(s) >= min(_SMALL, longest / 4)]
    if len(fitting) > 1 or number is not None:
        tables = [
            f"{n}: {_place(source)} with {_length(source)} rows of {listed(source.filled[:6])}"
            for n, source in enumerate(sources[:10], 1)
        ]
        sheets = f"{option('sheet')} or " if len({source.sheet for source in sources}) > 1 else ""
        raise InputError(
            f"It has {len(sources)} table(s) of numbers ({'; '.join(tables)}). Choose one with "
            f"{sheets}{option('table')}."
        )
    chosen = fitting[0]
    for other in (source for source in sources if source is not chosen):
        what = f"the table {_place(other)} was not read"
        least = LEAST_ROWS if len(other.filled) == len(chosen.filled) else _SMALL
        if other.sheet == chosen.sheet and other.lines is not None and len(other.lines) >= least:
            chosen.warnings.append(f"There is more than one table, and {what}.")
        else:
            chosen.notes.append(what)
    return chosen


def _length(source: Source) -> int:
    return _SMALL if source.lines is None else len(source.lines)


def _place(source: Source) -> str:
    return f"in sheet {source.sheet!r} {source.place}" if source.sheet else source.place


def choose_signals(
    source: Source, wanted: Wanted, optional: Collection[str], reserved: Collection[Column]
) -> dict[str, Column]:
    """The columns asked for. The one signal of a file without names is left for `only_signal`.

    An `optional` signal does not take a column that was given to another, or is `reserved`.
    """
    given = {name: choose_column(source, at) for name, at in wanted.items() if at is not None}
    signals = {}
    for name in wanted:
        column = given.get(name) or _named_as(source, name, wanted)
        if column and name in optional and name not in given:
            by_its_unit = fold(name) == fold(column.unit) != fold(split_unit(column.name)[0])
            column = None if by_its_unit or column in (*given.values(), *reserved) else column
        if column:
            signals[name] = column
        elif name not in optional and (len(wanted) > 1 or has_names(source)):
            raise _not_found(source, name)
    if wanted and not signals and (len(wanted) > 1 or has_names(source)):
        raise _not_found(source, *wanted)
    return signals


def _named_as(source: Source, name: str, wanted: Wanted) -> Column | None:
    """A temperature T is not the time t, and X is not x if both are signals."""
    column = find_column(source, name, replicated=True)
    if column is None or split_unit(column.name)[0] in {"t", *wanted} - {name}:
        return None
    return choose_column(source, name)


def replicates(
    source: Source, signals: Mapping[str, Column], wanted: Wanted, taken: Collection[Column | None]
) -> dict[str, list[Column]]:
    """Further columns of each signal: those after it with no name, or its own, that resemble it.

    They serve only if every signal has some, since nothing shows what the others would be on
    the rows that they add.
    """
    found: dict[str, list[Column]] = {}
    for name, column in signals.items():
        if wanted and str(wanted.get(name)) != str(column.number):
            found[name] = [
                other
                for each in column.operands or (column,)
                for other in under_one_name(source, each)
                if other not in (*taken, *signals.values())
            ]
    alike = {
        name: [c for c in columns if signals[name].number and resembles(c, signals[name])]
        for name, columns in found.items()
    }
    alike = alike if len(alike) == len(signals) and all(alike.values()) else {}
    for name, columns in found.items():
        if left := [column for column in columns if column not in alike.get(name, ())]:
            source.warnings.append(
                f"Columns after that of {name} have no name of their own, and were left out: "
                f"{listed(left)}. Choose one by its number with {option('column')}."
            )
    return alike


def only_signal(source: Source, name: str, reserved: Collection[Column | None]) -> Column:
    others = [column for column in source.filled if column not in reserved]
    if len(others) != 1 or source.naming_problem:
        raise _not_found(source, name)
    return others[0]


def every_signal(source: Source, time: Column | None, by: Column | None) -> dict[str, Column]:
    """All columns that can be read and are as long as the time, by name without the unit."""
    shapes = Counter(column.shape for column in source.filled)
    common = time.shape if time else shapes.most_common(1)[0][0]
    if other := [column for column in source.filled if column.shape != common]:
        source.notes.append(f"left out, being of another length: {listed(other)}")
    alike = [column for column in source.filled if column.shape == common]
    others = [column for column in alike if column is not by]
    if not others:
        raise InputError(f"It has only {by}, and no signal. Leave out {option('by')}.")
    if all(column.fault for column in others):
        raise InputError(others[-1].fault)
    faults = [column.fault for column in others if column.fault]  # labels need not be numbers
    source.warnings += [f"{fault} The column was left out." for fault in faults]
    kept = [c for c in alike if not c.fault and not (time and c.number == time.number)]
    bare = Counter(["t", *(_bare(column) for column in kept)])
    full = Counter(["t", *(column.name for column in kept)])
    keys = (_bare(c) if bare[_bare(c)] == 1 else c.name if full[c.name] == 1 else "" for c in kept)
    return {
        key or f"column {column.number}": column for key, column in zip(keys, kept, strict=True)
    }


def _bare(column: Column) -> str:
    """`x_m` keeps its ending, which may be a subscript."""
    name, unit = split_unit(label := split_run(column.name)[0])
    return name if unit == column.unit and label != f"{name}_{unit}" else label


def choose_column(source: Source, label: str | int, flag: str = "column") -> Column:
    """A column by name or number, or a formula of columns and constants such as `CH1/1000`."""
    if not isinstance(label, str | int) or isinstance(label, bool):
        raise InputError(f"A column is given by its name or its number from 1, not by {label!r}.")
    column = find_column(source, label, replicated=flag == "column") or _formula(source, str(label))
    if column is None:
        raise no_such_column(source, label, f"Correct {option(flag)}.")
    if column.content == "nothing":
        raise InputError(
            f"There are no numbers in {column}. Those with values are {listed(source.filled)}."
        )
    return column


def expand_patterns(
    source: Source, patterns: Sequence[str], others: Iterable[str | int], *, empty: bool = False
) -> dict[str, Source]:
    """A table for each text that `*` stands for in the first pattern, such as `Y_*[1]`.

    It lacks the columns that the patterns fit with another text, unless `others` names them. So
    the work grows only with the number of columns, and not with its square. A time column
    gives no table, and nor does an empty one unless `empty` ones are wanted.
    """
    needed = set()
    for label in others:
        with contextlib.suppress(InputError):
            needed |= {(column := choose_column(source, label)), *column.operands}
    fitted: dict[str, list[Column]] = {}
    texts: list[str] = []
    blank = [column for column in source.columns if empty and column.content == "nothing"]
    for number, label in enumerate(patterns):
        pattern = re.compile(re.escape(label).replace(r"\*", "(.+)"), re.IGNORECASE)
        for column in sorted([*source.filled, *blank], key=lambda column: column.number):
            is_clock = (
                column in needed or column.content == "stamps" or time_rank(column.name) in (0, 1)
            )
            if (match := pattern.fullmatch(column.name)) and not (label == "*" and is_clock):
                fitted.setdefault(fold(match[1]), []).append(column)
                texts += [match[1]] * (number == 0)
    taken = {column for columns in fitted.values() for column in columns} - needed
    shared = {column for column in source.columns if column not in taken}
    tables = {}
    for text in texts:
        columns = sorted(shared.union(fitted[fold(text)]), key=lambda column: column.number)
        tables[text] = source.with_columns(columns, first=not tables)
    return tables


def is_pattern(source: Source, label: str | int | None) -> bool:
    if not isinstance(label, str) or label.count("*") != 1:
        return False
    return not (matching(source, label) or _formula(source, label))


def has_names(source: Source) -> bool:
    return any(
        column.name and not re.fullmatch(r"\w+\[\d+]", column.name) for column in source.filled
    )


def _not_found(source: Source, name: str, *others: str) -> InputError:
    fix = f"Say which holds {name} with --column {name}=COL (columns= in Python)."
    if name in USAGE:
        fix += f" Or, {USAGE[name]}."
    if others:  # the first state is often hidden, so none is singled out
        fix = (
            f"Nor is any named {' or '.join(others[:12])}, so nothing is measured. Say which holds "
            f"one of them, as in --column {others[-1]}=COL (columns= in Python)."
        )
    return no_such_column(source, name, fix)


def _formula(source: Source, text: str) -> Column | None:
    try:
        symbols = {name.name for name in names(parse_expression(text))}
        formula = Formula.parse(text, symbols)
    except InputError:
        return None
    constants = {name: source.constants[name] for name in symbols if name in source.constants}
    found = {name: find_column(source, name) for name in sorted(symbols - set(constants))}
    columns = {name: column for name, column in found.items() if column and not column.parts}
    if not columns or len(columns) < len(found) or len({c.shape for c in columns.values()}) > 1:
        return None
    operands = tuple(columns.values())
    evaluate = partial(_evaluate, formula, list(columns), constants)
    column = Column(text, 0, lambda: evaluate([c.values for c in operands]), operands=operands)
    column.formula = evaluate
    column.length = operands[0].length
    column.midnights = next((c for c in operands if c.content == "stamps"), column).midnights
    return column


def _evaluate(
    formula: Formula, symbols: list[str], constants: Mapping[str, float], values: Sequence[Values]
) -> Values:
    with jax.enable_x64(True), np.errstate(all="ignore"):
        return np.array(formula(dict(zip(symbols, values, strict=True)) | dict(constants)))
