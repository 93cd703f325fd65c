"""Generalised least squares, iterated while it learns how far to trust the equations.

The weak residuals have covariance `L N L^T + E`: `L` maps the samples' noise `N` into them, and `E`
is white error in the equations themselves. Minimising them under that covariance is the same as
fitting a curve to the samples with its weak residuals as a penalty, which is the banded form
solved here. `E` starts large, where the fit is ordinary least squares and needs no guess, and falls
until the residuals resist, as restricted maximum likelihood would have it.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxident.estimators.weak_form.banded import ChainSolution, solve_chain
from jaxident.estimators.weak_form.basis import Basis
from jaxident.estimators.weak_form.residuals import (
    PerOutput,
    curve_of,
    data_rows,
    data_squares,
    equation_rows,
)
from jaxident.estimators.weak_form.samples import WindowData
from jaxident.estimators.weak_form.trust import Trust, first_trust, next_trust
from jaxident.model import Model
from jaxident.numerics.linalg import solve_upper

MAX_ITERATIONS = 60
_SETTLED = 0.03  # standard errors
_FIRST_BANDWIDTH = 1.0  # radians across half a window, for each polynomial term


class Start(NamedTuple):
    """Where the iteration begins. Unless `warm`, the values count for nothing."""

    # Put a misfit that is known to exist down to the noise, and not to the equations.
    exact: Bool[ArrayLike, ""]
    warm: Bool[ArrayLike, ""]
    polynomials: Float[ArrayLike, "windows outputs terms"]
    params: Float[ArrayLike, " parameters"]
    noise: Float[ArrayLike, " outputs"]
    error_density: Float[ArrayLike, " outputs"]


def cold_start(model: Model, data: WindowData, *, exact: bool) -> Start:
    shapes = data.polynomial.shape, len(model.parameters), len(model.outputs), len(model.outputs)
    zeros = (np.zeros(shape, data.polynomial.dtype) for shape in shapes)
    return Start(np.asarray(exact), np.asarray(False), *zeros)


class Iterate(NamedTuple):
    curve: Float[Array, "windows local"]
    params: Float[Array, " parameters"]
    noise_variance: PerOutput
    trust: Trust
    # Degrees of freedom that the noise, and the equations' error, take from the samples.
    noise_freedom: PerOutput
    error_freedom: PerOutput
    step_fraction: Float[Array, ""]
    step: Float[Array, " parameters"]
    distance: Float[Array, ""]
    spread: Float[Array, "parameters parameters"]
    # How far each window's residuals move the parameters, and what variance its samples add.
    pull: Float[Array, "windows parameters"]
    variance_share: Float[Array, "windows outputs parameters"]
    singular: Bool[Array, ""]
    finite: Bool[Array, " windows"]
    iterations: Int[Array, ""]
    done: Bool[Array, ""]


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def iterate(model: Model, basis: Basis, data: WindowData, start: Start) -> Iterate:
    def unfinished(state: Iterate) -> Array:
        return ~state.done & (state.iterations < MAX_ITERATIONS)

    return jax.lax.while_loop(
        unfinished,
        partial(_advance, model, basis, data, jnp.asarray(start.exact)),
        _first(model, basis, data, start),
    )


@iterate.defjvp
def _iterate_jvp(
    model: Model, basis: Basis, primals: tuple, tangents: tuple
) -> tuple[Iterate, Iterate]:
    """Differentiate a few steps from the solution, with the equations' error held."""
    final = iterate(model, basis, *primals)
    held = jax.lax.stop_gradient(final)

    def polished(data: WindowData) -> Iterate:
        def step(state: Iterate, _: None) -> tuple[Iterate, None]:
            solution = _solve(model, basis, data, state)[0]
            curve, params = state.curve + solution.local, state.params + solution.params
            noise = _noise_variance(model, basis, data, curve, state.noise_freedom)
            moved = state._replace(curve=curve, params=params, noise_variance=noise)
            return moved._replace(spread=solution.spread), None

        return jax.lax.scan(step, held, length=4)[0]

    return final, jax.jvp(polished, primals[:1], tangents[:1])[1]


def signal_variance(data: WindowData) -> PerOutput:
    sums = (data.gram[..., 0] * data.polynomial).sum(axis=2)
    count = jnp.maximum(data.samples.sum(axis=0), 1)
    centred = data.polynomial.at[..., 0].add(-(sums.sum(axis=0) / count)[None])
    return (
        jnp.einsum("woi,woij,woj->o", centred, data.gram, centred) + data.squares.sum(0)
    ) / count


def _noise_variance(
    model: Model, basis: Basis, data: WindowData, curve: Array, freedom: PerOutput
) -> PerOutput:
    squares = jax.vmap(partial(data_squares, model, basis))(data, curve).sum(axis=0)
    floor = float(jnp.finfo(curve.dtype).eps) * 100 * signal_variance(data)
    return jnp.maximum(squares / jnp.maximum(freedom, 1e-3), floor)


