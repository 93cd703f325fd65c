"""The files of a PEtab problem, in one form for format versions 1 and 2.

They are opened here, since the `petab` package's loaders would also fetch addresses, and run
models that are written in Python.
"""

import csv
import math
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import yaml

from jaxident.errors import InputError, unknown_name
from jaxident.petab.formulas import Formula, from_petab, replaced, symbol, unsupported
from jaxident.petab.priors import read_prior
from jaxident.petab.sbml import Formulas, Network, read_sbml
from jaxident.shooting.settings import Prior

# Whether the noise is on the logarithm, and what turns its size into that on the natural one.
_NOISES = {
    "normal": (False, 1.0),
    "log-normal": (True, 1.0),
    "log10-normal": (True, math.log(10)),
}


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


class _Row(dict[str, str]):
    """The cells that are not empty. `place` names the row in messages."""

    place: str

    def __missing__(self, column: str) -> str:
        raise InputError(f"{self.place} has no {column}. Fill it in.")

    def number(self, column: str, default: float | None = None) -> float:
        return default if default is not None and column not in self else self.numbers(column)[0]

    def numbers(self, column: str) -> tuple[float, ...]:
        text = self[column]
        try:
            return tuple(map(float, text.split(";")))
        except ValueError:
            raise InputError(f"{self.place} has {text[:40]!r} for {column}, no number.") from None

    def parts(self, column: str) -> list[str]:
        return [part.strip() for part in self[column].split(";")] if column in self else []


class _Folder:
    """The files that the YAML at `path` lists."""

    def __init__(self, path: Path) -> None:
        self.path, self.opened = path, [path]
        try:
            listed = yaml.safe_load(path.read_bytes())
        except yaml.YAMLError as error:
            raise InputError(f"{path.name} is not valid YAML: {error}") from None
        if not isinstance(listed, dict) or "format_version" not in listed:
            raise InputError(f"{path.name} has no format_version, so it is no PEtab problem.")
        if (major := str(listed["format_version"]).partition(".")[0]) not in ("1", "2"):
            raise unsupported(f"the format version {listed['format_version']}")
        if listed.get("extensions"):
            raise unsupported(f"the extensions {listed['extensions']!s:.80}")
        problems = listed.get("problems", [{}])
        if not (isinstance(problems, list) and len(problems) == 1 and type(problems[0]) is dict):
            raise unsupported("other than one entry under problems")
        self.version, self.listed = int(major), listed | problems[0]

    def files(self, names: Any) -> list[Path]:
        found = []
        for name in map(str, names if isinstance(names, list) else [names] if names else []):
            if "://" in name:
                raise InputError(f"{name} is an address, and nothing is fetched. Save it first.")
            if not (file := self.path.parent / name).is_file():
                raise InputError(f"{self.path.name} lists {name}, but there is no file {file}.")
            found.append(file)
        self.opened += found
        return found

    def model(self) -> Path:
        names = self.listed.get("sbml_files")
        if isinstance(models := self.listed.get("model_files"), dict):
            entries = [each if isinstance(each, dict) else {} for each in models.values()]
            for language in {str(each.get("language")) for each in entries} - {"sbml"}:
                raise unsupported(f"a model in the language {language}")
            names = [each.get("location") for each in entries]
        if len(found := self.files(names)) != 1:
            raise unsupported(f"{len(found)} models")
        return found[0]

    def rows(self, kind: str) -> Iterator[_Row]:
        for file in self.files(self.listed.get(f"{kind}_files", self.listed.get(f"{kind}_file"))):
            with file.open(encoding="utf-8-sig", errors="replace", newline="") as stream:
                lines = csv.reader(stream, delimiter="\t")
                header = [name.strip() for name in next(lines, [])]
                for line in lines:
                    cells = zip(header, map(str.strip, line), strict=False)
                    row = _Row(
                        {key: cell for key, cell in cells if cell.lower() not in ("", "nan")}
                    )
                    row.place = f"Line {lines.line_num} of {file.name}"
                    if any(map(str.strip, line[len(header) :])):
                        raise InputError(f"{row.place} has more cells than the header.")
                    if row:
                        yield row

    def rows_by_id(self, kind: str) -> dict[str, _Row]:
        found: dict[str, _Row] = {}
        for row in self.rows(kind):
            if found.setdefault(name := row[f"{kind}Id"], row) != row:
                raise InputError(f"{row.place} gives {name} a second time. Keep one.")
        return found


def read_tables(path: Path) -> Tables:
    if not path.is_file():
        raise InputError(f"There is no file {path}. Give the problem's YAML file.")
    folder = _Folder(path)
    network = read_sbml(folder.model())
    for row in folder.rows("mapping"):
        if row.get("modelEntityId", row["petabEntityId"]) != row["petabEntityId"]:
            raise unsupported(f"a mapping of {row['petabEntityId']} to another id")
    parameters = {name: _parameter(row) for name, row in folder.rows_by_id("parameter").items()}
    observables, rows = folder.rows_by_id("observable"), list(folder.rows("measurement"))
    if not rows:
        raise InputError(f"{path.name} lists no measurements.")
    labels, experiments = (_pairs if folder.version == 1 else _experiments)(folder, rows)
    pairs = zip(rows, labels, strict=True)
    measurements = [_measurement(row, label, observables, folder.version) for row, label in pairs]
    return Tables(folder.version, network, parameters, experiments, measurements, folder.opened)


