"""The warning for residuals that are not plain noise."""

import numpy as np

from jaxident.diagnostics.influence import Fitted
from jaxident.diagnostics.noise import EXACT, SHOWN, OutputNoise
from jaxident.diagnostics.offsets import Offset
from jaxident.estimators.weak_form.warnings import GROSS
from jaxident.text import listing

NOTABLE = 1.2  # an inflation worth a warning
# A misfit that is largest where the signal is looks like growing noise, and spans too few samples
# for a test of correlation. Such noise leaves neighbours more alike than this in about 1 % of fits.
_SMOOTH = 0.6


def likeliest_cause(
    fitted: Fitted,
    noises: dict[int, OutputNoise],
    offset: Offset | None,
    inputs: dict[str, float],
    inflation: float,
) -> list[str]:
    """The one likeliest explanation: each is named only if none before it accounts for the rest."""
    model, widened = fitted.task.model, "The standard errors are widened for it"
    if _follows_nothing(fitted):
        return [
            "The model does not fit: it follows the data no better than it could follow noise, so "
            "the estimates may mean nothing. Check the equation, the columns and the time range."
        ]
    for column, noise in noises.items():
        if event := noise.event:
            time = fitted.task.samples.times[noise.rows][event.at]
            fix = (
                "Look for a brief event that the equation lacks, or leave that stretch out."
                if event.lasts
                else "One sample is far off. If that is usual, the student-t likelihood would suit."
            )
            return [f"The model does not fit {model.outputs[column]} near t = {time:.6g}. {fix}"]
    correlated = {c: noise for c, noise in noises.items() if noise.is_correlated(SHOWN)}
    left = {
        model.outputs[column]: noise.share * np.sqrt(max(noise.correlation.neighbours, 0.1))
        for column, noise in correlated.items()
        if not noise.correlation.brief
    }
    left |= {
        model.outputs[column]: noise.share
        for column, noise in noises.items()
        if column not in correlated and noise.grows and noise.correlation.neighbours > _SMOOTH
    }
    if fitted.equation_error is not None:
        errors = zip(model.outputs, model.orders, fitted.equation_error.tolist(), strict=True)
        # Filtered noise can pass for an error in the equation, but it correlates positively.
        filtered = not left and any(
            noise.is_correlated() and noise.correlation.neighbours > 0 for noise in noises.values()
        )
        left |= {n + "'" * m: e for n, m, e in errors if e > (2 * GROSS if filtered else 0)}
    worst = max(left, key=left.__getitem__, default="")
    serious = left.get(worst, 0) > GROSS
    if offset and (
        not (left or inputs)
        or offset.share > max(noises[offset.column].correlation.neighbours / 2, GROSS)
    ):
        name = model.outputs[offset.column]
        fix = f"add a constant to {name}"
        if name in model.variables:
            fix = f"name its column y and add the observation y = {name} + offset"
        return [
            f"The model does not fit to within the noise: {name} seems to have an offset of about "
            f"{offset.size:.2g}, which biases the estimates. Subtract it, or {fix}."
        ]
    if not inputs and (apart := [c for c, n in correlated.items() if _records_differ(fitted, n)]):
        return [
            f"The model does not fit to within the noise: in {model.outputs[apart[0]]}, whole "
            "records lie above or below it. If they differ in a parameter, name it in each. "
            f"{widened}."
        ]
    if inputs and not serious:
        levels = listing([f"{name} has noise of {level:.2g}" for name, level in inputs.items()])
        return [f"The input {levels}, which the model passes on. {widened}."]
    if left:
        share = (
            f"{float(f'{100 * min(left[worst], 1):.2g}'):g} % of {worst} is left unexplained (RMS)"
        )
        if serious:
            return [
                f"The model does not fit the data: {share}, so the parameters describe only an "
                "approximation. Look for a missing term or input."
            ]
        return [
            f"The model does not fit to within the noise: {share}. A small term is probably "
            f"missing. {widened}."
        ]
    if inflation > NOTABLE and correlated:
        column = max(correlated, key=lambda c: correlated[c].correlation.neighbours)
        return [
            f"{model.outputs[column]} has correlated noise, as filtering or rounding leaves: "
            f"{correlated[column].correlation.neighbours:.2f} from one sample to the next. "
            f"{widened}, up to {inflation:.2g} times."
        ]
    for column, noise in noises.items():
        if noise.grows:
            name, positive = model.outputs[column], not (fitted.task.samples.outputs <= 0).any()
            suits = positive and noise.unequal.power == 2 and not fitted.task.logarithmic
            fix = "The log-normal likelihood" if suits else "Giving each sample's sigma"
            return [
                f"The noise in {name} grows with the signal. {widened}. {fix} would give more "
                "precise estimates."
            ]
    if fitted.inexact and not noises:
        return [f"The model does not fit to within the noise. {widened}."]
    return []


def _records_differ(fitted: Fitted, noise: OutputNoise) -> bool:
    """Whether the records' mean residuals account for most of the correlation."""
    owner = fitted.task.samples.owner[noise.rows]
    counts = np.bincount(owner)
    between = (np.bincount(owner, noise.scores) ** 2 / np.maximum(counts, 1)).sum()
    share = (between - len(counts)) / (noise.scores @ noise.scores)
    return len(counts) > 1 and share > max(noise.correlation.neighbours / 2, GROSS)


def _follows_nothing(fitted: Fitted) -> bool:
    """Twice the gain in log-likelihood over a constant, against what noise would yield."""
    task = fitted.task
    if fitted.equation_error is not None or task.refinement.likelihood == "student-t":
        return False  # the weak form has its own test, and outliers would mislead this one
    counts, squares = task.rows.counts, np.nansum(fitted.residuals() ** 2, axis=0)
    gain = -(counts * np.log(np.maximum(squares / counts / task.single.spreads, EXACT**2))).sum()
    return gain < 2 * (fitted.unknowns + np.log(counts.sum())) + min(10, counts.sum() / 4)
