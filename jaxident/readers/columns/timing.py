"""Where a table's times come from.

Unless the user says, a column of numbers, a column of stamps and a stated step are all candidates.
The most plainly named leads, and sets the unit and the zero. The others must agree with it, and
one that is finer corrects its rounding.
"""

import re
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np

from jaxident.errors import InputError
from jaxident.readers.columns import agreement
from jaxident.readers.columns.names import listed
from jaxident.readers.columns.selection import has_names
from jaxident.readers.options import option
from jaxident.readers.source import AmbiguousColumn, Column, Source, StatedStep, Values
from jaxident.readers.units import SECONDS, fold, split_run, split_unit, time_rank, time_unit
from jaxident.text import counted

_PLAIN, _WEAKEST = 2, 3  # ranks: names below the first mean time, and the last only hint at it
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
    finer: str = ""

    @property
    def unit(self) -> str:
        """The symbol of the time's unit, or nothing if the file does not say."""
        return _unit(self.column) if self.column else self.step.unit if self.step else ""

    def __str__(self) -> str:
        if self.column is None:
            return f"the step given by {self.step.origin}" if self.step else "nothing"
        stamped = ", from its first stamp" * counts_from_first(self.column)
        finer = f", with the finer steps of {self.finer}" if self.finer else ""
        return f"{self.column}{stamped}{finer}"


def counts_from_first(time: Column) -> bool:
    """Stamps do, unless they are durations that go below zero."""
    return time.content == "stamps" and not ((*time.operands, time)[0].values < 0).any()


def find_clock(
    source: Source,
    signals: Collection[Column],
    time: Column | None,
    dt: float | None,
    groups: agreement.Groups,
    reserved: Collection[Column],
) -> Clock | None:
    """`groups` tells each row's record, and the `reserved` columns have other uses."""
    if dt is not None:
        return Clock(step=StatedStep(dt, 0.0, "", "the user"))
    if time is not None:
        return _checked(Clock(time))
    free = [
        c for c in source.filled if c not in (*signals, *reserved) and _fits(source, c, signals)
    ]
    ranks = {c: -1 if c is source.time else rank for c in free if (rank := _rank(c)) is not None}
    unread = [
        c for c, rank in ranks.items() if rank < _WEAKEST and c.content != "stamps" and c.fault
    ]
    moving = {c: rank for c, rank in ranks.items() if _is_candidate(c, rank, groups)}
    ranks = moving or {c: rank for c, rank in ranks.items() if rank < _PLAIN}
    try:
        step = source.find_step()
    except InputError:
        if all(rank == _WEAKEST and _counts(c) for c, rank in ranks.items()):
            raise
        step = None  # what is unclear does not contradict a column
    if step:
        ranks = {c: rank for c, rank in ranks.items() if rank < _WEAKEST or not _counts(c)}
    if not ranks:
        first = min(source.filled, key=lambda column: column in reserved)
        return _unnamed_clock(source, first if first in free else None, step, groups)
    best = [column for column, rank in ranks.items() if rank == min(ranks.values())]
    clock = _own_clock(source, signals, best, [c for c in ranks if ranks[c] < _WEAKEST])
    if clock.column and clock.column.content == "stamps" and unread:
        clock.warnings.append(f"The stamps are used alone. {unread[0].fault}")
    clock = _against_columns(clock, sorted(ranks, key=ranks.__getitem__), groups)
    return _checked(_against_step(clock, step, groups) if step and step.sure else clock)


def _against_columns(clock: Clock, columns: list[Column], groups: agreement.Groups) -> Clock:
    """Stamps must agree with one of the columns of numbers, and numbers with one of stamps."""
    lead = clock.column
    assert lead
    others = [c for c in columns if c.content != lead.content and c.shape == lead.shape]
    others = [column for column in others if not column.fault]
    for other in others:
        unit = _unit(other if lead.content == "stamps" else lead)
        if found := agreement.with_stamps(lead, other, unit, groups):
            lacking = np.isfinite(lead.values) & ~np.isfinite(other.values)
            if found.finer is not None and lacking.any():
                rows = counted(int(lacking.sum()), "row")
                clock.warnings.append(
                    f"There is no time in {other} on {rows}, so it is coarser there."
                )
            return _refined(clock, found.finer, str(other), other)
    if others:
        raise _disagreement(lead, str(others[0]), option("time"))
    return clock


