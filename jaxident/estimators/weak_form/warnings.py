"""What a user should be told about a weak-form estimate."""

import numpy as np

from jaxident.estimators.base import MisfitWarning
from jaxident.model import Estimate, Model, Record, Status

GROSS = 0.15  # of the RMS of what is explained
_COARSE_STEP = 0.55  # of the signal's range, between two samples


def warnings_for(model: Model, record: Record, estimate: Estimate) -> list[str]:
    found = {name: np.asarray(value) for name, value in estimate.diagnostics.items()}
    status = Status(int(estimate.status))
    if status == Status.NON_FINITE:
        return [
            "The equation is not finite on these data. Look for a division by zero, or a root or "
            "logarithm of a signal that turns negative."
        ]
    if found["featureless"]:
        return [
            "No motion stands out from the noise: either the sampling is too coarse to follow "
            "the signal, or the record holds only noise. Sample faster, or excite the system more."
        ]
    warnings = coarse_sampling(model, np.asarray(record.starts), np.asarray(estimate.states))
    if status != Status.OK and found["does_not_fit"].any():  # otherwise the residuals say why
        warnings.append(
            MisfitWarning("The model does not fit the data. Look for a missing term or input.")
        )
    if found["non_finite_share"] > 0:
        warnings.append(
            f"The equation is not finite over {found['non_finite_share']:.0%} of the record, "
            "which was left out. Look for a division by zero, or a root of a negative number."
        )
    if status == Status.UNRESOLVED:
        warnings.append(
            "The fit failed: the sampling, or the window, is too coarse for the dynamics. Sample "
            "faster, or leave window unset and try a higher degree."
        )
    elif status != Status.OK:
        warnings.append(f"The fit failed: {status.message}.")
    return warnings


def coarse_sampling(model: Model, starts: np.ndarray, states: np.ndarray) -> list[str]:
    """Judged on the fitted `states`, so that noise does not pass for fast motion."""
    inside = ~starts[1:] if starts[1:].any() else slice(None)
    coarse = []
    for name, index in zip(model.outputs, model.output_indices, strict=True):
        curve = states[:, index]
        steps = np.diff(curve)[inside]
        spread = np.fmax.reduce(curve) - np.fmin.reduce(curve)
        # A few large steps are gaps in the record, and not its rate.
        if (np.abs(steps, out=steps) > _COARSE_STEP * spread).sum() > max(2, 0.02 * len(steps)):
            coarse.append(name)
    if not coarse:
        return []
    return [
        f"The sampling is too coarse for {', '.join(coarse)}, which crosses over half its range "
        "between samples. Other parameters may fit these samples as well; sample faster."
    ]
