"""How far a ridge pseudoinverse of a perturbed matrix can be from the true pseudoinverse.

Throughout, S is the difference between the pseudoinverses of `[ridge I; A + D]` and `[0; A]`,
`sigma_min` is the least singular value of A, and delta is the operator norm of D.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxident.errors import InputError
from jaxident.theory import checks


class HeadBodyTail(NamedTuple):
    """A bound on E|S| in three shares: delta up to the ridge, up to `sigma_min`, and beyond."""

    head: float
    body: float
    tail: float


def pseudoinverse_bound(sigma_min: float, ridge: float, delta: Any) -> Float[np.ndarray, "..."]:
    """A bound on |S| for each perturbation norm in `delta`.

    `sigma_min` is the true matrix's least singular value, and `ridge` the paper's lambda.
    """
    sigma_min, ridge = checks.positive("sigma_min", sigma_min), checks.positive("ridge", ridge)
    delta = _norms(delta)
    return 2 * (ridge + delta) / (sigma_min * (ridge + np.maximum(sigma_min - delta, 0)))


def head_body_tail(sigma_min: float, ridge: float, delta: Any) -> HeadBodyTail:
    """A bound on E|S| when the perturbation's norm takes each value in `delta` equally often.

    `sigma_min` is the true matrix's least singular value, and `ridge` the paper's lambda.
    """
    sigma_min, ridge = checks.positive("sigma_min", sigma_min), checks.positive("ridge", ridge)
    if ridge >= sigma_min:
        raise InputError(
            f"The lemma needs ridge < sigma_min, but ridge is {ridge:.6g} and sigma_min is "
            f"{sigma_min:.6g}. pseudoinverse_bound holds for any ridge."
        )
    delta, both = _norms(delta), ridge + sigma_min
    # The integral of P(delta > v) / (both - v)^2 from the ridge to sigma_min, outcome by outcome.
    reach = np.clip(delta, ridge, sigma_min)
    integral = np.mean((reach - ridge) / (sigma_min * (sigma_min - reach + ridge)))
    return HeadBodyTail(
        4 * ridge / sigma_min**2,
        float(3 * both / sigma_min * integral),
        float(4 * np.mean(delta * (delta > sigma_min)) / (sigma_min * ridge)),
    )


def mean_from_moment(sigma_min: float, ridge: float, norm: float, power: float) -> HeadBodyTail:
    """`head_body_tail` given only that `(E delta^power)^(1/power) <= norm`, with `power >= 2`."""
    ratio = np.float64(norm / sigma_min)
    with np.errstate(over="ignore"):
        return HeadBodyTail(
            4 * ridge / sigma_min**2,
            float(6 * ratio**2 * (2 * np.log(sigma_min / ridge) / sigma_min + 1 / ridge)),
            float(4 * ratio**power / ridge),
        )


def high_moment(sigma_min: float, ridge: float, norm: float, power: float) -> float:
    """A bound on `(E |S|^power)^(1/power)`, given the same norm of delta."""
    larger = max(norm / ridge, 1.0)  # factored out so that a high power cannot overflow
    inner = (norm / ridge / larger) ** power + (1 / larger) ** power
    return 2 ** (2 - 1 / power) * larger * inner ** (1 / power) / sigma_min


def _norms(delta: Any) -> Float[np.ndarray, "..."]:
    delta = checks.numbers("delta", delta)
    if not delta.size or not (np.isfinite(delta) & (delta >= 0)).all():
        raise InputError("delta holds operator norms, so give finite numbers, zero or more.")
    return delta
