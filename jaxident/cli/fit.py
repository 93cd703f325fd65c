"""`jaxident fit`."""

import dataclasses
import sys
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Option

from jaxident import fitting
from jaxident.cli import fit_arguments as parse
from jaxident.cli.output import print_json, print_message
from jaxident.errors import InputError
from jaxident.fitting.derived import parse_derived
from jaxident.fitting.options import parameters_named_as_columns, parse_with_fixed
from jaxident.fitting.summary import summarise
from jaxident.readers import read_records
from jaxident.reports import fit_report

Text = str | None
Texts = list[str] | None


def _option(flag: str, value: str, text: str) -> Any:
    return Option(flag, metavar=value, help=text, show_default=False)


def fit(
    *,
    files: Annotated[Texts, typer.Argument(metavar="FILE", help="The measurements.")] = None,
    equation: Annotated[str, typer.Argument(metavar="EQUATION", help="In quotes, or @FILE.")],
    column: Annotated[
        Texts,
        _option("--column", "x=COL", "A signal's column: a name, a number from 1, or a formula."),
    ] = None,
    time: Annotated[Text, _option("--time", "COL", "The column of times.")] = None,
    by: Annotated[Text, _option("--by", "COL", "One record for each value of this column.")] = None,
    dt: Annotated[Text, _option("--dt", "STEP", "The time between rows; t starts at 0.")] = None,
    start: Annotated[Text, _option("--from", "T0", "Leave out earlier times.")] = None,
    stop: Annotated[Text, _option("--to", "T1", "Leave out later times.")] = None,
    refine: Annotated[bool, Option("--refine", help="Go on to maximum likelihood.")] = False,
    likelihood: Annotated[
        Text,
        _option("--likelihood", "NAME", "Refine with gaussian, student-t or log-normal noise."),
    ] = None,
    fix: Annotated[Texts, _option("--fix", "k=VALUE", "Hold a parameter at a value.")] = None,
    bound: Annotated[
        Texts, _option("--bound", "k=LOW:HIGH", "Refine within bounds; either may be left open.")
    ] = None,
    guess: Annotated[
        Texts, _option("--guess", "k=VALUE", "A hint for the search; never needed.")
    ] = None,
    each: Annotated[
        Texts, _option("--each", "k", "Give each record its own value of a parameter.")
    ] = None,
    sigma: Annotated[
        Texts, _option("--sigma", "y=COL", "Known standard deviations: a column or a number.")
    ] = None,
    budget: Annotated[
        int | None, _option("--budget", "N", "The most starts that the search may try.")
    ] = None,
    profile: Annotated[
        bool, Option("--profile", help="Find intervals from the profile likelihood.")
    ] = False,
    derive: Annotated[
        Texts, _option("--derive", "M=1/b", "Also report a formula of the parameters.")
    ] = None,
    method: Annotated[
        str,
        _option(
            "--method",
            "NAME",
            "weak-form (the default), plug-in, local-polynomial, bias-corrected or instrumental.",
        ),
    ] = "weak-form",
    window: Annotated[int | None, _option("--window", "N", "The method's window.")] = None,
    degree: Annotated[int | None, _option("--degree", "N", "The method's degree.")] = None,
    ridge: Annotated[Text, _option("--ridge", "VALUE", "The method's ridge.")] = None,
    interpolation: Annotated[
        Text,
        _option(
            "--interpolation",
            "KIND",
            "Inputs between samples: cubic, linear or hold. Left out, the data choose.",
        ),
    ] = None,
    outliers: Annotated[
        str, _option("--outliers", "CHOICE", "set-aside (the default) or keep gross outliers.")
    ] = "set-aside",
    time_unit: Annotated[
        Text, _option("--time-unit", "UNIT", "Convert the file's time to this unit, such as s.")
    ] = None,
    separator: Annotated[Text, _option("--separator", "MARK", "A mark, tab or space.")] = None,
    decimal: Annotated[Text, _option("--decimal", "MARK", "point or comma.")] = None,
    encoding: Annotated[Text, _option("--encoding", "NAME", "Such as cp1251.")] = None,
    header: Annotated[
        int | None, _option("--header", "LINE", "The line of column names, or 0 for none.")
    ] = None,
    dates: Annotated[
        Text, _option("--dates", "ORDER", "dmy, mdy or ymd; hm or ms for times like 12:30.")
    ] = None,
    missing: Annotated[
        Texts, _option("--missing", "MARK", "A text or number that marks a missing value.")
    ] = None,
    sheet: Annotated[Text, _option("--sheet", "NAME", "A worksheet's name or number.")] = None,
    table: Annotated[int | None, _option("--table", "N", "Which of a file's tables.")] = None,
    out: Annotated[
        Path | None, _option("--out", "DIR", "Write fit.json, report.txt and fit.png here.")
    ] = None,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace those files.")] = False,
    as_json: Annotated[bool, Option("--json", help="Print the fit as JSON.")] = False,
) -> None:
    """Fit an equation to measurements in text, workbooks, or NumPy, MATLAB and other files.

    Several files are several records of one system. The form of each is detected; the options
    from --separator to --table settle what is ambiguous.

    \b
    jaxident fit swing.csv "x'' = -k*x - c*x' + b" --column x=CH1 --out swing
    """
    files = parse.checked_files(files or [], equation)
    equation = parse.equation_text(equation)
    fixed, derived = parse.named_values("--fix", fix), parse.pairs("--derive", derive, "M=1/b")
    model = parse_with_fixed(equation, fixed)[0]
    parse_derived(derived, model)
    columns, optional, time = parse.signal_columns(model, column, time)
    known, sigma_columns = parse.sigma_columns(sigma)
    settings = {"window": window, "degree": degree, "ridge": parse.number("--ridge", ridge)}
    choices: dict[str, Any] = {
        "method": parse.estimator(method, settings),
        "refine": parse.refinement(refine, likelihood),
        "bounds": parse.bounds(bound) or None,
        "guess": parse.named_values("--guess", guess) or None,
        "each": parse.names(each),
        "sigma": known or None,
        "budget": budget,
        "interpolation": interpolation,
        "outliers": outliers,
    }
    if out is not None:
        fit_report.check_folder(out, files, overwrite)

    tables = read_records(
        files,
        columns | sigma_columns,
        optional=optional,
        time=time,
        by=by,
        dt=parse.number("--dt", dt),
        start=parse.number("--from", start),
        stop=parse.number("--to", stop),
        time_unit=time_unit,
        separator=separator,
        decimal=decimal,
        encoding=encoding,
        header=header,
        dates=dates,
        missing=missing,
        sheet=sheet,
        table=table,
    )
    reading = fit_report.describe_reading(tables)
    print(reading, end="\n\n", file=sys.stderr if as_json else sys.stdout, flush=True)
    read_warnings = [f"{each.file}: {text}" for each in tables for text in each.warnings]
    unused = [name for name in tables[0].unused if name not in fixed]
    read_warnings += parameters_named_as_columns(model, dict.fromkeys(["t", *unused]))
    if not any(name in table for table in tables for name in model.observables):
        raise InputError(
            f"Nothing is measured: no column is named {' or '.join(model.observables[:12])}. The "
            f"unused columns are {', '.join(unused[:40]) or 'none'}; choose one with --column "
            f"{model.observables[-1]}=COL."
        )
    for text in read_warnings:
        print_message("Warning", text)

    found = fitting.fit(equation, tables, fixed=fixed, derived=derived, **choices)
    result = dataclasses.replace(found, warnings=read_warnings + found.warnings, by=by)
    if profile and found.starts:
        result = result.profile(tables)
    if not as_json:
        print(summarise(result, warnings=False), flush=True)
    for text in found.warnings:
        print_message("Warning", text)
    if out is not None:
        for text in fit_report.write_folder(out, result, tables):
            print_message("Warning", text)
        print_message("Written to", out)
    if as_json:
        print_json(fit_report.fit_document(result, tables))
    if not result.ok:
        raise typer.Exit(1)
