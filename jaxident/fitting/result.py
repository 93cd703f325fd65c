"""The result of one fit, and what can be done with it."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from jaxident.estimators import Estimator
from jaxident.fitting.bootstrap import Bootstrap, bootstrap
from jaxident.fitting.fit_data import FitData
from jaxident.fitting.prediction import GivenStart, score_records, simulate_records
from jaxident.fitting.revisit import profiled
from jaxident.fitting.storage import read_fields, save_fit
from jaxident.fitting.summary import summarise
from jaxident.language.formula import Formula
from jaxident.model import Model
from jaxident.model.derived import parse_derived, per_record, propagate


@dataclass(frozen=True, eq=False, repr=False)
class Fit(FitData):
    """Fitted parameters by name, how far to trust them, and how they were found.

    Check `ok` and `warnings` before using the numbers. `covariance` is in the order of `params`,
    and zero for those that are `fixed`. A parameter in `each` has a value for each of the records'
    `labels`, as in `params["k[7]"]`. `starts` holds every state at the first sample of each record,
    where the method estimates it, and `noise` each output's noise level.

    `log_likelihood` and `aic` compare equations on the same data, and are `None` for a method that
    has none. `alternatives` are other optima that fit as well. `untidy` names the parameters whose
    interval is not the estimate plus or minus a margin: `profile` finds theirs.

    `outliers` are the samples set aside, each with its `record`, `t`, `output` and `value`.
    `input_noise` is the noise level of each input whose noise widened the errors. `misfit` says
    whether a warning is that the model leaves more than noise. `lead` is the log-likelihood by
    which the fit beat the search's next best optimum, and tells a bootstrap how far to search.

    The rest says how the `model` was fitted: by which `method`, `settings`, `refinement` and
    `interpolation`, to how many `samples` and `records`, and with which `by`, `sigma`, `below` and
    `above`. `censored` counts the values that lay at or beyond a limit.
    `degrees_of_freedom` is that of the intervals, and `formulas` gives the derived quantities.
    `profiles` holds the level and ends that `profile` found, and `evidence` the weights of the
    terms that `discover` chose.
    """

    def profile(
        self, data: Any, names: Sequence[str] | None = None, *, level: float = 0.95
    ) -> "Fit":
        """A copy whose intervals at `level` come from the profile likelihood of the fitted `data`.

        They need not be symmetric, and an end that the data leave open is infinite. `names` chooses
        the parameters, by default all.
        """
        earlier = self.profiles[1] if self.profiles and self.profiles[0] == level else {}
        return replace(self, profiles=(level, earlier | profiled(self, data, names, level)))

    def bootstrap(
        self, data: Any, trials: int = 1000, seed: int = 0, *, method: Estimator | None = None
    ) -> Bootstrap:
        """Simulate `trials` repeats of the experiment that gave the fitted `data`, and refit each.

        The trials have the same times, inputs and records, the fitted model, and the fitted noise,
        drawn from `seed`. Give the fit's `method` only if it is, or holds, code of your own.
        """
        return bootstrap(self, data, trials, seed, method)

    def derive(self, derived: Mapping[str, str] | None) -> "Fit":
        """A copy that also reports `derived` formulas, such as `{"M": "1/b"}`."""
        earlier = {name: str(formula) for name, formula in self.formulas.items()}
        return with_derived(self, parse_derived(earlier | dict(derived or {}), self.model))

    def simulate(self, data: Any, *, start: GivenStart = None, warmup: int | None = None) -> Any:
        """Run the fitted model over the times and inputs of `data`, with no feedback from it.

        Returns `t`, every state and every observation by name, or a list of those for a list of
        records. `start` is the state at the first time, such as `{"x": 1, "x'": 0}`. Without it,
        the initial conditions apply, and any other state is fitted to the outputs in `data`: to
        their first `warmup` samples if given, or else to all.
        """
        return simulate_records(self, data, start, warmup)

    def score(
        self, data: Any, *, start: GivenStart = None, warmup: int | None = None
    ) -> dict[str, float]:
        """Each output's root-mean-square error on `data` under `simulate`, from any `start`.

        The first `warmup` samples give the start, and are not scored.
        """
        return score_records(self, data, start, warmup)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write JSON to `path`, for `load_fit`. A file is replaced only with `overwrite`."""
        save_fit(self, path, overwrite)

    def __repr__(self) -> str:
        return summarise(self)


def with_derived(fit: Fit, formulas: dict[str, Formula]) -> Fit:
    bends = propagate(per_record(formulas, fit.each, fit.labels), fit.params, fit.covariance)[1]
    return replace(fit, formulas=formulas, warnings=list(dict.fromkeys([*fit.warnings, *bends])))


def load_fit(path: str | os.PathLike[str], model: Model | None = None) -> Fit:
    """A fit saved by `Fit.save` or `jaxident fit --out`; `path` is its file or that folder.

    A file holds no code, so the fit of a model of functions needs its `model` again.
    """
    return Fit(**read_fields(path, model))
