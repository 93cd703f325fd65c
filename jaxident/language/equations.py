"""Statements to a system of differential equations: which name is what, and each one's value."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

from jaxident.errors import InputError, unknown_name
from jaxident.language.calculus import depends_on, negative, simplified, split
from jaxident.language.expression import (
    ONE,
    TIME,
    ZERO,
    Expression,
    Name,
    Number,
    Reading,
    children,
    fold,
    map_children,
    names,
    substitute,
    to_text,
    walk,
)
from jaxident.language.implicit import solve_for_highest
from jaxident.language.parser import statements, unknown_function
from jaxident.language.statements import Statement, quoting, read_statements

MAX_ORDER = 8
# With definitions written out. Beyond these, compilation takes minutes or the stack overflows.
_MAX_SIZE, _MAX_DEPTH = 50_000, 120
# Which equation, which parameter (None for a known term), and the term's value or expression.
Term = tuple[int, int | None, Any]


class Signal(NamedTuple):
    """An input read at `t - delay`, or if it does not `move`, at the fixed time `-delay`."""

    input: str
    delay: Expression = ZERO
    moves: bool = True


@dataclass(frozen=True)
class Equations:
    """A parsed system. Texts that differ only in spacing, comments or spelling are equal.

    Every expression is in terms of `t`, the `parameters`, the `states` and the `signals`. `sides`
    holds each variable's highest derivative. `terms` splits them by parameter, or is `None` if
    they are not linear in the parameters.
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
    for name in values:
        if name not in equations.parameters:
            raise unknown_name("parameter", name, equations.parameters)
    return "; ".join(each.to_text(values) for each in equations.statements)


@lru_cache(maxsize=256)
def _parse(text: str, fixed: frozenset[str]) -> Equations:
    written = read_statements(text, fixed)
    scope = _Scope(written)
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
            _check_size(sides[name], {})
    states = [Name(name.name, primes) for name in sides for primes in range(name.primes)]

    def resolved(node: Expression, statement: Statement) -> Expression:
        node = scope.expand(node, statement)
        node = substitute(node, sides) if depends_on(node, sides) else node
        for name in names(node):
            if name.primes and name not in states:
                with quoting(statement.line):
                    raise InputError(f"No equation gives {to_text(name)}. Add one, or remove it.")
        return node

    definitions = {name.name: resolved(name, each) for name, each in scope.definitions.items()}
    initial = {}
    for name, each in scope.conditions.items():
        if name not in states:
            with quoting(each.line):
                raise unknown_name("state", to_text(name), map(to_text, states))
        initial[name] = resolved(each.right, each)
    parameters = scope.parameters()
    parts = [split(side, parameters) for side in sides.values()]
    columns: dict[Name | None, int] = {name: i for i, name in enumerate(parameters)}
    terms = tuple(
        (row, columns.get(name), feature)
        for row, part in enumerate(parts)
        for name, feature in (part or {}).items()
    )
    return Equations(
        written,
        inputs=tuple(dict.fromkeys(signal.input for signal in scope.signals.values())),
        variables=tuple(name.name for name in sides),
        orders=tuple(name.primes for name in sides),
        parameters=tuple(name.name for name in parameters),
        signals=scope.signals,
        sides=tuple(sides.values()),
        terms=None if None in parts else terms,
        definitions=definitions,
        initial={name: _at_start(name, initial, scope.conditions) for name in initial},
        start_time=scope.start_time,
    )


