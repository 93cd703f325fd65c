"""Quantities computed from the parameters, with their errors propagated to first order."""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxident.errors import InputError
from jaxident.language.expression import FUNCTIONS
from jaxident.language.formula import Formula
from jaxident.model import Model

# Two standard errors away, a formula may leave its tangent by this share before we warn.
_CURVATURE = 0.25


class Quantity(NamedTuple):
    estimate: float
    stderr: float


def parse_derived(derived: Mapping[str, str] | None, model: Model) -> dict[str, Formula]:
    """Each formula may use the parameters and the quantities defined before it."""
    if derived is not None and not isinstance(derived, Mapping):
        raise InputError(f'derived maps names to formulas, as in {{"M": "1/b"}}, not {derived!r}.')
    taken = {"t", "pi", *FUNCTIONS, *model.parameters, *model.outputs, *model.inputs}
    formulas: dict[str, Formula] = {}
    for name, text in (derived or {}).items():
        if not isinstance(name, str) or not name.isidentifier():
            raise InputError(f"{name!r} cannot name a derived quantity. Use letters and digits.")
        if name in taken:
            raise InputError(f"{name} is already in use. Give the derived quantity another name.")
        formulas[name] = Formula.parse(text, [*model.parameters, *formulas])
    return formulas


def propagate(
    formulas: Mapping[str, Formula],
    params: Mapping[str, float],
    covariance: Float[np.ndarray, "parameters parameters"],
) -> tuple[dict[str, Quantity], list[str]]:
    """The quantities, and a warning for each whose error a tangent does not describe."""

    def evaluate(point: Float[ArrayLike, " parameters"]) -> Float[Array, " derived"]:
        values = dict(zip(params, jnp.asarray(point), strict=True))
        for name, formula in formulas.items():
            values[name] = formula(values)
        return jnp.stack([values[name] for name in formulas])

    quantities, warnings = {}, []
    if not formulas:
        return quantities, warnings
    centre = np.array(list(params.values()), float)
    with jax.enable_x64(True), np.errstate(all="ignore"):
        estimates, slopes = np.asarray(evaluate(centre)), np.asarray(jax.jacfwd(evaluate)(centre))
        for row, name in enumerate(formulas):
            # An undetermined parameter must not spoil the quantities that do not use it.
            used = (slopes[row] != 0) & (np.diagonal(covariance) != 0)
            pull = np.zeros_like(centre)
            pull[used] = covariance[np.ix_(used, used)] @ slopes[row, used]
            stderr = np.sqrt(np.abs(pull[used] @ slopes[row, used]))
            quantity = Quantity(float(estimates[row]), float(stderr))
            reach = np.nan_to_num(2 * pull / stderr)
            ends = [float(evaluate(centre + side * reach)[row]) for side in (-1, 1)]
            quantities[name] = quantity
            if np.isfinite(centre).all():
                warnings += _doubts(name, quantity, ends)
    return quantities, warnings


def _doubts(name: str, quantity: Quantity, ends: list[float]) -> list[str]:
    estimate, stderr = quantity
    if not np.isfinite(estimate):
        return [f"{name} is not finite at the fitted parameters. Check its formula and its signs."]
    tangent = np.array([estimate - 2 * stderr, estimate + 2 * stderr])
    if np.allclose(ends, tangent, rtol=1e-12, atol=_CURVATURE * 2 * stderr):
        return []
    return [
        f"The error of {name} is only a rough guide, because its formula bends or has a pole "
        "within the uncertainty of the parameters. Read the parameters' own intervals."
    ]
