"""The tables of a PEtab problem, in one form for format versions 1 and 2.

Rows of both are parsed by the `petab` package's classes for version 2. What only version 1 has is
added here, since the package's own conversion reads `log10` noise as `log`.
"""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from petab import v2
from petab.v1 import get_formula_placeholders

from jaxident.errors import InputError, unknown_name
from jaxident.petab.formulas import Formula, replaced, symbol, unsupported
from jaxident.petab.listing import Listing, Row
from jaxident.petab.priors import read_prior
from jaxident.petab.sbml import Formulas, Network, read_sbml
from jaxident.shooting.settings import Prior

# Whether the noise is on the logarithm, and what turns its size into that on the natural one.
_NOISES = {
    "normal": (False, 1.0),
    "log-normal": (True, 1.0),
    "log10-normal": (True, math.log(10)),
}
_PARTS = ("observable", "noise")


class Parameter(NamedTuple):
    """On the linear scale. `nominal` is NaN if there is none."""

    nominal: float
    estimated: bool
    low: float = -math.inf
    high: float = math.inf
    prior: Prior | None = None


class Period(NamedTuple):
    """The `changes` come at `time`, which is `-inf` for a pre-equilibration."""

    time: float
    changes: Formulas


class Measurement(NamedTuple):
    """`formula` and `noise` have the row's overrides in place."""

    observable: str
    experiment: str
    time: float
    value: float
    formula: Formula
    noise: Formula
    logarithmic: bool


class Tables(NamedTuple):
    version: int
    network: Network
    parameters: dict[str, Parameter]
    experiments: dict[str, list[Period]]
    measurements: list[Measurement]
    files: list[Path]


class _Observable(NamedTuple):
    """`placeholders` holds those of each of `_PARTS`."""

    formula: Formula
    noise: Formula
    distribution: str
    placeholders: list[list[Formula]]


def read_tables(path: Path) -> Tables:
    listing = Listing(path)
    network, version = read_sbml(listing.model()), listing.version
    for row in listing.rows("mapping"):
        if (mapping := row.parsed(v2.Mapping)).model_id not in (None, mapping.petab_id):
            raise unsupported(f"a mapping of {mapping.petab_id} to another id")
    parameters = {name: _parameter(row) for name, row in listing.rows_by_id("parameter").items()}
    observables = {n: _observable(r, version) for n, r in listing.rows_by_id("observable").items()}
    if not (rows := list(listing.rows("measurement"))):
        raise InputError(f"{path.name} lists no measurements.")
    labels, experiments = (_pairs if version == 1 else _experiments)(listing, rows)
    pairs = zip(rows, labels, strict=True)
    measurements = [_measurement(row, label, observables) for row, label in pairs]
    return Tables(version, network, parameters, experiments, measurements, listing.opened)


def _parameter(row: Row) -> Parameter:
    estimate = {"0": False, "1": True}.get(row["estimate"].removesuffix(".0"), row["estimate"])
    numbers = row.get("priorParameters", row.get("objectivePriorParameters"))
    given = row.parsed(v2.Parameter, estimate=estimate, priorParameters=numbers)
    nominal = math.nan if given.nominal_value is None else given.nominal_value
    if (scale := row.get("parameterScale", "lin")) not in ("lin", "log", "log10"):
        raise InputError(f"{row.place} has the parameterScale {scale!r}. Write lin, log or log10.")
    if not given.estimate or given.lb is None or given.ub is None:  # an estimated one has both
        return Parameter(nominal, estimated=False)
    kind = row.get("priorDistribution", row.get("objectivePriorType", "parameterScaleUniform"))
    prior, least, most = None, -math.inf, math.inf
    if numbers or kind not in ("uniform", "parameterScaleUniform"):
        prior, least, most = read_prior(given.id, kind, tuple(given.prior_parameters), scale)
    low, high = max(given.lb, least, -math.inf if scale == "lin" else 0), min(given.ub, most)
    return Parameter(nominal, True, low, high, prior)


