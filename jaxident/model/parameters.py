"""The one table of what is known about the unknowns: fixed values, bounds, priors and guesses."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxident.model.model import Model


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ParameterTable:
    """A row for each record, and a column for each state's start and then each parameter.

    A value is fixed where `low` equals `high`. Every record has its `own` start, and its own value
    of some parameters; the other columns are the same in every row. A normal prior has a `mean`
    and a `precision`, which is zero for none. `densities` are other priors, by column. `guess` is
    NaN where there is none. `bounded` says whether any limit can stop a free value.
    """

    low: Float[Any, "records unknowns"]
    high: Float[Any, "records unknowns"]
    guess: Float[Any, "records unknowns"]
    mean: Float[Any, "records unknowns"]
    precision: Float[Any, "records unknowns"]
    own: tuple[bool, ...] = field(metadata={"static": True})
    densities: tuple[tuple[int, Callable[[Any], Any]], ...] = field(
        default=(), metadata={"static": True}
    )
    bounded: bool = field(default=False, metadata={"static": True})

    @staticmethod
    def open(records: int, states: int, parameters: int) -> "ParameterTable":
        """Nothing known, and every parameter shared."""
        arrays = (
            np.full((records, states + parameters), v) for v in (-np.inf, np.inf, np.nan, 0.0, 0.0)
        )
        return ParameterTable(*arrays, own=(True,) * states + (False,) * parameters)

    @property
    def fixed(self) -> Bool[Any, "records unknowns"]:
        return self.low == self.high

    @property
    def share(self) -> Float[np.ndarray, " unknowns"]:
        """The part of an unknown that one row stands for."""
        return np.where(self.own, 1, 1 / len(self.low)).astype(self.low.dtype)

    @property
    def unknowns(self) -> Any:
        """How many values are estimated."""
        return (~self.fixed * self.share[None]).sum()

    def places(self, skip: int = 0) -> Int[np.ndarray, "records columns"]:
        """Where each entry, from column `skip` on, lies in a list that has each unknown once."""
        own, records = np.array(self.own[skip:], bool), len(self.low)
        sizes = np.where(own, records, 1)
        return (np.cumsum(sizes) - sizes)[None] + np.arange(records)[:, None] * own[None]

    def holding(self, held: Bool[np.ndarray, "records unknowns"], values: Any) -> "ParameterTable":
        low, high = np.where(held, values, self.low), np.where(held, values, self.high)
        return replace(self, low=low, high=high)


def listed_names(model: Model, each: Sequence[str], labels: Sequence[str]) -> list[str]:
    """The parameters in the order of `ParameterTable.places`: `k[7]` is the own `k` of record 7."""
    return [
        listed
        for name in model.parameters
        for listed in ([f"{name}[{label}]" for label in labels] if name in each else [name])
    ]
