"""What doses and `change` make of a record's rows. Host level.

Below this, a row is known by its time alone. So where the order of rows at one time matters, each
is put a few roundings after the last.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxident.errors import InputError
from jaxident.language.expression import Name, names, substitute, to_text
from jaxident.model.jumps import MAX_EVENTS
from jaxident.model.model import Model

Times = Float[np.ndarray, " rows"]
Table = Float[np.ndarray, "rows columns"]

# Of the largest time. It is well above what `integrate.events` takes for the same time.
APART = 16 * np.finfo(float).eps


class Ordered(NamedTuple):
    """`rows` says which of the given rows each of these came from."""

    rows: Int[np.ndarray, " rows"]
    times: Times
    outputs: Table
    inputs: Table


def gives_dose(model: Model, inputs: Table) -> Bool[np.ndarray, " rows"]:
    found = np.zeros(len(inputs), bool)
    for each in model.impulses:
        if each.amounts:
            found |= (np.abs(inputs[:, _places(model, each.amounts)]) > 0).all(axis=1)
    return found


def filled(model: Model, times: Times, inputs: Table) -> Table:
    """One record's inputs, with a value in each empty cell that the model never reads."""
    if model.interpolated == model.inputs and not model.doses:
        return inputs
    for each in model.impulses:
        _check_doses(model, each.amounts, tuple(each.columns.values()), times, inputs)
    inputs, read = inputs.copy(), {signal.input for signal in model.signals}
    for name, values in zip(model.inputs, inputs.T, strict=True):
        empty = np.isnan(values)
        known = np.flatnonzero(~empty & ~np.isnan(times))
        if name in model.interpolated:
            continue
        if name in model.doses or (name not in read and not len(known)):
            values[empty] = 0
        elif len(known):
            known = known[np.argsort(times[known], kind="stable")]
            values[empty] = np.interp(times[empty], times[known], values[known])
    return inputs


def in_order(model: Model, times: Times, outputs: Table, inputs: Table) -> Ordered:
    """The usable rows of one record, sorted by time, as the solver is to see them."""
    rows, origin = np.arange(len(times)), times[0] if model.start_time is None else model.start_time
    model.jumps.check_count(times[-1] - origin)
    if model.changes:  # at the start there is no earlier value
        unused = (times <= origin)[:, None] & np.isin(model.outputs, model.changes)[None]
        outputs = np.where(unused, np.nan, outputs)
    if not model.doses:
        return Ordered(rows, times, outputs, inputs)
    if (dosed := gives_dose(model, inputs)).sum() > MAX_EVENTS:
        raise InputError(
            f"{model.doses[0]} gives {dosed.sum():,} doses in one record, and the limit is "
            f"{MAX_EVENTS:,}. If it is a rate, write {model.doses[0]}(t) in a state's equation."
        )
    if model.changes:  # which passes over a dose's row, so a sample there needs a row of its own
        rows = np.repeat(rows, 1 + (dosed & ~np.isnan(outputs).all(axis=1)))
        times, outputs, inputs = times[rows], outputs[rows], inputs[rows]
        copies = np.flatnonzero(np.diff(rows) == 0) + 1
        amounts = [name for name in model.doses if name not in model.interpolated]
        outputs[copies - 1], inputs[copies[:, None], _places(model, amounts)] = np.nan, 0
        dosed = dosed[rows]
    _, firsts, group, counts = np.unique(
        times, return_index=True, return_inverse=True, return_counts=True
    )
    own = np.isin(model.inputs, [name for each in model.impulses for name in each.columns.values()])
    matters = dosed | (inputs != inputs[firsts[group]])[:, own].any(axis=1)
    number = (np.arange(len(times)) - firsts[group]) * (np.bincount(group, matters) > 0)[group]
    # An input that is not read from a dose's row has one value at each time.
    means = (np.add.reduceat(inputs, firsts) / counts[:, None])[group]
    inputs = np.where(own[None], inputs, means)
    return Ordered(rows, times + number * APART * (np.abs(times).max() or 1), outputs, inputs)


def ignored_doses(model: Model, times: Times, outputs: Table, inputs: Table) -> list[str]:
    """A warning if a column that only an initial condition reads seems to hold later doses."""
    if (equations := model.equations) is None or model.start_time is None:
        return []
    measured = ~np.isnan(outputs).all(axis=1)
    for state, value in equations.initial.items():
        for name in names(value):
            signal = equations.signals.get(name)
            if signal is None or signal.input in (*model.interpolated, *model.doses):
                continue
            given = np.abs(inputs[:, model.inputs.index(signal.input)]) > 0
            later = given & (times > model.start_time)
            # A covariate, such as a weight, stands beside most samples.
            if later.any() and 2 * (given & measured).sum() < measured.sum():
                dose = to_text(substitute(value, {name: Name(signal.input, signal=True)}))
                left = to_text(state)
                return [
                    f"{signal.input} has a value at t = {times[later].min():.6g}, but the equation "
                    f"reads only {name.name}. If these are doses, write "
                    f"{left}({model.start_time:g}) = 0; {left} += {dose}."
                ]
    return []


def _check_doses(
    model: Model, amounts: tuple[str, ...], columns: tuple[str, ...], times: Times, inputs: Table
) -> None:
    """A row that lacks something is dropped, which must not happen to a dose."""
    own = [name for name in amounts if name not in model.interpolated] or amounts
    dosed = (np.abs(inputs[:, _places(model, own)]) > 0).all(axis=1) & bool(amounts)
    needed = {name: inputs[:, model.inputs.index(name)] for name in (*columns, *model.interpolated)}
    for name, values in ({"t": times} | needed).items():
        if (lacking := dosed & np.isnan(values)).any():
            raise InputError(
                f"Row {np.argmax(lacking) + 1} gives a dose in {own[0]}, but its {name} is empty. "
                "Fill it in."
            )
    # Doses at one time add up. Where the time falls back between them, they are two subjects'.
    rows, restarts = np.flatnonzero(dosed), np.cumsum(np.diff(times, prepend=-np.inf) < 0)
    rows = rows[np.argsort(times[rows], kind="stable")]
    if (twice := (np.diff(times[rows]) == 0) & (np.diff(restarts[rows]) > 0)).any():
        first, second = rows[np.argmax(twice) + np.arange(2)]
        raise InputError(
            f"Rows {first + 1} and {second + 1} both give a dose at t = {times[first]:.6g}, and "
            "the time starts again between them. Name the column of subjects with by (--by). If "
            "both doses are one subject's, put the rows in order of time."
        )


def _places(model: Model, inputs: Sequence[str]) -> list[int]:
    return [model.inputs.index(name) for name in inputs]
