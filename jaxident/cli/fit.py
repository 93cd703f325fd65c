"""`jaxident fit`."""

import contextlib
import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Annotated, Any

import typer
from typer import Option

from jaxident import fitting
from jaxident.cli import fit_arguments as parse
from jaxident.cli.app import INTERRUPTED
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
from jaxident.deadline import stopped_by_interrupt
from jaxident.errors import InputError
from jaxident.fitting.bootstrap import FEWEST_TRIALS
from jaxident.fitting.many import fit_many
from jaxident.fitting.options import parameters_named_as_columns, parse_with_fixed
from jaxident.model import as_model
from jaxident.model.derived import parse_derived
from jaxident.numerics.checks import whole_number
from jaxident.petab.problem import read_petab
from jaxident.reports.fit_report import FILES, check_folder


@with_shared_options
def fit(
    *,
    files: Annotated[Texts, typer.Argument(metavar="FILE", help="The measurements.")] = None,
    equation: Annotated[
        str,
        typer.Argument(metavar="EQUATION", help="In quotes, @FILE, or a PEtab YAML file alone."),
    ],
    column: Annotated[
        Texts,
        option(
            "--column",
            "x=COL",
            "A signal's column: a name, a number from 1, or a formula. With * in the name, each "
            "column that matches is a record.",
        ),
    ] = None,
    refine: Annotated[bool, Option("--refine", help="Go on to maximum likelihood.")] = False,
    likelihood: Annotated[
        Texts,
        option(
            "--likelihood",
            "[y=]NAME",
            "Refine with gaussian, student-t, log-normal, poisson or negative-binomial noise.",
        ),
    ] = None,
    fix: Annotated[Texts, option("--fix", "k=VALUE", "Hold a parameter at a value.")] = None,
    bound: Annotated[
        Texts, option("--bound", "k=LOW:HIGH", "Refine within bounds; either may be left open.")
    ] = None,
    guess: Annotated[
        Texts, option("--guess", "k=VALUE", "A hint for the search; never needed.")
    ] = None,
    each: Annotated[
        Texts, option("--each", "k", "Give each record its own value of a parameter.")
    ] = None,
    separately: Annotated[
        bool, Option("--separately", help="Fit each record on its own, as for a plate's wells.")
    ] = False,
    sigma: Annotated[
        Texts,
        option("--sigma", "y=COL", "Standard deviations: a column, a number, or as in a + b*y."),
    ] = None,
    below: Annotated[
        Texts, option("--below", "y=LIMIT", "A sample at or below this is known only to lie there.")
    ] = None,
    above: Annotated[Texts, option("--above", "y=LIMIT", "The same for an upper limit.")] = None,
    budget: Annotated[
        int | None, option("--budget", "N", "The most starts that the search may try.")
    ] = None,
    seconds: Annotated[
        Text, option("--seconds", "N", "Stop in time to report the best fit so far.")
    ] = None,
    profile: Annotated[
        bool, Option("--profile", help="Find intervals from the profile likelihood.")
    ] = False,
    bootstrap: Annotated[
        int | None, option("--bootstrap", "N", "Simulate the experiment N times, and refit each.")
    ] = None,
    derive: Annotated[
        Texts, option("--derive", "M=1/b", "Also report a formula of the parameters.")
    ] = None,
    method: Annotated[
        str,
        option(
            "--method",
            "NAME",
            "weak-form (the default), plug-in, local-polynomial, bias-corrected or instrumental.",
        ),
    ] = "weak-form",
    window: Annotated[int | None, option("--window", "N", "The method's window.")] = None,
    degree: Annotated[int | None, option("--degree", "N", "The method's degree.")] = None,
    ridge: Annotated[Text, option("--ridge", "VALUE", "The method's ridge.")] = None,
    interpolation: InterpolationOption = None,
    outliers: OutliersOption = "",
    shared: Shared,
) -> None:
    """Fit an equation to measurements in text, workbooks, or NumPy, MATLAB and other files.

    Several files are several records of one system, or with --separately of one each. The form of
    each is detected; the options from --separator to --table settle what is ambiguous.

    In the equation, u(t) reads the column u, x(0) = 1 gives a start, y = x + offset says what a
    sensor reads, and x += AMT(t) adds each dose in a column. Other names are parameters.

    \b
    jaxident fit swing.csv "x'' = -k*x - c*x' + b" --column x=CH1 --out swing
    jaxident fit plate.txt "x' = r*x*(1 - x/K)" --column "x=*" --separately
    jaxident fit pk.csv "c' = -k*c; c(0) = 0; c += AMT(t)/V" --column c=DV --by ID
    jaxident fit problem.yaml --seconds 120
    """
    if bootstrap is not None:
        whole_number("--bootstrap", bootstrap, FEWEST_TRIALS)
    choices: dict[str, Any] = {
        "bounds": parse.bounds(bound) or None,
        "guess": parse.named_values("--guess", guess) or None,
        "each": parse.names(each),
        "below": parse.named_values("--below", below),
        "above": parse.named_values("--above", above),
        "budget": budget,
        "seconds": parse.number("--seconds", seconds),
    }
    choices |= {"outliers": outliers} if outliers else {}  # PEtab's default differs
    fixed, derived = parse.named_values("--fix", fix), parse.pairs("--derive", derive, "M=1/b")
    if not files and "=" not in equation and equation.lower().endswith((".yaml", ".yml")):
        settled = {"--column": column, "--sigma": sigma, "--likelihood": likelihood}
        settled |= {"--separately": separately, "--interpolation": interpolation}
        settled |= {"--method": method != "weak-form" or window or degree or ridge}
        plain = Shared(out=shared.out, overwrite=shared.overwrite, as_json=shared.as_json)
        settled |= {"options for reading a file": shared != plain}
        for flag in filter(settled.get, settled):
            raise InputError(f"A PEtab problem says how it is read and fitted. Leave out {flag}.")
        choices |= {"fixed": fixed, "derived": derived}
        _fit_petab(equation, choices, shared, profile, bootstrap)
        return
    files = parse.checked_files(files or [], equation)
    equation = parse.equation_text(equation)
    known, sigma_columns = parse.sigma_columns(sigma)
    formulas = parse.may_be_formulas(as_model(equation, fixed), sigma)
    model = parse_with_fixed(equation, fixed, formulas)[0]
    parse_derived(derived, model)
    for flag, given in (("--each", each), ("--profile", profile), ("--bootstrap", bootstrap)):
        if separately and given:
            raise InputError(
                f"{flag} belongs to one fit, and --separately makes many. Keep one. To fit one "
                "record, choose it with --where COL=VALUE or --column."
            )
    given = parse.pairs("--column", column, "x=CH1")
    shared = shared.with_time(given.pop("t", None))
    columns, optional = parse.signal_columns(model, given)
    kinds = parse.likelihoods(likelihood)
    settings = {"window": window, "degree": degree, "ridge": parse.number("--ridge", ridge)}
    choices |= {
        "method": parse.estimator(method, settings),
        "refine": refine,
        "interpolation": interpolation,
    }
    read = partial(shared.read, files, optional=optional, separately=separately)
    try:
        (tables, read_warnings), formulas = read(columns | sigma_columns), {}
    except InputError:  # a sigma that no file can give is a formula of the model's values
        formulas = {
            name: text
            for name, text in formulas.items()
            if not any(shared.can_read(f, columns | {"sigma of": text}, optional) for f in files)
        }
        if not formulas:
            raise
        known |= formulas
        tables, read_warnings = read(
            columns | {key: text for key, text in sigma_columns.items() if key in known.values()}
        )
    model, choices["sigma"] = parse_with_fixed(equation, fixed, formulas)[0], known or None
    if kinds:
        measured = [name for name in model.observables if any(name in each for each in tables)]
        choices["refine"] = parse.refinement(kinds, measured)
    unused = [name for name in tables[0].unused if name not in fixed]
    read_warnings += parameters_named_as_columns(model, dict.fromkeys(["t", *unused]))
    if not (model.impulses or model.given_states):  # either could stand for the table's doses
        read_warnings += [
            f"Nothing reads the column {name}. If it holds doses, add them to the equation, as in "
            f"{model.states[0]} += {name}(t)."
            for name in unused
            if name.upper() == "AMT"
        ]
    if not any(name in table for table in tables for name in model.observables):
        raise InputError(
            f"Nothing is measured: no column is named {' or '.join(model.observables[:12])}. The "
            f"unused columns are {', '.join(unused[:40]) or 'none'}; choose one with --column "
            f"{model.observables[-1]}=COL."
        )
    for text in read_warnings:
        print_message("Warning", text)

    if separately:
        del choices["each"]
        shared.report_many(
            fit_many(equation, tables, fixed=fixed, derived=derived, **choices), tables
        )
        return
    run = partial(fitting.fit, equation, tables, fixed=fixed, derived=derived, **choices)
    _fit_and_report(run, shared, tables, read_warnings, profile, bootstrap)


def _fit_and_report(
    run: Callable[[], fitting.Fit],
    shared: Shared,
    tables: list[Any],
    read_warnings: list[str],
    profile: bool,
    bootstrap: int | None,
) -> None:
    """After Ctrl-C, the best fit so far is reported, and nothing further is begun."""
    with stopped_by_interrupt() as limit:
        found = run()
    if limit.interrupted:
        with contextlib.suppress(typer.Exit):
            shared.report(found, tables, read_warnings)
        raise typer.Exit(INTERRUPTED)
    if profile and found.starts:
        found = dataclasses.replace(found, by=shared.by).profile(tables)
    shared.report(found, tables, read_warnings, bootstrap)


def _fit_petab(
    path: str, choices: dict[str, Any], shared: Shared, profile: bool, bootstrap: int | None
) -> None:
    problem = read_petab(path)
    if shared.out is not None:
        check_folder(shared.out, problem.files, shared.overwrite, FILES)
    shared, run = dataclasses.replace(shared, by=problem.by), partial(problem.fit, **choices)
    _fit_and_report(run, shared, [problem.data], [], profile, bootstrap)
