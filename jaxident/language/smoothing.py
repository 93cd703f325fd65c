"""Expressions as the lane solver integrates them: with slopes that tell the truth.

A jump has no derivative, so differentiation would miss how its time moves with the parameters.
Each is rounded to a `tanh`, whose width the solver's check shrinks. A root has an infinite slope
at zero and no value beyond, where a step can land as a tank runs dry, so it is taken as zero there.
"""

from collections.abc import Collection, Iterable

from jaxident.language.calculus import depends_on, negative, total
from jaxident.language.expression import (
    CLIPPED_POWER,
    COMPARISONS,
    ONE,
    Call,
    Expression,
    Name,
    Number,
    Power,
    Product,
    Sum,
    map_children,
)

_HALF = Number(0.5)


def smoothed(
    nodes: Iterable[Expression], moving: Collection[Name]
) -> tuple[list[Expression], dict[Name, Expression]]:
    """The nodes, and for the name of each width the quantity that switches as it passes zero.

    Only switches that depend on a name in `moving` are rounded. The others stay exact.
    """
    widths: dict[Expression, Name] = {}
    known: dict[Expression, Expression] = {}

    def rounded(quantity: Expression) -> Expression:
        width = widths.setdefault(quantity, Name(f"width {len(widths)}"))
        return Call("tanh", (Product((quantity,), (width,)),))

    def visit(node: Expression) -> Expression:
        if node not in known:  # equal parts become one, which is evaluated once
            known[node] = change(map_children(node, visit))
        return known[node]

    def change(node: Expression) -> Expression:
        match node:
            case Call("sign", (quantity,)) if depends_on(node, moving):
                return rounded(quantity)
            case Call(function, (a, b)) if function in COMPARISONS and depends_on(node, moving):
                a, b = (a, b) if ">" in function else (b, a)
                return Product((_HALF, Sum((ONE, rounded(total((a, negative(b))))))))
            case Call("mod", (a, b)) if depends_on(node, moving):
                turns = Product((a,), (b,))
                # How far from the nearest whole turn, below which the remainder is a turn more.
                past = Sum((turns, negative(Call("floor", (Sum((turns, _HALF)),)))))
                return Product((b, Sum((past, _HALF, negative(Product((_HALF, rounded(past))))))))
            case Call("sqrt", (base,)):
                return Call(CLIPPED_POWER, (base, _HALF))
            case Power(base, exponent) if not (
                isinstance(exponent, Number) and exponent.value.is_integer()
            ):
                return Call(CLIPPED_POWER, (base, exponent))
        return node

    return [visit(node) for node in nodes], {name: node for node, name in widths.items()}
