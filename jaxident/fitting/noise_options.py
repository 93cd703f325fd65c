"""Checks on what a fit is told about the noise: `sigma`, the likelihoods, and the limits."""

import difflib
from collections import Counter
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from jaxident.errors import InputError, check_known
from jaxident.language.expression import Name, evaluate, names, to_text
from jaxident.model import Model
from jaxident.model.columns import Sigma
from jaxident.model.samples import Samples
from jaxident.model.tables import FileTable, as_tables, column_names
from jaxident.shooting.settings import Refinement

_DRAWS = 256


def noise_formulas(sigma: Sigma, data: Any) -> dict[str, str]:
    """The texts in `sigma` that name no column."""

    def is_column(text: str) -> bool:
        return any(
            text in column_names(table) or (isinstance(table, Mapping) and text in table)
            for table in as_tables(data)
        )

    given = sigma.items() if isinstance(sigma, Mapping) else ()
    return {name: text for name, text in given if isinstance(text, str) and not is_column(text)}


def check_noise(model: Model, sigma: Sigma, refinement: Refinement) -> None:
    check_known("output in sigma:", model.deviations.outputs, model.outputs)
    given = (*(sigma if isinstance(sigma, Mapping) else ()), *model.deviations.outputs)
    for name, likelihood in zip(model.outputs, refinement.likelihoods(model), strict=True):
        if likelihood.is_count and name in given:
            raise InputError(
                f"{name} has both a sigma and the {likelihood.name} likelihood, whose noise "
                "follows from the mean. Keep one of the two."
            )


def missing_columns(model: Model, data: Any, meant: Collection[str]) -> list[str]:
    """A sigma that is one new name, of no other use, may be a column that the data lack.

    The names that other options speak of are `meant` as parameters.
    """
    formulas, found = model.deviations.formulas, []
    uses = Counter(name.name for _, node in formulas for name in names(node))
    for output, node in formulas:
        if not (isinstance(node, Name) and node.name in model.deviations.parameters):
            continue
        first, taken = as_tables(data)[0], {"t", *model.observables, *model.inputs}
        unused = first.unused if isinstance(first, FileTable) else []
        spare = {
            name.casefold(): name for name in (*column_names(first), *unused) if name not in taken
        }
        if node.name in meant:
            continue
        if near := difflib.get_close_matches(node.name.casefold(), spare, 1, 0.75):
            raise InputError(
                f"The data has no column {node.name!r}, which sigma names for {output}. Did you "
                f"mean {spare[near[0]]!r}? For a parameter, choose a name unlike any column's."
            )
        if uses[node.name] == 1:
            found.append(
                f"The data has no column {node.name!r}, which sigma names for {output}, so it was "
                "estimated as a parameter. If it is known, give its column or its value."
            )
    return found


@np.errstate(all="ignore")
def check_formulas_can_be_positive(model: Model, samples: Samples) -> None:
    """Each is tried with sizes over many decades, and either sign where that is unknown.

    An output's values are its samples. Noise may change the sign of a few, so half must do.
    """
    for output, formula in model.deviations.formulas:
        random, values = np.random.default_rng(0), {}
        rows = np.flatnonzero(~np.isnan(samples.outputs[:, model.outputs.index(output)]))
        rows = rows[:: len(rows) // 16 + 1]
        for name in dict.fromkeys(names(formula)):
            value = 10 ** (random.uniform(-4, 4, (_DRAWS, 1)) * random.uniform(0, 3, (_DRAWS, 1)))
            if name.name not in model.deviations.parameters:
                value *= random.choice([-1, 1], (_DRAWS, 1))
            if to_text(name) in model.outputs:
                seen = samples.outputs[rows, model.outputs.index(name.name)]
                value = np.where(np.isnan(seen) | (seen == 0), value, seen)
            values[name] = samples.times[rows] if to_text(name) == "t" else value
        positive = np.broadcast_to(evaluate(formula, values) > 0, (_DRAWS, len(rows)))
        if not (2 * positive.sum(axis=1) >= len(rows)).any():
            row = rows[positive.sum(axis=0).argmin()]
            raise InputError(
                f"The sigma of {output}, {to_text(formula)[:80]}, cannot be positive at t = "
                f"{samples.times[row]:.6g}. Its new names are positive parameters, so write a "
                f"formula such as a + b*abs({output})."
            )
