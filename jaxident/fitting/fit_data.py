"""What a fit holds. The modules that simulate, resample, print or store one need no more."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from jaxtyping import Float

from jaxident.diagnostics.findings import Outlier
from jaxident.errors import InputError
from jaxident.estimators.base import ReportedSettings
from jaxident.fitting.evidence import Evidence
from jaxident.language.formula import Formula
from jaxident.model import Model
from jaxident.model.derived import Quantity, per_record, propagate
from jaxident.shooting.settings import Refinement


@dataclass(frozen=True, eq=False, repr=False)
class FitData:
    """`Fit` explains the fields."""

    model: Model
    params: dict[str, float]
    covariance: Float[np.ndarray, "parameters parameters"]
    ok: bool
    warnings: list[str]
    method: str
    settings: ReportedSettings
    samples: int
    records: int
    degrees_of_freedom: float = np.inf
    noise: dict[str, float] = field(default_factory=dict)
    starts: list[dict[str, float]] = field(default_factory=list)
    fixed: tuple[str, ...] = ()
    interpolation: str = "cubic"
    formulas: dict[str, Formula] = field(default_factory=dict)
    each: tuple[str, ...] = ()
    labels: tuple[str, ...] = ()
    by: str | None = None
    sigma: dict[str, str | float] = field(default_factory=dict)
    refinement: Refinement | None = None
    log_likelihood: float | None = None
    aic: float | None = None
    alternatives: tuple[dict[str, float], ...] = ()
    untidy: tuple[str, ...] = ()
    # The level of the profile-likelihood intervals that have been found, and their ends.
    profiles: tuple[float, dict[str, tuple[float, float]]] | None = None
    # Why these terms, if `discover` chose them.
    evidence: Evidence | None = None
    outliers: tuple[Outlier, ...] = ()
    input_noise: dict[str, float] = field(default_factory=dict)
    misfit: bool = False
    lead: float | None = None
    below: dict[str, float] = field(default_factory=dict)
    above: dict[str, float] = field(default_factory=dict)
    censored: int = 0

    @property
    def stderr(self) -> dict[str, float]:
        with np.errstate(invalid="ignore"):
            deviations = np.sqrt(np.diagonal(self.covariance)).tolist()
        return dict(zip(self.params, deviations, strict=True))

    @cached_property
    def derived(self) -> dict[str, Quantity]:
        """The `estimate` and `stderr` of each derived quantity."""
        formulas = per_record(self.formulas, self.each, self.labels)
        return propagate(formulas, self.params, self.covariance)[0]

    @property
    def quantities(self) -> dict[str, Quantity]:
        """The parameters, then the derived quantities."""
        stderr = self.stderr
        return {name: Quantity(self.params[name], stderr[name]) for name in stderr} | self.derived

    def quantile(self, level: float) -> float:
        """The half-width of an interval at `level`, in standard errors."""
        from scipy.special import stdtrit

        if not 0 < level < 1:
            raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
        return float(stdtrit(min(self.degrees_of_freedom, 1e12), (1 + level) / 2))

    def intervals(self, level: float = 0.95) -> dict[str, tuple[float, float]]:
        """Confidence intervals at `level`: Student's, or the profile's after `profile`."""
        factor = self.quantile(level)
        tidy = {
            name: (estimate - factor * stderr, estimate + factor * stderr)
            for name, (estimate, stderr) in self.quantities.items()
        }
        return tidy | (self.profiles[1] if self.profiles and self.profiles[0] == level else {})
