"""What each experiment does to the model: its constants, its first state and its jumps."""

import math
from dataclasses import dataclass, field
from functools import cached_property

import sympy as sp

from jaxident.errors import InputError
from jaxident.petab.formulas import TIME, Formula, number, replaced, symbol, unsupported
from jaxident.petab.sbml import Formulas
from jaxident.petab.tables import Period, Tables


@dataclass
class Course:
    """One experiment, whose clock reads `origin` at its start.

    `first` holds the first value of every state and constant, in terms of estimated parameters.
    If it `rests`, it runs from there to a steady state, and `anew` then gives those that change.
    `jumps` holds, for each time from the start, new values in terms of those just before.
    """

    origin: float
    rests: bool
    first: Formulas
    anew: Formulas = field(default_factory=dict)
    jumps: dict[Formula, Formulas] = field(default_factory=dict)

    def constant(self, name: Formula) -> Formula:
        """From the start on."""
        return self.anew.get(name, self.first[name])


class Experiments:
    """`known` are the values that are the same throughout, and `rules` hold at all times."""

    def __init__(self, tables: Tables) -> None:
        self.tables, self.network = tables, tables.network
        listed = {symbol(name): each for name, each in tables.parameters.items()}
        self.estimated = {name for name, each in listed.items() if each.estimated}
        self.known = {name: number(p.nominal) for name, p in listed.items() if not p.estimated}
        periods = [period for each in tables.experiments.values() for period in each]
        targets = [name for each in (*periods, *self.network.events) for name in each.changes]
        for name in (*listed, *targets):
            if name in self.network.rules:
                raise InputError(f"A rule of the model gives {name}, so nothing else may set it.")
        if changing := listed.keys() & {*targets, *self.network.rates}:
            raise unsupported(
                f"{min(map(str, changing))} in its parameter table, though it changes"
            )
        self.first = dict.fromkeys(targets, sp.nan) | self.network.first
        self.first = {name: value for name, value in self.first.items() if name not in listed}
        clocks = {symbol("time"), symbol("t")} - {*self.first, *listed, *self.network.rules}
        self.known |= dict.fromkeys(clocks, TIME)
        self.rules = {name: replaced(v, self.known) for name, v in self.network.rules.items()}
        self._written_out: Formulas = {}

    def written_out(self, formula: Formula, pending: tuple[Formula, ...] = ()) -> Formula:
        """Without rules or known values."""
        for name in formula.free_symbols & self.rules.keys() - self._written_out.keys():
            if name in pending:
                raise InputError(f"The model's rules form a cycle through {name}.")
            self._written_out[name] = self.written_out(self.rules[name], (*pending, name))
        return replaced(replaced(formula, self._written_out), self.known)

    @cached_property
    def states(self) -> list[Formula]:
        """What has a rate or jumps, and what is set from any of those after a rest."""
        found = {*self.network.rates, *(n for e in self.network.events for n in e.changes)}
        after_rest = []
        for periods in self.tables.experiments.values():
            rests = periods[0].time == -math.inf
            found |= {name for period in periods[1 + rests :] for name in period.changes}
            after_rest += periods[1].changes.items() if rests else ()
        for name, value in after_rest:
            if self.written_out(value).free_symbols - self.estimated:
                found.add(name)
        return [name for name in self.first if name in found]

    @cached_property
    def courses(self) -> dict[str, Course]:
        for volume in self.network.ruled_volumes:
            if self.written_out(volume).free_symbols & {TIME, *self.states}:
                raise unsupported(f"the compartment {volume}, which an assignment rule varies")
        return {label: self._course(each) for label, each in self.tables.experiments.items()}

    def check_autonomous(self, values: Formulas, what: str) -> None:
        """A run to rest holds the time still, so the rates must not depend on it."""
        constants = {name: value for name, value in values.items() if name not in self.states}
        for state, rate in self._timed_rates.items():
            if replaced(rate, constants).has(TIME):
                raise unsupported(f"{what} while the rate of {state} depends on the time")
        if events := self.network.events:
            raise unsupported(f"{what} together with the event {events[0].name}")

    @cached_property
    def _timed_rates(self) -> Formulas:
        rates = {name: self.written_out(rate) for name, rate in self.network.rates.items()}
        return {name: rate for name, rate in rates.items() if rate.has(TIME)}

    def _course(self, periods: list[Period]) -> Course:
        rests = periods[0].time == -math.inf
        start, *later = periods[rests:]
        course = Course(start.time, rests, self._first_values(periods[0].changes, start.time))
        if rests:
            self.check_autonomous(course.first, "a pre-equilibration")
            constants = {n: v for n, v in course.first.items() if n not in self.states}
            course.anew = {n: replaced(v, constants) for n, v in self._at(start).items()}
            if self.tables.version == 1:  # whose conditions each give all the constants
                own = self._first_values(start.changes, start.time)
                kept = {*self.states, *self.network.species}
                course.anew |= {name: value for name, value in own.items() if name not in kept}
        course.jumps = {number(each.time - start.time): self._at(each) for each in later}
        self._add_events(course)
        return course

    def _at(self, period: Period) -> Formulas:
        now = {TIME: number(period.time)}
        return {name: replaced(self.written_out(v), now) for name, v in period.changes.items()}

    def _first_values(self, changes: Formulas, time: float) -> Formulas:
        """The first changes take the place of the model's own values and initial assignments."""
        given, found = self.first | changes, {TIME: number(time)}

        def resolve(name: Formula, pending: tuple[Formula, ...]) -> None:
            if name in pending:
                raise InputError(f"The first value of {name} depends on itself.")
            if name not in found:
                value = self.written_out(given[name])
                for other in value.free_symbols & given.keys():
                    resolve(other, (*pending, name))
                found[name] = replaced(value, found)

        for name in given:
            resolve(name, ())
        return {name: found[name] for name in given}

    def _add_events(self, course: Course) -> None:
        """An event comes after a condition at the same time."""
        constants = {n: v for n, v in course.first.items() if n not in self.states}
        by_conditions = dict(course.jumps)
        for event in self.network.events:
            time = replaced(self.written_out(event.time), constants) - number(course.origin)
            if time.free_symbols - self.estimated:
                raise unsupported(f"the event {event.name}, whose trigger depends on the state")
            if time.is_number:
                passed = time.is_negative or (time.is_zero and not event.strict)
                if passed and not event.overdue:
                    continue
                time = number(max(float(time), 0))
            before = course.jumps.get(time, {})
            seen = by_conditions.get(time, {}) if event.uses_trigger_values else before
            changes = {n: replaced(self.written_out(v), seen) for n, v in event.changes.items()}
            course.jumps[time] = before | changes
