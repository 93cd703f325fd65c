"""What is to be fitted, on the host, and its `Problem` for a choice of rows and segments."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxident.errors import InputError
from jaxident.integrate.accuracy import rough_solver
from jaxident.integrate.forcing import Forcing, forcing_of
from jaxident.language.expression import names
from jaxident.model import Model
from jaxident.model.interpolation import Interpolation
from jaxident.model.parameters import ParameterTable
from jaxident.model.samples import Samples
from jaxident.shooting.gauss_newton import Proposer, Settings
from jaxident.shooting.likelihoods import Likelihood
from jaxident.shooting.problem import Problem
from jaxident.shooting.rows import Rows, as_rows, sizes
from jaxident.shooting.segments import cut
from jaxident.shooting.settings import Refinement

# Iterations of single and of multiple shooting, whose stages each take a few.
_ITERATIONS = 100, 300
# A state that hardly varies is judged by this share of its size.
_LEVEL_SHARE = 0.03
# Below this share of its overall size, a state's gaps would be the solver's own error.
_LEAST_SHARE = 1e-4


@dataclass(frozen=True)
class Task:
    model: Model
    samples: Samples
    refinement: Refinement
    table: ParameterTable

    @staticmethod
    def of(model: Model, samples: Samples, refinement: Refinement) -> "Task":
        """With every parameter shared."""
        labels = [str(number) for number in range(1, len(samples.firsts) + 1)]
        return Task(model, samples, refinement, refinement.table(model, labels))

    def __post_init__(self) -> None:
        if (self.origins > self.samples.times[self.samples.firsts]).any():
            what = (
                "start_time is"
                if self.model.start_time is None
                else "The initial conditions are at"
            )
            raise InputError(
                f"{what} {self.origins[0]:g}, after the first sample at "
                f"{self.samples.times.min():g}. Drop the earlier samples, or shift the times."
            )
        for likelihood, name, values in zip(
            self.likelihoods, self.model.outputs, self.samples.outputs.T, strict=True
        ):
            if (bad := likelihood.impossible(values)).any():
                samples, row = self.samples, int(bad.argmax())
                record = f" of record {samples.owner[row] + 1}" * (len(samples.firsts) > 1)
                raise InputError(
                    f"The {likelihood.name} likelihood needs {likelihood.needs}, but {name} is "
                    f"{values[row]:.12g} at sample {samples.number[row] + 1}{record}, where t = "
                    f"{samples.times[row]:.6g}. Mark such samples missing, or choose another "
                    "likelihood."
                )

    def replace(self, **changes: Any) -> "Task":
        return dataclasses.replace(self, **changes)

    def with_settings(self, **changes: Any) -> "Task":
        """With other settings of the refinement, which must not be those of the table."""
        return self.replace(refinement=dataclasses.replace(self.refinement, **changes))

    @cached_property
    def likelihoods(self) -> tuple[Likelihood, ...]:
        plain, limits = self.refinement.likelihoods(self.model), self.samples.limits
        if limits is None:
            return plain
        pairs = zip(plain, map(bool, np.ravel(np.isfinite(limits).any(axis=(0, 2)))), strict=True)
        return tuple(dataclasses.replace(each, censored=censored) for each, censored in pairs)

    @cached_property
    def has_level(self) -> Bool[np.ndarray, " outputs"]:
        """Where a scale or a dispersion is estimated, besides the table's unknowns."""
        found = np.array([each.has_scale and not each.formula for each in self.likelihoods])
        sigma = self.samples.sigma
        return found if sigma is None else found & np.isnan(sigma).all(axis=0)

    @cached_property
    def known(self) -> Bool[np.ndarray, " outputs"]:
        """Where nothing about the noise is estimated."""
        model, found = self.model, ~self.has_level
        for output, formula in model.deviations.formulas:
            used = np.isin(model.parameters, [name.name for name in names(formula)])
            free = ~self.table.fixed[:, len(model.states) :] & used
            found &= (np.array(model.outputs) != output) | ~free.any()
        return found

    @property
    def interpolation(self) -> Interpolation:
        return self.refinement.interpolation

    @cached_property
    def origins(self) -> Float[np.ndarray, " records"]:
        """When each record's start applies."""
        given = (
            self.refinement.start_time if self.model.start_time is None else self.model.start_time
        )
        firsts = self.samples.times[self.samples.firsts]
        return firsts if given is None else np.full(len(firsts), given)

    @property
    def opens_with_a_sample(self) -> Bool[np.ndarray, " records"]:
        return self.origins == self.samples.times[self.samples.firsts]

    @cached_property
    @np.errstate(all="ignore")
    def rows(self) -> Rows:
        samples = self.samples
        return as_rows(
            samples.times,
            samples.starts,
            samples.outputs,
            samples.sigma,
            self.likelihoods,
            samples.limits,
        )

    @cached_property
    def forcing(self) -> Forcing:
        return forcing_of(self.model, self.samples, self.refinement.interpolation)

    @cached_property
    def single(self) -> Problem:
        """Single shooting on every sample, with a rough solver."""
        rows = self.rows
        return Problem(
            self.model,
            self.table,
            cut(rows.starts),
            rows,
            self.forcing,
            self.origins,
            self.known,
            solver=rough_solver(self.model),
            gap_weights=np.ones((1, len(self.model.states))),
            likelihoods=self.likelihoods,
            **sizes(rows, self.likelihoods),
        )

    def problem(self, length: int | None = None, rows: Rows | None = None) -> Problem:
        """On other `rows`, in segments of at most `length`."""
        rows = self.rows if rows is None else rows
        may_begin = None
        if self.model.changes:  # each is taken from the row before, unless that repeats or doses
            may_begin = (np.diff(rows.times, prepend=0) > 0) & (not self.model.doses)
        return self.single.replace(rows=rows, segments=cut(rows.starts, length, may_begin))

    def settings(self, problem: Problem, scales: np.ndarray | None = None) -> Settings:
        refinement, propose = self.refinement, proposer(self.refinement)
        iterations = refinement.max_iterations or _ITERATIONS[problem.segments.chained]
        return Settings(
            np.int32(iterations), np.float64(refinement.tolerance), scales, propose=propose
        )

    def part(self, rows: Bool[np.ndarray, " samples"]) -> "Task":
        """The same task on some samples. A record that keeps any must keep its first."""
        records = rows[self.samples.firsts]
        table = jax.tree.map(lambda column: column[records], self.table)
        return dataclasses.replace(self, samples=self.samples.take(rows), table=table)


