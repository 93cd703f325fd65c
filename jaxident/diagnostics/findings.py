"""What the checks of a fit can find. Decisions look at a finding's type and numbers.

Its sentence, `str(finding)`, is made last, for the report. Each names the cause and the fix.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from jaxident.estimators.weak_form.warnings import GROSS
from jaxident.integrate.steady import NO_STEADY_STATE
from jaxident.model import Status
from jaxident.text import counted, listing

_WIDENED = "The standard errors are widened for it"
_FIXES = {
    Status.NON_FINITE: "Check that every term is defined on the data.",
    Status.UNEVEN_TIMES: "Tune the method on a record with these times.",
    Status.SINGULAR: "Remove or fix a parameter, give it a prior, or add data.",
    Status.DIVERGED: "Check the equation's signs, or give a guess or bounds in a stable range.",
    Status.NOT_CONVERGED: "Check that the model fits, give a guess, or fit a shorter stretch.",
    Status.UNRESOLVED: "Replace any jump in the equation by a steep tanh.",
}


class Finding:
    """Something that the user should be told."""


@dataclass(frozen=True)
class Failure(Finding):
    status: Status

    def __str__(self) -> str:
        if self.status == Status.NO_SIGNAL:
            return (
                "No signal: a constant fits the data as well as the model does, so the estimates "
                "mean nothing. If the record is no blank, check the equation and the columns."
            )
        return f"Refinement failed: {self.status.message}. {_FIXES.get(self.status, '')}".strip()


class NoSteadyState(Failure):
    def __str__(self) -> str:
        return NO_STEADY_STATE


@dataclass(frozen=True)
class NoiseNotPositive(Failure):
    output: str
    time: float

    def __str__(self) -> str:
        return (
            f"The formula for the sigma of {self.output} falls to 0 or below at t = "
            f"{self.time:.6g}, so the likelihood has no maximum. Leave that sample out, give a "
            "limit with below if it stands for a low value, or keep a constant in the formula "
            "above 0 with bounds."
        )


@dataclass(frozen=True)
class CoarseSolver(Finding):
    step_error: float

    def __str__(self) -> str:
        return (
            f"The solver's finest step still moved the estimates by {self.step_error:.2g} standard "
            "errors, and the errors shown include that. A jump in the equation is the usual cause."
        )


# The residuals: first the ways in which the model does not fit, then flaws of the noise.


class Misfit(Finding):
    """The model leaves more than noise."""

    @property
    def is_gross(self) -> bool:
        """Whether so much is left that the fit does not describe its data."""
        return False

    def __str__(self) -> str:
        return f"The model does not fit to within the noise. {_WIDENED}."


@dataclass(frozen=True)
class Unexplained(Misfit):
    """A `share` of the RMS of an output, or of its equation's left side."""

    name: str
    share: float

    @property
    def is_gross(self) -> bool:
        return self.share > GROSS

    def __str__(self) -> str:
        percent = float(f"{100 * min(self.share, 1):.2g}")
        left = f"{percent:g} % of {self.name} is left unexplained (RMS)"
        if self.is_gross:
            return (
                f"The model does not fit the data: {left}, so the parameters describe only an "
                "approximation. Look for a missing term or input."
            )
        return (
            f"The model does not fit to within the noise: {left}. A small term is probably "
            f"missing. {_WIDENED}."
        )


@dataclass(frozen=True)
class BriefEvent(Misfit):
    output: str
    time: float
    lasts: bool

    def __str__(self) -> str:
        fix = (
            "Look for a brief event that the equation lacks, or leave that stretch out."
            if self.lasts
            else "One sample is far off. If that is usual, the student-t likelihood would suit."
        )
        return f"The model does not fit {self.output} near t = {self.time:.6g}. {fix}"


@dataclass(frozen=True)
class SensorOffset(Misfit):
    output: str
    size: float
    is_state: bool

    def __str__(self) -> str:
        fix = f"add a constant to {self.output}"
        if self.is_state:
            fix = f"name its column y and add the observation y = {self.output} + offset"
        return (
            f"The model does not fit to within the noise: {self.output} seems to have an offset "
            f"of about {self.size:.2g}, which biases the estimates. Subtract it, or {fix}."
        )


@dataclass(frozen=True)
class RecordsDiffer(Misfit):
    output: str

    def __str__(self) -> str:
        return (
            f"The model does not fit to within the noise: in {self.output}, whole records lie "
            f"above or below it. If they differ in a parameter, name it in each. {_WIDENED}."
        )


