"""Dosing tables, whose reserved columns say what each row means, as NONMEM and Monolix define."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from jaxident.errors import InputError
from jaxident.readers.columns.censoring import flagged_limits
from jaxident.readers.columns.timing import Clock
from jaxident.readers.options import MAX_DOSES, option
from jaxident.readers.source import Column, Run, Sides, Source, Values
from jaxident.readers.units import SECONDS, fold, split_unit, time_unit
from jaxident.text import counted

_TELLING = ("DV", "MDV", "EVID", "DVID", "YTYPE", "ADDL", "CENS", "BLQ")
_AMOUNTS = ("AMT", "AMOUNT", "DOSE")
# These have other meanings, unless a table has a telling name or a column that looks like doses.
_RESERVED = (*_TELLING, *_AMOUNTS, "II", "CMT", "RATE", "TINF", "DUR", "SS", "LLOQ", "LOQ")
_SUBJECTS = ("ID", "SUBJECT", "SUBJ", "SUBJID", "USUBJID", "PATIENT")
_SLACK = 1e-9  # of an interval, so that a dose at 3 * 0.1 meets a row at 0.3
_INFUSION = "marks an infusion, which would be taken for a sudden dose"
_UNHANDLED = {
    "RATE": _INFUSION,
    "TINF": _INFUSION,
    "DUR": _INFUSION,
    "SS": "marks a dose at steady state, which would be taken for a single one",
}


class Dosing:
    """What a table's reserved columns mean for the `signals`. Other tables pass unchanged.

    Unless the signals were `chosen`, nothing shows which columns are used, so nothing stops.
    """

    def __init__(
        self,
        source: Source,
        signals: Mapping[str, Column],
        by: Column | None,
        chosen: bool,
        missing: Sequence[float],
    ) -> None:
        self._source, self._signals, self._by, self._chosen = source, signals, by, chosen
        self._missing, self._observed = missing, list[str]()
        shapes = {column.shape for column in signals.values()}
        names = {fold(split_unit(c.name)[0]).upper(): c for c in source.columns[::-1]}
        named = {
            name: column
            for name in (*_RESERVED, *_SUBJECTS)
            if (column := names.get(name)) and column.shape in shapes
            if column.content != "nothing" and not column.parts
        }
        self._subject = next((named[name] for name in _SUBJECTS if name in named), None)
        self._amount = next((n for n in _AMOUNTS if n in named and not named[n].fault), "")
        dosed = self._amount and _looks_like_doses(self._numbers(named[self._amount].values))
        reserved = _RESERVED if dosed or named.keys() & _TELLING else ()
        self._columns = {name: named[name] for name in reserved if name in named}
        self.amounts = self._from(self._amount)

    def subjects(self, run: Run) -> NDArray[np.intp]:
        """A number for each row's subject, since a table that is not split holds several."""
        if self._subject is None:
            return np.zeros(len(run.lines), np.intp)
        return np.unique(self._subject.categories[0][run.rows], return_inverse=True)[1]

    def gives_dose(self, run: Run) -> NDArray[np.bool_]:
        """An amount on all of a subject's rows is a property of the subject, and no dose."""
        if "EVID" in self._columns:
            return np.isin(self._flags("EVID", run), (1, 4))
        if not (given := self._flags(self._amount, run) != 0).any():
            return given
        subjects = self.subjects(run)
        return given & np.isin(subjects, subjects[~given])

    def marked(self, run: Run) -> NDArray[np.bool_]:
        return (self._flags("MDV", run) != 0) | (self._flags("EVID", run) != 0)

    def unmeasured(self, runs: Sequence[Run], extra: Sequence[NDArray[np.bool_]]) -> None:
        """Blank the samples on rows that MDV or EVID marks, and on each run's `extra` rows."""
        if not self._columns:
            return
        names = self._observed = self._find_observed(runs)
        count = zeros = 0
        for run, also in zip(runs, extra, strict=True):
            marked = self.marked(run)
            for name in names:
                run.values[name] = np.where(marked | also, np.nan, run.values[name])
                zeros += int(np.sum(run.values[name][self.gives_dose(run)] == 0))
            count += int(marked.sum())
        if count and names:
            marks = " or ".join(name for name in ("MDV", "EVID") if name in self._columns)
            self._source.notes.append(
                f"{', '.join(names)} taken as unmeasured on {counted(count, 'row')} where {marks} "
                "is not 0"
            )
        if zeros and not self._columns.keys() & {"MDV", "EVID"}:
            self._source.warnings.append(
                f"{counted(zeros, 'zero')} on the rows of doses count as samples. If they only "
                "fill the cell, leave it empty, or mark those rows with 1 in a column MDV."
            )

    def flagged(self, run: Run) -> dict[Column, tuple[Values, Sides]]:
        """The values and sides of the one column that CENS or BLQ speaks of."""
        if not (flags := [name for name in ("CENS", "BLQ") if name in self._columns]):
            return {}
        observed = (self._signals[name] for name in self._observed)
        columns = {each for c in observed for each in c.operands or (c,)}
        columns = columns & {self._columns.get("DV")} or columns
        found = {column: flagged_limits(column, self._columns, run) for column in columns}
        if len(found) < 2:
            return found
        if all(sides.any() for _, sides in found.values()) and not self._is_used(flags[0]):
            self._report(f"{flags[0]} does not say which column it marks. Name that one DV.", True)
        return {}

    def repeat_doses(self, run: Run, clock: Clock) -> Run:
        """ADDL further doses, II apart, each after any sample at its time and none past the end."""
        if "ADDL" not in self._columns:
            return run
        if not (further := self._flags("ADDL", run) * self.gives_dose(run)).any():
            return run
        if not self.amounts:
            self._complain("ADDL", run, further != 0, "repeats a dose", stop=False)
            return run
        times, column = run.values["t"], self._columns.get("II")
        apart, unit = self._flags("II", run), time_unit(column.unit) if column else None
        if unit and clock.unit:
            apart = apart * (SECONDS[unit] / SECONDS[clock.unit])
        elif not clock.column or clock.column.content == "stamps" or not clock.column.number:
            raise InputError(
                "ADDL repeats doses II apart, but II may have another unit than the time. Use the "
                "table's own column of times, or state both units, as in 'II (h)'."
            )
        if (bad := (further != 0) & ((further < 0) | (further % 1 != 0) | ~(apart > 0))).any():
            raise InputError(
                f"ADDL is {further[bad][0]:g} and II is {apart[bad][0]:g} at "
                f"{self._source.row_noun} {run.lines[bad][0]}. Give a whole number of further "
                "doses in ADDL, and the time between them in II."
            )
        subjects = self.subjects(run)
        copies, later = _further_doses(times, further, apart, subjects)
        longer = run.take(np.r_[np.arange(len(times)), copies])
        longer.values["t"][len(times) :] = later
        for name in {*self._varying([run]), *self._from("DV")}:
            longer.values[name][len(times) :] = np.nan
        for name in self._from("ADDL"):
            longer.values[name][len(times) :] = 0
        if not self._subject and (np.diff(times) < 0).any():
            return longer  # sorting would hide where the time starts again
        return longer.take(np.lexsort((longer.values["t"], np.r_[subjects, subjects[copies]])))

    def _flags(self, name: str, run: Run) -> Values:
        """An empty cell or an absent column means 0."""
        column = self._columns.get(name)
        return self._numbers(column.values[run.rows]) if column else np.zeros(len(run.lines))

    def _numbers(self, values: Values) -> Values:
        return np.where(np.isnan(values) | np.isin(values, self._missing), 0, values)

    def _from(self, reserved: str) -> list[str]:
        """The signals that are read or worked out from a reserved column."""
        column = self._columns.get(reserved)
        return [name for name, c in self._signals.items() if column in (c, *c.operands)]

    def _varying(self, runs: Sequence[Run]) -> list[str]:
        """The signals that are no dose, no reserved column and no constant of each subject."""
        others = [name for name in self._columns if name not in ("DV", *_AMOUNTS)]
        fixed = {name for reserved in (self._amount, *others) for name in self._from(reserved)}
        varying = set()
        for run in runs:
            subjects = self.subjects(run)
            firsts = np.unique(subjects, return_index=True)[1][subjects]
            for name in self._signals.keys() - fixed - varying:
                values = run.values[name]
                varying |= set() if np.array_equal(values, values[firsts], True) else {name}
        return [name for name in self._signals if name in varying]

    def _find_observed(self, runs: Sequence[Run]) -> list[str]:
        """DV, or else the signals that vary. One that only doses fill is their amount."""
        return self._from("DV") or [
            name
            for name in self._varying(runs)
            if any(np.nan_to_num(run.values[name][~self.gives_dose(run)]).any() for run in runs)
        ]

    def check(self, runs: Sequence[Run]) -> None:
        """Name each reserved column that changes the meaning of rows, and that nothing uses."""
        if not self._columns:
            return
        doses = [self.gives_dose(run) for run in runs]
        for name in ("DVID", "YTYPE", "CMT"):
            for signal in self._observed:
                measured = [~np.isnan(run.values[signal]) for run in runs]
                if len(kinds := self._kinds(name, runs, measured)) > 1:
                    self._report(
                        f"The samples are of several quantities, since {name} is "
                        f"{' or '.join(kinds[:8])}. Choose one with --where {name}={kinds[0]} "
                        "(where= in Python).",
                        stop=True,
                    )
        if self.amounts and len(kinds := self._kinds("CMT", runs, doses)) > 1:
            self._report(
                f"Doses go into several compartments, since CMT is {' or '.join(kinds[:8])}. Give "
                "the doses of each a column of their own, or read CMT in the equation.",
                stop=True,
            )
        for run, given in zip(runs, doses, strict=True):
            for name, meaning in _UNHANDLED.items():
                if name in self._columns and given.any():
                    marked = given & (self._flags(name, run) != 0)
                    self._complain(name, run, marked, meaning, stop=bool(self.amounts))
            resets = np.isin(self._flags("EVID", run), (3, 4))
            # Until time has passed or a dose was given, there is nothing to reset.
            times = run.values.get("t", run.lines)
            resets &= (times != times[:1]) | (np.cumsum(given) > given)
            meaning = f"resets the system, so a new record must begin there (see {option('by')})"
            self._complain("EVID", run, resets, meaning, stop=True)

    def _is_used(self, name: str) -> bool:
        return self._chosen and bool(self._from(name))

    def _kinds(
        self, name: str, runs: Sequence[Run], which: Sequence[NDArray[np.bool_]]
    ) -> list[str]:
        if name not in self._columns or self._is_used(name) or self._columns[name] is self._by:
            return []
        codes, labels = self._columns[name].categories
        found = np.concatenate([codes[r.rows][each] for r, each in zip(runs, which, strict=True)])
        return [labels[code] for code in np.unique(found) if labels[code] not in ("", ".")]

    def _complain(
        self, name: str, run: Run, rows: NDArray[np.bool_], meaning: str, stop: bool
    ) -> None:
        if rows.any() and not self._is_used(name):
            self._report(
                f"{name} is {self._flags(name, run)[rows][0]:g} at {self._source.row_noun} "
                f"{run.lines[rows][0]}. That {meaning}, and nothing reads {name}. Use it in the "
                "equation, or remove the column if the equation allows for it.",
                stop,
            )

    def _report(self, text: str, stop: bool) -> None:
        if stop and self._chosen:
            raise InputError(text)
        if not any(other.split()[:2] == text.split()[:2] for other in self._source.warnings):
            self._source.warnings.append(text)  # once for each column