def _observable(row: Row, version: int) -> _Observable:
    texts = [row[f"{part}Formula"] for part in _PARTS]
    given = row.parsed(v2.Observable)
    placeholders = [given.observable_placeholders, given.noise_placeholders]
    if version == 1:  # where they go by their names
        try:
            names = [get_formula_placeholders(" ".join(texts), given.id, part) for part in _PARTS]
        except AssertionError as error:
            raise InputError(f"{row.place}: {error}. Number them from 1.") from None
        placeholders = [list(map(symbol, each)) for each in names]
    kind, scale = given.noise_distribution.value, row.get("observableTransformation", "lin")
    kind = kind if scale == "lin" else f"{scale}-{kind}"
    return _Observable(given.formula, given.noise_formula, kind, placeholders)


def _pairs(listing: Listing, rows: list[Row]) -> tuple[list[str], dict[str, list[Period]]]:
    """In version 1, an experiment is a condition, perhaps after another at rest."""
    conditions = {
        name: {
            symbol(target): row.formula(text)
            for target, text in row.items()
            if target not in ("conditionId", "conditionName")
        }
        for name, row in listing.rows_by_id("condition").items()
    }
    labels, experiments = [], {}
    for row in rows:
        stages = {-math.inf: row.get("preequilibrationConditionId")}
        stages = {t: name for t, name in stages.items() if name} | {0: row["simulationConditionId"]}
        labels.append(":".join(stages.values()))
        experiments[labels[-1]] = [
            Period(time, _lookup("condition", name, conditions)) for time, name in stages.items()
        ]
    return labels, experiments


def _experiments(listing: Listing, rows: list[Row]) -> tuple[list[str], dict[str, list[Period]]]:
    conditions: dict[str, list[tuple[Formula, Formula]]] = {}
    for row in listing.rows("condition"):
        change = symbol(row["targetId"]), row.formula(row["targetValue"])
        conditions.setdefault(row["conditionId"], []).append(change)
    listed: dict[str, dict[float, Formulas]] = {}
    for row in listing.rows("experiment"):
        time, name = row.parsed(v2.ExperimentPeriod).time, row.get("conditionId")
        changes = listed.setdefault(row["experimentId"], {}).setdefault(time, {})
        for target, value in _lookup("condition", name, conditions) if name else ():
            if target in changes:
                raise InputError(f"{row.place} changes {target} twice at one time. Keep one.")
            changes[target] = value
    labels, experiments = [row.get("experimentId", "(default)") for row in rows], {}
    for label in dict.fromkeys(labels):
        changes = {0.0: {}} if label == "(default)" else _lookup("experiment", label, listed)
        changes = changes if max(changes) > -math.inf else changes | {0.0: {}}
        experiments[label] = [Period(time, changes[time]) for time in sorted(changes)]
    return labels, experiments


def _measurement(row: Row, label: str, observables: dict[str, _Observable]) -> Measurement:
    # The class would parse the same overrides anew in each of thousands of rows.
    given = row.parsed(v2.Measurement, observableParameters=None, noiseParameters=None)
    name, value = given.observable_id, given.measurement
    formula, noise, kind, placeholders = _lookup("observable", name, observables)
    if kind not in _NOISES:
        raise unsupported(f"the noise distribution {kind} of {name}")
    logarithmic, factor = _NOISES[kind]
    if not (0 if logarithmic else -math.inf) < value < math.inf:
        raise InputError(f"{row.place} measures {value:g}, which {kind} noise cannot give.")
    overrides = {}
    for part, places in zip(_PARTS, placeholders, strict=True):
        column = f"{part}Parameters"
        texts = row[column].split(";") if column in row else []
        if len(texts) != len(places):
            raise InputError(
                f"{row.place} gives {len(texts)} {column}, but {name} takes {len(places)}."
            )
        overrides |= dict(zip(places, map(row.formula, texts), strict=True))
    formula, noise = replaced(formula, overrides), replaced(noise, overrides)
    noise = noise if factor == 1 else factor * noise
    return Measurement(name, label, given.time, value, formula, noise, logarithmic)


def _lookup(kind: str, name: str, table: Mapping[str, Any]) -> Any:
    if name not in table:
        raise unknown_name(kind, name, table)
    return table[name]