@dataclass(frozen=True)
class NoisyInputs(Finding):
    levels: Mapping[str, float]

    def __str__(self) -> str:
        levels = listing([f"{name} has noise of {v:.2g}" for name, v in self.levels.items()])
        return f"The input {levels}, which the model passes on. {_WIDENED}."


@dataclass(frozen=True)
class CorrelatedNoise(Finding):
    output: str
    neighbours: float
    inflation: float

    def __str__(self) -> str:
        return (
            f"{self.output} has correlated noise, as filtering or rounding leaves: "
            f"{self.neighbours:.2f} from one sample to the next. {_WIDENED}, up to "
            f"{self.inflation:.2g} times."
        )


@dataclass(frozen=True)
class GrowingNoise(Finding):
    output: str
    is_proportional: bool

    def __str__(self) -> str:
        formula = f"Giving each sample's sigma, or a formula such as a + b*abs({self.output}),"
        fix = "The log-normal likelihood" if self.is_proportional else formula
        return (
            f"The noise in {self.output} grows with the signal. {_WIDENED}. {fix} would give more "
            "precise estimates."
        )


@dataclass(frozen=True)
class UnequalRecords(Finding):
    output: str
    ratio: float

    def __str__(self) -> str:
        return (
            f"The noise in {self.output} differs between the records, by up to {self.ratio:.2g} "
            "times, and the standard errors allow for that. Giving each record's sigma would make "
            "shared parameters more precise. If none is shared, fit the records separately."
        )


@dataclass(frozen=True)
class SigmaTooSmall(Finding):
    ratio: float

    def __str__(self) -> str:
        return (
            f"The residuals are {self.ratio:.3g} times the given sigma, so sigma seems too small. "
            "The standard errors are widened by that factor."
        )


@dataclass(frozen=True)
class Overdispersed(Finding):
    output: str
    ratio: float

    def __str__(self) -> str:
        return (
            f"The counts of {self.output} vary {self.ratio:.3g} times as much as Poisson's would. "
            f"{_WIDENED}. The negative-binomial likelihood would suit."
        )


# How the samples were recorded.


@dataclass(frozen=True)
class RunningTotal(Finding):
    output: str

    def __str__(self) -> str:
        return (
            f"{self.output} looks like a running total: whole numbers that never fall. If so, each "
            "sample holds the noise of all before it, and the intervals are far too narrow. Fit "
            f"its differences instead, as new = change({self.output}), with the poisson or "
            "negative-binomial likelihood."
        )


@dataclass(frozen=True)
class RepeatedLimit(Finding):
    output: str
    value: float
    count: int
    is_floor: bool

    def __str__(self) -> str:
        option, side = ("below", "lower") if self.is_floor else ("above", "higher")
        return (
            f"{self.output} is exactly {self.value:.6g} in {self.count:,} samples, and never "
            f"{side}. If they stand for values beyond a limit of detection, that biases the "
            f'estimates. Give that limit with {option}={{"{self.output}": LIMIT}}, or '
            f"--{option} {self.output}=LIMIT."
        )


class Outlier(NamedTuple):
    """A sample that was set aside: its record's label, its time, its column and its value."""

    record: str
    t: float
    output: str
    value: float


@dataclass(frozen=True)
class SetAside(Finding):
    outliers: Sequence[Outlier]
    among_several_records: bool

    def __str__(self) -> str:
        shown = [
            f"{each.output} = {each.value:.6g} at t = {each.t:.12g}"
            + f" in record {each.record}" * self.among_several_records
            for each in self.outliers[:5]
        ]
        shown += [f"{len(self.outliers) - 5:,} more"] * (len(self.outliers) > 5)
        return (
            f"Set aside {counted(len(self.outliers), 'outlier')}, far beyond the noise and the "
            f'model: {listing(shown)}. To fit every sample, set outliers to "keep".'
        )


# What the data cannot tell.


@dataclass(frozen=True)
class DependentTerms(Finding):
    """The term of `redundant` is a sum of multiples of the `others`, or else zero."""

    redundant: str
    others: Sequence[str]

    @property
    def parameters(self) -> list[str]:
        return [*self.others, self.redundant]

    def __str__(self) -> str:
        if not self.others:
            return (
                f"The data say nothing about {self.redundant}: its term is zero at every sample. "
                "Remove the term, or use a record that excites it."
            )
        relation = "proportional" if len(self.others) == 1 else "linearly dependent"
        return (
            f"The data cannot separate {listing(self.parameters)}: their terms are {relation}. "
            f"{self.redundant} is shown as 0 and its effect is in the rest. Remove one of the "
            "terms, or fix its parameter."
        )


