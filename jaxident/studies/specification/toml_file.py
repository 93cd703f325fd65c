"""Studies written in TOML, the named ones among them."""

import itertools
import math
import os
import re
import tomllib
from collections.abc import Collection, Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any

from jaxident.errors import InputError, unknown_name
from jaxident.simulation import System
from jaxident.simulation.noise import LEVELS, Noise
from jaxident.simulation.systems import with_values
from jaxident.studies.specification.description import system_table
from jaxident.studies.specification.methods import as_list, check_cell_count
from jaxident.studies.specification.study import Study
from jaxident.theory import Holder

FORMAT = 1
MAX_BYTES = 1_000_000
_NAMED = Path(__file__).parents[1] / "named"
_DOTTED_KEY = re.compile(r"""(?:\.[ \t]*+(?:[\w-]++|"[^"\n]*+"|'[^'\n]*+')[ \t]*+)++""")
_PLAIN = ("samples", "times", "derived", "trials", "seed", "sampling", "precision", "intervals")
_SYSTEM = ("equation", "parameters", "start", "duration")
_OPTIONAL = ("inputs", "measured", "stiff", "spread", "process_noise")


def study_names() -> list[str]:
    return sorted(path.stem for path in _NAMED.glob("*.toml"))


def read_study(source: str | os.PathLike[str]) -> Study:
    """The study in `source`: a TOML file, or a name such as `"van-der-pol"`."""
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"Give a Study, a study's name or a TOML file, not {repr(source)[:80]}.")
    named = isinstance(source, str) and source in study_names()
    path = _NAMED / f"{source}.toml" if named else Path(source)
    try:
        with path.open("rb") as file:
            content = file.read(MAX_BYTES + 1)
    except (OSError, ValueError) as error:
        if isinstance(error, FileNotFoundError) and str(source) == path.stem:
            raise unknown_name("study or file", str(source), study_names()) from None
        reason = getattr(error, "strerror", error)
        raise InputError(f"Cannot read {path}: {reason}. Give a study's TOML file.") from None
    try:
        return parse_study(content)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def parse_study(content: bytes) -> Study:
    known = ["format", "system", "noise", "method", "holder", *_PLAIN]
    table = _table("the study", _decode(content), known, ["system", "noise"])
    if (version := table.get("format", FORMAT)) != FORMAT:
        raise InputError(f"format is {version!r}, but this release reads format {FORMAT}.")
    holder = table.get("holder")
    if holder is not None:
        holder = Holder(**_table("[holder]", holder, [field.name for field in fields(Holder)]))
    noises: list[Noise] = []
    for each in as_list("noise", table["noise"]):
        noises += _noise_levels(each)
        check_cell_count(len(noises))
    systems, spans = [], False
    for each in as_list("system", table["system"]):
        grid = _systems(each)
        spans |= isinstance(grid, list)
        systems += as_list("system", grid)
        check_cell_count(len(systems))
    return Study(
        systems if isinstance(table["system"], list) or spans else systems[0],
        noise=noises,
        methods=table.get("method", Study.methods),
        holder=holder,
        **{key: table[key] for key in _PLAIN if key in table},
    )


def _decode(content: bytes) -> dict[str, Any]:
    if len(content) > MAX_BYTES:
        raise InputError(f"The file is over {MAX_BYTES:,} bytes, so it is not a study.")
    try:
        text = content.decode(
            "utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
        )
        # The parser's time and memory grow as the square of a dotted key's length.
        if any(len(key[0]) > 2000 for key in _DOTTED_KEY.finditer(text)):
            raise RecursionError
        table = tomllib.loads(text)
        _check_sizes(table, 12)
    except UnicodeError:
        raise InputError("The file is not text. Save it as UTF-8.") from None
    except ValueError as error:
        raise InputError(f"This is not valid TOML: {error}.") from None
    except RecursionError:
        raise InputError("Tables or lists are nested more deeply than any study needs.") from None
    return table


def _check_sizes(value: Any, left: int) -> None:
    if left < 0:
        raise RecursionError
    if isinstance(value, int) and abs(value) >= 2**64:
        raise ValueError("an integer is longer than 64 bits")
    if isinstance(value, dict | list):
        for each in value.values() if isinstance(value, dict) else value:
            _check_sizes(each, left - 1)


def _table(
    where: str, table: Any, known: Collection[str], needed: Collection[str] = ()
) -> dict[str, Any]:
    if not isinstance(table, Mapping):
        raise InputError(f"{where} must be a table, not {repr(table)[:80]}.")
    for key in table:
        if key not in known:
            misplaced = f" Put {key} above the first table." if key in _PLAIN else ""
            raise InputError(f"{unknown_name(f'key in {where}:', key, known)}{misplaced}")
    if missing := [key for key in needed if key not in table]:
        raise InputError(f"Add {' and '.join(missing)} to {where}.")
    return dict(table)


def _systems(value: Any) -> System | list[System]:
    """A list for a parameter or for the duration spans a grid, in which the last varies fastest."""
    if isinstance(value, str):
        return System.named(value)
    named = isinstance(value, Mapping) and "name" in value
    needed = () if named else ("equation", "parameters", "duration")
    table = _table("[system]", value, ["name", *_SYSTEM, *_OPTIONAL], needed)
    if "name" in table:
        table = _with_defaults(System.named(table.pop("name")), table)
    inputs, stiff = table.get("inputs", {}), table.get("stiff", False)
    if not isinstance(table["equation"], str):
        raise InputError('equation must be text in quotes, such as "x\' = a*x".')
    if not isinstance(inputs, Mapping) or not all(isinstance(f, str) for f in inputs.values()):
        raise InputError('inputs must give each input as a formula, such as { u = "cos(t)" }.')
    if not isinstance(stiff, bool):
        raise InputError(f"stiff must be true or false, not {stiff!r}.")
    equation, parameters, duration = table["equation"], table["parameters"], table["duration"]
    options = {key: table[key] for key in _OPTIONAL if key in table}
    if not isinstance(parameters, Mapping | list):
        raise InputError(f"parameters must be a table such as {{ k = 1 }}, not {parameters!r}.")
    given = [*(parameters.values() if isinstance(parameters, Mapping) else parameters), duration]
    axes = [as_list("A parameter or the duration", each) for each in given]
    check_cell_count(math.prod(map(len, axes)))
    points = [
        (
            dict(zip(parameters, values, strict=True))
            if isinstance(parameters, Mapping)
            else values,
            end,
        )
        for *values, end in itertools.product(*axes)
    ]
    first = System(equation, points[0][0], table.get("start"), points[0][1], **options)
    if not any(isinstance(each, list) for each in given):
        return first
    return [first, *(with_values(first, *point) for point in points[1:])]


def _with_defaults(system: System, changes: dict[str, Any]) -> dict[str, Any]:
    """A built-in's table, with `changes` to whole keys or to single named values."""
    if "equation" in changes:
        raise InputError("[system] has both name and equation. Keep one.")
    table = system_table(system)
    for key, value in changes.items():
        both = isinstance(value, dict) and isinstance(table.get(key), dict)
        table[key] = table[key] | value if both else value
    return table


def _noise_levels(value: Any) -> list[Noise]:
    table = _table("[noise]", value, [field.name for field in fields(Noise)])
    for key in LEVELS:
        if key in table:
            return [Noise(**table | {key: level}) for level in as_list(key, table[key])]
    return [Noise(**table)]
