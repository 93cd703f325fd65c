"""The result of one fit."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxident.errors import InputError
from jaxident.fitting.derived import Quantity, parse_derived, propagate
from jaxident.fitting.prediction import Start, score_records, simulate_records
from jaxident.fitting.summary import summarise
from jaxident.language.formula import Formula
from jaxident.model import Model


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """Fitted parameters by name, how far to trust them, and how they were found.

    Check `ok` and `warnings` before using the numbers. `covariance` is in the order of
    `model.parameters`, and zero for those that are `fixed`. `starts` holds the state at the first
    sample of each record, where the method estimates it, and `noise` each output's noise deviation.
    """

    model: Model
    params: dict[str, float]
    covariance: Float[np.ndarray, "parameters parameters"]
    ok: bool
    warnings: list[str]
    method: str
    settings: dict[str, bool | int | float | str]
    samples: int
    records: int
    degrees_of_freedom: float = np.inf
    noise: dict[str, float] = field(default_factory=dict)
    starts: list[dict[str, float]] = field(default_factory=list)
    fixed: tuple[str, ...] = ()
    interpolation: str = "cubic"
    formulas: dict[str, Formula] = field(default_factory=dict)

    @property
    def stderr(self) -> dict[str, float]:
        with np.errstate(invalid="ignore"):
            deviations = np.sqrt(np.diagonal(self.covariance)).tolist()
        return dict(zip(self.model.parameters, deviations, strict=True))

    @cached_property
    def derived(self) -> dict[str, Quantity]:
        """The `estimate` and `stderr` of each derived quantity."""
        return propagate(self.formulas, self.params, self.covariance)[0]

    @property
    def quantities(self) -> dict[str, Quantity]:
        """The parameters, then the derived quantities."""
        stderr = self.stderr
        return {name: Quantity(self.params[name], stderr[name]) for name in stderr} | self.derived

    def intervals(self, level: float = 0.95) -> dict[str, tuple[float, float]]:
        """Student-t confidence intervals for the parameters and the derived quantities."""
        from scipy.special import stdtrit

        if not 0 < level < 1:
            raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
        factor = float(stdtrit(min(self.degrees_of_freedom, 1e12), (1 + level) / 2))
        return {
            name: (estimate - factor * stderr, estimate + factor * stderr)
            for name, (estimate, stderr) in self.quantities.items()
        }

    def derive(self, derived: Mapping[str, str] | None) -> "Fit":
        """A copy that also reports formulas of the parameters, such as `{"M": "1/b"}`."""
        earlier = {name: str(formula) for name, formula in self.formulas.items()}
        formulas = parse_derived(earlier | dict(derived or {}), self.model)
        doubts = propagate(formulas, self.params, self.covariance)[1]
        warnings = list(dict.fromkeys([*self.warnings, *doubts]))
        return replace(self, formulas=formulas, warnings=warnings)

    def simulate(self, data: Any, *, start: Start = None, warmup: int | None = None) -> Any:
        """Run the fitted model over the times and inputs of `data`, with no feedback from it.

        Returns `{"t": ..., output: ...}`, or a list of those for a list of records. `start` is
        the state at the first time, such as `{"x": 1, "x'": 0}`. Without it, the state is fitted
        to the outputs in `data`: to their first `warmup` samples if given, or else to all.
        """
        return simulate_records(self, data, start, warmup)

    def score(
        self, data: Any, *, start: Start = None, warmup: int | None = None
    ) -> dict[str, float]:
        """Each output's root-mean-square error under `simulate`, after any `warmup` samples."""
        return score_records(self, data, start, warmup)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the fit as JSON, which `load_fit` reads in this and every later release."""
        from jaxident.fitting.storage import save_fit

        save_fit(self, path, overwrite)

    def __repr__(self) -> str:
        return summarise(self)
