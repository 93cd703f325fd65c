"""Random starting values of the right size in any units, by dimensional analysis.

A term matters when it is about as large as the others in its sum; a state moves by about its own
size in the time that the data take to; the argument of `exp` or `sin` is about 1. In logarithms
each such balance is a linear equation in the sizes of the parameters and the states. A draw adds
random slack to every balance and solves them by least squares, so values that must go together do.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxident.language.calculus import depends_on, derivative
from jaxident.language.expression import (
    ALONG,
    COMPARISONS,
    TIME,
    ZERO,
    Call,
    Expression,
    Name,
    Negation,
    Number,
    Power,
    Product,
    Sum,
    calls,
    evaluate_all,
    names,
    table_of,
)
from jaxident.model import Model

# A logarithm of a size: a multiple of each unknown, and under `None` a constant.
Form = dict[int | None, float]

# Standard deviations of the slack, in e-folds.
_EXACT, _CLOSE, _USUAL, _LOOSE = 1e-3, 0.4, 1.2, 2.5
# With nothing to go by, a size is drawn about 1. Beside any balance, that counts for nothing.
_UNKNOWN, _FAINT = 2.0, 1e-4
_JITTER = 0.5
# Draws range from nearly the central values to twice the usual slack.
_TEMPERATURES = 0.3, 2.0
_PROBES = 16
_INSTANT = 0.3  # the share of draws that are sized by one instant
FAINTEST = 1e-5  # of the noise: how far below it a value that is lost there may lie


class Evidence(NamedTuple):
    """What the data show of sizes. `states` are probes of each state, NaN where it is hidden.

    `pace` is the time in which the outputs move by their spread, and `frequencies` are the peaks of
    their spectra. `known` holds the sizes of fixed or guessed values, NaN for the others.
    `spreads` are the outputs' standard deviations, on the scale of their likelihoods.
    """

    times: Float[np.ndarray, " probes"]
    states: Float[np.ndarray, "probes states"]
    inputs: Float[np.ndarray, "probes inputs"]
    outputs: Float[np.ndarray, "probes outputs"]
    noise: Float[np.ndarray, " outputs"]
    pace: float
    frequencies: Float[np.ndarray, " peaks"]
    known: Float[np.ndarray, " unknowns"]
    fixed: np.ndarray
    spreads: Float[np.ndarray, " outputs"]


@dataclass
class Balances:
    """The unknowns are the states, the parameters, and then the size of each sum."""

    model: Model
    evidence: Evidence
    rows: list[tuple[Form, float]] = field(default_factory=list)  # each about zero, with its slack
    waves: list[int] = field(default_factory=list)  # the rows that say that a frequency is 1
    levels: dict[int, int] = field(default_factory=dict)  # and those that give each output's size
    # Parts whose size is no power of their arguments', each with an unknown that is drawn as 1.
    opaque: dict[Expression, tuple[int, Form]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        model, evidence = self.model, self.evidence
        self._counter: Iterator[int] = itertools.count(len(evidence.known))
        self._doses = {name for each in model.impulses for name in each.columns}
        self._forms: dict[Expression, Form | None] = {}
        for index, size in enumerate(_log_size(evidence.states)):
            if model.states[index] not in model.outputs or model.equations is None:
                self._balance({index: 1}, _constant(size), _CLOSE)
        for index, (size, fixed) in enumerate(zip(evidence.known, evidence.fixed, strict=True)):
            self._balance({index: 1}, _constant(_log_size(size[None])), _EXACT if fixed else _CLOSE)
        states = (Name(each.rstrip("'"), each.count("'")) for each in model.states)
        for index, name in enumerate((*states, *map(Name, model.parameters))):
            self._forms[name] = {index: 1.0}
        self._forms[TIME] = _constant(_log_size(evidence.times))
        if (equations := model.equations) is None:
            self._balance_noise()
            return
        pace: Form = {None: np.log(evidence.pace)}
        for name, signal in equations.signals.items():
            self._forms[name] = _constant(
                _log_size(evidence.inputs[:, model.inputs.index(signal.input)])
            )
            if signal.moves:
                self._balance(self.form(signal.delay), _add(pace, {None: -1}), _USUAL)
        for state, rate in zip(equations.states, equations.rates, strict=True):
            self._balance(self.form(rate), _add(self._forms[state] or {}, pace, -1), _USUAL)
        for state, value in (*equations.initial.items(), *equations.anew.items()):
            self._balance(self.form(value), self._forms[state], _USUAL)
        for each in equations.impulses:
            for name, column in each.columns.items():
                doses = evidence.inputs[:, model.inputs.index(column)]
                self._forms[name] = _constant(_log_size(doses[doses != 0]))
            self._balance(self.form(each.size), self._forms[each.state], _USUAL)
            when = _add(pace, {None: -1}) if each.columns else self._forms[TIME]
            self._balance(self.form(each.time), when, _USUAL)
        for column, size in enumerate(_log_size(evidence.outputs)):
            form = self.form(equations.observables[model.outputs[column]])
            if self._balance(form, _constant(size), _CLOSE):
                self.levels[len(self.rows) - 1] = column
        self._balance_noise()

    def _balance_noise(self) -> None:
        """A start misses an output by a good part of its spread, and its noise must allow that."""
        model, evidence = self.model, self.evidence
        for name, size in zip(model.outputs, _log_size(evidence.outputs), strict=True):
            self._forms.setdefault(Name(name), _constant(size))
        for output, formula in model.deviations.formulas:
            spread = evidence.spreads[model.outputs.index(output)]
            self._balance(self.form(formula), _constant(np.log(spread / 2)), _CLOSE)

    def form(self, node: Expression) -> Form | None:
        """`None` stands for zero."""
        if node not in self._forms:
            self._forms[node] = self._analyse(node)
        return self._forms[node]

    def _analyse(self, node: Expression) -> Form | None:
        match node:
            case Number(value):
                return {None: np.log(abs(value))} if value else None
            case Negation(operand) | Call("abs" | "limit", (operand,)):
                return self.form(operand)
            case Sum(parts) | Call("max" | "min", parts):
                return self._common(parts)
            case Call("change", (operand,)):  # in one step of the samples
                steps = np.minimum(np.abs(np.diff(self.evidence.times)) / self.evidence.pace, 1)
                return (form := self.form(operand)) and _add(
                    form, _constant(_log_size(steps)) or {}
                )
            case Call("mod", (dividend, period)):  # there are a few turns
                turn = (form := self.form(dividend)) and _add(form, {None: -1.5})
                self._balance(self.form(period), turn, _USUAL)
                return self.form(period)
            case Call("interp", arguments):
                z, points, values = table_of(arguments)
                ends = evaluate_all(points, {})
                self._balance(self.form(z), _constant(_log_size(np.array(ends))), _USUAL)
                return self._common(values)
            case Product(factors, divisors):
                powers = [(self.form(f), 1) for f in factors] + [
                    (self.form(d), -1) for d in divisors
                ]
                total: Form | None = {}
                for form, power in powers:
                    total = None if total is None or form is None else _add(total, form, power)
                return total
            case Power(base, Number(exponent)):
                return (form := self.form(base)) and _add({}, form, exponent)
            case Call("sqrt" | "cbrt" as root, (base,)):
                return (form := self.form(base)) and _add(
                    {}, form, 1 / 2 if root == "sqrt" else 1 / 3
                )
            case Power(base, exponent):
                self._balance(self.form(exponent), {None: 0.4}, _CLOSE * 1.5)
                return self._opaque(node, self.form(base) or {})
            case Call("sin" | "cos", (angle,)) if (speed := derivative(angle, TIME)) != ZERO:
                if any(names(speed)) and self._balance(self.form(speed), {}, _EXACT):
                    self.waves.append(len(self.rows) - 1)
                for term in angle.terms if isinstance(angle, Sum) else ():
                    if not depends_on(term, [TIME]):
                        self._balance(self.form(term), {}, _CLOSE * 1.5)
            case Call(function, parts) if function in (*COMPARISONS, "atan2", "sign"):
                self._common(parts)
            case Call(function, (argument,)):
                self._balance(
                    self.form(argument),
                    {},
                    _LOOSE if function.startswith(("log", "ln")) else _USUAL,
                )
                return self._opaque(node, {})
        return {None: 0.0}

    def _common(self, parts: tuple[Expression, ...]) -> Form | None:
        forms = [form for form in map(self.form, parts) if form is not None]
        if len(forms) < 2:
            return forms[0] if forms else None
        common: Form = {next(self._counter): 1.0}
        for form in forms:
            self._balance(form, common, _USUAL / 2**0.5)
        return common

    def _opaque(self, node: Expression, nominal: Form) -> Form:
        equations, observed = self.model.equations, {*self.model.observables} - {*self.model.states}
        unbound = {*self._doses, *map(Name, (*observed, *self.model.deviations.parameters))}
        if equations is None or calls([node], *ALONG) or depends_on(node, unbound):  # no value here
            return nominal
        self.opaque[node] = (index := next(self._counter)), nominal
        return _add(nominal, {index: 1.0})

    def _balance(self, left: Form | None, right: Form | None, slack: float) -> bool:
        if left is None or right is None:
            return False
        self.rows.append((_add(left, right, -1), slack))
        return True

    @np.errstate(all="ignore")
    def draw(self, random: np.random.Generator, count: int) -> Float[np.ndarray, "count unknowns"]:
        """Sizes of the states and then the parameters."""
        unknowns, size = len(self.evidence.known), next(self._counter)
        self._counter = itertools.count(size)
        matrix = _as_matrix([form for form, _ in self.rows], size)
        slack = np.array([slack for _, slack in self.rows])[:, None]
        temperature = random.uniform(*_TEMPERATURES, count)
        right = slack * temperature * random.standard_normal((len(slack), count)) - matrix[:, -1:]
        for row in self.waves:
            peaks = self.evidence.frequencies
            right[row] += np.log(peaks[np.minimum(random.geometric(0.4, count), len(peaks)) - 1])
        right[list(self.levels)] += self._instants(random, count)[list(self.levels.values())]
        offsets = [index for index, _ in self.opaque.values()]
        free = np.setdiff1d(np.arange(size), offsets)
        prior = _UNKNOWN * temperature * random.standard_normal((len(free), count))
        logs = np.zeros((size, count))
        logs[free] = _solve(matrix[:, free] / slack, right / slack, prior)
        exact = matrix[slack[:, 0] <= _EXACT][:, free]
        jitter = _JITTER * temperature * random.standard_normal((len(free), count))
        logs[free] += jitter - np.linalg.pinv(exact) @ (exact @ jitter)
        if offsets:
            logs = self._with_true_sizes(logs, matrix[:, :-1] / slack, free)
        return np.exp(np.clip(logs[:unknowns].T, -300, 300))

    def _instants(
        self, random: np.random.Generator, count: int
    ) -> Float[np.ndarray, "outputs count"]:
        """Terms may balance only where an output is far below its usual size. So some draws take
        the outputs of one instant, and these are their logarithms relative to the usual."""
        evidence = self.evidence
        sizes = np.abs(evidence.outputs[random.integers(len(evidence.outputs), size=count)])
        faint = evidence.noise * FAINTEST ** random.random(sizes.shape)
        logs = np.log(np.where(sizes > 2 * evidence.noise, sizes, faint)) - _log_size(
            evidence.outputs
        )
        return (np.nan_to_num(logs, posinf=0, neginf=0) * (random.random((count, 1)) < _INSTANT)).T

    def _with_true_sizes(
        self, logs: np.ndarray, weighted: np.ndarray, free: np.ndarray
    ) -> np.ndarray:
        """Evaluate the opaque parts at the drawn values, and balance the other unknowns again."""
        model, evidence, equations = self.model, self.evidence, self.model.equations
        assert equations is not None
        some = np.linspace(0, len(evidence.times) - 1, _PROBES).astype(int)
        values, probes = (
            np.exp(logs[: len(evidence.known), None]),
            evidence.states[some].T[..., None],
        )
        state = np.where(np.isnan(probes), values[: len(probes)], np.abs(probes))
        signals = [evidence.inputs[some, model.inputs.index(s.input), None] for s in model.signals]
        bound = equations.bind(values[len(probes) :], state, signals, evidence.times[some, None])
        sizes = [
            _log_size(np.broadcast_to(v, state.shape[1:])) for v in evaluate_all(self.opaque, bound)
        ]
        nominal = _as_matrix([form for _, form in self.opaque.values()], len(logs))
        excess = np.nan_to_num(np.array(sizes) - nominal[:, :-1] @ logs - nominal[:, -1:])
        inside = [next(iter(self._forms[n] or {})) for node in self.opaque for n in names(node)]
        rest = np.setdiff1d(free, [index for index in inside if index is not None])
        offsets = [index for index, _ in self.opaque.values()]
        right = -weighted[:, offsets] @ np.clip(excess, -60, 60)
        logs[rest] += _solve(weighted[:, rest], right, np.zeros_like(logs[rest]))
        return logs


def _solve(matrix: np.ndarray, right: np.ndarray, prior: np.ndarray) -> np.ndarray:
    faint = _FAINT * np.eye(matrix.shape[1])
    return np.linalg.lstsq(np.vstack([matrix, faint]), np.vstack([right, _FAINT * prior]))[0]


def _as_matrix(forms: list[Form], size: int) -> Float[np.ndarray, "forms unknowns_and_one"]:
    matrix = np.zeros((len(forms), size + 1))
    for row, form in zip(matrix, forms, strict=True):
        for index, value in form.items():
            row[size if index is None else index] = value
    return matrix


def _add(first: Form, second: Form, times: float = 1) -> Form:
    return {key: first.get(key, 0) + times * second.get(key, 0) for key in {*first, *second}}


@np.errstate(all="ignore")
def _log_size(values: np.ndarray) -> np.ndarray:
    """Of the root mean square down the first axis; NaN where that is unknown or zero."""
    seen = np.isfinite(values)
    size = np.log((np.where(seen, values, 0) ** 2).sum(axis=0) / seen.sum(axis=0)) / 2
    return np.where(np.isfinite(size), size, np.nan)


def _constant(size: np.ndarray) -> Form | None:
    return None if np.isnan(size) else {None: float(size)}