@dataclass(frozen=True)
class Inseparable(Finding):
    """The parameters in `names`, and the starts of some hidden `states`, move together.

    The data determine so many `ranks` of them, which are the `combinations` if those are simple.
    """

    names: Sequence[str]
    states: Sequence[str]
    ranks: int
    combinations: Sequence[str]

    def __str__(self) -> str:
        if not self.ranks and not self.states:
            return (
                f"The data say nothing about {listing(self.names)}: the outputs do not change with "
                "it. Remove or fix it, or use a record that excites it."
            )
        starts = [f"the start of the hidden {listing(self.states)}"] if self.states else []
        what = listing(self.combinations) if self.combinations else "a combination of them"
        return (
            f"The data cannot separate {listing([*self.names, *starts])}: they determine only "
            f"{what}. The values shown are one choice of many that fit equally well. Fix one of "
            f"them{', give an initial condition' * bool(starts)}, or measure more."
        )


@dataclass(frozen=True)
class IdleStarts(Finding):
    states: Sequence[str]

    def __str__(self) -> str:
        return (
            f"No output depends on {listing(self.states)}, so its start is arbitrary. The "
            "parameters are not affected. To simulate it, give an initial condition such as "
            f"{self.states[0]}(0) = 0."
        )


@dataclass(frozen=True)
class Entangled(Finding):
    names: Sequence[str]

    def __str__(self) -> str:
        return (
            f"The data barely separate {listing(self.names)}: a combination of them is well "
            "determined, but not each alone, and their intervals are only rough. Remove or fix "
            "one, or add a record that covers other motion."
        )


# What an estimate and its standard error do not say.


@dataclass(frozen=True)
class OnBound(Finding):
    name: str
    value: float

    def __str__(self) -> str:
        return (
            f"{self.name} rests on its bound, {self.value:g}. The data pull it further, so the "
            "intervals are only rough. Widen the bound, or fix the parameter there."
        )


class NoiseTermAbsent(OnBound):
    def __str__(self) -> str:
        return (
            f"{self.name} is 0: the data show no such part of the noise, and its interval is only "
            "rough. Remove it from the formula, or fix it."
        )


@dataclass(frozen=True)
class NonQuadratic(Finding):
    names: Sequence[str]

    def __str__(self) -> str:
        return (
            f"The likelihood is far from quadratic in {listing(self.names)}, or the data bound "
            f"{'it' if len(self.names) == 1 else 'them'} on one side only, so a standard error "
            "does not give the interval. Use the profile likelihood: fit.profile(data), or "
            "--profile."
        )


@dataclass(frozen=True)
class OtherOptima(Finding):
    own: Mapping[str, float]
    others: Sequence[dict[str, float]]

    @property
    def listed(self) -> str:
        """Each other optimum, by the first few of its values that differ."""

        def differences(other: Mapping[str, float]) -> str:
            changed = [n for n, v in self.own.items() if abs(other[n] - v) > 1e-3 * abs(v)]
            return ", ".join(f"{name} = {other[name]:.4g}" for name in changed[:8])

        return listing([f"({differences(other)})" for other in self.others])

    def __str__(self) -> str:
        return (
            f"{'Another optimum fits' if len(self.others) == 1 else 'Other optima fit'} the data "
            f"as well: {self.listed}. The data cannot choose, and the intervals are for the one "
            "shown. Give bounds or a guess to choose."
        )


@dataclass(frozen=True)
class SearchMissed(Finding):
    def __str__(self) -> str:
        return (
            "This may not be the global optimum: it was reached from an earlier fit, and a search "
            "from fresh starts found nothing as good. Raise the budget, or give a guess or bounds."
        )


@dataclass(frozen=True)
class OutOfTime(Finding):
    """Without `seconds`, the user interrupted it."""

    seconds: float | None

    def __str__(self) -> str:
        why = "was interrupted" if self.seconds is None else f"had only {self.seconds:g} seconds"
        return (
            f"The fit {why}. This is the best so far: it may not be the global optimum, and some "
            "checks were not made. Allow more time, or give a guess or bounds."
        )


@dataclass(frozen=True)
class SearchUnfinished(Finding):
    tried: int
    agreed: int

    def __str__(self) -> str:
        return (
            f"This may not be the global optimum: the search used its budget of {self.tried} "
            f"starts, and {self.agreed} reached this fit. Raise the budget, or give a guess or "
            "bounds."
        )
