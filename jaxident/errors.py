"""What the host level raises. Traced code reports a `Status` instead."""

import difflib
from collections.abc import Collection, Iterable


class InputError(ValueError):
    """The input cannot be used. The message names the cause and the fix."""


class FitError(RuntimeError):
    """The input was sound, but the computation gave no usable result."""


def unknown_name(kind: str, name: object, choices: Iterable[str]) -> InputError:
    """The error for a mistyped name: its nearest match, then all there are."""
    choices = list(choices)
    folded = {choice.casefold(): choice for choice in choices}
    nearest = difflib.get_close_matches(str(name).casefold(), folded, n=1)
    hint = f" Did you mean {folded[nearest[0]]!r}?" if nearest else ""
    listed = ", ".join(repr(choice) for choice in choices[:40]) + (", ..." if choices[40:] else "")
    return InputError(
        f"Unknown {kind} {name!r}.{hint} "
        + (f"Choose from {listed}." if choices else "There are none.")
    )


def check_known(kind: str, names: Iterable[object], choices: Collection[str]) -> None:
    for name in names:
        if name not in choices:
            raise unknown_name(kind, name, choices)
