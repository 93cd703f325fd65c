"""Noise formulas: an output's standard deviation as a function of the model's values."""

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Bool

from jaxident.errors import InputError, unknown_name
from jaxident.language.expression import (
    ALONG,
    TIME,
    Expression,
    Name,
    Number,
    calls,
    evaluate_all,
    names,
    substitute,
    to_text,
)
from jaxident.language.formula import Formula
from jaxident.language.parser import parse_expression

if TYPE_CHECKING:
    from jaxident.model.model import Model


class Deviations(NamedTuple):
    """Some outputs' `formulas`. The `parameters` that only they use come last in the model's."""

    formulas: tuple[tuple[str, Expression], ...] = ()
    parameters: tuple[str, ...] = ()

    @property
    def outputs(self) -> tuple[str, ...]:
        return tuple(name for name, _ in self.formulas)

    def alike(self, outputs: tuple[str, ...]) -> Bool[np.ndarray, "outputs outputs"]:
        """Which have the same formula. One without any is like itself alone."""
        kinds = [dict(self.formulas).get(name, name) for name in outputs]
        return np.array([[one == other for other in kinds] for one in kinds])

    def fixing(self, values: Mapping[str, float]) -> "Deviations":
        numbers = {Name(name): Number(value) for name, value in values.items()}
        formulas = tuple((name, substitute(node, numbers)) for name, node in self.formulas)
        return Deviations(formulas, tuple(name for name in self.parameters if name not in values))


def with_formulas(model: "Model", texts: Mapping[str, str]) -> "Model":
    """With these noise formulas in place of any that it had. Their new names are parameters."""
    model = with_deviations(model, Deviations())
    formulas = tuple((name, _parsed(model, name, text)) for name, text in texts.items())
    taken = {"t", *model.states, *model.observables, *model.parameters}
    used = (name.name for _, node in formulas for name in names(node) if not name.signal)
    new = tuple(name for name in dict.fromkeys(used) if name not in taken)
    return with_deviations(model, Deviations(formulas, new))


def with_deviations(model: "Model", deviations: Deviations) -> "Model":
    if deviations == model.deviations:
        return model
    parameters = (*model.own_parameters(model.parameters), *deviations.parameters)
    return dataclasses.replace(model, parameters=parameters, deviations=deviations)


def standard_deviations(model: "Model", outputs: list[Any], point: tuple) -> list[Any]:
    """Of each of the `outputs` at `point`, or 0 for one without a formula."""
    params, state, signals, t = point
    nodes = [dict(model.deviations.formulas).get(name, Number(0.0)) for name in model.outputs]
    known = {name: params[i] for i, name in enumerate(model.parameters)}
    known |= {name: state[i] for i, name in enumerate(model.states)}
    known |= {name: signals[i] for i, name in enumerate(_signal_names(model))}
    known |= {to_text(TIME): t} | dict(zip(model.outputs, outputs, strict=True))
    used = {to_text(name): name for node in nodes for name in names(node)}
    others = tuple(name for name in used if name not in known)
    known |= dict(zip(others, model.observations(others, *point), strict=True))
    return evaluate_all(nodes, {name: known[text] for text, name in used.items()})


def _signal_names(model: "Model") -> list[str]:
    if model.equations is not None:
        return list(map(to_text, model.equations.signals))
    return [f"{name}(t)" for name in model.inputs]


def _parsed(model: "Model", output: str, text: str) -> Expression:
    if output not in model.observables:
        raise unknown_name("output in sigma:", output, model.observables)
    equations, label = model.equations, f"The sigma of {output}, {text[:80]!r},"
    definitions = dict(equations.definitions) if equations else {}
    try:
        written = set(map(to_text, names(parse_expression(text))))
        is_e = "e" in (*model.parameters, *model.observables, *definitions)
        node = Formula.parse(text, written if is_e else written - {"e"}).expression
    except InputError as error:
        raise InputError(
            f"{label} is neither a column of the data nor a formula. {error}"
        ) from None
    for name in names(node):
        if name.name in model.inputs and not name.signal:
            raise InputError(f"{label} has the input {name.name}. Write {name.name}(t).")
        if name.signal and to_text(name) not in _signal_names(model):
            raise InputError(
                f"{label} reads {to_text(name)}, which the equation does not. Define the noise "
                f"in the equation, as in spread = s*{to_text(name)}, and give that name as sigma."
            )
        if name.primes and to_text(name) not in model.states:
            raise InputError(f"{label} has {to_text(name)}, which is no state. Use the states.")
        if name.name != output and calls([definitions.get(name.name, TIME)], *ALONG):
            raise InputError(
                f"{label} has {name.name}, which uses change(...) or a value at inf. Only that "
                "output's own sigma can."
            )
    constants = {Name(n): value for n, value in definitions.items() if n not in model.observables}
    return substitute(node, constants)