def _first(model: Model, basis: Basis, data: WindowData, start: Start) -> Iterate:
    windows, dtype = len(data.active), data.centre.dtype
    ones, params = jnp.ones(len(model.outputs), dtype), jnp.zeros(len(model.parameters), dtype)
    return Iterate(
        curve=jax.vmap(partial(curve_of, model, basis))(data, jnp.asarray(start.polynomials)),
        params=jnp.asarray(start.params),
        noise_variance=jnp.where(start.warm, jnp.square(start.noise), signal_variance(data)),
        trust=first_trust(jnp.where(start.warm, start.error_density, ones), model.orders),
        noise_freedom=ones,
        error_freedom=ones,
        step_fraction=ones[0],
        step=params,
        distance=jnp.inf * ones[0],
        spread=jnp.diag(params),
        pull=jnp.zeros((windows, len(params)), dtype),
        variance_share=jnp.zeros((windows, len(ones), len(params)), dtype),
        singular=jnp.array(False),
        finite=data.active,
        iterations=jnp.asarray(start.warm, jnp.int32),
        done=jnp.array(False),
    )


def _smoothing_density(
    model: Model, basis: Basis, data: WindowData, noise_variance: PerOutput
) -> Float[Array, "windows outputs"]:
    """The equation error at which the curve follows the samples as far as they show detail."""
    step = 2 * (data.half_width * data.active).sum() / jnp.maximum(data.samples.sum(axis=0), 1)
    bandwidth = _FIRST_BANDWIDTH * basis.coefficients.shape[1] / data.smoothing_time
    return (noise_variance * step)[None] * jnp.stack(
        [bandwidth ** (2 * m) for m in model.orders], 1
    )


def _solve(
    model: Model, basis: Basis, data: WindowData, state: Iterate
) -> tuple[ChainSolution, Bool[Array, " windows"]]:
    def rows(window: WindowData, curve: Array, density: Array) -> tuple[Array, Array]:
        weak, finite = equation_rows(
            model, basis, window, curve, state.params, state.iterations > 0
        )
        weak *= jnp.sqrt(2 * window.half_width / density)[basis.tested[0], None]
        measured = (
            data_rows(model, basis, window, curve) / jnp.sqrt(state.noise_variance)[:, None, None]
        )
        # Householder reflections are most accurate with the heaviest rows first.
        return jnp.vstack([weak, measured.reshape(-1, weak.shape[1])]), finite

    smoothing = _smoothing_density(model, basis, data, state.noise_variance)
    density = jnp.where(state.iterations > 0, state.trust.density[None], smoothing)
    blocks, finite = jax.vmap(rows)(data, state.curve, density)
    return solve_chain(blocks, data.joined, sum(model.orders), len(model.parameters)), finite


def _advance(
    model: Model, basis: Basis, data: WindowData, exact: Bool[Array, ""], state: Iterate
) -> Iterate:
    solution, finite = _solve(model, basis, data, state)
    dtype, tests = state.params.dtype, len(basis.tested[0])
    smoothing_only = state.iterations == 0

    by_equation = np.eye(len(model.outputs), dtype=dtype)[basis.tested[0]]
    weak_squares = (solution.residuals[:, :tests] ** 2).sum(axis=0) @ by_equation
    error_freedom = ((1 - solution.leverage[:, :tests]) * finite[:, None]).sum(axis=0) @ by_equation
    fitted = (solution.leverage[:, tests:] * data.active[:, None]).sum(axis=0)
    noise_freedom = data.samples.sum(axis=0) - fitted.reshape(len(model.outputs), -1).sum(axis=1)

    noise_variance = _noise_variance(
        model, basis, data, state.curve + solution.local, noise_freedom
    )

    smoothing = jnp.log(_smoothing_density(model, basis, data, noise_variance))
    share = data.samples / jnp.maximum(data.samples.sum(axis=0), 1)[None]
    trust = jax.tree.map(
        partial(jnp.where, smoothing_only),
        first_trust(jnp.exp((share * smoothing).sum(axis=0)), model.orders),
        next_trust(state.trust, weak_squares, error_freedom, model.orders, exact),
    )

    noise_change = jnp.abs(jnp.log(noise_variance / state.noise_variance))
    weights_settled = trust.settled & (noise_change < 0.1).all()
    before, now = solve_upper(solution.spread, jnp.stack([state.step, solution.params], 1)).T
    reverses = (before @ now < -0.5 * before @ before) & (state.iterations > 2) & weights_settled
    # A model that is wrong or not smooth may never settle fully, so patience runs out.
    tolerance = _SETTLED * (
        1 + (state.iterations.astype(dtype) / 10) ** 2 * (exact | (error_freedom > 1).any())
    )
    fraction = jnp.where(reverses, state.step_fraction / 2, state.step_fraction)
    converged = weights_settled & (fraction * solution.distance < tolerance)
    sample_influence = solution.influence[:, tests:].reshape(*data.polynomial.shape, -1)
    return Iterate(
        curve=state.curve + fraction * solution.local,
        params=jnp.where(smoothing_only, 0, state.params + fraction * solution.params),
        noise_variance=noise_variance,
        trust=trust,
        noise_freedom=noise_freedom,
        error_freedom=error_freedom,
        step_fraction=fraction,
        step=fraction * solution.params,
        distance=solution.distance,
        spread=solution.spread,
        pull=(solution.influence * solution.residuals[..., None]).sum(axis=1),
        variance_share=(sample_influence**2).sum(axis=2),
        singular=solution.singular,
        finite=finite,
        iterations=state.iterations + 1,
        done=~smoothing_only & (converged | ~jnp.isfinite(solution.distance)),
    )
