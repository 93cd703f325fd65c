"""How records are cut into segments, each simulated from a state of its own: its node."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Int


class Segments(NamedTuple):
    """A segment runs from the last row of the one before. A short one repeats its own last row."""

    rows: Int[Any, "segments knots"]
    inside: Bool[Any, "segments knots"]
    record: Int[Any, " segments"]
    joined: Bool[Any, " segments"]
    firsts: Int[Any, " records"]

    @property
    def chained(self) -> bool:
        """Whether this is multiple shooting."""
        return len(self.record) > len(self.firsts)

    @property
    def node_rows(self) -> Int[Any, " segments"]:
        """The row at each node, or for a record's first segment its first row."""
        return self.rows[:, 0] - self.joined

    def by_row(self, values: Any) -> Any:
        """From `(segments, ..., knots)` to `(rows, ...)`, on the host."""
        return np.moveaxis(values, -1, 1)[self.inside]

    def by_lane_and_row(self, values: Any) -> Any:
        """From `(lanes, segments, ..., knots)` to `(lanes, rows, ...)`, on the host."""
        return np.moveaxis(values, -1, 2)[:, self.inside]


def cut(
    starts: Bool[np.ndarray, " rows"],
    length: int | None = None,
    may_begin: Bool[np.ndarray, " rows"] | None = None,
) -> Segments:
    """Nearly equal segments of at most `length` rows, or one for each record.

    One that would begin at a row where none `may_begin` stays part of the one before.
    """
    edges = np.append(np.flatnonzero(starts), len(starts))
    sizes = np.diff(edges)
    counts = -(-sizes // (length or sizes.max()))
    record = np.repeat(np.arange(len(sizes)), counts)
    number = np.arange(len(record)) - (np.cumsum(counts) - counts)[record]
    first, end = (edges[record] + sizes[record] * k // counts[record] for k in (number, number + 1))
    if may_begin is not None:
        first, record = (part[(may_begin | starts)[first]] for part in (first, record))
        end = np.append(first[1:], len(starts))
    return from_edges(first, end, record)


def from_edges(first: np.ndarray, end: np.ndarray, record: np.ndarray) -> Segments:
    """Segments from each `first` row up to its `end`, in the `record` of that number."""
    rows, joined = first[:, None] + np.arange((end - first).max()), np.diff(record, prepend=-1) == 0
    index, firsts = np.minimum(rows, end[:, None] - 1), np.flatnonzero(~joined)
    index, record, firsts = (part.astype(np.int32) for part in (index, record, firsts))
    return Segments(index, rows < end[:, None], record, joined, firsts)
