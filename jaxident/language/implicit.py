"""Equations that are linear in their highest derivatives, solved for them.

They have the form `M h + r = 0`, with a mass matrix `M`. Each coupled block is solved by Cramer's
rule, which keeps the result an expression and cannot meet a zero pivot.
"""

from collections.abc import Sequence

import numpy as np

from jaxident.errors import InputError
from jaxident.language.calculus import determinant, negative, product, split, total
from jaxident.language.expression import ZERO, Expression, Name, evaluate_all, names, to_text
from jaxident.language.statements import quoting

Row = dict[Name | None, Expression]
_MAX_COUPLED = 12  # a determinant has 2^n minors


def solve_for_highest(
    lines: Sequence[str], equations: Sequence[tuple[Expression, Expression]]
) -> dict[Name, Expression]:
    """Each variable's highest derivative and its value, in the order of the `equations`."""
    orders: dict[str, int] = {}
    for name in (name for pair in equations for side in pair for name in names(side)):
        orders[name.name] = max(orders.get(name.name, 0), name.primes)
    highest = [Name(name, order) for name, order in orders.items() if order]
    rows = []
    for line, (left, right) in zip(lines, equations, strict=True):
        with quoting(line):
            rows.append(_row(left, right, highest))
    owners = _match(lines, rows, highest)

    sides = {}
    for block in _blocks(rows):
        unknowns = [owners[i] for i in block]
        mass = [[rows[i].get(name, ZERO) for name in unknowns] for i in block]
        forces = [negative(rows[i].get(None, ZERO)) for i in block]
        with quoting("; ".join(lines[i] for i in block)):
            _check_regular(mass, unknowns)
            divisor = determinant(mass)
            for column, name in enumerate(unknowns):
                pairs = zip(mass, forces, strict=True)
                replaced = [[*row[:column], force, *row[column + 1 :]] for row, force in pairs]
                sides[name] = product((determinant(replaced),), (divisor,))
    return {name: sides[name] for name in owners}


def _row(left: Expression, right: Expression, highest: Sequence[Name]) -> Row:
    row = split(total((left, negative(right))), highest)
    if row is None:
        listed = ", ".join(
            to_text(name) for name in highest if name in {*names(left), *names(right)}
        )
        raise InputError(f"It is not linear in the highest derivatives ({listed}). Solve for them.")
    if row.keys() <= {None}:
        lower = {name.name for name in names(left) if name.primes}
        if twice := [name for name in highest if name.name in lower]:
            raise InputError(
                f"{twice[0].name} has two equations, or appears as {to_text(twice[0])} in another. "
                "Keep one equation for each state, with its highest derivative."
            )
        raise InputError(
            "It has no highest derivative of a state. Write one as x' or dx/dt, with t for the "
            "time, or make the line a definition, with a new name alone on the left."
        )
    return row


def _match(lines: Sequence[str], rows: Sequence[Row], highest: Sequence[Name]) -> list[Name]:
    """A derivative of its own for each equation, by augmenting paths."""
    owner: dict[Name, int] = {}

    def place(row: int, tried: set[Name]) -> bool:
        for name in sorted((n for n in rows[row] if n is not None), key=owner.__contains__):
            if name not in tried:
                tried.add(name)
                if name not in owner or place(owner[name], tried):
                    owner[name] = row
                    return True
        return False

    for index, (line, row) in enumerate(zip(lines, rows, strict=True)):
        if not place(index, set()):
            name = next(name for name in row if name is not None)
            with quoting(line):
                raise InputError(
                    f'{name.name} has two equations, this and "{lines[owner[name]][:80]}". '
                    "Keep one for each state."
                )
    for name in highest:
        if name not in owner:
            with quoting(next(line for line, row in zip(lines, rows, strict=True) if name in row)):
                raise InputError(
                    f"{to_text(name)} is a derivative, but {name.name} has no equation. Give it "
                    f"one, or supply the derivative as a measured input, such as d{name.name}(t)."
                )
    return sorted(owner, key=owner.__getitem__)


def _blocks(rows: Sequence[Row]) -> list[list[int]]:
    """The groups of equations that share highest derivatives."""
    blocks: list[list[int]] = []
    for index, row in enumerate(rows):
        unknowns = row.keys() - {None}
        linked = [block for block in blocks if any(unknowns & rows[i].keys() for i in block)]
        blocks = [block for block in blocks if block not in linked]
        blocks.append(sorted([index, *(i for block in linked for i in block)]))
    return blocks


def _check_regular(mass: Sequence[Sequence[Expression]], unknowns: Sequence[Name]) -> None:
    """A matrix that is singular at several random points is singular everywhere."""
    listed = ", ".join(map(to_text, unknowns))
    if len(mass) > _MAX_COUPLED:
        raise InputError(
            f"{len(mass)} equations are coupled through {listed}, and the limit is "
            f"{_MAX_COUPLED}. Solve for some of them, or use Model.from_functions."
        )
    entries, random = [entry for row in mass for entry in row], np.random.default_rng(0)
    symbols = dict.fromkeys(name for entry in entries for name in names(entry))
    for size in (1, 1e-3, 1e3, -1, 1e6):
        values = {name: size * random.uniform(0.5, 1.5) for name in symbols}
        matrix = np.reshape(np.array(evaluate_all(entries, values), float), (len(mass), -1))
        if not np.isfinite(matrix).all():
            return
        for axis in (0, 1):
            matrix = matrix / np.maximum(np.abs(matrix).max(axis, keepdims=True), 1e-300)
        if np.linalg.matrix_rank(matrix) == len(mass):
            return
    raise InputError(
        f"The mass matrix is singular, so this cannot be solved for {listed}. Remove the "
        "dependent equation and its state, or correct the coefficients."
    )
