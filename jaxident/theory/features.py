"""The model's terms at many points, for the host."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxident.model import Model
from jaxident.numerics.compilation import float64_on_cpu
from jaxident.simulation import System
from jaxident.simulation.systems import signals_at
from jaxident.theory.trajectory import Table, Vector

_CHUNK = 2048


def terms_at(
    model: Model, states: Table, inputs: Table, times: Vector
) -> Float[np.ndarray, "rows outputs columns"]:
    """The features at each point, with the known terms as one more column."""
    return in_chunks(partial(_terms, model), states, inputs, times)


def inputs_at(system: System, times: Vector) -> Float[np.ndarray, "rows inputs"]:
    return in_chunks(partial(_inputs, system), times)


def outputs_at(system: System, states: Table, times: Vector) -> Table:
    model = system.model
    if set(model.outputs) <= set(model.states):
        return states[:, [model.states.index(name) for name in model.outputs]]
    return in_chunks(partial(_outputs, system), states, times)


def in_chunks(function: Callable[..., Array], *arrays: np.ndarray) -> np.ndarray:
    """A jitted, vmapped `function` in float64 over any number of rows, compiled for one shape."""
    count, parts = len(arrays[0]), []
    with float64_on_cpu():
        for first in range(0, count, _CHUNK):
            rows = np.minimum(np.arange(first, first + _CHUNK), count - 1)
            parts.append(np.asarray(function(*(array[rows] for array in arrays))))
    return np.concatenate(parts)[:count]


@partial(jax.jit, static_argnums=0)
def _terms(model: Model, states: Array, inputs: Array, times: Array) -> Array:
    known, features = jax.vmap(model.features)(states, inputs, times)
    return jnp.concatenate([features, known[..., None]], axis=-1)


@partial(jax.jit, static_argnums=0)
def _outputs(system: System, states: Array, times: Array) -> Array:
    params = jnp.array(system.params)
    signals = jax.vmap(partial(signals_at, system, params))(times)
    return jax.vmap(system.model.observe, (None, 0, 0, 0))(params, states, signals, times)


@partial(jax.jit, static_argnums=0)
def _inputs(system: System, times: Array) -> Array:
    return system.input_at(times)
