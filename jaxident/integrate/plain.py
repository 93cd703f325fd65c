"""Which models are nothing but rates, observations and values at the start."""

from jaxident.language.expression import ZERO, Call, Expression, Reading, walk
from jaxident.language.statements import Statement
from jaxident.model import Model

# Listed, so that a function which needs the solver's help is never taken for plain by default.
_FUNCTIONS = {"abs", "cbrt", "exp", "ln", "log", "log10", "log2", "max", "min", "sign", "sqrt"}
_FUNCTIONS |= {"cos", "sin", "tan", "cosh", "sinh", "tanh", "<", "<=", ">", ">="}
_FUNCTIONS |= {"acos", "asin", "atan", "atan2", "arccos", "arcsin", "arctan"}


def is_plain(model: Model) -> bool:
    """Whether the rates alone move the state from time 0, and each output is of one instant."""
    if (equations := model.equations) is None:
        return True

    def is_known(part: Expression) -> bool:
        if isinstance(part, Reading):
            return part.symbol.name in model.inputs
        return not isinstance(part, Call) or part.function in _FUNCTIONS

    def is_plain_statement(each: Statement) -> bool:
        if each.kind == "initial condition":
            at_zero = isinstance(each.left, Reading) and each.left.time == ZERO
            return at_zero and all(map(is_known, walk(each.right)))
        parts = (*walk(each.left), *walk(each.right))
        return each.kind in ("equation", "definition") and all(map(is_known, parts))

    return all(map(is_plain_statement, equations.statements))
