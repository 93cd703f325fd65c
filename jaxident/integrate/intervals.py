"""The intervals on which process noise is drawn: each sampling interval, cut into equal parts."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

# As in `simulate`, a record is probed for a pulse at so many even times.
PROBES = 2**14


class Intervals(eqx.Module):
    """`rows` numbers the sample that each leads up to. Each is searched for a pulse at `probes`."""

    begins: Float[Any, " intervals"]
    lengths: Float[Any, " intervals"]
    rows: Int[Any, " intervals"]
    probes: int = eqx.field(static=True)

    @staticmethod
    def between(times: Float[np.ndarray, " samples"], fewest: int, pulses: bool) -> "Intervals":
        """From time 0 through `times`, with none longer than the record over `fewest`."""
        gaps = np.diff(times, prepend=0)
        parts = np.ceil(gaps / times[-1] * fewest * (1 - 1e-9)).astype(int)  # rounding adds none
        rows = np.repeat(np.arange(len(times)), parts)
        lengths = gaps[rows] / parts[rows]
        to_go = np.cumsum(parts)[rows] - np.arange(len(rows))
        probes = 2 + PROBES // fewest if pulses else 0
        return Intervals(times[rows] - to_go * lengths, lengths, rows.astype(np.int32), probes)
