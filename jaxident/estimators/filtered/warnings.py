"""What a user should know about one finished filter estimate: each cause, with its fix."""

import numpy as np

from jaxident.estimators.base import MisfitWarning
from jaxident.estimators.filtered.analysis import Analysis
from jaxident.estimators.filtered.design import Design
from jaxident.estimators.filtered.ladder import Rung
from jaxident.estimators.filtered.layout import DEFAULT_METHOD
from jaxident.estimators.filtered.regression import Rule
from jaxident.estimators.filtered.survey import Survey
from jaxident.estimators.filtered.tuning import reference_rungs
from jaxident.model import Estimate, Status
from jaxident.numerics.noise_level import noise_level

_UNUSED = 0.1  # of the samples
_COARSE = 1.2  # second differences over the signal; a sine at 5.4 samples a period gives this
_WEAK = 0.5
_PLAIN_MISFIT = 1.5  # times what chance could give
_NEGLIGIBLE = 0.01  # of an equation's left side
_ROUGH = 0.2
_APART = 3  # deviations of the difference from the reference


def warnings_for(survey: Survey, design: Design, rule: Rule, estimate: Estimate) -> list[str]:
    if int(estimate.status) == Status.NON_FINITE:
        return [
            "The equation is not finite on the filtered signals, as when noise takes the argument "
            "of a root or a logarithm below zero. Leave out that stretch, or use a longer window."
        ]
    if not estimate.ok:
        return []
    found = [*_unused(survey, design), *_jitter(survey), *_coarse(survey)]
    rungs = reference_rungs(survey, design, rule)
    misfit = _misfit(survey, rungs)
    own = survey.analyse(survey.scaled(design), rule)
    found += misfit + _noise_bias(survey, estimate) + _overcorrection(rule, own)
    # A wrong model has no true parameters, so filters may differ without any being biased.
    return found if misfit else found + _smoothing_bias(survey, design, estimate, own, rungs)


def _unused(survey: Survey, design: Design) -> list[str]:
    measured = int((~np.isnan(survey.layout.outputs)).any(axis=1).sum())
    unused = measured - survey.layout.covered(design.window or 0)
    if unused <= _UNUSED * measured:
        return []
    return [
        f"{unused:,} of {measured:,} samples were left out: they are unevenly spaced, or lie in "
        f"stretches shorter than the window of {design.window}. Choose a shorter window, or "
        f"{DEFAULT_METHOD}, which uses them all."
    ]


def _jitter(survey: Survey) -> list[str]:
    """Stamps that were only rounded fit the signal worse than an even grid; true ones, better."""
    outputs, times = survey.layout.outputs, np.asarray(survey.record.times)
    index = np.arange(len(times))
    starts = np.asarray(survey.sampling.runs.first) == index
    stamped, even = (noise_level(grid, outputs, starts) for grid in (times, index.astype(float)))
    if (ratio := (even / stamped).max()) < 1.25:
        return []
    return [
        f"The times jitter, and filters take them as even, which makes the noise {ratio:.3g} times "
        f"as large and the error bars rough. Use {DEFAULT_METHOD}, which reads each time."
    ]


def _coarse(survey: Survey) -> list[str]:
    outputs, first = survey.layout.outputs, np.asarray(survey.sampling.runs.first)
    bends = np.diff(outputs, 2, axis=0)[(first[2:] == first[:-2])]
    bends = bends[~np.isnan(bends).any(axis=1)]
    if not len(bends):
        return []
    rough = np.sqrt(np.mean(bends**2, axis=0)) > _COARSE * np.nanstd(outputs, axis=0)
    names = ", ".join(np.array(survey.model.outputs)[rough])
    return [
        f"The sampling is too coarse, or the noise nearly as large as the signal: {names} changes "
        "from one sample to the next by about its whole range, and filters cannot tell which it "
        "is. The estimate may be far off. Sample faster, or add refine=True."
    ] * bool(names)


