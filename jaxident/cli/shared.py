"""The options that `fit` and `discover` share: how files are read, and where the result goes."""

import dataclasses
import functools
import inspect
import sys
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Option

from jaxident.cli.fit_arguments import number, pairs
from jaxident.cli.output import print_json, print_message, print_text
from jaxident.errors import FitError, InputError
from jaxident.fitting import Fit
from jaxident.fitting.fits import Fits
from jaxident.fitting.summary import summarise
from jaxident.model.tables import reading_warnings
from jaxident.readers import Table, read_records
from jaxident.readers.reading import read_separately
from jaxident.reports import fit_report, fits_report

Text = str | None
Texts = list[str] | None


def option(flag: str, value: str, text: str) -> Any:
    return Option(flag, metavar=value, help=text, show_default=False)


InterpolationOption = Annotated[
    Text,
    option(
        "--interpolation",
        "KIND",
        "Inputs between samples: cubic, linear or hold. Left out, the data choose.",
    ),
]
OutliersOption = Annotated[
    str, option("--outliers", "CHOICE", "set-aside (the default) or keep gross outliers.")
]


@dataclasses.dataclass(frozen=True)
class Shared:
    time: Annotated[Text, option("--time", "COL", "The column of times.")] = None
    by: Annotated[Text, option("--by", "COL", "One record for each value of this column.")] = None
    where: Annotated[
        Texts, option("--where", "COL=VALUE", "Only the rows with this value, and the doses.")
    ] = None
    dt: Annotated[Text, option("--dt", "STEP", "The time between rows; t starts at 0.")] = None
    start: Annotated[Text, option("--from", "T0", "Leave out earlier times.")] = None
    stop: Annotated[Text, option("--to", "T1", "Leave out later times.")] = None
    time_unit: Annotated[
        Text, option("--time-unit", "UNIT", "Convert the file's time to this unit, such as s.")
    ] = None
    separator: Annotated[Text, option("--separator", "MARK", "A mark, tab or space.")] = None
    decimal: Annotated[Text, option("--decimal", "MARK", "point or comma.")] = None
    encoding: Annotated[Text, option("--encoding", "NAME", "Such as cp1251.")] = None
    header: Annotated[
        int | None, option("--header", "LINE", "The line of column names, or 0 for none.")
    ] = None
    dates: Annotated[
        Text, option("--dates", "ORDER", "dmy, mdy or ymd; hm or ms for times like 12:30.")
    ] = None
    missing: Annotated[
        Texts, option("--missing", "MARK", "A text or number that marks a missing value.")
    ] = None
    sheet: Annotated[Text, option("--sheet", "NAME", "A worksheet's name or number.")] = None
    table: Annotated[int | None, option("--table", "N", "Which of a file's tables.")] = None
    out: Annotated[
        Path | None, option("--out", "DIR", "Write the result, a report and figures here.")
    ] = None
    overwrite: Annotated[bool, Option("--overwrite", help="Replace those files.")] = False
    as_json: Annotated[bool, Option("--json", help="Print the fit as JSON.")] = False

    def with_time(self, column: str | None) -> "Shared":
        """`--column t=COL` is another way to name the time."""
        if column is not None and self.time is not None:
            raise InputError("--column t and --time both name the time. Keep one.")
        return dataclasses.replace(self, time=column or self.time)

    def read(
        self,
        files: list[str],
        columns: Mapping[str, Text],
        optional: Sequence[str] = (),
        *,
        separately: bool = False,
    ) -> tuple[list[Table], list[str]]:
        """The records and the warnings about them. Prints what was read."""
        options = self._reading_options()
        if self.out is not None:
            names = (fits_report if separately else fit_report).FILES
            fit_report.check_folder(self.out, files, self.overwrite, names)
        tables = (read_separately if separately else read_records)(
            files, columns, optional=optional, **options
        )
        reading = (
            fit_report.describe_reading(tables, 1)
            if separately
            else fit_report.describe_reading(tables)
        )
        print(reading, end="\n\n", file=sys.stderr if self.as_json else sys.stdout, flush=True)
        return tables, reading_warnings(tables)

    def can_read(self, file: str, columns: Mapping[str, Text], optional: Sequence[str]) -> bool:
        try:
            return bool(read_records([file], columns, optional=optional, **self._reading_options()))
        except InputError:
            return False

    def _reading_options(self) -> dict[str, Any]:
        options = dataclasses.asdict(self)
        del options["out"], options["overwrite"], options["as_json"]
        for name, flag in (("dt", "--dt"), ("start", "--from"), ("stop", "--to")):
            options[name] = number(flag, options[name])
        return options | {"where": pairs("--where", self.where, "DVID=1")}

    def report(
        self, found: Fit, tables: list[Table], read_warnings: list[str], trials: int | None = None
    ) -> None:
        """`read_warnings` have been printed, and are only stored. `trials` asks for a bootstrap."""
        fresh = [text for text in found.warnings if text not in read_warnings]
        result = dataclasses.replace(found, warnings=read_warnings + fresh, by=self.by)
        if not self.as_json:
            print_text(summarise(result, warnings=False))
        for text in fresh:
            print_message("Warning", text)
        bootstrap = None
        if trials and result.ok:
            try:
                bootstrap = result.bootstrap(tables, trials)
            except FitError as error:  # the fit is still worth storing
                print_message("Error", f"No bootstrap was run. {error}")
        if bootstrap and not self.as_json:
            print_text(f"\n{bootstrap}")
        if self.out is not None:
            for text in fit_report.write_folder(self.out, result, tables, bootstrap):
                print_message("Warning", text)
            print_message("Written to", self.out)
        if self.as_json:
            print_json(fit_report.fit_document(result, tables, bootstrap))
        if not result.ok or (trials and not bootstrap):
            raise typer.Exit(1)

    def report_many(self, found: Fits, tables: list[Table]) -> None:
        if not self.as_json:
            print_text(str(found))
        if self.out is not None:
            fits_report.write_folder(self.out, found, tables)
            print_message("Written to", self.out)
        if self.as_json:
            print_json(fits_report.fits_document(found))
        if not found.ok.any():
            raise typer.Exit(1)


def with_shared_options(command: Callable[..., None]) -> Callable[..., None]:
    """Show Typer each field of `Shared` as an option, in place of the argument `shared`."""
    fields = inspect.signature(Shared).parameters

    @functools.wraps(command)
    def spread(**options: Any) -> None:
        shared = Shared(**{name: options.pop(name) for name in fields})
        command(**options, shared=shared)

    parameters = [p for p in inspect.signature(command).parameters.values() if p.name != "shared"]
    parameters += [each.replace(kind=each.KEYWORD_ONLY) for each in fields.values()]
    vars(spread)["__signature__"] = inspect.Signature(parameters)
    spread.__annotations__ = {each.name: each.annotation for each in parameters}
    return spread
