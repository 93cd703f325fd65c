"""Statements to a system of differential equations: which name is what, and each one's value."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Any

from jaxident.errors import InputError, check_known, unknown_name
from jaxident.language.calculus import depends_on, split
from jaxident.language.expression import (
    ALONG,
    TIME,
    ZERO,
    Expression,
    Name,
    Reading,
    Signal,
    calls,
    names,
    substitute,
    to_text,
)
from jaxident.language.implicit import solve_for_highest
from jaxident.language.impulses import MAX_WRITTEN, Impulse, read_impulse
from jaxident.language.parser import statements
from jaxident.language.scope import Scope, check_size
from jaxident.language.statements import Statement, quoting, read_statements

MAX_ORDER = 8
# Which equation, which parameter (None for a known term), and the term's value or expression.
Term = tuple[int, int | None, Any]


@dataclass(frozen=True)
class Equations:
    """A parsed system. Texts that differ only in spacing, comments or spelling are equal.

    Every expression is in terms of `t`, the `parameters`, the `states` and the `signals`. `sides`
    holds each variable's highest derivative. `terms` splits them by parameter, or is `None` if
    they are not linear in the parameters. If the system starts `at_rest`, it runs there from the
    `initial` values, and then some states may be set `anew`. A column that only the `impulses` read
    is one of the `inputs`, but no signal.
    """

    statements: tuple[Statement, ...] = field(repr=False)
    inputs: tuple[str, ...]
    variables: tuple[str, ...] = field(compare=False)
    orders: tuple[int, ...] = field(compare=False)
    parameters: tuple[str, ...] = field(compare=False)
    signals: Mapping[Name, Signal] = field(compare=False, repr=False)
    sides: tuple[Expression, ...] = field(compare=False, repr=False)
    terms: tuple[Term, ...] | None = field(compare=False, repr=False)
    definitions: Mapping[str, Expression] = field(compare=False, repr=False)
    initial: Mapping[Name, Expression] = field(compare=False, repr=False)
    start_time: float | None = field(compare=False)
    impulses: tuple[Impulse, ...] = field(compare=False, repr=False)
    at_rest: bool = field(compare=False, repr=False)
    anew: Mapping[Name, Expression] = field(compare=False, repr=False)

    def __hash__(self) -> int:
        return hash((self.variables, self.parameters, self.inputs))

    @property
    def text(self) -> str:
        return "; ".join(each.line for each in self.statements)

    @cached_property
    def states(self) -> tuple[Name, ...]:
        pairs = zip(self.variables, self.orders, strict=True)
        return tuple(Name(name, primes) for name, order in pairs for primes in range(order))

    @cached_property
    def rates(self) -> tuple[Expression, ...]:
        """The derivative of each state."""
        highest = dict(zip(map(Name, self.variables, self.orders), self.sides, strict=True))
        following = (Name(state.name, state.primes + 1) for state in self.states)
        return tuple(highest.get(name, name) for name in following)

    @cached_property
    def observables(self) -> dict[str, Expression]:
        """What a column may hold: a variable, or a definition that depends on the state."""
        pairs = self.definitions.items()
        observations = {name: node for name, node in pairs if depends_on(node, self.states)}
        return {name: Name(name) for name in self.variables} | observations

    @property
    def driving(self) -> tuple[Expression, ...]:
        """Every expression that shapes the trajectory."""
        jumps = (node for each in self.impulses for node in (each.size, each.time))
        return (*self.sides, *self.initial.values(), *self.anew.values(), *jumps)

    def bind(self, params: Any, state: Any, signals: Any, t: Any) -> dict[Name, Any]:
        """The values to evaluate with. `params` may be `None` where none is needed."""
        values = {TIME: t} | {name: state[i] for i, name in enumerate(self.states)}
        values |= {name: signals[i] for i, name in enumerate(self.signals)}
        if params is None:
            return values
        return values | {Name(name): params[i] for i, name in enumerate(self.parameters)}


def parse_equations(text: str, fixed: Collection[str] = ()) -> Equations:
    """`fixed` names the parameters that will be given values, since `e` or `dt` may be."""
    return _parse("; ".join(statements(text)), frozenset(fixed) & {"e", "dt"})


def with_values(equations: Equations, values: Mapping[str, float]) -> str:
    """The text with numbers for some parameters."""
    check_known("parameter", values, equations.parameters)
    return "; ".join(each.to_text(values) for each in equations.statements)


@lru_cache(maxsize=256)
def _parse(text: str, fixed: frozenset[str]) -> Equations:
    written = read_statements(text, fixed)
    scope = Scope(written)
    equations = [each for each in written if each.kind == "equation"]
    if not equations:
        with quoting(written[0].line):
            raise InputError(
                "There is no differential equation. Write derivatives with primes or as dx/dt, "
                "as in \"m*x'' + k*x = u(t)\"."
            )
    pairs = [(scope.expand(each.left, each), scope.expand(each.right, each)) for each in equations]
    sides = solve_for_highest([each.line for each in equations], pairs)
    for name, each in zip(sides, equations, strict=True):
        with quoting(each.line):
            _check_variable(name)
            check_size(sides[name], {})
            _check_instant(sides[name])
    states = [Name(name.name, primes) for name in sides for primes in range(name.primes)]

    def resolved(node: Expression, statement: Statement) -> Expression:
        node = scope.expand(node, statement)
        node = substitute(node, sides) if depends_on(node, sides) else node
        for name in names(node):
            if name.primes and name not in states:
                with quoting(statement.line):
                    raise InputError(f"No equation gives {to_text(name)}. Add one, or remove it.")
        with quoting(statement.line):
            whole = statement.kind != "definition"
            for part in [node] if whole else (call.arguments[0] for call in calls([node], *ALONG)):
                _check_instant(part)
        return node

    def conditions(table: Mapping[Name, Statement]) -> dict[Name, Expression]:
        for name, each in table.items():
            if name not in states:
                with quoting(each.line):
                    raise unknown_name("state", to_text(name), map(to_text, states))
        return {name: resolved(each.right, each) for name, each in table.items()}

    def impulse(each: Statement) -> Impulse:
        state, time = each.left, None
        if isinstance(state, Reading):
            state, time = state.symbol, resolved(state.time, each)
        size = resolved(each.right, each)
        with quoting(each.line):
            return read_impulse(state, size, time, states, scope.signals, scope.start_time)

    definitions = {name.name: resolved(name, each) for name, each in scope.definitions.items()}
    first = _every_seed(scope.seeds, states) if scope.seeds else scope.conditions
    initial, anew = conditions(first), conditions(scope.conditions if scope.seeds else {})
    jumps = [each for each in written if each.kind == "jump"]
    if len(jumps) > MAX_WRITTEN:
        with quoting(jumps[MAX_WRITTEN].line):
            raise InputError(
                f"The text has {len(jumps)} jumps and the limit is {MAX_WRITTEN}. Give them as a "
                "column of the data, as in gut += AMT(t)."
            )
    impulses = tuple(map(impulse, jumps))
    parameters = scope.parameters()
    parts = [split(side, parameters) for side in sides.values()]
    columns: dict[Name | None, int] = {name: i for i, name in enumerate(parameters)}
    terms = tuple(
        (row, columns.get(name), feature)
        for row, part in enumerate(parts)
        for name, feature in (part or {}).items()
    )
    found = Equations(
        tuple(each.changed(scope.with_functions) for each in written),
        inputs=tuple(dict.fromkeys(signal.input for signal in scope.signals.values())),
        variables=tuple(name.name for name in sides),
        orders=tuple(name.primes for name in sides),
        parameters=tuple(name.name for name in parameters),
        signals=scope.signals,
        sides=tuple(sides.values()),
        terms=None if None in parts else terms,
        definitions=definitions,
        initial={name: _at_start(name, initial, first) for name in initial},
        start_time=scope.start_time,
        impulses=impulses,
        at_rest=bool(scope.seeds),
        anew=anew,
    )
    return _without_dose_signals(found) if impulses else found


def _without_dose_signals(equations: Equations) -> Equations:
    doses = {name for each in equations.impulses for name in each.columns}
    stated = tuple(each for each in equations.impulses if not each.columns)
    others = *replace(equations, impulses=stated).driving, *equations.observables.values()
    doses -= {name for node in others for name in names(node)}
    return replace(
        equations, signals={n: s for n, s in equations.signals.items() if n not in doses}
    )


def _every_seed(seeds: dict[Name, Statement], states: Sequence[Name]) -> dict[Name, Statement]:
    """A derivative starts from 0 unless the text says otherwise."""
    first = next(iter(seeds.values()))
    for state in states:
        if state not in seeds and not state.primes:
            with quoting(first.line):
                raise InputError(
                    "The run to a steady state needs a first value for every state. Add "
                    f"{state.name}(-inf) = 0, or another value."
                )
    return dict.fromkeys(states, replace(first, right=ZERO)) | seeds


def _check_instant(node: Expression) -> None:
    for call in calls([node], *ALONG):
        what = "change(...)" if call.function == "change" else "A value at inf"
        raise InputError(
            f"{what} belongs in an observation, such as cases = change(C) or y = x(inf). It cannot "
            "stand in a rate, a condition, a jump, or another of its kind."
        )


def _check_variable(highest: Name) -> None:
    if highest.name in ("t", "pi"):
        raise InputError(f"{highest.name} is reserved and cannot be a state. Choose another name.")
    if highest.primes > MAX_ORDER:
        raise InputError(
            f"{highest.name} has order {highest.primes} and the limit is {MAX_ORDER}. "
            "Noisy samples cannot determine derivatives that high; check the primes."
        )


def _at_start(
    name: Name,
    initial: Mapping[Name, Expression],
    written: Mapping[Name, Statement],
    pending: tuple[Name, ...] = (),
) -> Expression:
    """An initial condition, in terms of only those states that have none."""
    if name in pending:
        with quoting(written[name].line):
            raise InputError("The initial conditions form a cycle. Give one of them a value.")
    others = dict.fromkeys(other for other in names(initial[name]) if other in initial)
    values = {other: _at_start(other, initial, written, (*pending, name)) for other in others}
    with quoting(written[name].line):
        check_size(node := substitute(initial[name], values), {})
    return node
