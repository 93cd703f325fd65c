"""The largest derivatives of the true outputs, by automatic differentiation of the field."""

from functools import lru_cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxident.errors import FitError
from jaxident.model import Model
from jaxident.simulation import System
from jaxident.theory.features import in_chunks
from jaxident.theory.trajectory import ChaosError, Table, Vector, states_at

_COARSE_CELLS, _FINE_CELLS = 2**15, 2**19
# A grid resolves a curve that moves by less than this share of its peak from point to point.
_RESOLVED = 0.1


def derivative_columns(model: Model) -> list[tuple[int, int]]:
    """`(output, degree)` for each output's derivatives, up to and including its order."""
    return [(k, d) for k, order in enumerate(model.orders) for d in range(order + 1)]


def window_suprema(system: System, starts: Vector, width: float) -> Table:
    """The paper's M: for each window and derivative column, the supremum of the next derivative."""
    from scipy.ndimage import maximum_filter1d  # slow to import

    cells = _cell_suprema(system)
    density = len(cells) / system.duration
    span = int(np.ceil(width * density)) + 1
    ahead = maximum_filter1d(cells, span, axis=0, mode="nearest", origin=-(span // 2))
    return ahead[np.minimum((starts * density).astype(int), len(cells) - 1)]


@lru_cache(maxsize=8)
def _cell_suprema(system: System) -> Table:
    """Suprema over the cells of a grid fine enough to resolve every derivative."""
    suprema, smooth = _on_grid(system, _COARSE_CELLS)
    if not smooth.all():
        suprema, smooth = _on_grid(system, _FINE_CELLS)
    if smooth.all():
        return suprema
    cell, column = np.argwhere(~smooth)[0]
    output, degree = derivative_columns(system.model)[column]
    name = system.model.outputs[output] + "'" * (degree + 1)
    time = cell / _FINE_CELLS * system.duration
    raise FitError(
        f"{name} must exist and be bounded, but near t = {time:.4g} it is infinite, jumps, "
        "or changes too fast to follow. Smooth the equation or shorten the record."
    )


@np.errstate(all="ignore")
def _on_grid(system: System, cells: int) -> tuple[Table, np.ndarray]:
    """Suprema padded for what the curve can do between points, and where they can be trusted."""
    times = np.linspace(0, system.duration, cells + 1)
    states = states_at(system, times)
    drift = states_at(system, times[::256], 1e-13) - states[::256]
    if (np.abs(drift) > 1e-3 * np.abs(states).max(axis=0)).any():
        raise ChaosError
    pairs = in_chunks(partial(_derivatives, system), times, states)
    values, rates = pairs[:, 0], pairs[:, 1]
    padded = np.abs(rates) + np.pad(np.abs(np.diff(rates, 2, axis=0)), ((1, 1), (0, 0)), "edge")
    suprema = np.maximum(padded[:-1], padded[1:])
    return suprema, _is_resolved(values, rates, suprema, times[1], system.duration)


def _is_resolved(
    values: Table, rates: Table, suprema: Table, step: float, duration: float
) -> np.ndarray:
    """Whether, in each cell, the rate is continuous and accounts for the change of the value."""
    rounding = 1e-7 * np.abs(values).max(axis=0)
    peak = np.abs(np.nan_to_num(rates, posinf=0, neginf=0)).max(axis=0)
    gentle = np.abs(np.diff(rates, axis=0)) <= _RESOLVED * peak + rounding / duration
    return gentle & (np.abs(np.diff(values, axis=0)) <= 1.01 * step * suprema + rounding)


@partial(jax.jit, static_argnums=0)
def _derivatives(system: System, times: Array, states: Array) -> Float[Array, "rows 2 columns"]:
    """Each derivative column, and its rate along the flow."""
    params, model = jnp.array(system.params), system.model

    def field(t: Array, state: Array) -> Array:
        return model.vector_field(params, state, system.input_at(t), t)

    def columns(t: Array, state: Array) -> Array:
        rate = field(t, state)
        blocks = zip(model.output_indices, model.orders, strict=True)
        return jnp.concatenate([jnp.append(state[i], rate[i : i + m]) for i, m in blocks])

    def along_flow(t: Array, state: Array) -> Array:
        direction = (jnp.ones_like(t), field(t, state))
        return jnp.stack(jax.jvp(columns, (t, state), direction))

    return jax.vmap(along_flow)(times, states)
