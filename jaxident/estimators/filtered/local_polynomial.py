"""Estimators that take every derivative from one polynomial in each window."""

from typing import ClassVar

import equinox as eqx

from jaxident.errors import InputError
from jaxident.estimators.filtered.design import Design
from jaxident.estimators.filtered.method import FilterMethod, check_number, optional_count
from jaxident.estimators.filtered.regression import Rule
from jaxident.filters import Weight
from jaxident.model import Model


class _PolynomialMethod(FilterMethod):
    window: int | None = optional_count("window")
    degree: int | None = optional_count("degree")
    stride: int | None = optional_count("stride")
    weight: Weight | None = eqx.field(static=True, default=None)
    taper: bool = eqx.field(static=True, default=True)

    def __check_init__(self) -> None:
        if not isinstance(self.taper, bool):
            raise InputError(f"taper must be True or False, not {self.taper!r}.")

    def design(self, model: Model) -> Design:
        return Design(max(model.orders), self.window, self.degree, self.stride or 1, self.weight)


class LocalPolynomial(_PolynomialMethod):
    """Savitzky–Golay derivatives of any `degree`, then least squares.

    A high degree allows a long window with little smoothing. Choose it when noise is small: noise
    in the regressors still biases it. `window` and `degree` are tuned if left open. Windows are
    `stride` samples apart, by default 1. `weight` is a positive function on (0, 1] across the
    window. `taper` fades the rows in and out at the ends of each stretch of samples, where their
    noise has no neighbours to cancel it. `noise` is each output's deviation, if known.

    An estimate's `diagnostics` hold `misfit` (the residual variance over what the noise explains),
    `noise_bias`, `signal_share` and `degrees_of_freedom`.
    """

    name: ClassVar[str] = "local-polynomial"

    def rule(self) -> Rule:
        return Rule(taper=self.taper)


class BiasCorrected(_PolynomialMethod):
    """`LocalPolynomial`, with the noise's share taken out of the normal equations.

    The correction (Kuang & Lin, arXiv:2504.05525) is exact to second order in white noise of any
    distribution. Choose it when noise is large and white; it is as good as the `noise` level is.
    `window`, `degree`, `stride`, `weight` and `taper` are as in `LocalPolynomial`.
    """

    name: ClassVar[str] = "bias-corrected"

    def rule(self) -> Rule:
        return Rule(taper=self.taper, corrected=True)


class Instrumental(_PolynomialMethod):
    """Even and odd samples are filtered apart, and each half instruments the other.

    This (Kuang & Lin, arXiv:2511.09024) needs no noise level, and also removes the bias from noisy
    inputs. `window` counts both halves. Instruments are shrunk to at most `bound` times a typical
    row's length. Singular values of the cross moments are raised to `floor`, on a scale where
    noiseless features give 1. `degree`, `stride`, `weight`, `taper` and `noise` are as in
    `LocalPolynomial`.
    """

    name: ClassVar[str] = "instrumental"

    bound: float = 20.0
    floor: float = 0.01

    def __check_init__(self) -> None:
        check_number("bound", self.bound)
        check_number("floor", self.floor, zero=True)

    def design(self, model: Model) -> Design:
        return super().design(model)._replace(views=2)

    def rule(self) -> Rule:
        return Rule(taper=self.taper, bound=self.bound, floor=self.floor)
