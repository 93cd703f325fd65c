"""Trajectories of a model, by diffrax."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int32

from jaxident.errors import InputError
from jaxident.model import Model, Status, first_failure
from jaxident.model.interpolation import Interpolant


class Trajectory(eqx.Module):
    """A solution at the requested times. Where `status` is not `OK`, unreached values are NaN."""

    states: Float[Array, "samples states"]
    outputs: Float[Array, "samples outputs"]
    status: Int32[Array, ""]


def simulate(
    model: Model,
    params: Float[ArrayLike, " parameters"],
    start: Float[ArrayLike, " states"],
    times: Float[ArrayLike, " samples"],
    *,
    inputs: Callable[[Array], ArrayLike] | None = None,
    start_time: ArrayLike | None = None,
    stiff: bool = False,
    tolerance: float | None = None,
    max_steps: int = 1_000_000,
    forward_mode: bool = False,
) -> Trajectory:
    """Solve from `start`, the state at `start_time` (by default the first of `times`).

    `inputs` maps a time to the input values; `interpolate` makes one from samples. `stiff` swaps
    the explicit Tsitouras 5(4) solver for the implicit Kvaerno 5(4). `tolerance` is relative and
    defaults to 1e-11 in float64. Use `forward_mode` under `jacfwd`, and leave it off under `grad`.
    """
    import diffrax  # slow to import, and many runs never solve

    times = jnp.asarray(times, jnp.result_type(jnp.asarray(times), 0.0))
    params, start = (jnp.asarray(values, times.dtype) for values in (params, start))
    _check_shapes(model, params, start, inputs)
    origin = times[0] if start_time is None else jnp.asarray(start_time, times.dtype)
    tolerance = tolerance or max(1e-11, 10 * float(jnp.finfo(times.dtype).eps))

    # Solving in time since the start keeps short steps exact at epoch-second times.
    def field(elapsed: Any, state: Array, params: Array) -> Array:
        t = origin + elapsed
        forcing = jnp.zeros(0) if inputs is None else jnp.atleast_1d(inputs(t))
        return model.vector_field(params, state, forcing.astype(times.dtype), t)

    # The absolute tolerance only guards states that are exactly zero. It follows the start's
    # size, so that signals in very small units are solved as well as any.
    size = jax.lax.stop_gradient(jnp.abs(start[jnp.array(model.output_indices)]).max())
    floor = tolerance * 1e-3 * jnp.where(size > 0, jnp.minimum(size, 1), 1e-6)
    controller: Any = diffrax.PIDController(rtol=tolerance, atol=floor)
    if isinstance(inputs, Interpolant) and model.inputs:
        # An interpolated input is not smooth at its samples, so steps must end there.
        controller = diffrax.ClipStepSizeController(controller, jump_ts=inputs.times - origin)
        max_steps += 20 * len(inputs.times)
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(field),
        diffrax.Kvaerno5() if stiff else diffrax.Tsit5(),
        jnp.zeros_like(origin),
        times[-1] - origin,
        None,
        start,
        params,
        saveat=diffrax.SaveAt(ts=times - origin),
        stepsize_controller=controller,
        adjoint=diffrax.ForwardMode() if forward_mode else diffrax.RecursiveCheckpointAdjoint(),
        max_steps=max_steps,
        throw=False,
    )
    states = jnp.asarray(solution.ys)
    failed = (solution.result != diffrax.RESULTS.successful) | ~jnp.isfinite(states).all()
    states = jnp.where(jnp.isfinite(states), states, jnp.nan)
    outputs = states[:, jnp.array(model.output_indices)]
    return Trajectory(states, outputs, first_failure((failed, Status.DIVERGED)))


def _check_shapes(model: Model, params: Array, start: Array, inputs: object) -> None:
    for name, values, labels in (
        ("params", params, model.parameters),
        ("start", start, model.states),
    ):
        if values.shape != (len(labels),):
            raise InputError(
                f"{name} has shape {values.shape}. Give one value for each of {', '.join(labels)}."
            )
    if model.inputs and inputs is None:
        raise InputError(f"The model has inputs ({', '.join(model.inputs)}), so pass inputs=.")
