"""`read_petab`, and the problem that it returns."""

import dataclasses
import math
import os
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxident import fitting
from jaxident.errors import FitError, InputError, unknown_name
from jaxident.fitting.noise_options import noise_formulas
from jaxident.integrate.accuracy import TOLERANCE, refinements
from jaxident.model import Model
from jaxident.model.checked import each_record
from jaxident.model.deviations import with_formulas
from jaxident.model.samples import Samples
from jaxident.model.tables import split_records
from jaxident.numerics.checks import finite_number
from jaxident.numerics.compilation import float64_on_cpu
from jaxident.shooting.problem import Point
from jaxident.shooting.settings import Refinement
from jaxident.shooting.task import Task
from jaxident.text import listing

if TYPE_CHECKING:
    from jaxident.petab.tables import Tables

# The solver is refined until the log-likelihood changes by less. It then errs by a 30th of that.
_SETTLED = 1e-3


def read_petab(path: str | os.PathLike[str]) -> "PetabProblem":
    """The PEtab problem whose YAML file is at `path`, of format version 1 or 2.

    Whatever it has that cannot be translated raises an `InputError` that names it.
    """
    try:
        from jaxident.petab.tables import read_tables
    except ModuleNotFoundError as error:
        raise InputError(
            f'PEtab files need the package {error.name}: pip install "jaxident[petab]".'
        ) from None
    try:
        return PetabProblem(read_tables(Path(path)))
    except RecursionError:
        raise InputError("The model's formulas call themselves, or nest too deeply.") from None


class PetabProblem:
    """`equation` is the model in our notation, and `data` a long table of its measurements, whose
    column `by` names the experiments. `files` are those that were read. Parameters go by PEtab's
    ids, on the linear scale.
    """

    def __init__(self, tables: "Tables") -> None:
        from jaxident.petab.translation import translate

        self._tables, self._translation = tables, translate(tables)
        self.equation, self.data = self._translation.equation, self._translation.data
        self.by = self._translation.by
        self.files = [str(file) for file in tables.files]
        model = Model.parse(self.equation, measured=list(self._translation.sigma))
        self._model = with_formulas(model, noise_formulas(self._translation.sigma, self.data))
        if odd := {*self._model.parameters} ^ {*self._translation.names.values()}:
            raise InputError(f"{min(odd)} means something else in jaxident's notation. Rename it.")

    def fit(self, **options: Any) -> fitting.Fit:
        """`ji.fit` with the problem's bounds, priors and noise, and no outliers set aside.

        It never sees the nominal values of what it estimates. `options` are those of `ji.fit`,
        but for those that the files settle. `bounds` and `fixed` overrule the files' bounds.
        """
        if taken := options.keys() & {"by", "sigma", "refine", "method"}:
            raise InputError(f"A PEtab problem settles {min(taken)} itself. Leave it out.")
        found, listed = self._translation, self._tables.parameters
        fixed = options.get("fixed") or {}
        free = {ours: listed[name] for name, ours in found.names.items() if ours not in fixed}
        refinement = Refinement(
            likelihood=found.likelihood,
            bounds={name: (each.low, each.high) for name, each in free.items()},
            priors={name: each.prior for name, each in free.items() if each.prior},
        )
        settled = {"refine": refinement, "by": found.by, "sigma": found.sigma, "outliers": "keep"}
        fit = fitting.fit(self.equation, self.data, **settled | options)
        if idle := [n for n, each in listed.items() if each.estimated and n not in found.names]:
            note = f"Nothing measured depends on {listing(idle)}, so there is no estimate of that."
            fit = dataclasses.replace(fit, warnings=[*fit.warnings, note])
        return fit

    def log_likelihood(self, params: Mapping[str, float] | None = None) -> float:
        """PEtab's, without priors. Parameters that `params` omits have their nominal values."""
        if not isinstance(params, Mapping | None):
            raise InputError(f'params maps ids to values, as in {{"k1": 0.8}}, not {params!r:.60}.')
        listed = dict(self._tables.parameters)
        ids = {ours: name for name, ours in self._translation.names.items()}
        for name, value in (params or {}).items():
            if (name := ids.get(name, name)) not in listed:
                raise unknown_name("parameter", name, listed)
            listed[name] = listed[name]._replace(nominal=finite_number(name, value))
        if any(p != self._tables.parameters[n] for n, p in listed.items() if not p.estimated):
            return PetabProblem(self._tables._replace(parameters=listed)).log_likelihood()
        values = {ours: listed[name].nominal for ours, name in ids.items()}
        if missing := [name for name, value in values.items() if math.isnan(value)]:
            raise InputError(f"There is no nominal value of {listing(missing)}. Give it in params.")
        with float64_on_cpu():
            return self._log_likelihood(values)

    @np.errstate(all="ignore")
    def _log_likelihood(self, values: Mapping[str, float]) -> float:
        """The sum of each sample's normal or log-normal log density, by ever finer solvers."""
        model, found = self._model, self._translation
        columns = {name: text for name, text in found.sigma.items() if text in self.data}
        records = []
        for each in each_record(model, split_records(self.data, found.by), columns):
            if isinstance(each, InputError):
                raise each
            records.append(each.samples)
        samples = Samples.join(records)
        problem = Task.of(model, samples, Refinement()).single
        row = [0.0] * len(model.states) + [values[name] for name in model.parameters]
        unknowns = np.tile(row, (len(records), 1))
        run = partial(problem.shoot_with, Point(unknowns, unknowns[:, : len(model.states)]))
        is_log = np.array([name in found.likelihood for name in model.outputs])
        y, total = samples.outputs, math.nan
        sigma = None if samples.sigma is None else samples.sigma / np.where(is_log, y, 1)
        for path in refinements(model, run):
            curve = problem.segments.by_row(path.outputs[:, 0])
            if path.deviations is not None:
                by_formula = np.isin(model.outputs, model.deviations.outputs)
                formulas = problem.segments.by_row(path.deviations[:, 0])
                sigma = formulas if sigma is None else np.where(by_formula, formulas, sigma)
            z = np.where(is_log, np.log(y / curve), y - curve) / sigma
            terms = z**2 / 2 + np.log(math.sqrt(2 * math.pi) * sigma * np.where(is_log, y, 1))
            before, total = total, -float(terms[~np.isnan(y)].sum())
            if not math.isfinite(total):
                raise FitError(
                    "At these values the simulation fails, or gives a noise that is not positive."
                )
            if abs(total - before) < _SETTLED + TOLERANCE * abs(total):
                break
        return total
