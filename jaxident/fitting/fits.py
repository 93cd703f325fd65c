"""The result of many independent fits."""

import re
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Bool, Float

from jaxident.errors import unknown_name
from jaxident.fitting.result import Fit
from jaxident.text import counted, printable

if TYPE_CHECKING:
    import pandas

Columns = dict[str, Float[np.ndarray, " records"]]
_SHOWN = 8  # of the warnings in each part of the summary, and of the records that have each


class Fits:
    """The `fits` of the records that have these `labels`, in order.

    `fits[label]` is an ordinary `Fit`. `ok`, `warnings`, and each array of `params`, `stderr` and
    `derived` have an entry for each record. One that could not be fitted has NaN, and its warning
    says why.
    """

    def __init__(self, labels: Sequence[str], fits: Sequence[Fit]) -> None:
        self.labels = list(labels)
        self._fits = dict(zip(labels, fits, strict=True))

    def __len__(self) -> int:
        return len(self.labels)

    def __iter__(self) -> Iterator[Fit]:
        return iter(self._fits.values())

    def __getitem__(self, label: str) -> Fit:
        """By label. Records without labels of their own are "1", "2" and so on."""
        if not isinstance(label, str):
            raise TypeError(f"Choose a fit by its label, as text: fits[fits.labels[{label!r}]].")
        if label not in self._fits:
            raise KeyError(str(unknown_name("record", label, self.labels[:1000])))
        return self._fits[label]

    @cached_property
    def ok(self) -> Bool[np.ndarray, " records"]:
        return np.array([fit.ok for fit in self])

    @cached_property
    def warnings(self) -> list[list[str]]:
        return [fit.warnings for fit in self]

    @cached_property
    def params(self) -> Columns:
        return _columns([fit.params for fit in self])

    @cached_property
    def stderr(self) -> Columns:
        """Of the parameters and of the derived quantities."""
        return _columns([fit.stderr for fit in self]) | self._derived("stderr")

    @cached_property
    def derived(self) -> Columns:
        return self._derived("estimate")

    def _derived(self, part: str) -> Columns:
        rows = [fit.derived if fit.formulas else {} for fit in self]
        return _columns([{name: getattr(row[name], part) for name in row} for row in rows])

    def to_columns(self) -> dict[str, Any]:
        """`record`, `ok`, each estimate and its error, each noise level, `samples`, `outliers` and
        `warnings`. An estimate with one of those names is `estimate:name`."""
        noise = _columns([fit.noise for fit in self])
        last = {f"noise:{name}": levels for name, levels in noise.items()} | {
            "samples": [fit.samples for fit in self],
            "outliers": [len(fit.outliers) for fit in self],
            "warnings": [" ".join(texts) for texts in self.warnings],
        }
        columns: dict[str, Any] = {"record": self.labels, "ok": self.ok}
        for name, values in (self.params | self.derived).items():
            columns[f"estimate:{name}" if name in columns or name in last else name] = values
            columns[f"stderr:{name}"] = self.stderr[name]
        return columns | last

    def to_dataframe(self) -> "pandas.DataFrame":
        """`to_columns` as a table with a row for each record. It needs pandas."""
        import pandas

        return pandas.DataFrame(self.to_columns())

    def __repr__(self) -> str:
        flagged = [label for label, fit in self._fits.items() if fit.ok and fit.warnings]
        failed = [label for label, fit in self._fits.items() if not fit.ok]
        lines = [
            f"{counted(len(self), 'record')}: {self.ok.sum():,} ok, of which {len(flagged):,} with "
            f"warnings; {len(failed):,} not ok"
        ]
        if self.ok.any():
            lines += ["", *self._overview()]
        for title, labels in (("Not ok", failed), ("Warnings", flagged)):
            lines += ["", title, *self._warnings_of(labels)] if labels else []
        return printable("\n".join(lines))

    def _warnings_of(self, labels: Sequence[str]) -> list[str]:
        """A line for each warning. Those that differ only in their numbers count as one."""
        alike: dict[str, dict[str, str]] = {}
        for label in labels:
            for text in self[label].warnings or [""]:
                wording = re.sub(r"(?<!\w)-?\d+([.,]\d+)*(e[-+]?\d+)?", "", text)
                alike.setdefault(wording, {}).setdefault(label, text)
        lines = []
        for texts in list(alike.values())[:_SHOWN]:
            own, text = list(texts), next(iter(texts.values()))
            more = f" and {len(own) - _SHOWN:,} more" * (len(own) > _SHOWN)
            example = f" (numbers are of {own[0]})" * (len(set(texts.values())) > 1)
            lines.append(f"  {', '.join(own[:_SHOWN])}{more}{example}: {text}")
        return lines + [f"  and {len(alike) - _SHOWN:,} more"] * (len(alike) > _SHOWN)

    def _overview(self) -> list[str]:
        """The spread of each estimate over the records that are ok."""
        estimates = self.params | self.derived
        width, heads = max(map(len, estimates)), ("lowest", "median", "highest", "median error")
        lines = [" " * width + "".join(f"{head:>14}" for head in heads)]
        for name, values in estimates.items():
            numbers = (
                *np.quantile(values[self.ok], [0, 0.5, 1]),
                np.median(self.stderr[name][self.ok]),
            )
            lines.append(f"{name:{width}}" + "".join(f"{number:14.4g}" for number in numbers))
        return lines


def _columns(rows: Sequence[dict[str, float]]) -> Columns:
    names = dict.fromkeys(name for row in rows for name in row)
    return {name: np.array([row.get(name, np.nan) for row in rows]) for name in names}
