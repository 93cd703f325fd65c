"""The likeliest cause of residuals that are not plain noise."""

import numpy as np

from jaxident.diagnostics import findings
from jaxident.diagnostics.fitted import Fitted
from jaxident.diagnostics.noise import SHOWN, Noises, OutputNoise
from jaxident.diagnostics.offsets import Offset
from jaxident.estimators.weak_form.warnings import GROSS

NOTABLE = 1.2  # an inflation of the errors that is worth a warning


def likeliest_cause(
    fitted: Fitted,
    noises: Noises,
    offset: Offset | None,
    inputs: dict[str, float],
    inflation: float,
) -> findings.Finding | None:
    """Each cause is named only if none before it accounts for the residuals.

    `inputs` are those whose noise matters, and `inflation` is how far the errors were widened.
    """
    model, samples = fitted.task.model, fitted.task.samples
    for column, noise in noises.items():
        if event := noise.event:
            time = float(samples.times[noise.rows][event.at])
            return findings.BriefEvent(model.outputs[column], time, event.lasts)

    correlated = {c: noise for c, noise in noises.items() if noise.is_correlated(SHOWN)}
    left = _unexplained(fitted, noises)
    if offset and (not (left or inputs) or _accounts_for(offset.share, noises[offset.column])):
        name = model.outputs[offset.column]
        return findings.SensorOffset(name, offset.size, name in model.variables)
    if not inputs and (apart := [c for c, n in correlated.items() if _records_differ(fitted, n)]):
        return findings.RecordsDiffer(model.outputs[apart[0]])
    if inputs and not (left and left.is_gross):
        return findings.NoisyInputs(inputs)
    if left:
        return left
    if inflation > NOTABLE and correlated:
        column = max(correlated, key=lambda c: correlated[c].correlation.neighbours)
        neighbours = correlated[column].correlation.neighbours
        return findings.CorrelatedNoise(model.outputs[column], neighbours, inflation)
    for column, noise in noises.items():
        if noise.by_record:
            ratio = float(np.max(noise.deviations) / np.min(noise.deviations))
            return findings.UnequalRecords(model.outputs[column], ratio)
        if noise.grows:
            likelihood = fitted.task.likelihoods[column]
            additive = not (likelihood.is_relative or likelihood.is_count)
            suits = additive and noise.power == 2 and not (samples.outputs <= 0).any()
            return findings.GrowingNoise(model.outputs[column], suits)
    return findings.Misfit() if fitted.inexact and not noises else None


def _unexplained(fitted: Fitted, noises: Noises) -> findings.Unexplained | None:
    """The output or the equation that leaves the largest share in something other than noise."""
    model, left = fitted.task.model, {}
    for column, noise in noises.items():
        serial = noise.correlation
        if noise.is_correlated(SHOWN):
            if not serial.brief:
                left[model.outputs[column]] = noise.share * max(serial.neighbours, 0.1) ** 0.5
        # A misfit that is largest where the signal is looks like growing noise, and spans too few
        # samples for a test of correlation. Such noise is this smooth in about 1 % of fits.
        elif noise.grows and serial.neighbours > 0.6:
            left[model.outputs[column]] = noise.share
    if fitted.equation_error is not None:
        errors = zip(model.outputs, model.orders, fitted.equation_error.tolist(), strict=True)
        # Filtered noise can pass for an error in the equation, but it correlates positively.
        filtered = not left and any(
            noise.is_correlated() and noise.correlation.neighbours > 0 for noise in noises.values()
        )
        left |= {n + "'" * m: e for n, m, e in errors if e > (2 * GROSS if filtered else 0)}
    return findings.Unexplained(*max(left.items(), key=lambda pair: pair[1])) if left else None


def _records_differ(fitted: Fitted, noise: OutputNoise) -> bool:
    owner = fitted.task.samples.owner[noise.rows]
    counts = np.bincount(owner)
    between = (np.bincount(owner, noise.scores) ** 2 / np.maximum(counts, 1)).sum()
    share = (between - len(counts)) / (noise.scores @ noise.scores)
    return len(counts) > 1 and _accounts_for(share, noise)


def _accounts_for(share: float, noise: OutputNoise) -> bool:
    """Whether levels that hold this `share` of the sum of squares give most of its correlation."""
    return share > max(noise.correlation.neighbours / 2, GROSS)