def proposer(refinement: Refinement) -> Proposer | None:
    """The steps of the optimiser that was asked for, or `None` for Gauss–Newton's own."""
    if (optimiser := refinement.transformation) is None:
        return None
    from jaxident.shooting.optax_steps import OptaxSteps  # loads optax

    return OptaxSteps(optimiser)


@np.errstate(all="ignore")
def weighing_gaps(
    problem: Problem,
    states: Float[np.ndarray, "*batch segments states knots"],
    *,
    locally: bool = False,
) -> Problem:
    """A gap in a state weighs as it would if every sample of a segment saw it.

    `locally` judges it by the state's size nearby, where that is smaller: a gap that the noise
    would hide may still be much of a state that grows later.
    """
    states = np.where(np.isfinite(states), states, 0)
    size = np.abs(states).max(axis=-1)
    # Where the noise is relative to the signal, so is a gap.
    if not all(each.is_relative for each in problem.likelihoods):
        spread = states.std(axis=(-3, -1))[..., None, :]
        overall = spread + _LEVEL_SHARE * size.max(axis=-2, keepdims=True)
        if locally:
            nearby = np.minimum(size, np.roll(size, 1, axis=-2))
            size = np.clip(nearby, _LEAST_SHARE * overall, overall)
        else:
            size = overall
    samples = problem.rows.counts.mean() / len(problem.segments.record)
    return problem.replace(
        gap_weights=samples / np.clip(np.where(size > 0, size, 1), 1e-140, 1e140) ** 2
    )
