"""Samples to parameters, with no ODE solve and no starting guess."""

from jaxident.estimators.base import Estimator
from jaxident.estimators.filtered.local_polynomial import (
    BiasCorrected,
    Instrumental,
    LocalPolynomial,
)
from jaxident.estimators.filtered.plug_in import PlugIn
from jaxident.estimators.weak_form import WeakForm

BY_NAME: dict[str, type[Estimator]] = {
    method.name: method
    for method in (WeakForm, PlugIn, LocalPolynomial, BiasCorrected, Instrumental)
}

__all__ = [
    "BY_NAME",
    "BiasCorrected",
    "Estimator",
    "Instrumental",
    "LocalPolynomial",
    "PlugIn",
    "WeakForm",
]
