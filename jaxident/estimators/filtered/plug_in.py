"""The paper's estimator."""

from typing import ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import Float

from jaxident.errors import InputError
from jaxident.estimators.filtered.design import Design
from jaxident.estimators.filtered.method import FilterMethod, check_number, optional_count
from jaxident.estimators.filtered.regression import Rule
from jaxident.filters import Weight, paper_kernels
from jaxident.model import Model


class PlugIn(FilterMethod):
    """Differentiate each window of samples, then solve one ridge regression.

    `window` is the paper's N, and is tuned if left open. `ridge` is its lambda: the penalty is
    `ridge^2 |params|^2`, on unscaled features. Windows are `stride` samples apart, by default
    disjoint. `weight` is the paper's rho, positive on (0, 1]. `noise` is each output's deviation,
    if known; it bears on the error bars and the tuning alone.
    """

    name: ClassVar[str] = "plug-in"

    window: int | None = optional_count("window")
    ridge: float = 0.0
    stride: int | None = optional_count("stride")
    weight: Weight | None = eqx.field(static=True, default=None)

    def __check_init__(self) -> None:
        check_number("ridge", self.ridge, zero=True)

    def kernels(self, model: Model) -> Float[np.ndarray, "derivatives window"]:
        """The filter for a unit step, up to the highest order of `model`."""
        if self.window is None:
            raise InputError("The window is left open. Give one, or call tune first.")
        return paper_kernels(self.window, max(model.orders), self.weight)

    def design(self, model: Model) -> Design:
        order = max(model.orders)
        return Design(order, self.window, order, self.stride, self.weight, paper=True)

    def rule(self) -> Rule:
        return Rule(ridge=self.ridge, weighted=False, taper=False)
