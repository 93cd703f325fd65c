"""Where a table's times come from: a column, a step that the user gives, or one in the file."""

import re
from collections.abc import Collection
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from jaxident.errors import InputError
from jaxident.readers.columns.names import listed
from jaxident.readers.columns.selection import is_named, shape
from jaxident.readers.options import option
from jaxident.readers.source import AmbiguousColumn, Column, Source, StatedStep, Values
from jaxident.readers.units import SECONDS, fold, split_run, split_unit, time_rank, time_unit

_WEAKEST = 3  # the rank of a name that only hints at time
_RISES_TO_A_FALL = 9
_FEW_REPEATS = 1.11  # rows to a time, in a column that has no name to say that it is one
_MOST_REPLICATES = 10  # a column that changes less often is a label
# Ranges in which a time without a unit is probably not what the user takes it for.
_CODED = (
    (5e11, 5e12, "milliseconds since 1970, so rates are per millisecond"),
    (5e14, 5e15, "microseconds since 1970, so rates are per microsecond"),
    (5e17, 5e18, "nanoseconds since 1970, so rates are per nanosecond"),
)
_CODED_DATES = (
    (2e4, 8e4, "a spreadsheet's day numbers, so rates are per day"),
    (1.8e7, 2.2e7, "dates written without marks, which jump at the end of each month"),
)


@dataclass
class Clock:
    """Either a column or a step."""

    column: Column | None = None
    step: StatedStep | None = None
    warnings: list[str] = field(default_factory=list)

    @property
    def unit(self) -> str:
        """The symbol of the time's unit, or nothing if the file does not say."""
        if self.column is None:
            return self.step.unit if self.step else ""
        name = self.column.name
        return time_unit(self.column.unit) or (len(name) > 1 and time_unit(name)) or ""

    def __str__(self) -> str:
        if self.column is None:
            return f"the step given by {self.step.origin}" if self.step else "nothing"
        return f"{self.column}{', from its first stamp' * (self.column.content == 'stamps')}"


def find_clock(
    source: Source,
    signals: Collection[Column],
    time: Column | None,
    dt: float | None,
    by: Column | None,
) -> Clock | None:
    if dt is not None:
        return Clock(step=StatedStep(dt, 0.0, "", "the user"))
    if time is not None:
        return _checked(Clock(time))
    if source.time and source.time not in signals:
        others = (
            c for c in source.filled if c not in (source.time, *signals) and _rank(c) in (0, 1)
        )
        return _with_rivals(source.time, list(others))
    free = [c for c in source.filled if c not in (*signals, by) and _matches(source, c, signals)]
    ranks = {column: rank for column in free if (rank := _rank(column)) is not None}
    ranks = {c: rank for c, rank in ranks.items() if rank < 2 or _rises(c, by)}
    best = [column for column, rank in ranks.items() if rank == min(ranks.values())]
    if best and not (ranks[best[0]] == _WEAKEST and _counts(best[0]) and source.find_step()):
        return _checked(
            _own_clock(source, signals, best, [c for c in ranks if ranks[c] < _WEAKEST])
        )
    step, first = source.find_step(), min(source.filled, key=lambda column: column is by)
    may_be = (
        first in free
        and len(source.filled) > 1
        and _rises(first, by, _FEW_REPEATS)
        and not _counts(first)
    )
    if step and may_be and np.allclose(np.diff(first.values[:100]), step.size, rtol=0.05, atol=0):
        return Clock(first)
    if step and (step.sure or not may_be):
        warning = f"{step.origin} was taken to give the time step. If not, give {option('dt')}."
        return Clock(step=step, warnings=[] if step.sure else [warning])
    if not may_be:
        return None
    guess = f"No column is named as time, so {first} was taken for it, because it increases."
    warnings = [f"{guess} If it is not, give {option('time')} or {option('dt')}."]
    return _checked(Clock(first, warnings=warnings if is_named(source) else []))


def no_clock(source: Source) -> InputError:
    return InputError(
        f"No column is plainly the time, and the file gives no step. Name the column with "
        f"{option('time')}, or give the step with {option('dt')}. The columns with values are "
        f"{listed(source.filled)}. {source.naming_problem}".rstrip()
    )


def _matches(source: Source, column: Column, signals: Collection[Column]) -> bool:
    """Arrays may differ in length, and only a vector as long as the signals can be their time."""
    if source.lines is not None or not signals:
        return True
    try:
        own = shape(column)
    except InputError:
        return False
    return all(own == each or {own} == {(n,) for n in each} for each in map(shape, signals))


