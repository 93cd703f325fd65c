"""From the last iterate to an estimate: its status, its standard errors and its weak windows."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxident.estimators.weak_form.process_noise import PerOutput
from jaxident.estimators.weak_form.regression import Iterate, Regression
from jaxident.model import Estimate, Status, first_failure
from jaxident.numerics.backend import namespace
from jaxident.numerics.linalg import sum_by_group

PerWindow = Float[Any, "windows outputs"]

# The model does not fit if:
_WRONG = 2  # its process noise takes more degrees of freedom, which chance rarely gives, or
_SIGNIFICANT = 5  # its residuals correlate by these deviations, rare in a large study too, and
_CORRELATED = 0.2  # by this share, since a long record shows even harmless correlation.
_ROUNDING = 1e-11  # of the signal's variance: smaller residuals are not noise, and are not tested
_STRETCHES = (16, 64, 256)  # parts of a record, between which scatter is measured

# The fit fails as unresolved if:
_COARSE = 0.3  # what the polynomials cannot follow is this share of the noise variance, and
_VISIBLE = 1e-6  # this share of the signal's, since noiseless data can never be followed; or
_FAST = 1.2  # the curve moves so many radians a sample, where a wrong one can pass near them, and
_LOOSE = 0.02  # leaves this share of the signal's variance; or
_MOTION = 25  # it explains fewer noise variances than these, beyond what its freedom would.
_STALLED = 5  # standard errors still to go, at which damping has stopped the iteration short

# A window is divided if it:
_HARMLESS = 0.2  # leaves more noise variances than this unresolved, or
_BIAS = 0.05  # adds to a bias of this many standard errors, or
_CORNER_BIAS = 2  # of this many from jumps and kinks, whose estimate is a loose bound, or
_CUT_OFF = 0.1  # has this much untested beside its tested residual, where the model seems wrong.
_SPILL = 10  # times a window's tested residual, which a wrong model spills into the untested modes


class Defects(NamedTuple):
    """Mean squares over each window, for each equation."""

    left_side: PerWindow
    tested: PerWindow
    untested: PerWindow
    # What process noise alone would give one mode.
    expected: PerWindow
    # The share of `untested` that is the polynomials' fault, and not the model's.
    share: PerWindow
    # The sum of squares that this share would add to the samples' residuals.
    unresolved: PerWindow


class Verdict(NamedTuple):
    estimate: Estimate
    states: Float[Any, "windows states terms"]
    # What each window's polynomials cannot follow, over what is harmless.
    excess: Float[Any, " windows"]


def judge(problem: Regression, final: Iterate) -> Verdict:
    xp, basis, samples = namespace(final.curve), problem.basis, problem.data.samples
    states = problem.along(final.curve, basis.to_states, len(basis.state_order))
    squares, defects = problem.misfit(final.curve)[0], _defects(xp, problem, final)
    count, signal, widths = (
        samples.sum(axis=0),
        problem.signal_variance,
        problem.half_width[:, None],
    )

    wrong = final.process_freedom > _WRONG
    correlated = _residuals_correlate(xp, problem, squares)
    misfit = problem.exact | (correlated | wrong).any()
    error = (defects.tested * widths).sum(axis=0) / (defects.left_side * widths).sum(axis=0)
    equation_error = xp.where(wrong, xp.sqrt(error), 0)
    inflation = _inflation(xp, problem, final, squares, misfit)
    spread = final.step.spread * inflation[:, None]
    freedom = final.noise_freedom.sum() + final.process_freedom.sum()

    least = xp.maximum(_COARSE * final.noise_variance, _VISIBLE * signal)
    coarse = defects.unresolved.sum(axis=0) > count * least
    coarse |= (_phase_step(xp, problem, final) > _FAST) & (final.noise_variance > _LOOSE * signal)
    explained = (count * signal - squares.sum(axis=0)) / final.noise_variance
    featureless = (explained < _MOTION + 2 * (count - final.noise_freedom)).all()
    status = first_failure(
        (freedom < 1, Status.TOO_FEW_SAMPLES),
        (~final.finite.any() | ~xp.isfinite(spread @ final.params).all(), Status.NON_FINITE),
        (featureless | coarse.any(), Status.UNRESOLVED),
        (final.step.singular, Status.SINGULAR),
        (~final.done | (final.step.distance > _STALLED * inflation.max()), Status.NOT_CONVERGED),
    )
    diagnostics = {
        "iterations": final.iterations,
        "degrees_of_freedom": xp.maximum(
            xp.where(misfit, xp.minimum(freedom, _STRETCHES[0] - 1), freedom), 1
        ),
        "does_not_fit": wrong | correlated | (problem.exact & ~correlated.any()),
        "equation_error": equation_error,
        "output_error": xp.sqrt(final.noise_variance / signal),
        "featureless": featureless,
        "non_finite_share": (samples * ~final.finite[:, None]).sum() / count.sum(),
    }
    noise = xp.sqrt(final.noise_variance)
    estimate = Estimate(final.params, spread @ spread.T, status, None, noise, diagnostics)
    excess = xp.maximum(
        _local_excess(xp, problem, final, defects, wrong, misfit),
        _bias_excess(xp, problem, estimate, defects),
    )
    return Verdict(estimate, states * problem.state_scale, excess)


def _defects(xp: Any, problem: Regression, final: Iterate) -> Defects:
    left, right = problem.equations(final.curve, final.params)
    gain, active = problem.basis.untested_gain[None], problem.active[:, None, None]
    squares = (left - right.value @ problem.basis.analysis) ** 2
    squares = xp.where(active & xp.isfinite(squares), squares, 0)
    tested, untested = (squares * (gain == 0)).sum(axis=2), (squares * (gain > 0)).sum(axis=2)
    expected = final.process.variance[None] / (2 * problem.half_width[:, None])
    share = untested / (untested + _SPILL * xp.maximum(tested, expected))
    in_output = (squares * (gain / problem.left_scale) ** 2).sum(axis=2)
    unresolved = share * problem.data.samples * in_output
    return Defects((left**2 * active).sum(axis=2), tested, untested, expected, share, unresolved)


def _local_excess(
    xp: Any, problem: Regression, final: Iterate, defects: Defects, wrong: Any, misfit: Any
) -> Float[Any, " windows"]:
    unresolved, samples = defects.unresolved / final.noise_variance[None], problem.data.samples
    # Where the model itself is wrong, a defect matters only as a fair share of the residual.
    minor = unresolved.sum() < 1 + _HARMLESS * samples.sum()
    minor &= (unresolved < _SPILL + samples).all()
    excess = xp.where(misfit & minor, 0, unresolved.sum(axis=1) / _HARMLESS)
    # A window that cuts off a sharp turn can itself be what makes the equation seem wrong.
    cut_off = defects.untested > xp.maximum(_CUT_OFF * defects.tested, defects.expected)
    return xp.maximum(excess, (cut_off & wrong[None]).any(axis=1))


def _bias_excess(
    xp: Any, problem: Regression, estimate: Estimate, defects: Defects
) -> Float[Any, " windows"]:
    """A long record can fix a frequency far more finely than any one window shows.

    The share of the left side's mean square that goes untested is about the relative bias that
    this risks. Each window is held to an even part of what is allowed.
    """
    widths, windows = problem.half_width * problem.active, problem.active.sum()
    weights = widths[:, None] / (defects.left_side * widths[:, None]).sum(axis=0)[None]
    precision = (abs(estimate.params) / estimate.stderr).max()
    bias = (defects.share * defects.untested * weights).sum(axis=1)
    allowed = _BIAS / precision
    drifts = bias.sum() > xp.maximum(allowed, estimate.diagnostics["equation_error"].max())
    excess = xp.where(drifts, bias * windows / allowed, 0)
    if not problem.sides.has_corners:
        return excess
    # Quadrature across a jump or kink errs in the tested modes too, so that bias is not squared.
    slips = (defects.untested * weights).sum(axis=1) * widths / widths.sum()
    slips = slips * (precision / _CORNER_BIAS) ** 2
    return xp.maximum(excess, xp.where(slips.sum() > 1, slips * windows, 0))


def _phase_step(xp: Any, problem: Regression, final: Iterate) -> PerOutput:
    """The curve's RMS change between samples over the signal's deviation: radians, for a sine."""
    samples, widths = problem.data.samples, problem.half_width * problem.active
    slopes = problem.along(final.curve, problem.basis.to_slopes, samples.shape[1])
    integral = ((slopes**2).sum(axis=2) * (widths / problem.half_width**2)[:, None]).sum(axis=0)
    return 2 * xp.sqrt(integral * widths.sum() / problem.signal_variance) / samples.sum(axis=0)


def _residuals_correlate(xp: Any, problem: Regression, squares: PerWindow) -> Bool[Any, " outputs"]:
    """Whether free polynomials take more from the residuals than they would from white noise.

    Each window is measured against its own residuals, so outliers and loud stretches do not count.
    """
    data, terms = problem.data, problem.degree + 1
    testable = squares > _ROUNDING * data.samples * problem.signal_variance[None]
    testable &= data.samples > terms
    taken = data.samples * (1 - data.squares / xp.where(testable, squares, 1))
    expected = (terms * testable).sum(axis=0)
    excess = xp.where(testable, taken, 0).sum(axis=0) - expected
    return excess > xp.maximum(_SIGNIFICANT * xp.sqrt(2 * expected), _CORRELATED * expected)


def _inflation(
    xp: Any, problem: Regression, final: Iterate, squares: PerWindow, misfit: Bool[Any, ""]
) -> Float[Any, " parameters"]:
    """The factor on each standard error, never below one.

    Noise that is larger where it matters most always counts. Where the model does not fit, so does
    the scatter between stretches of the record.
    """
    samples, step = problem.data.samples, final.step
    variance = (step.spread**2).sum(axis=1)
    mean_square = squares.sum(axis=0) / samples.sum(axis=0)
    # Noiseless data leave only rounding, whose size says nothing.
    typical = xp.maximum(mean_square, 1e-3 * final.noise_variance)[None]
    loudness = (squares + typical) / ((samples + 1) * typical)
    influence = step.influence[:, len(problem.basis.tested_mode) :]
    shares = (influence**2).reshape(*samples.shape, -1, len(variance)).sum(axis=2)
    inflated = variance + xp.maximum((shares * (loudness - 1)[..., None]).sum(axis=(0, 1)), 0)

    pulls = (step.influence * step.residuals[..., None]).sum(axis=1)
    scatter = scatter_of(pulls, samples.sum(axis=1))
    return xp.sqrt(xp.maximum(inflated, xp.where(misfit, scatter, 0)) / variance)


def scatter_of(pulls: Float[Any, "windows n"], sizes: Float[Any, " windows"]) -> Float[Any, " n"]:
    """The variance of the sum of `pulls`, from windows with these numbers of samples.

    It is measured between stretches of the record, at whichever length shows most: long stretches
    reveal correlated noise, and short ones an error that repeats with the motion.
    """
    xp, finest = namespace(pulls), _STRETCHES[-1]
    position = (sizes.cumsum() - sizes / 2) / xp.maximum(sizes.sum(), 1)
    stretch = xp.minimum((position * finest).astype(np.int32), finest - 1)
    totals, scatter = sum_by_group(pulls, stretch, finest), (pulls**2).sum(axis=0)
    for count in _STRETCHES:
        merged = totals.reshape(count, -1, pulls.shape[1]).sum(axis=1)
        scatter = xp.maximum(scatter, (merged**2).sum(axis=0) * count / (count - 1))
    return scatter
