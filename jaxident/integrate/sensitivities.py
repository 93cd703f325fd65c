"""Which derivatives a solver must integrate. Columns run over the start and then the parameters.

A parameter that only the outputs use moves no state, and an initial condition overwrites its
state's start. In a published model those are often half of the columns.
"""

from functools import lru_cache
from typing import Any

import numpy as np
from jaxtyping import Int

from jaxident.language.expression import names
from jaxident.model import Model

Columns = Int[np.ndarray, " columns"]


@lru_cache(maxsize=256)
def passive_columns(model: Model) -> Columns:
    """Those of the parameters that only the outputs or their noise use."""
    if (equations := model.equations) is None:
        active = set(model.own_parameters(model.parameters))
    else:
        nodes = (*equations.driving, *model.changed, *(each.delay for each in model.signals))
        active = {name.name for node in nodes for name in names(node)}
    passive = np.flatnonzero([name not in active for name in model.parameters])
    return (len(model.states) + passive).astype(np.int32)


@lru_cache(maxsize=256)
def passes(model: Model, *, all_fresh: bool, one_shape: bool) -> list[Columns]:
    """The columns that each run of the kernel carries.

    Unless the lanes are `all_fresh`, some begin within a record, and need every state's column. To
    keep to `one_shape`, and so to one compilation, they then take further runs.
    """
    every = np.arange(len(model.states) + len(model.parameters), dtype=np.int32)
    active = np.setdiff1d(every, passive_columns(model))
    free = np.setdiff1d(active, [model.states.index(name) for name in model.given_states])
    free = free if len(free) else active[:1]  # a bundle has at least one derivative
    if all_fresh or not one_shape:
        return [free if all_fresh else active]
    return list(np.resize(active, (-(-len(active) // len(free)), len(free))))


def gathered(xp: Any, bundles: list[Any], columns: list[Columns], width: int, axis: int) -> Any:
    """One bundle from those along some `columns`, with zeros along any others below `width`."""
    rows = np.concatenate([np.append(0, 1 + each) for each in columns])
    if np.array_equal(rows, np.arange(1 + width)):
        return bundles[0]
    source = np.full(1 + width, len(rows))
    source[rows] = np.arange(len(rows))
    zeros = xp.zeros_like(xp.take(bundles[0], np.zeros(1, int), axis))
    return xp.take(xp.concatenate([*bundles, zeros], axis), source, axis)
