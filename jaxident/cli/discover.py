"""`jaxident discover`."""

import os
from typing import Annotated, Any

import typer
from typer import Option

from jaxident.cli import fit_arguments as parse
from jaxident.cli.output import print_message
from jaxident.cli.shared import (
    InterpolationOption,
    OutliersOption,
    Shared,
    Text,
    Texts,
    option,
    with_shared_options,
)
from jaxident.discovery.discover import discover as discover_terms
from jaxident.errors import InputError
from jaxident.model import Model


@with_shared_options
def discover(
    *,
    files: Annotated[list[str], typer.Argument(metavar="FILE", help="The measurements.")],
    degree: Annotated[
        int, option("--degree", "N", "Try all monomials up to this degree; 3 by default.")
    ] = 3,
    column: Annotated[
        Texts,
        option("--column", "x=COL", "Use only these columns: by name, number from 1, or formula."),
    ] = None,
    inputs: Annotated[Texts, option("--input", "u", "A column that gets no equation.")] = None,
    order: Annotated[
        Texts, option("--order", "N", "The order of every equation, or x=N for one; 1 by default.")
    ] = None,
    candidate: Annotated[
        Texts, option("--candidate", "TERM", 'Another term to try, such as "sin(x)".')
    ] = None,
    known: Annotated[
        Text, option("--known", "EQUATION", "Only add terms to this; in quotes, or @FILE.")
    ] = None,
    refine: Annotated[bool, Option("--refine", help="Go on to maximum likelihood.")] = False,
    interpolation: InterpolationOption = None,
    outliers: OutliersOption = "set-aside",
    shared: Shared,
) -> None:
    """Choose an equation's terms by the evidence in measurements, and fit it.

    Every column but the time is a state, unless --column or --known says which are. Files are
    read as by `jaxident fit`.

    \b
    jaxident discover swing.csv --column x=CH1 --order 2 --candidate "sin(x)"
    """
    if any("=" in name and not os.path.exists(name) for name in files):
        raise InputError("discover takes only files. Give a part of the equation with --known.")
    given = {}
    for text in column or ():
        given |= parse.pairs("--column", [text], "x=CH1") if "=" in text else {text: None}
    shared, names = shared.with_time(given.pop("t", None)), parse.names(inputs)
    choices: dict[str, Any] = {
        "inputs": names,
        "order": _order(order),
        "candidates": candidate or (),
        "refine": refine,
        "interpolation": interpolation,
        "outliers": outliers,
    }
    if known is not None:
        choices["known"] = parse.equation_text(known)
        model = Model.parse(choices["known"])
        given = dict.fromkeys([*model.variables, *model.inputs]) | given

    tables, read_warnings = shared.read(files, dict.fromkeys(names) | given if given else {})
    for text in read_warnings:
        print_message("Warning", text)
    shared.report(discover_terms(tables, degree, **choices), tables, read_warnings)


def _order(texts: list[str] | None) -> int | dict[str, int]:
    try:
        if texts and len(texts) == 1 and "=" not in texts[0]:
            return int(texts[0])
        return {name: int(n) for name, n in parse.pairs("--order", texts, "x=2").items()} or 1
    except ValueError:
        raise InputError(
            "--order takes a whole number for every equation, as in --order 2, or one for each "
            "state, as in --order x=2 --order y=1."
        ) from None
