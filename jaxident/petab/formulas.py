"""SBML's and PEtab's mathematics as SymPy trees, and those in our notation.

Both are parsed by their own grammars. No text reaches `sympify`, which would evaluate it.
"""

import math
from collections.abc import Callable, Mapping
from functools import lru_cache, reduce
from itertools import pairwise
from typing import Any

import libsbml
import sympy as sp
from petab.v1.math import sympify_petab

from jaxident.errors import InputError
from jaxident.language.expression import (
    FUNCTIONS,
    ONE,
    ZERO,
    Call,
    Expression,
    Name,
    Negation,
    Number,
    Power,
    Product,
    Sum,
)

Formula = Any  # SymPy's own annotations do not survive arithmetic
TIME: Formula = sp.Dummy("time", real=True)

_SAME = "exp sin cos tan sinh cosh tanh sec csc cot sech csch coth floor ceiling factorial"
_INVERSE = "sin cos tan sinh cosh tanh"
_OPERATIONS: dict[str, Callable[..., Formula]] = {
    **{name: getattr(sp, name) for name in _SAME.split()},
    **{f"arc{name}": getattr(sp, f"a{name}") for name in _INVERSE.split()},
    "plus": sp.Add,
    "times": sp.Mul,
    "minus": lambda a, b=None: -a if b is None else a - b,
    "divide": lambda a, b: a / b,
    "power": sp.Pow,
    "root": lambda degree, x: x ** (1 / degree),
    "abs": sp.Abs,
    "ln": sp.log,
    "log": lambda base, x: sp.log(x) / sp.log(base),
    "min": sp.Min,
    "max": sp.Max,
}
_RELATIONS = {"lt": sp.Lt, "leq": sp.Le, "gt": sp.Gt, "geq": sp.Ge, "eq": sp.Eq, "neq": sp.Ne}
_LOGIC = {"and": sp.And, "or": sp.Or, "not": sp.Not, "xor": sp.Xor}
_CONSTANTS = {
    libsbml.AST_NAME_TIME: TIME,
    libsbml.AST_CONSTANT_TRUE: sp.true,
    libsbml.AST_CONSTANT_FALSE: sp.false,
}
# Functions that our notation lacks, by those that it has.
_REWRITTEN: dict[str, Callable[[Formula], Formula]] = {
    "sec": lambda x: 1 / sp.cos(x),
    "csc": lambda x: 1 / sp.sin(x),
    "cot": lambda x: 1 / sp.tan(x),
    "sech": lambda x: 1 / sp.cosh(x),
    "csch": lambda x: 1 / sp.sinh(x),
    "coth": lambda x: 1 / sp.tanh(x),
    "asinh": lambda x: sp.log(x + sp.sqrt(x**2 + 1)),
    "acosh": lambda x: sp.log(x + sp.sqrt(x**2 - 1)),
    "atanh": lambda x: sp.log((1 + x) / (1 - x)) / 2,
    "floor": lambda x: x - sp.Mod(x, 1, evaluate=False),
    "ceiling": lambda x: x + sp.Mod(-x, 1, evaluate=False),
    "factorial": lambda x: sp.gamma(x + 1),
}


def unsupported(what: str) -> InputError:
    return InputError(f"This PEtab problem has {what}, which jaxident does not support.")


def symbol(name: str) -> Formula:
    return sp.Symbol(name, real=True)


def number(value: float) -> Formula:
    """Only 0 and 1 are exact, so that they drop out. Exact powers could grow without end."""
    return sp.Integer(int(value)) if value in (-1, 0, 1) else sp.Float(value)


@lru_cache(maxsize=4096)
def from_petab(text: str) -> Formula:
    try:
        return number(float(text)) if not text.isidentifier() else symbol(text)
    except ValueError:
        pass
    try:
        return sympify_petab(text)
    except (ValueError, TypeError, ArithmeticError, AssertionError) as error:
        raise InputError(f"Cannot read the formula {text[:80]!r}: {str(error)[-200:]}") from None


