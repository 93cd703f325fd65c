"""The error of the paper's derivative filter, and the window that minimises its bound."""

from dataclasses import dataclass
from math import factorial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxident.errors import InputError
from jaxident.filters import Weight, paper_kernels
from jaxident.filters.kernels import sample_weight
from jaxident.simulation import System
from jaxident.theory import checks, levels
from jaxident.theory.levels import NoiseLike
from jaxident.theory.suprema import derivative_columns, window_suprema
from jaxident.theory.trajectory import Table

PerDegree = Float[np.ndarray, " degrees"]

# With more windows than this over each sample, a Fourier transform beats direct sums.
_DIRECT_OVERLAP = 64


class FilterConstants(NamedTuple):
    """The paper's h, g and s for each derivative, with monic polynomials and a weight of mean 1.

    `noise` is for a unit deviation. The bounds use only the ratios of the last two to the first.
    """

    moment: PerDegree
    absolute: PerDegree
    noise: PerDegree


@dataclass(frozen=True, eq=False)
class DerivativeBounds:
    """Bounds on the filter's error: a row for each window, a column for each of `names`.

    Errors are measured from the truth at `times`, one step before each window's first sample.
    `suprema` is the paper's M, and `variance` is exact. `ideal_window` and `ideal_total` are the
    closed-form optimum, a real number of samples, from this window's constants.
    """

    window: int
    stride: int
    names: tuple[str, ...]
    times: Float[np.ndarray, " windows"]
    suprema: Table
    bias: Table
    variance: Table
    ideal_window: float
    ideal_total: float

    @property
    def mse(self) -> Table:
        return self.bias**2 + self.variance

    @property
    def total(self) -> float:
        """The bound on the squared error, summed over windows and derivatives."""
        return float(self.mse.sum())


def filter_constants(window: int, order: int, weight: Weight | None = None) -> FilterConstants:
    """The paper's filter constants with `window` and `weight`, for derivatives 0 to `order`."""
    kernels = paper_kernels(window, order, weight)
    scales = np.array([float(window) ** d / factorial(d) for d in range(order + 1)])
    shapes = kernels * scales[:, None]  # weight * polynomial / (window * h)
    moment = 1 / (shapes**2 / sample_weight(weight, window)[None]).sum(axis=1)
    absolute, squares = np.abs(shapes).sum(axis=1), (shapes**2).sum(axis=1)
    return FilterConstants(moment, moment * absolute, moment * np.sqrt(window * squares))


def derivative_bounds(
    system: System | str,
    samples: int,
    noise: NoiseLike,
    *,
    window: int | None = None,
    stride: int | None = None,
    weight: Weight | None = None,
) -> DerivativeBounds:
    """Bias, variance and mean squared error of the filter on `system.times(samples)`.

    `noise` is a `Noise`, or the deviation of any zero-mean, uncorrelated noise. `window` defaults
    to `window_schedule`, and windows are disjoint unless `stride` is given. `weight` is that of
    `PlugIn`. Raises `FitError` if the trajectory lacks the bounded derivative that the bias bound
    needs.

    Take n samples over a duration T, windows of N samples, a model of order m, and h, g and s from
    `filter_constants`. Measured from the truth one step before a window, derivative d has

        |bias|    <=  M T / (d + 1) * (N / n) * g / h      M = sup |y^(d+1)| over the window
        variance   =  n^(2d) / N^(2d+1) * (d! s / (T^d h))^2

    M is found by automatic differentiation along the true trajectory. Summed over windows and
    derivatives, the mean squared error is at most A (N/n)^2 + B n^(2m) / N^(2m+1).
    That is least at

        N = ((2m + 1) B / (2A))^(1/(2m+3)) * n^((2m+2)/(2m+3)).
    """
    system = checks.linear_system(system)
    samples = checks.sample_count(system, samples)
    noise = _deviations(system, samples, noise)
    if window is None:
        window = window_schedule(system, samples, noise, weight=weight)
    window, stride = checks.windowing(system, samples, window, stride)
    order, step = max(system.model.orders), system.duration / samples
    outputs, degrees = np.array(derivative_columns(system.model)).T
    variances = window_sums(paper_kernels(window, order, weight) ** 2, noise**2, stride).clip(0)
    variance = variances[:, outputs, degrees] / step ** (2 * degrees)
    times = np.arange(len(variance)) * stride * step
    suprema = window_suprema(system, times, window * step)
    constants = filter_constants(window, order, weight)
    gains = (constants.absolute / constants.moment)[degrees]
    bias = suprema * window * step / (degrees + 1) * gains

    # The paper's sums A and B, which multiply (N/n)^2 and n^2m / N^(2m+1).
    share = window / samples
    a, b = (bias**2).sum() / share**2, (variance * window * share ** (2 * degrees)).sum()
    names = tuple(system.model.outputs[k] + "'" * d for k, d in zip(outputs, degrees, strict=True))
    ideal = _optimum(float(a), float(b), samples, order)
    return DerivativeBounds(window, stride, names, times, suprema, bias, variance, *ideal)


def window_schedule(
    system: System | str, samples: int, noise: NoiseLike, *, weight: Weight | None = None
) -> int:
    """The paper's window N for so many `samples`. It proves the rate; it is no way to tune.

    The formula's constants depend on the window, so it is iterated. The result is long enough for
    the highest derivative, and where it can be, short enough for a row for each parameter.
    `system`, `noise` and `weight` are as in `derivative_bounds`.
    """
    system = checks.linear_system(system)
    shortest = max(system.model.orders) + 1
    samples = checks.sample_count(system, samples)
    noise = _deviations(system, samples, noise)
    rows = -(-len(system.params) // len(system.model.outputs))
    longest = max(shortest, samples // max(rows, 1))
    window, seen = max(shortest, min(samples // 64, longest)), set()
    while window not in seen and len(seen) < 20:
        seen.add(window)
        ideal = derivative_bounds(system, samples, noise, window=window, weight=weight).ideal_window
        window = max(shortest, round(min(ideal, longest)))
    return window


def window_sums(
    kernels: Float[np.ndarray, "kernels window"], signals: Table, stride: int
) -> Float[np.ndarray, "windows signals kernels"]:
    """Each kernel's inner product with each window, with nothing to compile for a new window."""
    window = kernels.shape[1]
    frames = np.lib.stride_tricks.sliding_window_view(signals, window, axis=0)[::stride]
    if window <= _DIRECT_OVERLAP * stride or not signals.size:
        return np.einsum("wsn,kn->wsk", frames, kernels)
    from scipy.signal import oaconvolve  # slow to import

    return oaconvolve(signals[:, :, None], kernels.T[::-1, None], "valid", axes=0)[::stride]


def _optimum(a: float, b: float, samples: int, order: int) -> tuple[float, float]:
    """Where `a (N/n)^2 + b n^2m / N^(2m+1)` is least, and its value there."""
    power, balance = 2 * order + 3, order + 0.5
    window = samples * (balance * b / (a * samples)) ** (1 / power) if a else np.inf
    total = (1 + 1 / balance) * a ** (1 - 2 / power) * (balance * b / samples) ** (2 / power)
    return window, total


def _deviations(system: System, samples: int, noise: NoiseLike) -> Table:
    deviations = levels.deviations(system, system.times(samples), noise)
    if not np.isfinite(deviations).all():
        raise InputError("noise must be a finite deviation at every sample.")
    return deviations