def _rank(column: Column) -> float | None:
    labels = (column.name, *column.aliases, f"({column.unit})")
    ranks: list[float] = [rank for label in labels if (rank := time_rank(label)) is not None]
    return min([*ranks, 1.5]) + 0.1 if column.content == "stamps" else min(ranks, default=None)


def _present(column: Column) -> Values:
    return column.values[~np.isnan(column.values)]


def _rises(column: Column, by: Column | None, rows_to_a_time: float = _MOST_REPLICATES) -> bool:
    """Mostly, so that a time with a few faults is still chosen, and its faults are named."""
    if column.content == "stamps":
        return True
    if by and len(codes := by.categories[0]) == len(column.values):
        order = np.argsort(codes, kind="stable")
        order = order[~np.isnan(column.values[order])]
        values, within = column.values[order], np.diff(codes[order]) == 0
        later, earlier = values[1:][within], values[:-1][within]
    else:
        values = _present(column)
        later, earlier = values[1:], values[:-1]
    rises, falls = np.count_nonzero(later > earlier), np.count_nonzero(later < earlier)
    return bool(rises > _RISES_TO_A_FALL * falls and rises > len(later) / rows_to_a_time)


def _counts(column: Column) -> bool:
    """Whether it only numbers the rows."""
    values = _present(column)
    return len(values) > 0 and values[0] in (0, 1) and bool((values[1:] == values[:-1] + 1).all())


def _own_clock(
    source: Source, signals: Collection[Column], best: list[Column], times: list[Column]
) -> Clock:
    """Where times of one name each head their own columns, a signal has the one before it."""
    alike = [column for column in times if _stem(column) == _stem(best[0])]
    used = signals or [column for column in source.filled if column not in times]
    before = [[time for time in times if time.number < signal.number][-1:] for signal in used]
    own = list(dict.fromkeys(time for each in before for time in each))
    if source.lines is not None and len(alike) > 1 and signals:
        followed = all(b.number - a.number > 1 for a, b in pairwise(alike))
        if alike[-1] is source.filled[-1] and alike[0] is not source.filled[0] and followed:
            return Clock(_the_same(alike))  # each may stand after its signals
        if followed and all(before) and set(own) <= set(alike):
            return Clock(_the_same(own))
    time = _the_same(best)
    rivals = [c for c in (*alike, *own * (source.lines is not None)) if not _same_steps(time, c)]
    return _with_rivals(time, rivals)


def _with_rivals(time: Column, rivals: list[Column]) -> Clock:
    warnings = [
        f"The time is from {time}, though {rival} is named as one too. If that is the signal's "
        f"own, give it to {option('time')}."
        for rival in rivals[:1]
    ]
    return Clock(time, warnings=warnings)


def _stem(column: Column) -> str:
    """`Time`, `Time 2`, `time.1` and `Time (s) Run #2` have the same."""
    return re.sub(r"[\W\d_]+", "", fold(split_unit(split_run(column.name)[0])[0]))


def _same_steps(time: Column, other: Column) -> bool:
    """Whether two columns are one clock, in any units and from any start."""
    if other is time or "stamps" in (time.content, other.content) or shape(time) != shape(other):
        return True
    if time_unit(time.unit) and time_unit(other.unit):
        scale = SECONDS[time_unit(other.unit) or ""] / SECONDS[time_unit(time.unit) or ""]
    else:
        scale = 1.0
    with np.errstate(all="ignore"):
        spans = np.ptp(_present(time)), scale * np.ptp(_present(other))
    return bool(np.isclose(*spans, rtol=0.01, atol=0))


def _the_same(columns: list[Column]) -> Column:
    first, *others = columns
    for other in others:
        pairs = zip(first.parts or (first,), other.parts or (other,), strict=False)
        if not all(np.array_equal(a.values, b.values, equal_nan=True) for a, b in pairs):
            raise AmbiguousColumn(
                f"More than one column may be the time ({listed(columns)}), and they differ. "
                f"Choose one with {option('time')}."
            )
    return first


def _checked(clock: Clock) -> Clock:
    column = clock.column
    if column is None or clock.unit:
        return clock
    first = np.nanmin(column.values[:1000], initial=np.inf)
    dated = re.search("date|datum|stamp", column.name, re.IGNORECASE)
    for low, high, what in _CODED + (_CODED_DATES if dated else ()):
        if low < first < high:
            clock.warnings.append(
                f"The times in {column} are used as they stand. They look like {what}."
            )
    return clock
