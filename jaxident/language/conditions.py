"""Conditions of time alone, such as `abs(t - 12) < 0.1`, taken out of the rates.

Every jump or kink in time is a whole number that selects a smooth formula: the truth of a
comparison, the branch of `abs`, the turns of `mod`, or the cell of a table. That number, the
condition's side, stays as it is while some quantity stays between two limits. A solver that holds
the sides, and stops at each edge to change one, meets only smooth rates, and can step over no
pulse.
"""

import math
from collections.abc import Collection, Iterable
from typing import NamedTuple

from jaxident.language.calculus import (
    depends_on,
    derivative,
    line_in_cell,
    negative,
    product,
    split,
    total,
)
from jaxident.language.expression import (
    COMPARISONS,
    ENTRY,
    ONE,
    TIME,
    ZERO,
    Call,
    Expression,
    Name,
    Number,
    calls,
    map_children,
    table_of,
)

_BELOW, _ABOVE = Number(-math.inf), Number(math.inf)
_BROKEN = (*COMPARISONS, "sign", "abs", "max", "min", "mod", "interp")


class Condition(NamedTuple):
    """`name` stands for the `side`, which holds while `low <= quantity <= high`.

    The expressions may use the names of earlier conditions.
    """

    name: Name
    side: Call
    quantity: Expression
    low: Expression
    high: Expression

    @property
    def time(self) -> Expression | None:
        """That of its one edge, if it compares straight lines in time."""
        line = split(self.quantity, [TIME]) if self.side.function in COMPARISONS else None
        if not line or line.get(TIME, ZERO) == ZERO:
            return None
        return product((negative(line.get(None, ZERO)),), (line[TIME],))

    @property
    def frequencies(self) -> list[Expression]:
        """How often each periodic part of it comes round in a unit of time."""
        waves = calls([self.quantity], "sin", "cos", "tan")
        turns = [product(wave.arguments, (Number(math.tau),)) for wave in waves]
        turns += [self.quantity] * (self.side.function == "floor")
        return [derivative(each, TIME) for each in turns]


def held(
    nodes: Iterable[Expression], varying: Collection[Name]
) -> tuple[list[Expression], list[Condition]]:
    """The nodes with a name for each side, and the conditions that hold nothing `varying`."""
    conditions: dict[Call, Condition] = {}
    known: dict[Expression, Expression] = {}
    timed = {TIME}

    def side_of(side: Call, quantity: Expression, limits: tuple[Expression, ...] = ()) -> Name:
        """Side n holds from `limits[n]` to `limits[n + 1]`, by default from n to n + 1."""
        if side not in conditions:
            timed.add(name := Name(f"side {len(conditions)}"))
            low, high = (Call(ENTRY, (name, *ends)) for ends in (limits[:-1], limits[1:]))
            low, high = (low, high) if limits else (name, total((name, ONE)))
            conditions[side] = Condition(name, side, quantity, low, high)
        return conditions[side].name

    def compared(mark: str, a: Expression, b: Expression) -> Name:
        larger, smaller = (a, b) if ">" in mark else (b, a)
        excess = total((larger, negative(smaller)))
        return side_of(Call(mark, (a, b)), excess, (_BELOW, ZERO, _ABOVE))

    def visit(node: Expression) -> Expression:
        if node not in known:
            known[node] = change(map_children(node, visit))
        return known[node]

    def change(node: Expression) -> Expression:
        if not (isinstance(node, Call) and node.function in _BROKEN):
            return node
        decides = node.arguments[0] if node.function == "interp" else node
        if depends_on(decides, varying) or not depends_on(decides, timed):
            return node
        match node.function, node.arguments:
            case "sign", (a,):
                return total((compared(">", a, ZERO), negative(compared("<", a, ZERO))))
            case "abs", (a,):
                return Call(ENTRY, (compared(">", a, ZERO), negative(a), a))
            case "max" | "min", (a, b):
                return Call(ENTRY, (compared(">" if node.function == "max" else "<", a, b), b, a))
            case "mod", (a, b):
                turns = product((a,), (b,))
                return total((a, negative(product((b, side_of(Call("floor", (turns,)), turns))))))
            case "interp", arguments:
                z, points, _ = table_of(arguments)
                cell = side_of(Call("cell", (z, *points)), z, (_BELOW, *points, _ABOVE))
                return line_in_cell(cell, arguments)
        return compared(node.function, *node.arguments)

    return [visit(node) for node in nodes], list(conditions.values())
