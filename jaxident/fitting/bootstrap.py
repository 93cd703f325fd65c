"""The parametric bootstrap: a Monte-Carlo study of the experiment that was fitted."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxident.errors import FitError, InputError
from jaxident.estimators import Estimator
from jaxident.files import to_plain
from jaxident.fitting.fit_data import FitData
from jaxident.fitting.replicas import experiment_of
from jaxident.language.expression import Name, Number, evaluate, substitute
from jaxident.model import Estimate, Status
from jaxident.model.derived import per_record, variance_of, written_out
from jaxident.numerics.checks import whole_number
from jaxident.numerics.compilation import float64_on_cpu
from jaxident.progress import progress
from jaxident.text import LABEL_WIDTH, counted, listing, paragraph, rounded

FEWEST_TRIALS = 20
# Coverage is worth a warning if it falls this far short of the level, beyond three times its error.
_SHORTFALL = 0.02


@dataclass(frozen=True, eq=False, repr=False)
class Bootstrap:
    """The refits of a simulated experiment. Printing it gives a table.

    `truth` holds the fitted value of each free parameter and derived quantity, from which the
    trials were simulated with the `noise` described. `estimates` and `stderr` hold each trial's,
    with NaN where its `status` is not 0. `fit` and `seed` are those it came from. The statistics
    are over the other trials.
    """

    fit: FitData
    truth: dict[str, float]
    estimates: dict[str, Float[np.ndarray, " trials"]]
    stderr: dict[str, Float[np.ndarray, " trials"]]
    status: Int[np.ndarray, " trials"]
    seed: int
    noise: str

    @property
    def trials(self) -> int:
        return len(self.status)

    @property
    def failed(self) -> int:
        return int(np.count_nonzero(self.status))

    @property
    def bias(self) -> dict[str, float]:
        """The mean estimate less the truth."""
        return {name: float(np.nanmean(self.estimates[name] - v)) for name, v in self.truth.items()}

    @property
    def deviation(self) -> dict[str, float]:
        """The standard deviation of the estimates."""
        return {name: float(np.nanstd(each, ddof=1)) for name, each in self.estimates.items()}

    def intervals(self, level: float = 0.95) -> dict[str, tuple[float, float]]:
        """Percentile intervals: the central share `level` of the estimates."""
        self.fit.quantile(level)  # checks it
        shares = (1 - level) / 2, (1 + level) / 2
        ends = {name: np.nanquantile(each, shares) for name, each in self.estimates.items()}
        return {name: (float(low), float(high)) for name, (low, high) in ends.items()}

    def coverage(self, level: float = 0.95) -> dict[str, float]:
        """The share of trials whose own Student interval at `level` holds the truth."""
        factor, kept = self.fit.quantile(level), self.status == 0
        return {
            name: float(np.mean((abs(each - self.truth[name]) <= factor * self.stderr[name])[kept]))
            for name, each in self.estimates.items()
        }

    @property
    def warnings(self) -> list[str]:
        warnings, kept = [], self.trials - self.failed
        if self.fit.misfit:
            warnings.append(
                "The model does not fit the data, but the trials take it as true. They say nothing "
                "of the error that this causes."
            )
        warnings += [
            f"{counted(count, 'trial')} failed and {'is' if count == 1 else 'are'} left out, which "
            f"may narrow the intervals: {cause}."
            for cause, count in self._failures().items()
        ]
        warnings += [
            f"{name} is undefined in {counted(lost, 'more trial')}, which its statistics leave out."
            for name, each in self.estimates.items()
            if (lost := int(np.isnan(each).sum()) - self.failed)
        ]
        widths = {name: high - low for name, (low, high) in self.intervals().items()}
        if wild := [name for name, spread in self.deviation.items() if spread > widths[name] / 2]:
            warnings.append(
                f"A few trials put {listing(wild)} very far away, and they rule the bias and the "
                "standard deviation. Read the percentiles."
            )
        least = 0.95 - _SHORTFALL - 3 * np.sqrt(0.95 * 0.05 / kept)
        if short := [name for name, share in self.coverage().items() if share < least]:
            warnings.append(
                f"The fit's own intervals for {listing(short)} hold the truth too seldom. Use the "
                "profile likelihood's, or allow for the bias and the spread shown here."
            )
        return warnings

    def to_dict(self) -> dict[str, Any]:
        """The summary as strict JSON data, with intervals and coverage at 95 %."""
        keys = ("trials", "failed", "seed", "noise", "truth", "bias", "deviation", "warnings")
        summary = {key: getattr(self, key) for key in keys}
        return to_plain(summary | {"intervals": self.intervals(), "coverage": self.coverage()})

    def __repr__(self) -> str:
        bias, intervals, coverage = self.bias, self.intervals(), self.coverage()
        kept = self.trials - self.failed
        rows = [("", "fitted", "bias", "std. dev.", "95 % of estimates", "coverage")]
        for name, spread in self.deviation.items():
            error, (low, high) = spread / np.sqrt(kept), intervals[name]
            unit = min(spread, (high - low) / 2)  # a few wild trials must not blur the rest
            mean = f"{rounded(bias[name], error)} ± {rounded(error, error)}"
            shown = rounded(self.truth[name], unit), mean, rounded(spread, spread)
            ends = " to ".join(rounded(end, min(unit, abs(end) or unit)) for end in (low, high))
            share = f"{100 * coverage[name]:.1f} %"
            rows.append((name, *shown, ends, share))
        first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
        table = [
            "   ".join([label.ljust(max(first, LABEL_WIDTH - 3)), *map(str.rjust, rest, widths)])
            for label, *rest in rows
        ]
        error = 100 * np.sqrt(0.95 * 0.05 / kept)
        heading = (
            f"{counted(self.trials, 'trial')} with seed {self.seed}, of which {self.failed:,} "
            f"failed. Coverage is that of the fit's 95 % intervals, to within {error:.2g} points."
        )
        blocks = [
            paragraph("Bootstrap", heading) + paragraph("Noise", self.noise),
            table,
            [line for text in self.warnings for line in paragraph("Warning", text)],
        ]
        return "\n\n".join("\n".join(block) for block in blocks if block)

    def _failures(self) -> dict[str, int]:
        causes = {int(status): status.message for status in Status}
        codes, counts = np.unique(self.status[self.status != 0], return_counts=True)
        return {
            causes.get(code, f"the method gave the status {code}"): count
            for code, count in zip(codes.tolist(), counts.tolist(), strict=True)
        }


def bootstrap(
    fit: FitData, data: Any, trials: int, seed: int, method: Estimator | None
) -> Bootstrap:
    trials, seed = whole_number("trials", trials, FEWEST_TRIALS), whole_number("seed", seed, 0)
    if not isinstance(method, Estimator | None):
        raise InputError(f"method must be the estimator that the fit used, not {method!r}.")
    if not fit.ok:
        raise FitError("The fit failed, so it has no experiment to repeat. See its warnings.")
    if not any(fit.stderr.values()):
        raise InputError("The fit has no free parameter, so there is nothing to refit.")
    pilot, first, inputs, *rest = np.random.default_rng(seed).spawn(2 + len(fit.model.outputs))
    streams = [inputs, first, *rest]  # in this order, a seed gives the trials that it always has
    with float64_on_cpu(), progress("Bootstrap"), np.errstate(all="ignore"):
        names, own, curve, noise, refit, batch = experiment_of(fit, data, method, pilot)
        parts = []
        with progress("refitting") as stage:
            for done in range(0, trials, batch):
                stage.text = f"{done:,} of {trials:,} trials"
                found = refit(*noise.draw(curve, streams, min(batch, trials - done)))
                finite = np.isfinite(found.params).all(axis=1) | (found.status != 0)
                status = np.where(finite, found.status, Status.NON_FINITE)
                parts.append((*_quantities(fit, names, found), status))
        estimates, stderr, status = jax.tree.map(lambda *each: np.concatenate(each), *parts)
        truth, plain = _quantities(fit, names, own)
    if np.count_nonzero(status == 0) < 2:
        raise FitError("Nearly every trial failed, so these data barely determine the model.")
    truth = {name: float(value) for name, value in truth.items()}
    # The trials' intervals are widened as the fit's were, for correlated noise, say.
    inflation = {name: fit.quantities[name].stderr / (plain[name] or 1) for name in truth}
    estimates = {name: np.where(status, np.nan, estimates[name]) for name in truth}
    stderr = {name: np.where(status, np.nan, inflation[name] * stderr[name]) for name in truth}
    return Bootstrap(fit, truth, estimates, stderr, status, seed, noise.text)


def _quantities(fit: FitData, names: list[str], found: Estimate) -> tuple[dict, dict]:
    """The free parameters and the derived quantities, and their errors, for any batch."""
    params, errors = (np.moveaxis(part, -1, 0) for part in (found.params, found.stderr))
    free = [name for name in names if fit.stderr[name] != 0]
    values = {name: params[names.index(name)] for name in free}
    stderr = {name: errors[names.index(name)] for name in free}
    held = {Name(name): Number(value) for name, value in fit.params.items() if name not in free}
    known, zero = dict(zip(map(Name, names), params, strict=True)), 0 * params[0]
    covariance = np.moveaxis(found.covariance, (-2, -1), (0, 1))
    for name, node in written_out(per_record(fit.formulas, fit.each, fit.labels)).items():
        node = substitute(node, held)
        values[name] = zero + evaluate(node, known)
        stderr[name] = zero + np.sqrt(variance_of(node, known, covariance))
    return values, stderr
