"""A study's first trials, which every run holds for the statistics that no sums can give."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from jaxident.studies.kernels import Trials
from jaxident.studies.specification.description import Header

# As many trials as hold so many values, within these limits.
_VALUES, _TRIALS = 2**22, (2**10, 2**17)
_CACHE_SIZED = 2**16


def leading_trials(header: Header) -> int:
    return int(np.clip(_VALUES // (len(header.cells) * len(header.truth)), *_TRIALS))


class Leading:
    """They are chosen by their numbers, so how a run was cut into chunks changes nothing."""

    def __init__(self) -> None:
        self._pieces: list[Trials] = []

    def add(self, header: Header, start: int, trials: Trials) -> None:
        if (wanted := leading_trials(header) - start) > 0:
            needed = Trials(trials.estimate, trials.status, truth=trials.truth)
            self._pieces.append(needed.take(slice(wanted)))

    def errors(self, header: Header) -> Iterator[Float[np.ndarray, "cells quantities trials"]]:
        """For a few cells at a time, with NaN for a trial that failed.

        A quantity with no truth has its estimates in place of errors.
        """
        ends = np.cumsum([0, *(piece.status.shape[1] for piece in self._pieces)])
        true = np.nan_to_num(header.true_values)[..., None]
        step = max(1, _CACHE_SIZED // max(1, ends[-1] * len(header.truth)))
        for rows in (slice(first, first + step) for first in range(0, len(true), step)):
            errors = np.empty((*true[rows].shape[:2], ends[-1]))
            for piece, start, stop in zip(self._pieces, ends, ends[1:], strict=False):
                own = true[rows] if piece.truth is None else np.nan_to_num(piece.truth[rows])
                part = np.subtract(piece.estimate[rows], own, out=errors[..., start:stop])
                if piece.status[rows].any():
                    np.copyto(part, np.nan, where=piece.status[rows, None] != 0)
            yield errors
