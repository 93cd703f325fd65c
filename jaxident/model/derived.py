"""Quantities computed from the parameters, with their errors propagated to first order."""

from collections.abc import Collection, Mapping, Sequence
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxident.errors import InputError
from jaxident.language.calculus import derivative
from jaxident.language.expression import (
    FUNCTIONS,
    ZERO,
    Expression,
    Name,
    evaluate,
    names,
    substitute,
)
from jaxident.language.formula import Formula
from jaxident.model.model import Model
from jaxident.text import listing

# Two standard errors away, a formula may leave its tangent by this share before we warn.
_CURVATURE = 0.25


class Quantity(NamedTuple):
    estimate: float
    stderr: float


def parse_derived(derived: Mapping[str, str] | None, model: Model) -> dict[str, Formula]:
    """Each formula may use the parameters and the quantities defined before it."""
    if derived is not None and not isinstance(derived, Mapping):
        raise InputError(f'derived maps names to formulas, as in {{"M": "1/b"}}, not {derived!r}.')
    taken = {"t", "pi", *FUNCTIONS, *model.parameters, *model.observables, *model.inputs}
    formulas: dict[str, Formula] = {}
    for name, text in (derived or {}).items():
        if not isinstance(name, str) or not name.isidentifier():
            raise InputError(f"{name!r} cannot name a derived quantity. Use letters and digits.")
        if name in taken:
            raise InputError(f"{name} is already in use. Give the derived quantity another name.")
        formulas[name] = Formula.parse(text, [*model.parameters, *formulas])
    return formulas


def per_record(
    formulas: Mapping[str, Formula], each: Collection[str], labels: Sequence[str]
) -> dict[str, Formula]:
    """A formula of a parameter in `each` has a value for each record, named as the parameter's."""
    own, listed = set(each), {}
    for name, formula in formulas.items():
        if not (used := [part for part in names(formula.expression) if part.name in own]):
            listed[name] = formula
            continue
        own.add(name)
        for label in labels:
            renamed = {part: Name(f"{part.name}[{label}]") for part in used}
            listed[f"{name}[{label}]"] = Formula(substitute(formula.expression, renamed))
    return listed


def written_out(formulas: Mapping[str, Formula]) -> dict[str, Expression]:
    """Each formula in terms of the parameters alone."""
    found: dict[Name, Expression] = {}
    for name, formula in formulas.items():
        found[Name(name)] = substitute(formula.expression, found)
    return {name.name: node for name, node in found.items()}


def variance_of(
    node: Expression,
    params: Mapping[Name, Any],
    covariance: Float[Any, "parameters parameters *batch"],
) -> Any:
    """By the delta method. A parameter that the formula does not use cannot spoil it."""
    slopes = (derivative(node, name) for name in params)
    used = [(i, evaluate(slope, params)) for i, slope in enumerate(slopes) if slope != ZERO]
    return sum(a * b * covariance[i, j] for i, a in used for j, b in used)


def propagate(
    formulas: Mapping[str, Formula],
    params: Mapping[str, float],
    covariance: Float[np.ndarray, "parameters parameters"],
) -> tuple[dict[str, Quantity], list[str]]:
    """The quantities, and a warning for each whose error a tangent does not describe."""

    quantities, warnings = {}, []
    if not formulas:
        return quantities, warnings
    centre = np.array(list(params.values()), float)
    symbols, undetermined = [Name(name) for name in params], np.isinf(np.diagonal(covariance))
    values = dict(zip(symbols, centre, strict=True))
    for name, node in written_out(formulas).items():
        slopes = np.array([evaluate(derivative(node, symbol), values) for symbol in symbols], float)
        with np.errstate(all="ignore"):
            # An undetermined parameter must not spoil the quantities that do not use it.
            used = (slopes != 0) & (np.diagonal(covariance) != 0)
            pull = np.zeros_like(centre)
            pull[used] = covariance[np.ix_(used, used)] @ slopes[used]
            stderr = np.sqrt(np.abs(pull[used] @ slopes[used]))
            sides = [centre + side * np.nan_to_num(2 * pull / stderr) for side in (-1, 1)]
            ends = [float(evaluate(node, dict(zip(symbols, at, strict=True)))) for at in sides]
            quantities[name] = Quantity(float(evaluate(node, values)), float(stderr))
            if lost := list(compress(params, used & undetermined)):
                warnings.append(
                    f"The error of {name} is unknown, because the data do not determine "
                    f"{listing(lost)}. If {name} is a combination that they do determine, fix "
                    "enough parameters at the values shown to get its error."
                )
            elif np.isfinite(centre).all() and not np.isnan(covariance).all():
                warnings += _bend_warnings(name, quantities[name], ends)
    return quantities, warnings


def _bend_warnings(name: str, quantity: Quantity, ends: list[float]) -> list[str]:
    estimate, stderr = quantity
    if not np.isfinite(estimate):
        return [f"{name} is not finite at the fitted parameters. Check its formula and its signs."]
    tangent = np.array([estimate - 2 * stderr, estimate + 2 * stderr])
    if np.allclose(ends, tangent, rtol=1e-12, atol=_CURVATURE * 2 * stderr):
        return []
    return [
        f"The error of {name} is only a rough guide, because its formula bends or has a pole "
        "within the uncertainty of the parameters. Read the parameters' own intervals."
    ]
