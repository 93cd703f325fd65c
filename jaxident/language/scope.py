"""What the names of a text stand for, and its expressions with the definitions written out."""

import math
from collections.abc import Iterable, Sequence

from jaxident.errors import InputError
from jaxident.language.calculus import negative, simplified, split
from jaxident.language.expression import (
    BRACKETED,
    ONE,
    TIME,
    ZERO,
    Call,
    Expression,
    Name,
    Number,
    Reading,
    Signal,
    children,
    fold,
    map_children,
    names,
    substitute,
    to_text,
    walk,
)
from jaxident.language.parser import unknown_function
from jaxident.language.statements import Statement, quoting

# With definitions written out. Beyond these, compilation takes minutes or the stack overflows.
_MAX_SIZE, _MAX_DEPTH = 50_000, 120


class Scope:
    """The text's definitions and initial conditions, and the signals met while writing them out.

    `seeds` are the conditions at `-inf`, from which the system runs to its steady state.
    """

    def __init__(self, written: Sequence[Statement]) -> None:
        self.written = written
        self.definitions: dict[Name, Statement] = {}
        self.conditions: dict[Name, Statement] = {}
        self.seeds: dict[Name, Statement] = {}
        self.signals: dict[Name, Signal] = {}
        self.start_time: float | None = None
        self._values: dict[Name, Expression] = {}
        self._functions: set[Reading] = set()
        self._open: list[Name] = []
        self._sizes: dict[int, tuple[Expression, int, int]] = {}
        symbols = (name for each in written for name in _symbols(each))
        self.variables = {name.name for name in symbols if name.primes}
        for each in written:
            if each.kind == "definition" and isinstance(each.left, Name):
                self._declare(self.definitions, each.left, each)
        for each in written:
            if each.kind == "initial condition" and isinstance(each.left, Reading):
                seeds = each.left.time == Number(-math.inf)
                self._declare(self.seeds if seeds else self.conditions, each.left.symbol, each)
                self._set_start_time(ZERO if seeds else self.expand(each.left.time, each), each)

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
            check_size(expanded, self._sizes)
        return expanded

    def with_functions(self, node: Expression) -> Expression:
        """With a call for each `gamma(n)` that proved no input, so it stays one if n is fixed."""
        changed = map_children(node, self.with_functions)
        if isinstance(changed, Reading) and node in self._functions:
            return Call(changed.symbol.name, (changed.time,))
        return changed

    def _expand(self, node: Expression, statement: Statement) -> Expression:
        if isinstance(node, Name) and node in self.definitions:
            return self._value(node, self.definitions[node])
        if isinstance(node, Name) and node.signal:
            self.signals.setdefault(node, Signal(node.name))
        found = fold(map_children(node, lambda child: self._expand(child, statement)))
        if not (isinstance(node, Reading) and isinstance(found, Reading)):
            return found
        if (value := self._reading(found, statement)) is not None:
            return value
        if to_text(node.symbol) not in BRACKETED:
            raise unknown_function(node.symbol)
        self._functions.add(node)
        return Call(node.symbol.name, (found.time,))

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

    def _reading(self, node: Reading, statement: Statement) -> Expression | None:
        """`None` unless its time is a number, or `t` plus a shift."""
        symbol, time = node.symbol, node.time
        if isinstance(time, Number) and math.isinf(time.value):
            if time.value < 0 or not (symbol.name in self.variables or symbol in self.definitions):
                raise InputError(
                    f"{to_text(node)} has no value. x(-inf) = ... starts a state x at rest, and "
                    "x(inf) is where a state or a definition comes to rest."
                )
            return fold(Call("limit", (self._expand(symbol, statement),)))
        parts = split(time, [TIME]) or {}
        delay = negative(parts.get(None, ZERO))
        moves = parts.get(TIME) == ONE and all(map(self._is_parameter, names(delay)))
        if not (moves or isinstance(time, Number)):
            return None
        if symbol.name in self.variables:
            if time != Number(self.start_time or 0.0):
                raise InputError(
                    f"{to_text(node)} is a state at another time, but only an input can be "
                    "delayed. Model the lag by a further state."
                )
            # After a run to rest, a state's bare name is its value before any is set anew.
            if statement.kind == "initial condition":
                if not (self.seeds and symbol in self.conditions):
                    return symbol
                return self._value(symbol, self.conditions[symbol])
            given = symbol in self.conditions and self._value(symbol, self.conditions[symbol])
            if self.seeds and (not given or any(n.name in self.variables for n in names(given))):
                raise InputError(
                    f"{to_text(node)} comes from the steady state. To keep it, add a state: "
                    f"kept' = 0; kept(-inf) = 0; kept(0) = {to_text(node)}."
                )
            if not given:
                name = to_text(node)
                raise InputError(f"{name} has no value. Add a line such as {name} = x0.")
            return given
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
                jump = ", or write += for a jump" * (table is self.conditions)
                raise InputError(
                    f'It repeats "{table[name].line[:80]}". Keep one of the two{jump}.'
                )
        table[name] = statement

    def _set_start_time(self, time: Expression, statement: Statement) -> None:
        with quoting(statement.line):
            if not isinstance(time, Number) or time.value == math.inf:
                raise InputError(
                    "The time of an initial condition must be a number, as in x(0). For a jump, "
                    "write += in place of =."
                )
            if self.start_time not in (None, time.value):
                raise InputError(
                    f"Give every initial condition at t = {self.start_time:g}. For a later jump, "
                    "write += in place of =."
                )
        self.start_time = time.value


def _symbols(statement: Statement) -> Iterable[Name]:
    jumps = statement.kind == "jump" and isinstance(statement.left, Name)
    for part in (*(() if jumps else walk(statement.left)), *walk(statement.right)):
        if isinstance(part, Name):
            yield part


def check_size(node: Expression, known: dict[int, tuple[Expression, int, int]]) -> tuple[int, int]:
    """The count of nodes and the depth. `known` holds each node, so that its id stays its own."""
    if id(node) not in known:
        below = [check_size(child, known) for child in children(node)]
        size, depth = 1 + sum(b[0] for b in below), 1 + max((b[1] for b in below), default=0)
        if size > _MAX_SIZE or depth > _MAX_DEPTH:
            raise InputError(
                "Written out, this is beyond the limit of size. Give a model this large as JAX "
                "functions, with Model.from_functions."
            )
        known[id(node)] = node, size, depth
    return known[id(node)][1:]