def _misfit(survey: Survey, rungs: list[Rung]) -> list[str]:
    """Judged where the filter follows the signal, so that smoothing is not taken for misfit."""
    if not rungs:
        return []
    resolved = survey.resolved_window(rungs[0].design.degree or 0)
    faithful = [rung for rung in rungs if rung.window <= resolved] or rungs[:1]
    uncertainty = faithful[-1].analysis.uncertainty
    misfit, limit = np.asarray(uncertainty.misfit), np.asarray(uncertainty.misfit_limit)
    share = np.asarray(uncertainty.unexplained) * np.sqrt(1 - 1 / np.maximum(misfit, 1))
    return [
        MisfitWarning(
            f"The model does not fit {name}: the residuals are {misfit[i] ** 0.5:.3g} times what "
            f"white noise explains, and {100 * share[i]:.2g} % of the equation's left side is "
            "unexplained. Look for a missing term, unless the noise is correlated or the inputs "
            "are noisy. The error bars were widened, but the parameters may mean little."
        )
        for i, name in enumerate(survey.model.outputs)
        if misfit[i] > _PLAIN_MISFIT * limit[i] and share[i] > _NEGLIGIBLE
    ]


def _noise_bias(survey: Survey, estimate: Estimate) -> list[str]:
    if (share := float(estimate.diagnostics["signal_share"])) < _WEAK:
        return [
            f"Noise swamps the regressors: signal is only {100 * max(share, 0):.2g} % of their "
            "weakest combination, so the estimate may be biased far beyond its error bars. Use a "
            f"longer window, or {DEFAULT_METHOD}."
        ]
    bias = np.asarray(estimate.diagnostics["noise_bias"])
    scores = np.abs(bias) / np.asarray(estimate.stderr)
    if not scores.max() > 1:
        return []
    worst = int(scores.argmax())
    return [
        f"Noise in the regressors biases {survey.model.parameters[worst]} by about "
        f"{bias[worst]:.2g}, which is {scores[worst]:.2g} standard errors. Use a longer window, "
        f"BiasCorrected, or {DEFAULT_METHOD}."
    ]


def _overcorrection(rule: Rule, own: Analysis) -> list[str]:
    """Residuals below the noise level mean that the level, and so the correction, is too high."""
    uncertainty = own.uncertainty
    overstated = (uncertainty.misfit * uncertainty.misfit_limit * _PLAIN_MISFIT < 1).any()
    large = (np.asarray(own.noise_bias) ** 2 > np.diagonal(uncertainty.covariance)).any()
    return [
        "The residuals are much smaller than the noise level implies, so the bias correction went "
        "too far. Check noise=, which is a standard deviation, or use Instrumental, which needs "
        "no noise level."
    ] * bool(rule.corrected and overstated and large)


def _smoothing_bias(
    survey: Survey, design: Design, estimate: Estimate, own: Analysis, rungs: list[Rung]
) -> list[str]:
    if not rungs:
        return []
    reference = min(rungs, key=lambda rung: np.log(rung.uncertainty).sum())
    stderr = np.asarray(estimate.stderr)
    bias = np.asarray(own.corrected) - reference.corrected
    # A large bias from noise is known only roughly, and has its own warning.
    rough = _ROUGH * (np.asarray(own.params) - np.asarray(own.corrected))
    uncertainty = np.sqrt(
        np.diagonal(own.uncertainty.covariance) + rough**2 + reference.uncertainty**2
    )
    scores = np.abs(bias) / uncertainty
    if not scores.max() > _APART:
        return []
    worst = int(scores.argmax())
    sharper = "LocalPolynomial" if design.paper else "a higher degree"
    fix = (
        f"The sampling is too coarse for this filter: use {sharper}"
        if (design.window or 0) <= design.shortest + 1
        else f"Use a shorter window, {sharper}"
    )
    return [
        f"Smoothing over {design.window} samples biases {survey.model.parameters[worst]} by about "
        f"{bias[worst]:.2g}, which is {abs(bias[worst]) / stderr[worst]:.3g} standard errors. "
        f"{fix}, or {DEFAULT_METHOD}."
    ]
