"""Which models are nothing but rates, observations and values at the start."""

from jaxident.language.expression import Call, Expression, Number, Reading, walk
from jaxident.model import Model

_STATEMENTS = {"equation", "definition", "initial condition"}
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
            name = part.symbol.name
            return name in model.inputs or (name in model.variables and part.time == Number(0.0))
        return not isinstance(part, Call) or part.function in _FUNCTIONS

    return all(
        each.kind in _STATEMENTS and all(map(is_known, (*walk(each.left), *walk(each.right))))
        for each in equations.statements
    )
