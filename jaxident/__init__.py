"""Parameters of nonlinear differential equations from noisy samples, with no starting guess."""

from typing import TYPE_CHECKING, Any

from jaxident import filters, theory
from jaxident.errors import FitError, InputError
from jaxident.estimators import (
    BiasCorrected,
    Estimator,
    Instrumental,
    LocalPolynomial,
    PlugIn,
    WeakForm,
)
from jaxident.estimators.filtered.ridge import solve_ridge
from jaxident.fitting import Fit, fit, load_fit
from jaxident.model import Estimate, Model, Record, Status
from jaxident.model.interpolation import interpolate
from jaxident.readers import read, read_records
from jaxident.reports.fit_figure import plot_fit
from jaxident.simulation import Noise, System, simulate
from jaxident.studies import Study, StudyResult, load_study, read_study, run_study

if TYPE_CHECKING:
    from jaxident.likelihood import Landscape, Refined, Refinement

__all__ = [
    "BiasCorrected",
    "Estimate",
    "Estimator",
    "Fit",
    "FitError",
    "InputError",
    "Instrumental",
    "Landscape",
    "LocalPolynomial",
    "Model",
    "Noise",
    "PlugIn",
    "Record",
    "Refined",
    "Refinement",
    "Status",
    "Study",
    "StudyResult",
    "System",
    "WeakForm",
    "filters",
    "fit",
    "interpolate",
    "load_fit",
    "load_study",
    "plot_fit",
    "read",
    "read_records",
    "read_study",
    "run_study",
    "simulate",
    "solve_ridge",
    "theory",
]


def __getattr__(name: str) -> Any:
    """These load optax, which a study of the paper's estimator should not wait for."""
    if name in ("Landscape", "Refined", "Refinement"):
        from jaxident import likelihood

        return getattr(likelihood, name)
    raise AttributeError(f"module 'jaxident' has no attribute {name!r}")