def _looks_like_doses(amounts: Values) -> bool:
    """Doses leave rows empty, and are few or of few sizes. A measured amount is neither."""
    given = amounts[amounts != 0]
    few = 2 * len(given) <= len(amounts) or 2 * len(np.unique(given)) <= len(given)
    return few and len(given) < len(amounts)


def _further_doses(
    times: Values, further: Values, apart: Values, subjects: NDArray[np.intp]
) -> tuple[NDArray[np.intp], Values]:
    """The row that each repeats, and its time, up to its subject's last row."""
    ends = np.full(subjects.max() + 1, -np.inf)
    np.fmax.at(ends, subjects, times)
    doses = np.flatnonzero((further > 0) & np.isfinite(times) & np.isfinite(apart))
    room = (ends[subjects[doses]] - times[doses]) / apart[doses]
    counts = np.minimum(further[doses], np.floor(room + _SLACK))
    if not counts.sum() <= MAX_DOSES:
        raise InputError(f"ADDL adds more than the limit of {MAX_DOSES:,} doses. Check II.")
    copies = np.repeat(doses, counts.astype(int))
    numbers = 1 + np.arange(len(copies)) - np.searchsorted(copies, copies)
    later, slack = times[copies] + numbers * apart[copies], _SLACK * apart[copies]
    known = np.sort(times)
    near = known[np.minimum(np.searchsorted(known, later - slack), len(known) - 1)]
    return copies, np.where(np.abs(near - later) <= slack, near, later)
