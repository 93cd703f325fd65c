"""The text of `jaxident fit`'s arguments, to what `read` and `fit` take."""

import dataclasses
import math
import os
from collections.abc import Mapping, Sequence
from typing import Any

from jaxident.errors import InputError, unknown_name
from jaxident.estimators import BY_NAME, Estimator
from jaxident.language.expression import Number
from jaxident.language.parser import parse_expression
from jaxident.model import Model


def checked_files(files: list[str], equation: str) -> list[str]:
    if not files or ("=" not in equation and os.path.exists(equation)):
        raise InputError(
            "Give one or more files and then the equation, in quotes: "
            "jaxident fit data.csv \"x'' = a*x + b*x'\"."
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


def fixed_values(texts: Sequence[str] | None) -> dict[str, Any]:
    return {name: number("--fix", text) for name, text in pairs("--fix", texts, "k=9.81").items()}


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
    model: Model, texts: Sequence[str] | None, time: str | None
) -> tuple[dict[str, str | None], str | None]:
    """The column of each signal, `None` for one that goes by its own name, and of the time."""
    given = pairs("--column", texts, "x=CH1")
    signals = (*model.outputs, *model.inputs)
    if "t" in given and time is not None:
        raise InputError("--column t and --time both name the time. Keep one.")
    time = given.pop("t", time)
    for name in given:
        if name in model.parameters:
            raise InputError(
                f"{name} is a parameter, so it has no column. To make it a measured input, write "
                f"{name}(t) in the equation."
            )
        if name not in signals:
            raise unknown_name("signal in --column:", name, signals)
    return {name: given.get(name) for name in signals}, time


def estimator(name: str, settings: Mapping[str, Any]) -> Estimator:
    if name not in BY_NAME:
        raise unknown_name("method", name, BY_NAME)
    given = {key: value for key, value in settings.items() if value is not None}
    for key in given.keys() - {field.name for field in dataclasses.fields(BY_NAME[name])}:
        raise InputError(f"The method {name} has no {key}. Leave out --{key}, or change --method.")
    return BY_NAME[name](**given)


def refinement(refine: bool, likelihood: Any) -> Any:
    if likelihood is None:
        return refine
    from jaxident.likelihood import Refinement

    return Refinement(likelihood=likelihood)
