"""The weak form with generalised least squares (WENDy: Bortz, Messenger & Dukic, 2023).

Each equation `y^(m) = f(state, params)` is multiplied by test functions `P_k`, the Legendre
polynomials of each window, and integrated. The residuals of a curve through the samples `z` then
have covariance `L N L^T + Q`, where `L` carries the samples' noise `N` into them, and `Q` is white
process noise: error in the equations themselves. Minimising them under that covariance is the same
as minimising, over the parameters and a smooth piecewise polynomial `y`,

    sum_i (z_i - y(t_i))^2 / N  +  sum_windows sum_k (integral P_k (y^(m) - f) dt)^2 / Q.

That form is a chain of small blocks, which each Gauss–Newton step solves. `Q` starts large, where
the fit is ordinary least squares and needs no guess, and falls until the residuals resist. If the
model is exact it falls to nothing, and the estimate is that of maximum likelihood.

All of it runs on NumPy arrays for one fit, and traces on JAX arrays for a batch.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxident.estimators.weak_form.basis import Basis, make_basis
from jaxident.estimators.weak_form.process_noise import (
    PerOutput,
    ProcessNoise,
    first_process_noise,
    next_process_noise,
)
from jaxident.estimators.weak_form.right_sides import Linearised, RightSides, right_sides
from jaxident.estimators.weak_form.samples import (
    Polynomials,
    Tiles,
    apply,
    fit_polynomials,
    project_signals,
)
from jaxident.estimators.weak_form.windows import Windows
from jaxident.model import Model, Record
from jaxident.model.interpolation import Interpolation
from jaxident.numerics.backend import choose, namespace, while_loop
from jaxident.numerics.chain import ChainSolution, solve_chain

Curve = Float[Any, "windows local"]

MAX_ITERATIONS = 60
_SETTLED_STEP = 0.03  # standard errors
_SETTLED_NOISE = 0.1  # a change in the noise variance's logarithm
_PATIENCE = 10  # iterations, after which a model that is wrong or not smooth may settle less
_QUIETEST = 100  # machine epsilons of the signal's variance: a floor for that of the noise


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Regression:
    """What the iteration needs of one record. Windows that are not `active` are padding."""

    sides: RightSides = field(metadata={"static": True})
    degree: int = field(metadata={"static": True})
    # Put a misfit that is known to exist down to the noise, and not to the equations.
    exact: bool = field(metadata={"static": True})
    active: Bool[Any, " windows"]
    joined: Bool[Any, " windows"]
    half_width: Float[Any, " windows"]
    node_times: Float[Any, "windows nodes"]
    signals: Float[Any, "windows signals nodes"]
    data: Polynomials
    signal_variance: PerOutput
    # Powers of the half-width, which turn derivatives in time into the basis's and back.
    local_scale: Curve
    state_scale: Float[Any, "windows states 1"]
    left_scale: Float[Any, "windows outputs 1"]
    # Q over N at which the curve follows the samples as far as they show detail.
    smoothing: Float[Any, "windows outputs"]

    @property
    def basis(self) -> Basis:
        return make_basis(self.sides.model.orders, self.degree, self.half_width.dtype)

    def along(self, curve: Curve, matrix: np.ndarray, entries: int) -> Float[Any, "w entries n"]:
        """One of the basis's maps, applied to each window's curve."""
        return ((curve * self.local_scale) @ matrix).reshape(len(curve), entries, -1)

    def equations(self, curve: Curve, params: Any) -> tuple[Float[Any, "w o modes"], Linearised]:
        """The modes of the left sides, and the right sides at the nodes."""
        basis = self.basis
        left = self.along(curve, basis.to_left_sides, len(self.signal_variance)) * self.left_scale
        states = self.along(curve, basis.to_nodes, len(basis.state_order)) * self.state_scale
        return left, self.sides.linearise(params, states, self.signals, self.node_times)

    def misfit(self, curve: Curve) -> tuple[Float[Any, "w o"], Float[Any, "w o terms"]]:
        """The sum of squares of samples minus curve, and their Legendre moments."""
        data = self.data
        offset = data.coefficients - self.along(curve, self.basis.to_outputs, data.gram.shape[1])
        own = data.damping * data.coefficients
        moments = own + apply(data.gram, offset)
        return data.squares + (offset * (own + moments)).sum(axis=2), moments


def set_up(
    model: Model,
    record: Record,
    windows: Windows,
    groups: Sequence[Tiles],
    degree: int,
    interpolation: Interpolation,
    exact: bool,
) -> Regression:
    xp, dtype, sides = namespace(record, windows), record.outputs.dtype, right_sides(model)
    basis, orders = make_basis(model.orders, degree, dtype), np.array(model.orders)
    data = fit_polynomials(record.times, record.outputs, groups, degree)
    count = xp.maximum(data.samples.sum(axis=0), 1)
    mean = (data.gram[..., 0] * data.coefficients).sum(axis=(0, 2)) / count
    centred = data.coefficients - mean[None, :, None] * (np.arange(degree + 1) == 0)[None, None]
    variation = (centred * apply(data.gram, centred)).sum(axis=2) + data.squares

    active, begin = windows.steps > 0, record.times[windows.left]
    half = (record.times[windows.right] - begin) / 2
    step = 2 * half.sum() / count
    half = xp.where(active, half, half[0])
    powers = xp.stack([half**k for k in range(max(model.orders) + 1)], axis=1)
    # One radian across half a window, for each polynomial term.
    longer = xp.where(active, windows.smoothing / xp.maximum(windows.steps, 1), 1).astype(dtype)
    bandwidth = (degree + 1) / (half * longer)
    follows = xp.concatenate([np.zeros(1, bool), windows.left[1:] == windows.right[:-1]])
    return Regression(
        sides=sides,
        degree=degree,
        exact=exact,
        active=active,
        joined=active & follows,
        half_width=half,
        node_times=begin[:, None] + half[:, None] * (basis.nodes + 1)[None],
        signals=project_signals(sides, basis, record, groups, interpolation),
        data=data,
        signal_variance=variation.sum(axis=0) / count,
        local_scale=powers[:, basis.local_order],
        state_scale=1 / powers[:, basis.state_order, None],
        left_scale=1 / powers[:, orders, None],
        smoothing=step[None] * xp.stack([bandwidth ** (2 * m) for m in model.orders], axis=1),
    )


class WarmStart(NamedTuple):
    """An earlier solution to begin from."""

    curve: Curve
    params: Float[Any, " parameters"]
    noise_variance: PerOutput
    process_variance: PerOutput


class Iterate(NamedTuple):
    curve: Curve
    params: Float[Any, " parameters"]
    noise_variance: PerOutput
    process: ProcessNoise
    # Degrees of freedom that the noise, and the process noise, take from the samples.
    noise_freedom: PerOutput
    process_freedom: PerOutput
    # The last Gauss–Newton step, and the fraction of it that was taken.
    step: ChainSolution
    fraction: Float[Any, ""]
    finite: Bool[Any, " windows"]
    iterations: Int[Any, ""]
    done: Bool[Any, ""]

    @property
    def warm_start(self) -> WarmStart:
        return WarmStart(self.curve, self.params, self.noise_variance, self.process.variance)


def solve(problem: Regression, start: WarmStart | None = None, usable: Any = True) -> Iterate:
    """Iterate from `start` if it is `usable`, and otherwise from a smoothing spline."""
    xp = namespace(problem)
    first = _first(xp, problem, start, usable)
    return _iterate(problem, first) if xp is np else _differentiable(problem, first)


def step_at(problem: Regression, start: WarmStart) -> ChainSolution:
    """One Gauss–Newton step from an earlier solution, under its weights."""
    return _step(problem, _first(namespace(problem), problem, start, True))[0]


def weighted_rows(
    problem: Regression, state: Iterate
) -> tuple[Float[Any, "w rows local"], Float[Any, "w rows parameters+1"], Bool[Any, " w"]]:
    """The objective's Jacobians and negated residuals, and the windows where the model is finite.

    The weak rows come first, since Householder's method is most accurate with heavy rows on top.
    In the first iteration the right sides count as zero, which makes the curve a smoothing spline.
    """
    xp, basis, data = namespace(state.curve), problem.basis, problem.data
    (windows, outputs, terms), local = data.coefficients.shape, len(basis.local_order)
    begun, tested = state.iterations > 0, (slice(None), basis.tested_equation, basis.tested_mode)

    left, right = problem.equations(state.curve, state.params)
    slopes = xp.where(begun & xp.isfinite(right.slopes), right.slopes, 0)
    slopes = (slopes * problem.state_scale[:, None]).reshape(windows * outputs, -1)
    on_curve = basis.to_left_sides.T.reshape(1, outputs, -1) * problem.left_scale
    on_curve = on_curve - (slopes @ basis.through_slopes).reshape(on_curve.shape)
    at_nodes = xp.where(begun, xp.concatenate([-right.features, right.value[:, :, None]], 2), 0)
    modes = (at_nodes.reshape(-1, terms + 1) @ basis.analysis).reshape(at_nodes.shape).mT
    last = np.arange(len(state.params) + 1)[None, None] == len(state.params)
    on_params = modes[tested] - left[tested][..., None] * last
    weak = xp.concatenate([on_curve.reshape(*left.shape, local)[tested], on_params], axis=2)

    variance = xp.where(
        begun, state.process.variance[None], problem.smoothing * state.noise_variance[None]
    )
    weak = weak * xp.sqrt(2 * problem.half_width[:, None] / variance)[tested[:2]][..., None]
    finite = xp.isfinite(weak).all(axis=(1, 2)) & problem.active
    weak = xp.where(finite[:, None, None], weak, 0)

    # Rows whose squares differ by a constant from those of the window's samples.
    weight = 1 / xp.sqrt(state.noise_variance)[None, :, None]
    measured = (data.root * weight[..., None]) @ basis.to_outputs.T.reshape(1, outputs, terms, -1)
    target = (apply(data.whitener, problem.misfit(state.curve)[1]) * weight).reshape(windows, -1, 1)
    blocks = xp.concatenate([weak[..., :local], measured.reshape(windows, -1, local)], axis=1)
    border = xp.concatenate([weak[..., local:], target * last], axis=1)
    return blocks * problem.local_scale[:, None], border, finite


def _step(problem: Regression, state: Iterate) -> tuple[ChainSolution, Bool[Any, " windows"]]:
    blocks, border, finite = weighted_rows(problem, state)
    return solve_chain(blocks, border, problem.joined, len(problem.basis.state_order)), finite


def _noise_variance(xp: Any, problem: Regression, curve: Curve, freedom: PerOutput) -> PerOutput:
    floor = _QUIETEST * float(np.finfo(curve.dtype).eps) * problem.signal_variance
    return xp.maximum(problem.misfit(curve)[0].sum(axis=0) / xp.maximum(freedom, 1e-3), floor)


def _advance(xp: Any, problem: Regression, state: Iterate) -> Iterate:
    step, finite = _step(problem, state)
    basis, samples, orders = problem.basis, problem.data.samples, problem.sides.model.orders
    tests, begun = len(basis.tested_mode), state.iterations > 0

    by_equation = np.eye(len(orders), dtype=samples.dtype)[basis.tested_equation]
    squares = (step.residuals[:, :tests] ** 2).sum(axis=0) @ by_equation
    process_freedom = ((1 - step.leverage[:, :tests]) * finite[:, None]).sum(axis=0) @ by_equation
    fitted = (step.leverage[:, tests:] * problem.active[:, None]).reshape(*samples.shape, -1)
    count = samples.sum(axis=0)
    noise_freedom = count - fitted.sum(axis=(0, 2))
    noise_variance = _noise_variance(xp, problem, state.curve + step.local, noise_freedom)

    typical = xp.exp((samples * xp.log(problem.smoothing)).sum(axis=0) / xp.maximum(count, 1))
    first = first_process_noise(xp, typical * noise_variance, orders)
    later = next_process_noise(xp, state.process, squares, process_freedom, orders, problem.exact)
    process = ProcessNoise(*map(partial(xp.where, begun), later, first))
    noise_change = abs(xp.log(noise_variance / state.noise_variance))
    settled = process.settled & (noise_change < _SETTLED_NOISE).all()

    # Once the weights are settled, a step that undoes half of the last one calls for damping.
    before, now = step.root @ (state.fraction * state.step.params), step.root @ step.params
    reverses = (before @ now < -0.5 * before @ before) & (state.iterations > 2) & settled
    fraction = xp.where(reverses, state.fraction / 2, state.fraction)
    impatient = problem.exact | (process_freedom > 1).any()
    slack = (state.iterations.astype(samples.dtype) / _PATIENCE) ** 2 * impatient
    converged = settled & (fraction * step.distance < _SETTLED_STEP * (1 + slack))
    return Iterate(
        curve=state.curve + fraction * step.local,
        params=xp.where(begun, state.params + fraction * step.params, 0),
        noise_variance=noise_variance,
        process=process,
        noise_freedom=noise_freedom,
        process_freedom=process_freedom,
        step=step,
        fraction=fraction,
        finite=finite,
        iterations=state.iterations + 1,
        done=begun & (converged | ~xp.isfinite(step.distance)),
    )


def _first(xp: Any, problem: Regression, start: WarmStart | None, usable: Any) -> Iterate:
    model, curve = problem.sides.model, xp.zeros_like(problem.local_scale)
    ones, params = (
        xp.ones_like(problem.signal_variance),
        xp.zeros(len(model.parameters), curve.dtype),
    )
    cold = WarmStart(curve, params, problem.signal_variance, ones)
    warm = xp.asarray(start is not None and usable)
    start = cold if start is None else choose(xp, warm, start, cold)
    rows = len(problem.basis.tested_mode) + curve.shape[1]
    return Iterate(
        *start[:3],
        process=first_process_noise(xp, start.process_variance, model.orders),
        noise_freedom=ones,
        process_freedom=ones,
        step=ChainSolution.zeros(curve, rows, len(params)),
        fraction=ones[0],
        finite=problem.active,
        iterations=warm.astype(np.int32),
        done=xp.asarray(False),
    )


def _iterate(problem: Regression, first: Iterate) -> Iterate:
    def unfinished(state: Iterate) -> Any:
        return ~state.done & (state.iterations < MAX_ITERATIONS)

    xp = namespace(problem)
    return while_loop(xp, unfinished, partial(_advance, xp, problem), first)


_differentiable = jax.custom_jvp(_iterate)


@_differentiable.defjvp
def _iterate_jvp(primals: tuple, tangents: tuple) -> tuple[Iterate, Iterate]:
    """Differentiate a few steps from the solution, with the process noise held."""
    final = _differentiable(*primals)

    def polished(problem: Regression) -> Iterate:
        def advance(state: Iterate, _: None) -> tuple[Iterate, None]:
            step = _step(problem, state)[0]
            curve, params = state.curve + step.local, state.params + step.params
            noise = _noise_variance(jax.numpy, problem, curve, state.noise_freedom)
            kept = state.step._replace(spread=step.spread)
            return state._replace(curve=curve, params=params, noise_variance=noise, step=kept), None

        return jax.lax.scan(advance, jax.lax.stop_gradient(final), length=4)[0]

    return final, jax.jvp(polished, primals[:1], tangents[:1])[1]
