"""What the inputs do between samples: by their look, and by what a fit prefers."""

from typing import get_args

import numpy as np

from jaxident.diagnostics.fitted import Fitted
from jaxident.diagnostics.noise import Noises
from jaxident.model.interpolation import Interpolation
from jaxident.model.samples import Samples

KINDS: tuple[Interpolation, ...] = get_args(Interpolation)
# In the sum of squares. The wrong kind wins by this much in at most 0.2 % of fits, whatever the
# noise: the gain is normal, with a mean of -d^2 and a standard deviation of 2 d.
CLEARLY = 8


def likely_interpolation(
    samples: Samples, columns: np.ndarray | slice = slice(None)
) -> Interpolation:
    """Hold if an input moves in steps or at random, as a controller's or a test signal does."""
    own = samples.merged
    held = (
        _has_steps(values, own.starts) or _is_random(values) for values in own.inputs.T[columns]
    )
    return "hold" if any(held) else "cubic"


def better_interpolation(fitted: Fitted, noises: Noises) -> Interpolation | None:
    """The kind that the data clearly prefer to the fit's, by one step from its optimum."""
    if (response := fitted.response) is None:
        return None
    kind = fitted.task.interpolation
    others: list[Interpolation] = [each for each in KINDS if each != kind]
    if kind == "cubic" and not _bends_visibly(fitted):
        others.remove("linear")
    best = min(others, key=lambda each: np.nan_to_num(response.squares(each), nan=np.inf))
    # Correlated residuals hold fewer independent samples than they count. A gain of a twentieth
    # of the sum of squares is clear however they correlate.
    serial = [each.correlation.neighbours for each in noises.values() if each.is_correlated()]
    serial = min(max([0, *serial]), 0.9)
    needed = min(CLEARLY * (1 + serial) / (1 - serial), fitted.residuals.size / 20)
    return best if response.squares(kind) - response.squares(best) > max(needed, CLEARLY) else None


def _bends_visibly(fitted: Fitted) -> bool:
    """Whether a chord's departure from the spline could show, were the inputs the whole signal."""
    task = fitted.task
    inputs, spreads = task.samples.inputs, task.single.spreads
    bends = (np.diff(inputs, 2, axis=0) ** 2).sum(axis=0) / 12**2  # a chord misses by a twelfth
    return bool((bends * (spreads / fitted.noise**2).sum() > inputs.var(axis=0)).any())


def _has_steps(values: np.ndarray, starts: np.ndarray) -> bool:
    """Whether most large moves have a flat stretch beside them, or most moves above a converter's
    last digit have one on both sides. Large is a fifth of the range, flat a tenth of the move."""
    moves = np.abs(np.diff(values))[~starts[1:]]
    if len(moves) < 2:
        return False
    beside = np.pad(moves, 1, mode="reflect")
    flat_before, flat_after = beside[:-2] < moves / 10, beside[2:] < moves / 10
    large, digit = moves > np.ptp(values) / 5, np.min(moves[moves > 0], initial=np.inf)
    return bool(
        (large & (flat_before | flat_after)).sum() > large.sum() / 2
        or (flat_before & flat_after & (moves > 1.5 * digit)).sum() > (moves > 0).sum() / 2
    )


def _is_random(values: np.ndarray, order: int = 8, share: float = 0.3) -> bool:
    """Whether an autoregression of this `order` leaves a `share` of the input unpredicted."""
    if len(values) < 3 * order or np.std(np.diff(values)) <= share * np.std(values):
        return False
    rows = np.lib.stride_tricks.sliding_window_view(values - values.mean(), order + 1)
    rows = rows[:: -(-len(rows) // 2000)]
    left = rows[:, -1] - rows[:, :-1] @ np.linalg.lstsq(rows[:, :-1], rows[:, -1])[0]
    return bool(np.std(left) > share * np.std(rows[:, -1]))
