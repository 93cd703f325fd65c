"""A PEtab problem as one text in our notation, a table of records, and the options of a fit.

Each experiment is a record, timed from its start. What differs between experiments is read from
columns that are constant within each. An observable gives an output for each distinct formula that
its overrides lead to.
"""

import math
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from jaxident.errors import InputError
from jaxident.language import expression
from jaxident.language.expression import FUNCTIONS, ZERO, Expression, Name, Reading, to_text
from jaxident.petab.experiments import Experiments
from jaxident.petab.formulas import TIME, Formula, number, replaced, symbol, to_expression
from jaxident.petab.sbml import Formulas
from jaxident.petab.tables import Measurement, Tables

_RESERVED = {"t", "pi", "dt", "inf", *FUNCTIONS}
_CLOCK: Formula = sp.Dummy("t", real=True)  # from the record's start


class Translation(NamedTuple):
    """The column `by` of `data` names the records. `names` gives ours for each estimated
    parameter's id, if anything measured depends on it. `likelihood` lists the log-normal outputs.
    """

    equation: str
    data: dict[str, Any]
    by: str
    sigma: dict[str, str]
    likelihood: dict[str, str]
    names: dict[str, str]


class _Output(NamedTuple):
    """`noise` is `None` where each sample's is a number."""

    observable: str
    formula: Formula
    noise: Formula | None
    logarithmic: bool
    at_rest: bool


def translate(tables: Tables) -> Translation:
    return _Writer(tables).translation()


