"""One filter at a ladder of windows, with the bias from smoothing on each rung.

Variance and the bias from noise are known for any filter. The bias from smoothing is not, so the
window grows until the estimate parts from those of gentler filters, as in Lepski's method. That
bias falls as a power of the window, which gives it on the rungs below, where it is too small to
see. Every comparison is in standard errors, so units play no part.
"""

from collections.abc import Iterator
from itertools import islice, tee
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxident.estimators.filtered.analysis import Analysis
from jaxident.estimators.filtered.design import Design
from jaxident.estimators.filtered.layout import RUNG
from jaxident.estimators.filtered.regression import Rule
from jaxident.estimators.filtered.survey import Survey

Vector = Float[np.ndarray, " parameters"]

_PARTED = 2.5  # deviations of a difference between two estimates
_UNSEEN = 0.5  # standard errors of bias assumed where none shows
_STEEPEST = 6  # power of the window; high degrees reach their own only at negligible bias
_CORRECTED = 0.8  # of the noise's bias, the least that its correction is taken to remove
_RUNGS_BELOW = 3  # the window that follows the signal


class Rung(NamedTuple):
    design: Design
    analysis: Analysis
    smoothing_bias: Vector
    # False while the estimate still drifts, as it does when the noise is not white.
    steady: bool = True

    @property
    def window(self) -> int:
        return self.design.window or 0

    @property
    def corrected(self) -> Vector:
        return np.asarray(self.analysis.corrected)

    @property
    def misfit(self) -> float:
        return max(float(np.max(self.analysis.uncertainty.misfit)), 1)

    @property
    def stderr(self) -> Vector:
        """From white noise alone."""
        return np.sqrt(np.diagonal(self.analysis.uncertainty.from_noise))

    @property
    def noise_bias_left(self) -> Vector:
        """Residuals above the white level betray noise that no correction allowed for."""
        kept = np.asarray(self.analysis.params) - self.corrected
        return np.hypot(kept, np.asarray(self.analysis.noise_bias) * (self.misfit - _CORRECTED))

    @property
    def uncertainty(self) -> Vector:
        """How far the corrected estimate may be off, smoothing aside."""
        variance = np.diagonal(self.analysis.uncertainty.covariance)
        return np.sqrt(variance + (np.asarray(self.analysis.noise_bias) * self.misfit) ** 2)


def sound(rungs: list[Rung]) -> list[Rung]:
    """Those that others can be judged by."""
    return [r for r in rungs if r.steady and (r.smoothing_bias <= _UNSEEN * r.uncertainty).all()]


def climb(survey: Survey, design: Design, rule: Rule, trusted: list[Rung]) -> list[Rung]:
    """Rungs of `design` up to where smoothing plainly tells, judged by `trusted` and each other."""
    agreeing: list[Rung] = []
    parted: list[Rung] = []
    ladder = _rungs(survey, design, rule)
    while (rung := next(ladder, None)) is not None:
        gap, real = _gap(rung, trusted + agreeing)
        rung = rung._replace(smoothing_bias=gap)
        if not real:
            ladder, ahead = tee(ladder)
            agreeing.append(rung._replace(steady=_is_steady(rung, ahead)))
            continue
        before = max(agreeing[-1:] + parted[-1:], key=lambda r: r.window, default=None)
        parted.append(rung)
        scale = rung.stderr
        growing = before and (gap / scale).max() > (before.smoothing_bias / scale).max()
        # A large bias from noise can make a plainly smoothed estimate the best there is.
        if growing and (rung.noise_bias_left <= np.maximum(gap, scale)).all():
            break
    if not agreeing:
        return parted
    top = agreeing[-1]
    unseen = top._replace(smoothing_bias=np.maximum(top.smoothing_bias, _UNSEEN * top.stderr))
    anchor = next((rung for rung in parted if rung.window > top.window), unseen)
    return [_extrapolated(rung, anchor) for rung in agreeing] + parted


def _rungs(survey: Survey, design: Design, rule: Rule) -> Iterator[Rung]:
    for window in _windows(survey, design):
        candidate = design._replace(window=window)
        analysis = survey.analyse(candidate, rule)
        rung = Rung(candidate, analysis, np.zeros(len(analysis.params)))
        if not analysis.status and (np.isfinite(rung.uncertainty) & (rung.stderr > 0)).all():
            yield rung


def _windows(survey: Survey, design: Design) -> Iterator[int]:
    if design.window is not None:
        if design.shortest <= design.window:
            yield design.window
        return
    # The paper's derivative 0 is a mean, whose bias shows well before that of its polynomial.
    resolved = survey.resolved_window(design.order - 1 if design.paper else design.degree or 0)
    window = int(min(resolved, survey.longest / RUNG**2) / RUNG**_RUNGS_BELOW)
    while (window := max(window, design.shortest) | 1) <= survey.longest:
        if not survey.excerpt.layout.suits(survey.model, window, design.stride):
            return
        yield window
        window = max(round(window * RUNG) - 1, window + 1)


def _gap(rung: Rung, others: list[Rung]) -> tuple[Vector, bool]:
    """The difference from the estimate that `rung` disagrees with most, and whether it is real."""
    others = [other for other in others if other.steady and other.analysis.strength > 0.5]
    if not others:
        return rung.smoothing_bias, False
    gaps = np.abs([other.corrected - rung.corrected for other in others])
    # A rung's own residuals widen with its bias, and would hide it.
    own = np.hypot(rung.stderr, rung.analysis.noise_bias)
    scores = (gaps / np.hypot([other.uncertainty for other in others], own)).max(axis=1)
    return gaps[scores.argmax()], bool(scores.max() > _PARTED)


def _is_steady(rung: Rung, ahead: Iterator[Rung]) -> bool:
    """The next step up is small, or the start of smoothing, whose steps grow fast."""
    later, estimates = islice(ahead, 2), [rung.corrected]
    for following in later:
        estimates.append(following.corrected)
        steps = np.abs(np.diff(estimates, axis=0)) / rung.stderr
        worst = steps[:, steps[0].argmax()]
        if worst[0] < rung.misfit**0.5 or worst[-1] > RUNG**3.5 * worst[0]:
            return True
    return len(estimates) < 3


def _extrapolated(rung: Rung, anchor: Rung) -> Rung:
    """The bias of a longer window scaled down, but no more than could have passed unseen."""
    power = min((rung.design.degree or 0) - rung.design.order + 2, _STEEPEST)
    scaled = anchor.smoothing_bias * (rung.window / anchor.window) ** power
    return rung._replace(smoothing_bias=np.minimum(scaled, rung.smoothing_bias + rung.uncertainty))