def from_sbml(node: Any, model: Any, bound: Mapping[str, Formula] | None = None) -> Formula:
    """With the `model`'s functions written out. `bound` holds arguments and local parameters."""
    if node is None:
        raise unsupported("an SBML element without its math")
    kind = node.getType()
    if kind in _CONSTANTS:
        return _CONSTANTS[kind]
    if kind == libsbml.AST_NAME:
        return (bound or {}).get(node.getName(), symbol(node.getName()))
    if node.isNumber() or node.isConstant():
        return number(node.getValue())
    parts = [from_sbml(node.getChild(i), model, bound) for i in range(node.getNumChildren())]
    name = node.getOperatorName() if node.isOperator() else node.getName()
    if kind == libsbml.AST_FUNCTION:
        function = model.getFunctionDefinition(name)
        if function is None or function.getNumArguments() != len(parts):
            raise InputError(f"The SBML model has no function {name} of {len(parts)} argument(s).")
        arguments = {function.getArgument(i).getName(): part for i, part in enumerate(parts)}
        return from_sbml(function.getBody(), model, arguments)
    if kind in (libsbml.AST_FUNCTION_DELAY, libsbml.AST_FUNCTION_RATE_OF):
        name = "delay" if kind == libsbml.AST_FUNCTION_DELAY else "rateOf"  # whatever its label
    elif name == "piecewise":
        pieces = zip(map(as_number, parts[::2]), [*map(_as_truth, parts[1::2]), True], strict=False)
        return sp.Piecewise(*pieces)
    elif name in _LOGIC:
        return _LOGIC[name](*map(_as_truth, parts))
    elif name in _RELATIONS:
        return sp.And(*(_RELATIONS[name](*pair) for pair in pairwise(map(as_number, parts))))
    elif name in _OPERATIONS:
        return _OPERATIONS[name](*map(as_number, parts))
    raise unsupported(f"the SBML function {name}")


def as_number(formula: Formula) -> Formula:
    return formula if isinstance(formula, sp.Expr) else sp.Piecewise((1, formula), (0, True))


def _as_truth(formula: Formula) -> Formula:
    return sp.Ne(formula, 0) if isinstance(formula, sp.Expr) else formula


def replaced(formula: Formula, values: Mapping[Formula, Formula]) -> Formula:
    """All at once."""
    return formula.xreplace({name: values[name] for name in formula.free_symbols if name in values})


def to_expression(formula: Formula, spell: Callable[[Formula], Expression]) -> Expression:
    """`spell` gives each symbol's. A truth is 1 or 0."""

    def convert(node: Formula) -> Expression:
        if node.is_Symbol:
            return spell(node)
        if node in (sp.true, sp.false) and not node.is_number:
            return ONE if node else ZERO
        if node.is_number:
            if not (node.is_real and math.isfinite(node)):
                raise unsupported(f"a formula with the value {node}")
            return Number(float(node))
        name = type(node).__name__
        if name in _REWRITTEN:
            return convert(_REWRITTEN[name](*node.args))
        if node.is_Mul or (node.is_Pow and _divides(node)):
            return product(sp.Mul.make_args(node))
        if name == "Piecewise":
            return pieces(node.args)
        if name == "ITE":
            return pieces([(node.args[1], node.args[0]), (node.args[2], sp.true)])
        return _operation(name, getattr(node, "rel_op", ""), tuple(map(convert, node.args)))

    def product(factors: tuple[Formula, ...]) -> Expression:
        above = [convert(each) for each in factors if not _divides(each)]
        below = [convert(each.base**-each.exp) for each in factors if _divides(each)]
        kept = tuple(each for each in above if each not in (ONE, Number(-1.0))) or (ONE,)
        whole = Product(kept, tuple(below)) if below or kept[1:] else kept[0]
        return Negation(whole) if above.count(Number(-1.0)) % 2 else whole

    def pieces(pairs: Any) -> Expression:
        (value, holds), *rest = pairs
        if holds == sp.true:
            return convert(value)
        if not rest:
            raise unsupported("a piecewise formula without a value for the other cases")
        cases = (convert(holds), convert(value)), (convert(sp.Not(holds)), pieces(rest))
        terms = [when if v == ONE else Product((when, v)) for when, v in cases if v != ZERO]
        return Sum(tuple(terms)) if terms[1:] else terms[0] if terms else ZERO

    return convert(formula)


def _divides(factor: Formula) -> bool:
    return bool(factor.is_Pow and factor.exp.is_number and factor.exp.is_negative)


def _operation(name: str, relation: str, parts: tuple[Expression, ...]) -> Expression:
    def opposite(truth: Expression) -> Expression:
        return Sum((ONE, Negation(truth)))

    if relation in ("==", "!="):
        equal = Product((Call("<=", parts), Call(">=", parts)))
        return equal if relation == "==" else opposite(equal)
    if relation:
        return Call(relation, parts)
    match name:
        case "Add":
            return Sum(parts)
        case "Pow" if parts[1] == ONE:
            return parts[0]
        case "Pow":  # a bare e would be read as Euler's number
            return Power(Product((ONE, parts[0])) if parts[0] == Name("e") else parts[0], parts[1])
        case "And":
            return Product(parts)
        case "Or":
            return opposite(Product(tuple(map(opposite, parts))))
        case "Not":
            return opposite(parts[0])
        case "Xor":
            return Call("mod", (Sum(parts), Number(2.0)))
        case "Min" | "Max":
            return reduce(lambda a, b: Call(name.lower(), (a, b)), parts)
        case "log" if parts[1:]:
            return Product((Call("log", parts[:1]),), (Call("log", parts[1:]),))
        case _ if name.lower() in (*FUNCTIONS, "mod", "gamma"):
            return Call(name.lower(), parts)
    raise unsupported(f"the function {name}")
