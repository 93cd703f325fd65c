"""Samples as weighted rows, and their exact reduction to fewer.

Where the outputs follow a polynomial of degree below `q` across a cell of samples, the cell's sum
of squares is a constant plus that of `q` weighted rows: the cell's own polynomial at the nodes of
the Gauss rule for its sample times (Golub & Welsch, Math. Comp. 23, 1969). So a dense record
becomes a short one with the same likelihood.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxident.model.samples import sides_of
from jaxident.numerics.backend import join, namespace
from jaxident.shooting.likelihoods import Likelihood
from jaxident.shooting.segments import cut


class Rows(NamedTuple):
    """`weights` multiply the residuals, and are zero where nothing is measured.

    The rows stand for `counts` samples, whose sum of squares exceeds theirs by `rest`.
    `sides` marks any that are censored, as in `Samples`.
    """

    times: Float[Any, "*batch rows"]
    starts: Bool[Any, " rows"]
    values: Float[Any, "*batch rows outputs"]
    weights: Float[Any, "*batch rows outputs"]
    rest: Float[Any, "*batch outputs"]
    counts: Float[Any, "*batch outputs"]
    sides: Float[Any, "*batch rows outputs"] | None = None

    @property
    def exact(self) -> Float[Any, "*batch outputs"]:
        """How many samples are not censored."""
        return self.counts if self.sides is None else self.counts - abs(self.sides).sum(axis=-2)


def as_rows(
    times: Any,
    starts: Any,
    outputs: Any,
    sigma: Any,
    likelihoods: Sequence[Likelihood],
    limits: Any = None,
) -> Rows:
    """Each output's samples on the scale of its likelihood. `sigma` is on the outputs' own."""
    xp, values, weights = namespace(times, outputs), [], []
    seen = ~xp.isnan(outputs)
    for j, likelihood in enumerate(likelihoods):
        value, slope = likelihood.transform(xp, outputs[..., j])
        values.append(value)
        if sigma is not None:
            weights.append(np.where(np.isnan(sigma[..., j]), 1, 1 / (slope * sigma[..., j])))
    weight = xp.where(seen, join(xp, weights, -1) if weights else 1, 0).astype(outputs.dtype)
    counts = seen.sum(axis=-2).astype(outputs.dtype)
    sides = None if limits is None else sides_of(outputs, limits)
    values = xp.where(seen, join(xp, values, -1), 0)
    return Rows(times, starts, values, weight, 0 * counts, counts, sides)


def sizes(rows: Rows, likelihoods: Sequence[Likelihood]) -> dict[str, np.ndarray]:
    """The `spreads`, `peaks` and `least` of a `Problem` on these rows."""
    squares, counts = rows.weights**2, np.maximum(rows.counts, 1)
    means = (squares * rows.values).sum(axis=-2) / np.maximum(squares.sum(axis=-2), 1e-300)
    peaks = np.sqrt((squares * rows.values**2).sum(axis=-2) / counts)
    peaks += [each.is_relative for each in likelihoods]  # a logarithm near 0 is no more exact
    spreads = (squares * (rows.values - means[..., None, :]) ** 2).sum(axis=-2) / counts
    return {
        "spreads": np.where(spreads > 0, spreads, np.where(peaks > 0, peaks**2, 1)),
        "peaks": peaks,
        "least": np.nan_to_num(rows.values.min(-2, where=squares > 0, initial=np.inf), posinf=0),
    }


class Pooling(NamedTuple):
    """Each cell's samples are at `index`; `matrix` takes them to the values at its nodes."""

    index: Int[Any, "cells size"]
    sample_weights: Float[Any, "cells size"]
    matrix: Float[Any, "cells nodes size"]
    times: Float[Any, "cells nodes"]
    weights: Float[Any, "cells nodes"]
    starts: Bool[Any, " rows"]

    def __call__(self, rows: Rows) -> Rows:
        xp, cells = namespace(rows, self), rows.values[self.index]
        # Without its level, a cell's sum of squares does not cancel in rounding.
        centred = cells - cells[:, :1]
        options = {} if xp is np else {"precision": "highest"}
        nodes = xp.matmul(self.matrix, centred, **options)
        rest = ((self.sample_weights[..., None] * centred) ** 2).sum(axis=1)
        rest = (rest - ((self.weights[..., None] * nodes) ** 2).sum(axis=1)).sum(axis=0)
        values = (nodes + cells[:, :1]).reshape(-1, cells.shape[-1])
        weights = xp.broadcast_to(self.weights.reshape(-1, 1), values.shape)
        return Rows(
            self.times.ravel(), self.starts, values, weights, xp.maximum(rest, 0), rows.counts
        )


@np.errstate(all="ignore")
def design_pooling(
    rows: Rows, weights: Float[np.ndarray, " rows"], size: int, nodes: int
) -> Pooling:
    """Cells of about `size` samples, for outputs that all have these `weights`."""
    index, inside, _, joined, _ = cut(rows.starts, size)
    roots, times = weights[index] * inside, rows.times[index]
    span = times[:, -1:] - times[:, :1]
    s = (times - times[:, :1]) / np.where(span > 0, span, 1)

    # Lanczos's process gives the orthonormal polynomials, and their Jacobi matrix the rule.
    total = np.linalg.norm(roots, axis=1, keepdims=True)
    basis = np.zeros((len(s), nodes, s.shape[1]))
    basis[:, 0] = np.nan_to_num(roots / total)
    for k in range(1, nodes):
        vector = s * basis[:, k - 1]
        for _ in range(2):
            vector -= ((basis @ vector[..., None]) * basis).sum(axis=1)
        length = np.linalg.norm(vector, axis=1, keepdims=True)
        basis[:, k] = np.where(length > 1e-9, vector / length, 0)  # or the times have run out
    places, vectors = np.linalg.eigh((basis * s[:, None]) @ basis.mT)
    node_weights = total * vectors[:, 0]
    used = np.abs(vectors[:, 0]) > 1e-7
    matrix = np.where(
        used[..., None], vectors.mT @ (basis * roots[:, None]) / node_weights[..., None], 0
    )
    starts = ~joined[:, None] & (np.arange(nodes) == 0)
    node_times = np.minimum(times[:, :1] + span * np.clip(places, 0, 1), times[:, -1:])
    return Pooling(
        index,
        roots,
        np.nan_to_num(matrix),
        node_times,
        np.abs(node_weights) * used,
        starts.ravel(),
    )


def pooled(rows: Rows, size: int, nodes: int) -> Rows:
    """On the host, whatever is missing: outputs with other weights get rows of their own."""
    groups: dict[bytes, list[int]] = {}
    for column, weights in enumerate(rows.weights.T):
        groups.setdefault(weights.tobytes(), []).append(column)
    parts, rest = [], np.zeros_like(rows.rest)
    for columns in groups.values():
        part = design_pooling(rows, rows.weights[:, columns[0]], size, nodes)(rows)
        rest[columns] = part.rest[columns]
        weights = part.weights * np.isin(np.arange(len(rest)), columns)[None]
        parts.append((part.times, np.cumsum(part.starts), part.values * (weights > 0), weights))
    times, record, values, weights = map(np.concatenate, zip(*parts, strict=True))
    order = np.lexsort((times, record))
    starts = np.diff(record[order], prepend=0) > 0
    return Rows(times[order], starts, values[order], weights[order], rows.rest + rest, rows.counts)