class _Writer:
    def __init__(self, tables: Tables) -> None:
        self.tables, self.model = tables, Experiments(tables)
        model, self.courses = self.model, list(self.model.courses.values())
        ids = [name.name for name in (*model.first, *model.rules)] + list(tables.parameters)
        self.taken = {*ids, *_RESERVED}
        self.spelled: dict[Formula, Expression] = {_CLOCK: expression.TIME}
        self.spelled |= {symbol(name): Name(self.fresh(name)) for name in ids if name in _RESERVED}
        self.columns: dict[tuple[float, ...], Formula] = {}
        self.used: set[Formula] = set()
        self.states = list(model.states)
        # The same in all experiments and at all times, so written as its value.
        self.plain: Formulas = {
            TIME: _CLOCK + self.chosen([number(c.origin) for c in self.courses])
        }
        self.varying = []
        for name in (name for name in model.first if name not in self.states):
            values = {v for each in self.courses for v in (each.first[name], each.constant(name))}
            if len(values) == 1 and (value := values.pop()).is_Atom and value is not sp.nan:
                self.plain[name] = value
            else:
                self.varying.append(name)
        self.definitions: dict[Formula, str] = {}

    def fresh(self, name: str) -> str:
        while name in self.taken:
            name += "_"
        self.taken.add(name)
        return name

    def chosen(self, values: Sequence[Formula], name: str = "start") -> Formula:
        """One formula that has each experiment's value: a sum of columns times formulas."""
        if sp.nan in values:
            raise InputError(f"{name} has no value. Give it one in the model or in a table.")
        if len(set(values)) == 1:
            return values[0]
        parts, total = [value.as_coeff_Mul() for value in values], sp.S.Zero
        for formula in dict.fromkeys(formula for size, formula in parts if not size.is_zero):
            sizes = tuple(float(size) if each == formula else 0.0 for size, each in parts)
            if sizes not in self.columns:
                column = self.fresh(f"{name}_{len(self.columns) + 1}")
                self.columns[sizes] = symbol(column)
                self.spelled[symbol(column)] = Reading(Name(column), ZERO)
            total += self.columns[sizes] * formula
        return total

    def text(self, formula: Formula) -> str:
        formula = replaced(replaced(formula, self.model.known), self.plain)
        return to_text(to_expression(formula, self._spell))

    def _spell(self, name: Formula) -> Expression:
        """A rule or a constant gets its definition when it is first used."""
        spelled = self.spelled.get(name, Name(name.name))
        if name in self.used:
            return spelled
        self.used.add(name)
        if name in self.model.rules:
            self.model.written_out(name)  # which finds cycles
            self.definitions[name] = f"{to_text(spelled)} = {self.text(self.model.rules[name])}"
        elif name in self.varying:
            self.definitions[name] = f"{to_text(spelled)} = {self.text(self._constant(name))}"
        elif not (name in self.spelled or name in self.states or name in self.model.estimated):
            raise InputError(f"{name} is neither in the SBML model nor in the parameter table.")
        return spelled

    def _constant(self, name: Formula) -> Formula:
        before = self.chosen([each.first[name] for each in self.courses], name.name)
        after = self.chosen([each.constant(name) for each in self.courses], name.name)
        return after if before == after else sp.Piecewise((before, _CLOCK < 0), (after, True))

    def dynamics(self) -> list[str]:
        courses, rates, starts, jumps = self.courses, [], [], []
        rests = any(each.rests for each in courses)
        moves = self.chosen([number(each.rests) for each in courses], "rests") if rests else 1
        for state in self.states:
            name, rate = self.text(state), self.model.network.rates.get(state, sp.S.Zero)
            if moves != 1:  # an experiment without a pre-equilibration waits for its start
                rate *= sp.Piecewise((moves, _CLOCK < 0), (1, True))
            rates.append(f"{name}' = {self.text(rate)}")
            first = self.chosen([each.first[state] for each in courses], state.name)
            starts.append(f"{name}({'-inf' if rests else 0}) = {self.text(first)}")
            anew = self.chosen([each.anew.get(state, state) for each in courses], state.name)
            starts += [f"{name}(0) = {self.text(anew)}"] if anew != state else []
        for time in dict.fromkeys(time for each in courses for time in each.jumps):
            for state in self.states:
                sizes = [each.jumps.get(time, {}).get(state, state) - state for each in courses]
                if not (size := self.chosen(sizes, state.name)).is_zero:
                    jumps.append(f"{self.text(state)}({self.text(time)}) += {self.text(size)}")
        if not rates:  # the notation needs a state
            self.states.append(idle := symbol(self.fresh("idle")))
            return [f"{idle}' = 0", f"{idle}(0) = 0"]
        return rates + starts + jumps

    def output_of(self, sample: Measurement) -> tuple[_Output, float]:
        """With the sample's standard deviation if that is a number, and otherwise NaN."""
        course, noise = self.model.courses[sample.experiment], sample.noise
        if sample.time < course.origin:
            raise InputError(
                f"{sample.observable} is measured at {sample.time:g}, before the experiment "
                f"{sample.experiment} starts at {course.origin:g}."
            )
        if noise.free_symbols - self.model.estimated:
            noise = self.model.written_out(noise)
            own = {n: course.constant(n) for n in noise.free_symbols & course.first.keys()}
            own = {name: value for name, value in own.items() if name not in self.states}
            noise = replaced(noise, own | {TIME: _CLOCK + number(course.origin)})
        at_rest = sample.time == math.inf
        if at_rest and noise.free_symbols & set(self.states):
            noise = self._by_its_observable(sample, noise)
        formula = None if noise.is_number else noise
        output = _Output(sample.observable, sample.formula, formula, sample.logarithmic, at_rest)
        if formula is None and not (noise.is_positive and noise.is_finite):
            raise InputError(f"The noise of {sample.observable} is {noise}. It must be positive.")
        return output, float(noise) if formula is None else math.nan

    def _by_its_observable(self, sample: Measurement, noise: Formula) -> Formula:
        """A noise formula sees a steady state only through its own output."""
        noise = noise.subs(self.model.written_out(sample.formula), symbol(sample.observable))
        if noise.free_symbols & set(self.states):
            raise InputError(
                f"The noise of {sample.observable} at steady state depends on the model's states, "
                f"which jaxident does not support. Write it in terms of {sample.observable}."
            )
        return noise

    def observation(self, name: str, output: _Output) -> list[str]:
        text = self.text(output.formula)
        if not replaced(self.model.written_out(output.formula), self.plain).has(*self.states):
            text += f" + 0*{self.text(self.states[0])}"  # only a function of the state is measured
        if not output.at_rest:
            return [f"{name} = {text}"]
        moving = self.fresh(f"{output.observable}_now")
        return [f"{moving} = {text}", f"{name} = {moving}(inf)"]

    def rows(self, outputs: list[_Output]) -> tuple[list[tuple[int, float, int]], list[int]]:
        """Each row's experiment, time and replicate; and the row of each measurement."""
        samples, numbers = (
            self.tables.measurements,
            {k: i for i, k in enumerate(self.model.courses)},
        )
        ends = {label: periods[-1].time for label, periods in self.tables.experiments.items()}
        for label in dict.fromkeys(each.experiment for each in samples if each.time == math.inf):
            course = self.model.courses[label]
            self.model.check_autonomous(course.first | course.anew, "a measurement at steady state")
        keys, seen = [], Counter()
        for sample, output in zip(samples, outputs, strict=True):
            record = numbers[sample.experiment]
            time = ends[sample.experiment] if output.at_rest else sample.time
            keys.append((record, time - self.courses[record].origin, seen[record, time, output]))
            seen[record, time, output] += 1
        places = {key: row for row, key in enumerate(sorted(set(keys)))}
        return list(places), [places[key] for key in keys]

    def translation(self) -> Translation:
        lines, samples = self.dynamics(), self.tables.measurements
        outputs, deviations = map(list, zip(*map(self.output_of, samples), strict=True))
        rows, places = self.rows(outputs)
        records, by = np.array([row[0] for row in rows]), self.fresh("experiment")
        data: dict[str, Any] = {"t": np.array([row[1] for row in rows], float)}
        data[by] = np.array(list(self.model.courses))[records]

        kinds, counted = Counter(each.observable for each in set(outputs)), Counter()
        names, sigma = {}, {}
        for output in dict.fromkeys(outputs):
            counted[name := output.observable] += 1
            names[output] = name = self.fresh(
                f"{name}_{counted[name]}" if kinds[name] > 1 else name
            )
            lines += self.observation(name, output)
            data[name] = np.full(len(rows), np.nan)
            if output.noise is None:
                sigma[name] = self.fresh(f"sigma_{name}")
                data[sigma[name]] = np.full(len(rows), np.nan)
            else:
                self.spelled[own := sp.Dummy(name, real=True)] = Name(name)
                itself = {symbol(output.observable): own}
                itself = {} if itself.keys() & {*self.states, *self.model.estimated} else itself
                text = self.text(replaced(output.noise, itself))
                sigma[name] = f"({text})" if text in data else text  # and so not that column
        for sample, output, deviation, row in zip(
            samples, outputs, deviations, places, strict=True
        ):
            data[names[output]][row] = sample.value
            if output.noise is None:
                relative = sample.value if output.logarithmic else 1  # a column is in its units
                data[sigma[names[output]]][row] = deviation * relative
        for sizes, column in self.columns.items():
            data |= {column.name: np.array(sizes)[records]} if column in self.used else {}

        estimated = [n for n in self.tables.parameters if symbol(n) in self.model.estimated]
        return Translation(
            "\n".join([*self.definitions.values(), *lines]),
            data,
            by,
            sigma,
            {name: "log-normal" for each, name in names.items() if each.logarithmic},
            {name: self.text(symbol(name)) for name in estimated if symbol(name) in self.used},
        )
