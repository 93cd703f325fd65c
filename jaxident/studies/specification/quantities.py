"""The axis `parameter` of a study: the true parameters, those only fitted, then derived ones."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxident.language.calculus import derivative
from jaxident.language.expression import ZERO, Expression, Name, evaluate, names, substitute
from jaxident.model import Model
from jaxident.numerics.backend import namespace


@dataclass(frozen=True)
class Quantities:
    """Each of `names` as a formula of parameters. A model that lacks one gives NaN for it."""

    names: tuple[str, ...]
    formulas: tuple[Expression, ...]

    @staticmethod
    def of(models: Sequence[Model], derived: Mapping[str, str] | None) -> "Quantities":
        parameters = tuple(dict.fromkeys(name for model in models for name in model.parameters))
        formulas: dict[Name, Expression] = {Name(name): Name(name) for name in parameters}
        if derived is not None:
            from jaxident.fitting.derived import parse_derived  # loads all of the fitting

            every = dataclasses.replace(models[0], parameters=parameters)
            for name, formula in parse_derived(derived, every).items():
                formulas[Name(name)] = substitute(formula.expression, formulas)
        return Quantities(tuple(each.name for each in formulas), tuple(formulas.values()))

    def given_by(self, parameters: Iterable[str]) -> list[bool]:
        known = set(map(Name, parameters))
        return [known.issuperset(names(formula)) for formula in self.formulas]

    def values(
        self, model: Model, params: Float[Any, "parameters *batch"]
    ) -> Float[Any, "quantities *batch"]:
        if self.names == model.parameters:
            return params
        xp, known = namespace(params), dict(zip(map(Name, model.parameters), params, strict=True))
        pairs = zip(self.formulas, self.given_by(model.parameters), strict=True)
        found = (evaluate(formula, known) if given else np.nan for formula, given in pairs)
        return xp.stack([xp.full_like(params[0], value) for value in found])

    @np.errstate(all="ignore")
    def stderr(
        self,
        model: Model,
        params: Float[Any, "parameters *batch"],
        covariance: Float[Any, "parameters parameters *batch"],
    ) -> Float[Any, "quantities *batch"]:
        """By the delta method. A parameter that a formula does not use cannot spoil its error."""
        xp, known = namespace(params), dict(zip(map(Name, model.parameters), params, strict=True))

        def variance(formula: Expression) -> Any:
            slopes = (derivative(formula, name) for name in known)
            used = [(i, evaluate(slope, known)) for i, slope in enumerate(slopes) if slope != ZERO]
            return sum(a * b * covariance[i, j] for i, a in used for j, b in used)

        pairs = zip(self.formulas, self.given_by(model.parameters), strict=True)
        found = (variance(formula) if given else np.nan for formula, given in pairs)
        return xp.sqrt(xp.stack([xp.full_like(params[0], value) for value in found]))
