"""`jaxident study`."""

import contextvars
import os
from typing import Annotated

import typer

from jaxident.cli.app import FAILED
from jaxident.cli.caches import cache_folder
from jaxident.cli.output import print_json, print_message
from jaxident.progress import progress
from jaxident.studies import run_study
from jaxident.studies.execution.plan import runs_once
from jaxident.studies.execution.precision import precision_warnings
from jaxident.studies.specification.toml_file import study_names


def _option(name: str, metavar: str, text: str) -> object:
    return typer.Option(name, metavar=metavar, help=text, show_default=False)


def study(
    source: Annotated[
        str,
        typer.Argument(
            metavar="NAME|FILE.toml", help=f"A TOML file, or one of {', '.join(study_names())}."
        ),
    ],
    trials: Annotated[int | None, _option("--trials", "N", "Trials in each cell.")] = None,
    seed: Annotated[int | None, _option("--seed", "S", "Seed of the noise.")] = None,
    sampling: Annotated[
        str | None,
        _option("--sampling", "auto|full", "full draws every sample; auto skips those it can."),
    ] = None,
    precision: Annotated[
        str | None, _option("--precision", "float64|float32", "float32 suits accelerators.")
    ] = None,
    out: Annotated[
        str | None,
        _option("--out", "DIR", "Store trials and figures here. The same command resumes."),
    ] = None,
    memory: Annotated[
        str | None, _option("--memory", "SIZE", "Working memory; 1GB, or half of an accelerator's.")
    ] = None,
    threads: Annotated[
        int | None, _option("--threads", "N", "Cores to use; all by default.")
    ] = None,
    scheduler: Annotated[
        str | None, _option("--scheduler", "ADDRESS", "Run on this Dask scheduler's workers.")
    ] = None,
    details: Annotated[
        bool, typer.Option("--details", help="Print a table for each statistic.")
    ] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
) -> None:
    """Run a Monte-Carlo study of estimators' sampling distributions.

    It simulates a system with known parameters, and fits it under fresh noise in each trial. A
    study of your own is a TOML file like this, in which a list compares several values:

    \b
    samples = [12, 24]
    trials = 1000
    [system]
    equation = "S' = -b*S*I; I' = b*S*I - g*I; S(0) = 0.99; I(0) = 0.01"
    parameters = { b = 0.6, g = 0.2 }
    duration = 48
    measured = ["I"]
    [noise]
    deviation = 0.01
    """
    cache = cache_folder()
    (context := contextvars.copy_context()).run(runs_once.set, True)
    result = context.run(
        run_study,
        source,
        trials=trials,
        seed=seed,
        sampling=sampling,
        precision=precision,
        out=out,
        keep_trials=False,
        memory=memory,
        threads=threads,
        client=scheduler,
        cache=cache and cache / "truth",
    )
    if out is not None:
        from jaxident.reports.study_figures import save_study_figures  # loads matplotlib

        with progress("Drawing the figures"):
            save_study_figures(result, os.path.expanduser(out))
    for message in result.warnings:
        if message not in precision_warnings(result.header):  # those came before the run
            print_message("Warning", message)
    if as_json:
        print_json(result.to_dict())
    else:
        print(result.details() if details else result)
    if not result.ok:
        raise typer.Exit(FAILED)
