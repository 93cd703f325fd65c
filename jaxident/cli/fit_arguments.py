"""The text of `jaxident fit`'s arguments, to what `read` and `fit` take."""

import contextlib
import dataclasses
import math
import os
from collections.abc import Mapping, Sequence
from typing import Any

from jaxident.errors import InputError, unknown_name
from jaxident.estimators import BY_NAME, Estimator
from jaxident.language.expression import Number
from jaxident.language.parser import MAX_LENGTH, parse_expression
from jaxident.model import Model
from jaxident.model.deviations import with_formulas
from jaxident.readers.text.encoding import decode_text
from jaxident.shooting.settings import Refinement


def checked_files(files: list[str], equation: str) -> list[str]:
    if not files or ("=" not in equation and equation[:1] != "@" and os.path.exists(equation)):
        raise InputError(
            "Give one or more files and then the equation, in quotes: "
            "jaxident fit data.csv \"x'' = a*x + b*x'\", or @model.txt for one in a file."
        )
    if "=" in files[1:]:
        raise InputError("The equation arrived in pieces. Put it in double quotes.")
    return files


def pairs(flag: str, texts: Sequence[str] | None, example: str) -> dict[str, str]:
    found: dict[str, str] = {}
    for text in texts or ():
        name, _, value = (part.strip() for part in text.partition("="))
        if not name or not value:
            raise InputError(f"{flag} {text!r} needs a name and a value, as in {flag} {example}.")
        if name in found:
            raise InputError(f"{flag} is given twice for {name}. Keep one.")
        found[name] = value
    return found


def number(flag: str, text: str | None) -> float | None:
    """A number, or arithmetic on numbers such as `1/48000`."""
    if text is None:
        return None
    try:
        value = parse_expression(text)
    except InputError:
        value = None
    if not isinstance(value, Number):
        raise InputError(
            f"{flag} takes a number with a decimal point and no unit, such as 0.002 or 1/500, "
            f"not {text!r}."
        )
    return value.value


def named_values(flag: str, texts: Sequence[str] | None) -> dict[str, Any]:
    return {name: number(flag, text) for name, text in pairs(flag, texts, "k=9.81").items()}


def equation_text(argument: str) -> str:
    """`@model.txt` stands for that file's text."""
    if not argument.startswith("@"):
        return argument
    path = os.path.expanduser(argument[1:])
    try:
        with open(path, "rb") as file:
            return decode_text(file.read(8 * MAX_LENGTH))
    except InputError:
        raise InputError(f"{path} is not text. Save the equations as UTF-8.") from None
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", error)
        raise InputError(
            f"The equations in {path} cannot be read ({reason}). Check the path."
        ) from None


def names(texts: Sequence[str] | None) -> list[str]:
    return [name.strip() for text in texts or () for name in text.split(",")]


def sigma_columns(texts: Sequence[str] | None) -> tuple[dict[str, str | float], dict[str, str]]:
    """`sigma` for `fit`, and the columns to read for it. A number is a value, not a column."""
    sigma: dict[str, str | float] = {}
    columns = {}
    for name, text in pairs("--sigma", texts, "y=y_error").items():
        try:
            sigma[name] = number("--sigma", text) or 0.0
        except InputError:
            sigma[name] = key = f"sigma of {name}"
            columns[key] = text
    return sigma, columns


def may_be_formulas(model: Model, texts: Sequence[str] | None) -> dict[str, str]:
    """Those that are noise formulas, unless the file proves to have columns for them."""
    found = {}
    for name, text in pairs("--sigma", texts, "y=y_error").items():
        with contextlib.suppress(InputError):
            with_formulas(model, {name: text})
            found |= {} if isinstance(parse_expression(text), Number) else {name: text}
    return found


def bounds(texts: Sequence[str] | None) -> dict[str, tuple[float | None, float | None]]:
    found = {}
    for name, text in pairs("--bound", texts, "c=0:10").items():
        ends = [end.strip() for end in text.split(":")]
        if len(ends) != 2:
            raise InputError(f"--bound takes LOW:HIGH, with either left open, not {text!r}.")
        low, high = (
            number("--bound", e) if e.lstrip("+-") not in ("", "inf") else None for e in ends
        )
        if (-math.inf if low is None else low) >= (math.inf if high is None else high):
            raise InputError(f"--bound {name}={text} leaves no room. Put the lower end first.")
        found[name] = low, high
    return found


def signal_columns(
    model: Model, given: Mapping[str, str]
) -> tuple[dict[str, str | None], list[str]]:
    """Each needed signal's column (`None` for its own name), and the optional signals."""
    signals = (*model.observables, *model.inputs)
    for name in given:
        if name in model.parameters:
            raise InputError(
                f"{name} is a parameter, so it has no column. To make it a measured input, write "
                f"{name}(t) in the equation."
            )
        if name not in signals:
            raise unknown_name("signal in --column:", name, signals)
    optional = [name for name in model.observables if name not in given]
    optional = optional if len(model.observables) > 1 else []
    return {name: given.get(name) for name in signals if name not in optional}, optional


def estimator(name: str, settings: Mapping[str, Any]) -> Estimator:
    if name not in BY_NAME:
        raise unknown_name("method", name, BY_NAME)
    given = {key: value for key, value in settings.items() if value is not None}
    for key in given.keys() - {field.name for field in dataclasses.fields(BY_NAME[name])}:
        raise InputError(f"The method {name} has no {key}. Leave out --{key}, or change --method.")
    return BY_NAME[name](**given)


def likelihoods(texts: Sequence[str] | None) -> dict[str | None, str]:
    """By output, and under `None` the last one given for all outputs."""
    named = pairs("--likelihood", [text for text in texts or () if "=" in text], "y=poisson")
    found: dict[str | None, str] = {**named}
    if general := [text for text in texts or () if "=" not in text]:
        found[None] = general[-1]
    for kind in found.values():
        Refinement(likelihood=kind)  # checks it
    return found


def refinement(kinds: Mapping[str | None, str], outputs: Sequence[str]) -> Refinement:
    named = {name: kind for name, kind in kinds.items() if name is not None}
    if not named:
        return Refinement(likelihood=kinds[None])
    return Refinement(
        likelihood=(dict.fromkeys(outputs, kinds[None]) if None in kinds else {}) | named
    )
