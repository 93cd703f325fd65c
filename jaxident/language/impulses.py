"""Jumps of a state, such as `gut(12) += 80` or `gut += F*AMT(t - lag)`."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

from jaxident.errors import InputError, unknown_name
from jaxident.language.calculus import depends_on, simplified
from jaxident.language.expression import (
    TIME,
    ZERO,
    Expression,
    Name,
    Number,
    Signal,
    names,
    substitute,
    to_text,
)

# Each is compiled on its own. More belong in a column.
MAX_WRITTEN = 200


class Impulse(NamedTuple):
    """`state` gains `size` at `time`.

    A dose reads `columns`, which map its names to inputs. It comes that `time` after each row in
    which none of the inputs `amounts` is zero or empty.
    """

    state: Name
    size: Expression
    time: Expression
    columns: Mapping[Name, str]
    amounts: tuple[str, ...]


def read_impulse(
    state: Expression,
    size: Expression,
    time: Expression | None,
    states: Collection[Name],
    signals: Mapping[Name, Signal],
    start_time: float | None,
) -> Impulse:
    """From the parts of a statement, with their definitions written out."""
    if not isinstance(state, Name) or state not in states:
        raise InputError(
            f"Only a state can jump. {unknown_name('state', to_text(state), map(to_text, states))}"
        )
    moving = {name: signal for name, signal in signals.items() if signal.moves}
    if time is not None:
        if depends_on(time, {TIME, *states, *moving}):
            raise InputError("The time of a jump may hold only numbers and parameters.")
        if isinstance(time, Number) and start_time is not None and time.value < start_time:
            raise InputError(
                f"The jump comes before the initial conditions, at t = {start_time:g}. Give them "
                "at an earlier time."
            )
        return Impulse(state, size, time, {}, ())
    read = {name: moving[name] for name in names(size) if name in moving}
    if not read:
        raise InputError(
            f"A jump needs a time, as in {to_text(state)}(12) += 80, or a column of doses, as in "
            f"{to_text(state)} += AMT(t)."
        )
    delay, *others = {signal.delay for signal in read.values()}
    if others:
        raise InputError(
            "A dose reads all its columns from one row, so give them one delay, as in "
            "AMT(t - lag)/WT(t - lag)."
        )
    columns = {name: signal.input for name, signal in read.items()}
    factors = [name for name in read if simplified(substitute(size, {name: ZERO})) == ZERO]
    return Impulse(state, size, delay, columns, tuple(columns[name] for name in factors or read))