def _parameter(row: _Row) -> Parameter:
    name, scale = row["parameterId"], row.get("parameterScale", "lin")
    if scale not in ("lin", "log", "log10"):
        raise unsupported(f"the parameterScale {scale} of {name}")
    if row["estimate"].lower() in ("0", "0.0", "false"):
        return Parameter(row.number("nominalValue"), estimated=False)
    if row["estimate"].lower() not in ("1", "1.0", "true"):
        raise InputError(f"{row.place} has {row['estimate']!r} for estimate. Write 0 or 1.")
    low, high = row.number("lowerBound", -math.inf), row.number("upperBound", math.inf)
    prior, least, most = None, -math.inf, math.inf
    if "priorDistribution" in row:
        numbers = row.numbers("priorParameters")
        prior, least, most = read_prior(name, row["priorDistribution"], numbers, scale)
    elif "objectivePriorParameters" in row or not row.get("objectivePriorType", "uniform").endswith(
        "niform"
    ):
        kind = row.get("objectivePriorType", "parameterScaleUniform")
        prior, least, most = read_prior(name, kind, row.numbers("objectivePriorParameters"), scale)
    low, high = max(low, least, -math.inf if scale == "lin" else 0), min(high, most)
    return Parameter(row.number("nominalValue", math.nan), True, low, high, prior)


def _pairs(folder: _Folder, rows: list[_Row]) -> tuple[list[str], dict[str, list[Period]]]:
    """In version 1, an experiment is a condition, perhaps after another at rest."""
    conditions = {
        name: {
            symbol(target): from_petab(text)
            for target, text in row.items()
            if target not in ("conditionId", "conditionName")
        }
        for name, row in folder.rows_by_id("condition").items()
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


def _experiments(folder: _Folder, rows: list[_Row]) -> tuple[list[str], dict[str, list[Period]]]:
    conditions: dict[str, list[_Row]] = {}
    for row in folder.rows("condition"):
        conditions.setdefault(row["conditionId"], []).append(row)
    listed: dict[str, dict[float, Formulas]] = {}
    for row in folder.rows("experiment"):
        changes = listed.setdefault(row["experimentId"], {}).setdefault(row.number("time"), {})
        name = row.get("conditionId")
        for each in _lookup("condition", name, conditions) if name else ():
            if (target := symbol(each["targetId"])) in changes:
                raise InputError(f"{row.place} changes {target} twice at one time. Keep one.")
            changes[target] = from_petab(each["targetValue"])
    labels, experiments = [row.get("experimentId", "(default)") for row in rows], {}
    for label in dict.fromkeys(labels):
        changes = {0.0: {}} if label == "(default)" else _lookup("experiment", label, listed)
        changes = changes if max(changes) > -math.inf else changes | {0.0: {}}
        experiments[label] = [Period(time, changes[time]) for time in sorted(changes)]
    return labels, experiments


def _measurement(row: _Row, label: str, observables: dict[str, _Row], version: int) -> Measurement:
    name = row["observableId"]
    observable = _lookup("observable", name, observables)
    kind, scale = (
        observable.get("noiseDistribution", "normal"),
        observable.get("observableTransformation", "lin"),
    )
    if (kind := kind if scale == "lin" else f"{scale}-{kind}") not in _NOISES:
        raise unsupported(f"the noise distribution {kind} of {name}")
    logarithmic, factor = _NOISES[kind]
    formula, noise = (from_petab(observable[f"{part}Formula"]) for part in ("observable", "noise"))
    overrides = {}
    for part in ("observable", "noise"):
        given, places = row.parts(f"{part}Parameters"), observable.parts(f"{part}Placeholders")
        if version == 1:
            pattern = re.compile(rf"{part}Parameter(\d{{1,4}})_{re.escape(name)}")
            used = (pattern.fullmatch(str(s)) for s in formula.free_symbols | noise.free_symbols)
            count = max((int(match[1]) for match in used if match), default=0)
            places = [f"{part}Parameter{i + 1}_{name}" for i in range(count)]
        if len(given) != len(places):
            raise InputError(
                f"{row.place} gives {len(given)} {part}Parameters, but {name} takes {len(places)}."
            )
        overrides |= dict(zip(map(symbol, places), map(from_petab, given), strict=True))
    time, value = row.number("time"), row.number("measurement")
    if not (0 if logarithmic else -math.inf) < value < math.inf:
        raise InputError(f"{row.place} measures {value:g}, which {kind} noise cannot give.")
    formula, noise = replaced(formula, overrides), replaced(noise, overrides)
    noise = noise if factor == 1 else factor * noise
    return Measurement(name, label, time, value, formula, noise, logarithmic)


def _lookup(kind: str, name: str, table: Mapping[str, Any]) -> Any:
    if name not in table:
        raise unknown_name(kind, name, table)
    return table[name]
