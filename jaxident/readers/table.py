"""One record as it was read, with an account of how."""

from dataclasses import dataclass, field

from jaxident.model.tables import FileTable
from jaxident.readers.source import Values
from jaxident.readers.units import fold, split_unit
from jaxident.text import counted, paragraph


@dataclass(eq=False, repr=False)
class Table(FileTable):
    """A dict of float64 columns with the time under `"t"`. Printing it tells what was read.

    A column also answers to its name in another letter case, and to its label in the file, which
    `labels` holds. `origins` says where each column came from and `units` holds those that the
    file states. `skipped` counts the rows left out, by reason, and `unused` names such columns.
    `label` is the record's value in the column that `by` named, and `column` the one that a `*`
    fitted.

    `censored` has an entry for each signal of which some values are only limits, as in a cell
    `<0.1`: for each row, -1 if the sample lies below the value, 1 if above, and 0 if it is exact.
    """

    form: str
    origins: dict[str, str]
    units: dict[str, str]
    step: float | None
    skipped: dict[str, int]
    labels: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def __missing__(self, name: str) -> Values:
        if (key := self._key(name)) is None:
            raise KeyError(f"{name!r} is not among the columns {list(self)}")
        return self[key]

    def __contains__(self, name: object) -> bool:
        return super().__contains__(name) or self._key(name) is not None

    def _key(self, name: object) -> str | None:
        alike = [key for key in self if self.labels.get(key) == name] or [
            key for key in self if key != "t" and fold(key) == fold(str(name))
        ]
        return alike[0] if len(alike) == 1 and name != "t" else None

    @property
    def rows(self) -> int:
        return len(next(iter(self.values())))

    def describe(self) -> str:
        """What was read, without the warnings."""
        columns = []
        for name, origin in self.origins.items():
            unit = self.units.get(name, "")
            shown = unit in ("", split_unit(self.labels.get(name, ""))[1])
            columns.append(f"{name} from {origin}" + ("" if shown else f" in {unit}"))
        rows = counted(self.rows, "row")
        if self.step is not None:
            times, unit = self["t"], f" {self.units.get('t', '')}".rstrip()
            rows += f", t from {times.min():.12g} to {times.max():.12g}, step {self.step:.6g}{unit}"
        skipped = ", ".join(f"{why} {count:,}" for why, count in self.skipped.items())
        total = counted(sum(self.skipped.values()), "row")
        lines = [
            *paragraph("Read", f"{self.file} ({self.form})"),
            *paragraph("Columns", "; ".join(columns)),
            *paragraph("Rows", rows),
            *paragraph("Skipped", f"{total} ({skipped})" if skipped else total),
            *paragraph("Notes", "; ".join(self.notes)),
        ]
        return "\n".join(lines)

    def __repr__(self) -> str:
        warnings = (line for text in self.warnings for line in paragraph("Warning", text))
        return "\n".join([self.describe(), *warnings])
