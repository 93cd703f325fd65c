"""Numbers that stand for a missing sample."""

from collections.abc import Sequence

import numpy as np

from jaxident.readers.options import option
from jaxident.readers.source import Lines
from jaxident.readers.table import Table
from jaxident.text import counted

_OVERLOAD = (9.9e37, 9.91e37)  # how SCPI instruments write infinity and "not a number"
_PLACEHOLDERS = (-999.0, -9999.0, -99999.0, -999.9, -999.99, -999.25, 9999.0, 99999.0, -32768.0)


def mark_missing(
    table: Table, name: str, missing: Sequence[float], noun: str, lines: Lines, sparse: bool
) -> None:
    """Put NaN for the `missing` numbers and for overloads, and warn of others that may be such.

    A `sparse` column, such as one of doses, is meant to have empty cells.
    """
    values = table[name]
    extremes = np.fmin.reduce(values, initial=np.inf), np.fmax.reduce(values, initial=-np.inf)
    if missing or max(map(abs, extremes)) > 9e37:
        marked = np.isin(values, missing) | np.isin(np.abs(values), _OVERLOAD)
        values = table[name] = np.where(marked, np.nan, values)
    if not sparse and (absent := int(np.count_nonzero(np.isnan(values)))):
        table.notes.append(f"{counted(absent, 'value')} of {name} missing")
    for extreme in (value for value in extremes if value in _PLACEHOLDERS):
        odd = values == extreme
        rest = values[~odd & np.isfinite(values)]
        if odd.any() and len(rest) and np.abs(rest - extreme).min() > np.ptp(rest):
            table.warnings.append(
                f"{name} is {extreme:g} at {noun} {lines[odd][0]}, far from its other "
                f"values. If that marks a missing sample, say so with {option('missing')}."
            )
