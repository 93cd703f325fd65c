"""The axis `parameter` of a study: the true parameters, those only fitted, then derived ones."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxident.language.expression import Expression, Name, evaluate, names
from jaxident.model import Model
from jaxident.model.derived import parse_derived, variance_of, written_out
from jaxident.numerics.backend import namespace


@dataclass(frozen=True)
class Quantities:
    """Each of `names` as a formula of parameters. A model that lacks one gives NaN for it."""

    names: tuple[str, ...]
    formulas: tuple[Expression, ...]

    @staticmethod
    def of(models: Sequence[Model], derived: Mapping[str, str] | None) -> "Quantities":
        parameters = tuple(dict.fromkeys(name for model in models for name in model.parameters))
        every = dataclasses.replace(models[0], parameters=parameters)
        formulas = {name: Name(name) for name in parameters}
        formulas = formulas | written_out(parse_derived(derived, every))
        return Quantities(tuple(formulas), tuple(formulas.values()))

    def given_by(self, parameters: Iterable[str]) -> list[bool]:
        known = set(map(Name, parameters))
        return [known.issuperset(names(formula)) for formula in self.formulas]

    def values(
        self, model: Model, params: Float[Any, "parameters *batch"]
    ) -> Float[Any, "quantities *batch"]:
        if self.names == model.parameters:
            return params
        return self._each(evaluate, model, params)

    @np.errstate(all="ignore")
    def stderr(
        self,
        model: Model,
        params: Float[Any, "parameters *batch"],
        covariance: Float[Any, "parameters parameters *batch"],
    ) -> Float[Any, "quantities *batch"]:
        variances = self._each(partial(variance_of, covariance=covariance), model, params)
        return namespace(params).sqrt(variances)

    def _each(self, compute: Callable[..., Any], model: Model, params: Any) -> Any:
        xp, known = namespace(params), dict(zip(map(Name, model.parameters), params, strict=True))
        pairs = zip(self.formulas, self.given_by(model.parameters), strict=True)
        found = (compute(formula, known) if given else np.nan for formula, given in pairs)
        return xp.stack([xp.full_like(params[0], value) for value in found])