def _against_step(clock: Clock, step: StatedStep, groups: agreement.Groups) -> Clock:
    """A column named as time outranks a step that has no unit, or that it takes several of."""
    lead = clock.column
    assert lead
    found = agreement.with_step(lead, clock.unit, step, groups)
    if found and not found.decimated:
        return _refined(clock, found.finer, step.origin)
    stated = f"the step of {step.size:.6g}{f' {step.unit}'.rstrip()} by {step.origin}"
    named = _rank(lead) is not None and (clock.unit or not _counts(lead))
    if not named or (step.unit and not found):
        raise _disagreement(lead, stated, f"{option('time')} or {option('dt')}")
    warning = f"The times in {lead} are used, and not {stated}. If that is right instead, give it"
    return replace(clock, warnings=[*clock.warnings, f"{warning} to {option('dt')}."])


def _refined(clock: Clock, values: Values | None, origin: str, *finer: Column) -> Clock:
    if values is None or (lead := clock.column) is None:
        return clock
    column = replace(lead, load=lambda: values, operands=(*lead.operands, lead, *finer))
    return replace(clock, column=column, finer=origin)


def _disagreement(lead: Column, other: str, options: str) -> InputError:
    return InputError(
        f"The times in {lead} do not agree with {other}. Say which is right with {options}."
    )


def _unnamed_clock(
    source: Source, first: Column | None, step: StatedStep | None, groups: agreement.Groups
) -> Clock | None:
    """No column is named as time, so the first is a candidate if it rises as a clock does."""
    stated = bool(step and step.sure)
    if not first or len(source.filled) < 2 or not _may_be_time(first, groups, stated):
        if not step:
            return None
        warning = f"{step.origin} was taken to give the time step. If not, give {option('dt')}."
        return Clock(step=step, warnings=[] if stated else [warning])
    if step and stated:
        return _against_step(Clock(first), step, groups)
    if step and np.allclose(np.diff(first.values[:100]), step.size, rtol=0.05, atol=0):
        return Clock(first)
    guess = f"No column is named as time, so {first} was taken for it, because it increases."
    warnings = [f"{guess} If it is not, give {option('time')} or {option('dt')}."]
    return _checked(Clock(first, warnings=warnings if has_names(source) else []))


def _may_be_time(column: Column, groups: agreement.Groups, stated: bool) -> bool:
    """Beside a `stated` step, one with a name is a rising signal unless its steps are even."""
    if not _rises(column, groups, _FEW_REPEATS) or _counts(column):
        return False
    return not (stated and column.name) or (not column.unit and agreement.is_even(column, groups))


def no_clock(source: Source) -> InputError:
    return InputError(
        f"No column is plainly the time, and the file gives no step. Name the column with "
        f"{option('time')}, or give the step with {option('dt')}. The columns with values are "
        f"{listed(source.filled)}. {source.naming_problem}".rstrip()
    )


def _unit(column: Column) -> str:
    return time_unit(column.unit) or (len(column.name) > 1 and time_unit(column.name)) or ""


def _fits(source: Source, column: Column, signals: Collection[Column]) -> bool:
    """Arrays may differ in length, and only a vector as long as the signals can be their time."""
    if source.lines is not None:
        return True
    own = column.shape
    return all(own == each.shape or {own} == {(n,) for n in each.shape} for each in signals)


def _rank(column: Column) -> float | None:
    labels = (column.name, *column.aliases, f"({column.unit})")
    ranks: list[float] = [rank for label in labels if (rank := time_rank(label)) is not None]
    return min([*ranks, 1.5]) + 0.1 if column.content == "stamps" else min(ranks, default=None)


def _present(column: Column) -> Values:
    return column.values[~np.isnan(column.values)]


def _is_candidate(column: Column, rank: float, groups: agreement.Groups) -> bool:
    """A plain name is believed, so that its faults are named. Stamps that stand still are not."""
    if column.content != "stamps":
        return rank < _PLAIN or _rises(column, groups, _MOST_REPLICATES)
    if column.fault:
        return True
    rows, within = agreement.rows_by_record(groups, column)
    return bool(np.diff(column.values[rows])[within].any())


def _rises(column: Column, groups: agreement.Groups, rows_to_a_time: float) -> bool:
    """Mostly, so that a time with a few faults is still chosen, and its faults are named."""
    if column.fault:
        return False
    rows, within = agreement.rows_by_record(groups, column)
    later, earlier = column.values[rows[1:][within]], column.values[rows[:-1][within]]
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
    if "stamps" in (time.content, other.content) or other.fault or time.shape != other.shape:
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