class _Scope:
    """The text's definitions and initial conditions, and the signals met while writing them out."""

    def __init__(self, written: Sequence[Statement]) -> None:
        self.written = written
        self.definitions: dict[Name, Statement] = {}
        self.conditions: dict[Name, Statement] = {}
        self.signals: dict[Name, Signal] = {}
        self.start_time: float | None = None
        self._values: dict[Name, Expression] = {}
        self._open: list[Name] = []
        self._sizes: dict[int, tuple[Expression, int, int]] = {}
        symbols = (name for each in written for name in _symbols(each))
        self.variables = {name.name for name in symbols if name.primes}
        for each in written:
            if each.kind == "definition" and isinstance(each.left, Name):
                self._declare(self.definitions, each.left, each)
        for each in written:
            if isinstance(each.left, Reading):
                self._declare(self.conditions, each.left.symbol, each)
                self._set_start_time(self.expand(each.left.time, each), each)

    def parameters(self) -> list[Name]:
        """In written order."""
        found: dict[Name, None] = {}
        inputs = {signal.input for signal in self.signals.values()}
        for each in self.written:
            for name in _symbols(each):
                if not self._is_parameter(name):
                    continue
                if name.name in inputs:
                    with quoting(each.line):
                        raise InputError(
                            f"{name.name} is both an input and a parameter. "
                            f"Write {name.name}(t) throughout."
                        )
                found[name] = None
        return list(found)

    def expand(self, node: Expression, statement: Statement) -> Expression:
        """With each definition written out, and each reading of an input as a signal."""
        with quoting(statement.line):
            expanded = self._expand(node, statement)
            _check_size(expanded, self._sizes)
        return expanded

    def _expand(self, node: Expression, statement: Statement) -> Expression:
        if isinstance(node, Name) and node in self.definitions:
            return self._value(node, self.definitions[node])
        if isinstance(node, Name) and node.signal:
            self.signals.setdefault(node, Signal(node.name))
        node = fold(map_children(node, lambda child: self._expand(child, statement)))
        return self._reading(node, statement) if isinstance(node, Reading) else node

    def _value(self, name: Name, statement: Statement) -> Expression:
        if name in self._open:
            cycle = " -> ".join(map(to_text, [*self._open[self._open.index(name) :], name]))
            raise InputError(
                f"The definitions form a cycle ({cycle}). Solve for one of them, or make it a "
                "state with a differential equation."
            )
        if len(self._open) > _MAX_DEPTH // 4:
            raise InputError("Definitions rest on each other too deeply. Merge some of them.")
        if name not in self._values:
            self._open.append(name)
            self._values[name] = self.expand(statement.right, statement)
            self._open.pop()
        return self._values[name]

    def _reading(self, node: Reading, statement: Statement) -> Expression:
        symbol, time = node.symbol, node.time
        parts = split(time, [TIME]) or {}
        delay = negative(parts.get(None, ZERO))
        moves = parts.get(TIME) == ONE and all(map(self._is_parameter, names(delay)))
        if not (moves or isinstance(time, Number)):
            raise unknown_function(symbol)
        if symbol.name in self.variables:
            if time != Number(self.start_time or 0.0):
                raise InputError(
                    f"{to_text(node)} is a state at another time, but only an input can be "
                    "delayed. Model the lag by a further state."
                )
            if statement.kind == "initial condition":
                return symbol
            if symbol not in self.conditions:
                name = to_text(node)
                raise InputError(f"{name} has no value. Add a line such as {name} = x0.")
            return self._value(symbol, self.conditions[symbol])
        if symbol in self.definitions:
            value = self._value(symbol, self.definitions[symbol])
            if all(name == TIME or self._is_parameter(name) for name in names(value)):
                return simplified(substitute(value, {TIME: time}))
            raise InputError(
                f"{symbol.name} depends on states or inputs, so it cannot be read at another "
                "time. Delay the inputs within it."
            )
        name = Name(to_text(node), signal=True)
        self.signals.setdefault(name, Signal(symbol.name, delay, moves))
        return name

    def _is_parameter(self, name: Name) -> bool:
        taken = name.name in self.variables or name in self.definitions
        return not (taken or name.signal or name == TIME)

    def _declare(self, table: dict[Name, Statement], name: Name, statement: Statement) -> None:
        with quoting(statement.line):
            if name == TIME:
                raise InputError("t is the time. Choose another name.")
            if name in table:
                raise InputError(f'It repeats "{table[name].line[:80]}". Keep one of the two.')
        table[name] = statement

    def _set_start_time(self, time: Expression, statement: Statement) -> None:
        with quoting(statement.line):
            if not isinstance(time, Number):
                raise InputError("The time of an initial condition must be a number, as in x(0).")
            if self.start_time not in (None, time.value):
                raise InputError(f"Give every initial condition at t = {self.start_time:g}.")
        self.start_time = time.value


def _symbols(statement: Statement) -> Iterable[Name]:
    for part in (*walk(statement.left), *walk(statement.right)):
        if isinstance(part, Name):
            yield part


def _check_variable(highest: Name) -> None:
    if highest.name in ("t", "pi"):
        raise InputError(f"{highest.name} is reserved and cannot be a state. Choose another name.")
    if highest.primes > MAX_ORDER:
        raise InputError(
            f"{highest.name} has order {highest.primes} and the limit is {MAX_ORDER}. "
            "Noisy samples cannot determine derivatives that high; check the primes."
        )


def _check_size(node: Expression, known: dict[int, tuple[Expression, int, int]]) -> tuple[int, int]:
    """The count of nodes and the depth. `known` holds each node, so that its id stays its own."""
    if id(node) not in known:
        below = [_check_size(child, known) for child in children(node)]
        size, depth = 1 + sum(b[0] for b in below), 1 + max((b[1] for b in below), default=0)
        if size > _MAX_SIZE or depth > _MAX_DEPTH:
            raise InputError(
                "Written out, this is beyond the limit of size. Give a model this large as JAX "
                "functions, with Model.from_functions."
            )
        known[id(node)] = node, size, depth
    return known[id(node)][1:]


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
        _check_size(node := substitute(initial[name], values), {})
    return node
