"""Samples that are known only to lie beyond a limit: a cell such as `<0.1`, or a flag beside it."""

from collections.abc import Mapping

import numpy as np

from jaxident.errors import InputError
from jaxident.readers.source import Column, Run, Sides, Values

# What a row's flag says of its sample. CENS is 1 for one below the limit, as Monolix defines it.
_BELOW = {"1": -1, "y": -1, "yes": -1, "true": -1, "blq": -1}
_EXACT = dict.fromkeys(("0", "", ".", "-", "n", "no", "false", "na", "nan"), 0)
_FLAGS = {"CENS": _BELOW | _EXACT | {"-1": 1}, "BLQ": _BELOW | _EXACT}

_NUDGE = 1e-6  # of a limit; it shows which way a formula moves with it


def flagged_limits(
    column: Column, reserved: Mapping[str, Column], run: Run
) -> tuple[Values, Sides]:
    """The column's values and sides on a run's rows, given the table's `reserved` columns.

    The limit is in LLOQ or LOQ if there is one, and otherwise in the sample's own cell. It is NaN
    where that is empty, or where BLQ marks a 0.
    """
    values, sides = _limits(column, run)
    stated = reserved.get("LLOQ") or reserved.get("LOQ")
    for name in (name for name in _FLAGS if name in reserved):
        codes, labels = reserved[name].categories
        meanings = np.array([_FLAGS[name].get(label.lower(), 2) for label in labels], np.int8)
        if (unknown := (flags := meanings[codes[run.rows]]) == 2).any():
            raise InputError(
                f"{name} is {labels[codes[run.rows][unknown][0]][:60]!r} in row "
                f"{run.lines[unknown][0]}. Give 1 for a sample below its limit"
                f"{', -1 for one above' * (name == 'CENS')} and 0 for the others."
            )
        if name == "BLQ":
            values = np.where((flags < 0) & (values == 0), np.nan, values)
        if stated:
            limits = stated.values[run.rows]
            values = np.where((flags < 0) & ~np.isnan(limits), limits, values)
        sides = np.where(flags != 0, flags, sides)
    return values, sides


def censored(
    signal: Column, run: Run, flagged: Mapping[Column, tuple[Values, Sides]]
) -> tuple[Values, Sides] | None:
    """A signal's values and sides, if any is a limit. A formula turns a limit into a limit."""
    columns = signal.operands or (signal,)
    if not any(column in flagged or column.sides is not None for column in columns):
        return None
    found = {column: flagged.get(column) or _limits(column, run) for column in columns}
    if not signal.formula:
        return found[signal]
    operands = [values for values, _ in found.values()]
    result, sides = signal.formula(operands), np.zeros(len(run.lines), np.int8)
    for at, (values, own) in enumerate(found.values()):
        nudged = values + own * _NUDGE * np.where(values == 0, 1, np.abs(values))
        moved = signal.formula([*operands[:at], nudged, *operands[at + 1 :]])
        side = (moved > result).astype(np.int8) - (moved < result)
        if (opposed := side * sides < 0).any():
            raise InputError(
                f"In row {run.lines[opposed][0]}, {signal} has limits that pull it both ways, so "
                "nothing is known of it. Mark one of them as missing."
            )
        sides = np.where(side != 0, side, sides)
        sides = np.where(np.isnan(values) & (own != 0), own, sides)  # a limit that is not given
    return result, sides


def _limits(column: Column, run: Run) -> tuple[Values, Sides]:
    exact = np.zeros(len(run.lines), np.int8)
    return column.values[run.rows], exact if column.sides is None else column.sides[run.rows]
