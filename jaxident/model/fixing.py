"""Hold some parameters at known values, which leaves a smaller model that any method can fit."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from jaxident.language.equations import Term, with_values
from jaxident.model.model import Model


def fix(model: Model, values: Mapping[str, float]) -> Model:
    """The model in which `values` are known terms. The other parameters keep their order."""
    if not values:
        return model
    if model.text is not None:
        return Model.parse(with_values(model.text, values))
    free = tuple(name for name in model.parameters if name not in values)
    terms = _FixedTerms(model, free, tuple(values.items()))
    return Model(model.outputs, model.orders, free, model.inputs, terms)


@dataclass(frozen=True)
class _FixedTerms:
    model: Model
    free: tuple[str, ...]
    values: tuple[tuple[str, float], ...]

    def __call__(self, state: Any, inputs: Any, t: Any) -> list[Term]:
        values, known, terms = dict(self.values), {}, []
        for row, column, value in self.model.terms(state, inputs, t):
            name = None if column is None else self.model.parameters[column]
            if name in self.free:
                terms.append((row, self.free.index(name), value))
            else:
                known[row] = known.get(row, 0) + (value if name is None else values[name] * value)
        return [*terms, *((row, None, value) for row, value in known.items())]
