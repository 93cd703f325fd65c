"""Parameters of nonlinear differential equations from noisy samples, with no starting guess."""

import importlib
import importlib.util
from typing import TYPE_CHECKING, Any

from jaxident import filters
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
from jaxident.model import Estimate, Model, Record, Status
from jaxident.model.interpolation import interpolate
from jaxident.simulation import Noise, System, simulate

if TYPE_CHECKING:
    from jaxident import theory
    from jaxident.discovery.discover import discover
    from jaxident.fitting import Bootstrap, Fit, fit, load_fit
    from jaxident.fitting.fits import Fits
    from jaxident.fitting.landscape import Landscape
    from jaxident.fitting.many import fit_many
    from jaxident.fitting.refined import Refined
    from jaxident.petab.problem import read_petab
    from jaxident.readers import read, read_records
    from jaxident.reports.fit_figure import plot_fit
    from jaxident.reports.study_figures import plot_bootstrap
    from jaxident.shooting.settings import Refinement
    from jaxident.studies import Study, StudyResult, load_study, read_study, run_study

# Loaded on first use, so that a fit does not wait for the studies, nor a study for the readers.
_LAZY = {
    "discovery.discover": ("discover",),
    "fitting": ("Bootstrap", "Fit", "fit", "load_fit"),
    "fitting.fits": ("Fits",),
    "fitting.landscape": ("Landscape",),
    "fitting.many": ("fit_many",),
    "fitting.refined": ("Refined",),
    "petab.problem": ("read_petab",),
    "readers": ("read", "read_records"),
    "reports.fit_figure": ("plot_fit",),
    "reports.study_figures": ("plot_bootstrap",),
    "shooting.settings": ("Refinement",),
    "studies": ("Study", "StudyResult", "load_study", "read_study", "run_study"),
}

__all__ = [
    "BiasCorrected",
    "Bootstrap",
    "Estimate",
    "Estimator",
    "Fit",
    "FitError",
    "Fits",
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
    "discover",
    "filters",
    "fit",
    "fit_many",
    "interpolate",
    "load_fit",
    "load_study",
    "plot_bootstrap",
    "plot_fit",
    "read",
    "read_petab",
    "read_records",
    "read_study",
    "run_study",
    "simulate",
    "solve_ridge",
    "theory",
]


def __getattr__(name: str) -> Any:
    if name == "__version__":  # pyproject.toml's, which saved files and Dask workers also read
        return importlib.import_module("importlib.metadata").version("jaxident")
    for module, names in _LAZY.items():
        if name in names:
            return getattr(importlib.import_module(f"jaxident.{module}"), name)
    if name.isidentifier() and name[0] != "_" and importlib.util.find_spec(f"jaxident.{name}"):
        return importlib.import_module(f"jaxident.{name}")
    raise AttributeError(f"module 'jaxident' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__, "__version__"})
