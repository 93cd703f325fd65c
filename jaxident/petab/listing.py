"""The files that a PEtab problem's YAML lists, and the rows of its tables.

The `petab` package reads the YAML, checks it against the format's schema, and parses each row.
Its `Problem.from_yaml` is not used. That fetches addresses and runs models written in Python, and
its tables go through pandas' guesses: the ids `NA` and `None` become empty cells, a cell too many
shifts every column, and a repeated column is renamed. So only the cells are split here.
"""

import codecs
import csv
import io
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TypeVar

import jsonschema
import pydantic
import yaml
from petab.v1.yaml import load_yaml, validate_yaml_syntax
from petab.versions import get_major_version

from jaxident.errors import InputError
from jaxident.petab.formulas import Formula, from_petab, unsupported

# A table may have further columns, so a slip of case or spacing would drop one of these in silence.
_OPTIONAL = {
    name.lower(): name
    for name in (
        "experimentId",
        "modelEntityId",
        "noiseDistribution",
        "objectivePriorParameters",
        "objectivePriorType",
        "observableTransformation",
        "parameterScale",
        "preequilibrationConditionId",
        "priorDistribution",
        "priorParameters",
    )
}

Parsed = TypeVar("Parsed", bound=pydantic.BaseModel)


class Row(dict[str, str]):
    """The cells that are not empty. `place` names the row in messages."""

    place: str

    def __missing__(self, column: str) -> str:
        raise InputError(f"{self.place} has no {column}. Fill it in.")

    def formula(self, text: str) -> Formula:
        try:
            return from_petab(text.strip())
        except InputError as error:
            raise InputError(f"{self.place}: {error}") from None

    def parsed(self, kind: type[Parsed], **cells: Any) -> Parsed:
        """As one of the package's classes. `cells` take the place of the row's own."""
        try:
            return kind.model_validate(self | cells)
        except pydantic.ValidationError as failure:
            error = failure.errors()[0]
        except (TypeError, ArithmeticError) as failure:  # of SymPy, which pydantic lets pass
            raise InputError(f"{self.place} has a formula without a value: {failure}.") from None
        column = error["loc"][0] if error["loc"] else None
        if error["type"] == "missing":
            raise InputError(f"{self.place} has no {column}. Fill it in.")
        given = f" has {error['input']!r:.60} for {column}" if column else ""
        reason = error["msg"].removeprefix("Value error, ").rstrip(".")
        raise InputError(f"{self.place}{given}: {reason:.200}.")


class Listing:
    """The YAML file at `path`. `opened` gathers it and the files that are read."""

    def __init__(self, path: Path) -> None:
        if not path.is_file():
            raise InputError(f"There is no file {path}. Give the problem's YAML file.")
        self.path, self.opened = path, [path]
        try:
            listed = load_yaml(path.absolute())  # and so not an address
        except (yaml.YAMLError, ValueError, OSError) as error:
            raise InputError(f"{path.name} is not valid YAML in UTF-8: {error}") from None
        if not isinstance(listed, dict) or not listed.get("format_version"):
            raise InputError(f"{path.name} has no format_version, so it is no PEtab problem.")
        if listed.get("extensions"):
            raise unsupported(f"the extensions {listed['extensions']!s:.80}")
        try:
            validate_yaml_syntax(listed)
            self.version = get_major_version(listed)
        except jsonschema.ValidationError as error:
            where = "".join(f", under {key}" for key in list(error.absolute_path)[-1:])
            raise InputError(
                f"{path.name} breaks PEtab's schema{where}: {error.message:.200}. Correct that."
            ) from None
        except ValueError:
            raise unsupported(f"the format version {listed['format_version']}") from None
        if len(problems := listed.get("problems", [{}])) != 1:
            raise unsupported(f"{len(problems)} entries under problems")
        self.listed = listed | problems[0]

    def model(self) -> Path:
        if self.version == 1:
            names = self.listed["sbml_files"]
        else:
            models = self.listed["model_files"].values()
            if others := {each["language"] for each in models} - {"sbml"}:
                raise unsupported(f"a model in the language {min(others)}")
            names = [each["location"] for each in models]
        if len(names) != 1:
            raise unsupported(f"{len(names)} models")
        return self._file(names[0])

    def rows(self, kind: str) -> Iterator[Row]:
        names = self.listed.get(f"{kind}_files", self.listed.get(f"{kind}_file", []))
        for name in names if isinstance(names, list) else [names]:
            yield from _rows(self._file(str(name)))

    def rows_by_id(self, kind: str) -> dict[str, Row]:
        found: dict[str, Row] = {}
        for row in self.rows(kind):
            if found.setdefault(name := row[f"{kind}Id"], row) != row:
                raise InputError(f"{row.place} gives {name} a second time. Keep one.")
        return found

    def _file(self, name: str) -> Path:
        if "://" in name:
            raise InputError(f"{name} is an address, and nothing is fetched. Save it first.")
        if not (file := self.path.parent / name).is_file():
            raise InputError(f"{self.path.name} lists {name}, but there is no file {file}.")
        self.opened.append(file)
        return file


def _check_header(header: list[str], file: Path) -> None:
    if header and not any(name.endswith("Id") and name.isidentifier() for name in header):
        raise InputError(
            f"{file.name} starts with {header[0][:60]!r}. Its first line must name PEtab's "
            "columns, with tabs between them."
        )
    for name, count in Counter(filter(None, header)).items():
        if count > 1:
            raise InputError(f"{file.name} has the column {name} {count} times. Keep one.")
        meant = _OPTIONAL.get("".join(filter(str.isalpha, name.lower())), name)
        if meant not in header:
            raise InputError(f"{file.name} has the column {name!r}. PEtab calls it {meant}.")


def _rows(file: Path) -> Iterator[Row]:
    content = file.read_bytes()
    is_wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))  # as Excel saves tabs
    text = content.decode("utf-16" if is_wide else "utf-8-sig", "replace")
    lines = csv.reader(io.StringIO(text, newline=""), delimiter="\t", strict=True)
    filled = (cells for line in lines if any(cells := [cell.strip() for cell in line]))
    try:
        header = next(filled, [])
        _check_header(header, file)
        for cells in filled:
            pairs = zip(header, cells, strict=False)
            row = Row({name: cell for name, cell in pairs if cell.lower() not in ("", "nan")})
            row.place = f"Line {lines.line_num} of {file.name}"
            if any(cells[len(header) :]):
                raise InputError(f"{row.place} has more cells than the header.")
            if row:
                yield row
    except csv.Error as error:
        raise InputError(
            f"{file.name} cannot be split into cells, by line {lines.line_num}: {error}. "
            "Look for a stray quotation mark."
        ) from None
