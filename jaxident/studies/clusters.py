"""Whether a study's trials fall into separate clusters, as they do at different optima.

Two clusters are separate if the density in a valley between them is under half of that on each
side. It is taken along `asinh((error - centre) / width)`, with the centre and width of the densest
quarter of the trials. That is linear within the main cluster and logarithmic beyond, so a skewed
or heavy tail only ever falls, while trials scattered far away pile up.

Given the trials in a valley and a peak together, the valley's count is binomial. Chernoff's bound
on its tail must be below the false-alarm rate.
"""

from typing import Any

import numpy as np
from jaxtyping import Float, Int

FALSE_ALARM = 1e-3  # for a whole study
# Once there are clusters, a further valley only divides their shares better, and needs less proof.
_FURTHER = 0.05
_DEPTH = 0.5
# In units of the main cluster's standard deviation; and the widths of a peak, in bins.
_BIN, _PEAKS = 0.25, (1, 2, 4, 8)
_DENSEST_QUARTER = 0.637  # of a standard normal law
_ROUNDING = {"float64": 1e-9, "float32": 1e-5}  # differences below this share are not clusters


def find_clusters(
    errors: Float[np.ndarray, " trials"], true: float, precision: str, false_alarm: float
) -> list[dict[str, Any]]:
    """Each cluster's `share` and its `median`, `low` and `high` error; none if there is just one.

    `low` and `high` hold the central 90 % of a cluster.
    """
    errors = np.sort(errors[np.isfinite(errors)])
    # Trials that stop at a bound share one value, whose width would be zero.
    distinct = errors[np.diff(errors, prepend=-np.inf) > 0]
    if len(distinct) < 2:
        return []
    quarter = max(1, len(distinct) // 4)
    first = np.argmin(distinct[quarter:] - distinct[:-quarter])
    low, high = distinct[first], distinct[first + quarter]
    centre = (low + high) / 2
    width = max((high - low) / _DENSEST_QUARTER, _ROUNDING[precision] * abs(true + centre))
    limit = 1 / _ROUNDING["float64"]
    ends = np.arcsinh(np.clip((errors[[0, -1]] - centre) / width, -limit, limit)) // _BIN
    edges = centre + width * np.sinh(np.arange(ends[0] + 1, ends[1] + 1) * _BIN)
    below = np.concatenate([[0], np.searchsorted(errors, edges), [len(errors)]])
    cuts = _cuts(np.diff(below), -np.log(false_alarm))
    return [
        {"share": len(part) / len(errors)}
        | dict(zip(("low", "median", "high"), np.quantile(part, [0.05, 0.5, 0.95]), strict=True))
        for part in (np.split(errors, below[cuts]) if cuts else [])
    ]


def _cuts(counts: Int[np.ndarray, " bins"], needed: float) -> list[int]:
    """The bins at which a new cluster begins."""
    below = np.concatenate([[0], np.cumsum(counts)])
    starts, stops = np.triu_indices(len(counts), 1)
    inside, lengths = below[stops] - below[starts], stops - starts
    left = _evidence(below, starts, inside, lengths)
    right = _evidence(below[-1] - below[::-1], len(counts) - stops, inside, lengths)
    evidence = np.minimum(left, right)
    if not (evidence > needed).any():
        return []
    start, stop = starts[evidence.argmax()], stops[evidence.argmax()]
    cut = int(start + counts[start:stop].argmin())
    before, after = (_cuts(part, -np.log(_FURTHER)) for part in (counts[:cut], counts[cut:]))
    return [*before, cut, *(cut + i for i in after)]


@np.errstate(all="ignore")
def _evidence(
    below: np.ndarray, starts: np.ndarray, inside: np.ndarray, lengths: np.ndarray
) -> Float[np.ndarray, " valleys"]:
    """Minus the log of Chernoff's bound, for each valley and the best peak before its start."""
    widths = np.array(_PEAKS)[:, None]
    windows = below - below[np.maximum(np.arange(len(below)) - widths, 0)]
    peak = np.maximum.accumulate(windows, axis=1)[:, starts]
    total, share = inside + peak, _DEPTH * lengths / (_DEPTH * lengths + widths)
    divergence = peak * np.log(peak / (total * (1 - share)))
    divergence += np.where(inside > 0, inside * np.log(inside / (total * share)), 0)
    return np.where(inside < total * share, divergence, 0).max(axis=0)
