"""The paper's estimator for a whole grid of windows and ridges, from one draw of the noise.

The filters are linear, so the true signal is filtered once, in float64, and only the noise in each
trial. One factorisation serves all of a window's ridges.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.lib.stride_tricks import sliding_window_view

from jaxident.estimators import PlugIn
from jaxident.estimators.filtered.ridge import (
    MAX_UNROLLED,
    Factor,
    factorise,
    solve_factored,
    solve_ridge,
)
from jaxident.filters import apply_kernels
from jaxident.model import Model
from jaxident.numerics.fusion import computed_once
from jaxident.studies.kernels.base import Kernel, TrialNumbers, Trials, TrialSource, power_of_two
from jaxident.studies.kernels.blocks import Blocks, design_blocks
from jaxident.studies.specification.quantities import Quantities

Filtered = Sequence[Float[Array, "outputs windows trials"]]


class Windows(eqx.Module):
    """One filter, what it makes of the true signals, and the ridges to try with it."""

    kernels: Float[Any, "derivatives window"]
    stride: int = eqx.field(static=True)
    derivatives: Float[Any, "derivatives outputs windows"]
    inputs: Float[Any, "windows inputs"]
    times: Float[Any, " windows"]
    ridges: Float[Any, " ridges"]


class PlugInGrid(Kernel):
    """Its cells are each filter's ridges, one filter after another."""

    model: Model
    source: TrialSource
    filters: tuple[Windows, ...]
    blocks: Blocks | None
    quantities: Quantities = eqx.field(static=True)
    # Whether compiling takes longer than all that the program will ever compute.
    brief: bool = eqx.field(static=True, default=False)

    @property
    def draws_moments(self) -> bool:
        return self.blocks is not None and self.blocks.root is not None

    def __call__(self, trials: TrialNumbers) -> Trials:
        pairs = zip(self.filters, self._filtered_noise(trials), strict=True)
        params, status = self._solve([self._columns(windows, noise) for windows, noise in pairs])
        if self.quantities.names != self.model.parameters:
            params = self.quantities.values(self.model, params.swapaxes(0, 1)).swapaxes(0, 1)
        return Trials(params, status.astype(jnp.int8))

    @property
    def numbers(self) -> float:
        """How many a trial holds at once, which also measures its work."""
        drawn = 0 if self.draws_moments else self.source.outputs.size / 2
        return self._solves / 2 + sum(each.derivatives.size for each in self.filters) + drawn

    @property
    def _solves(self) -> int:
        return 4 * len(self.model.parameters) * sum(each.ridges.size for each in self.filters)

    def cpu_shape(self) -> tuple[int, int]:
        numbers, solves = self.numbers, self._solves
        batch = max(8, power_of_two(2**17 / numbers, 256))  # 8 fill a vector register
        return batch, power_of_two(2**22 / (batch * (numbers + 4 * solves)), 32)

    def _filtered_noise(self, trials: TrialNumbers) -> list[Filtered]:
        if self.blocks is not None:
            moments = self.blocks.moments(self.source, trials)
            return [weigh(moments) for weigh in self.blocks.filters]
        noise = computed_once(lambda: self.source.noise(trials), self.source.key)
        filtered = (apply_kernels(each.kernels, noise, each.stride) for each in self.filters)
        return [list(each.transpose(3, 1, 2, 0)) for each in filtered]

    def _columns(self, windows: Windows, noise: Filtered) -> list[Float[Array, "rows trials"]]:
        """The regression's features, then its targets."""
        model = self.model
        jets = [
            [noise[d][output] + windows.derivatives[d, output, :, None] for d in range(order + 1)]
            for output, order in enumerate(model.orders)
        ]

        def row(jets: list[list[Array]], inputs: Array, t: Array) -> list[list[Array]]:
            state: Any = [value for jet in jets for value in jet[:-1]]
            table = [[jnp.zeros_like(t)] * len(model.parameters) + jet[-1:] for jet in jets]
            for output, column, value in model.terms(state, inputs, t):
                if column is None:
                    table[output][-1] -= value
                else:
                    table[output][column] = value
            return table

        def columns() -> list[Array]:
            table = jax.vmap(jax.vmap(row, (0, None, None)))(jets, windows.inputs, windows.times)
            return [jnp.concatenate(parts) for parts in zip(*table, strict=True)]

        return computed_once(columns, self.source.key)

    def _solve(self, tables: list[list[Array]]) -> tuple[Array, Array]:
        count, ridges = len(self.model.parameters), [windows.ridges for windows in self.filters]
        if count > MAX_UNROLLED:
            solve = jax.vmap(solve_ridge, (-1, -1, None), -1)
            pairs = zip(tables, ridges, strict=True)
            solved = [solve(jnp.stack(table[:-1], 1), table[-1], each) for table, each in pairs]
            params, status = map(jnp.concatenate, zip(*solved, strict=True))
            return params, status

        # All cells share one solve, which keeps compilation short. They form a table in which
        # each row has one filter's factor and `width` of its ridges.
        width = math.gcd(*map(len, ridges))

        def by_row(*entries: Array) -> Array:
            pairs = zip(entries, ridges, strict=True)
            return jnp.concatenate([jnp.tile(e, (len(each) // width, 1, 1)) for e, each in pairs])

        factors = [factorise(table)[:2] for table in tables]
        pivots, upper = computed_once(lambda: jax.tree.map(by_row, *factors), self.source.key)
        factor = Factor(pivots, upper, max(len(table[0]) for table in tables))
        penalties = [jnp.concatenate(ridges).reshape(-1, width, 1)] * count
        solved = computed_once(lambda: solve_factored(factor, penalties), self.source.key)
        params, status = jax.tree.map(lambda part: jax.lax.collapse(part, 0, 2), solved)
        return jnp.stack(params, axis=1), status


def plug_in_grid(
    model: Model,
    source: TrialSource,
    cells: Mapping[int, tuple[PlugIn, float]],
    draw_directly: bool,
    quantities: Quantities,
) -> tuple[PlugInGrid, list[int]]:
    """The kernel for these filters, each with a ridge, and the order in which it gives them."""
    groups: dict[tuple, list[int]] = {}
    for number, (method, _) in cells.items():
        key = (method.window, method.stride or method.window, id(method.weight))
        groups.setdefault(key, []).append(number)
    filters = tuple(
        _windows(model, source, cells[group[0]][0], [cells[number][1] for number in group])
        for group in groups.values()
    )
    kernels, strides = [each.kernels for each in filters], [each.stride for each in filters]
    blocks = design_blocks(kernels, strides, source, draw_directly)
    order = [number for group in groups.values() for number in group]
    return PlugInGrid(model, source, filters, blocks, quantities), order


def _windows(model: Model, source: TrialSource, method: PlugIn, ridges: list[float]) -> Windows:
    kernels = np.asarray(method.kernels(model))
    kernels = kernels / source.times[0] ** np.arange(len(kernels))[:, None]  # the first is the step
    window = kernels.shape[1]
    stride = method.stride or window

    def filtered(kernels: np.ndarray, signals: np.ndarray) -> np.ndarray:
        if stride < window:
            return np.asarray(apply_kernels(kernels, signals, stride))
        return sliding_window_view(signals, window, axis=1)[:, ::stride] @ kernels.T

    means = filtered(kernels[:1], np.vstack([source.times, source.inputs.T]))[..., 0]
    derivatives = filtered(kernels, np.ascontiguousarray(source.outputs.T)).transpose(2, 0, 1)
    return Windows(kernels, stride, derivatives, means[1:].T, means[0], np.array(ridges, float))
