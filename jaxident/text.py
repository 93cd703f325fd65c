"""Numbers and paragraphs as the printed reports show them."""

import math
import textwrap
from collections.abc import Sequence

LABEL_WIDTH = 10
_WIDTH = 100


def labelled(label: str, lines: Sequence[str]) -> list[str]:
    return [f"{'' if number else label:<{LABEL_WIDTH}}{line}" for number, line in enumerate(lines)]


def printable(text: str, keep: str = "\n\t") -> str:
    """Text from a user's file must not steer the terminal, so control characters are escaped."""
    return "".join(c if c.isprintable() or c in keep else repr(c)[1:-1] for c in text)


def paragraph(label: str, text: str) -> list[str]:
    text = printable(text, keep="\n")
    lines = textwrap.wrap(
        text, _WIDTH - LABEL_WIDTH, break_long_words=False, break_on_hyphens=False
    )
    return labelled(label, lines)


def listing(names: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def rounded(value: float, stderr: float) -> str:
    """`value`, down to the second digit of `stderr`."""
    if not (math.isfinite(value) and 0 < stderr < math.inf):
        return f"{value:.6g}"
    size = _exponent(max(abs(value), stderr))
    last = max(_exponent(stderr) - 1, size - 14)
    value = round(value, -last) + 0.0  # adding zero clears the sign of -0.0
    if -5 < size < 6:
        return f"{value:.{max(0, -last)}f}"
    return f"{value:.{max(0, _exponent(value) - last)}e}" if value else "0"


def _exponent(value: float) -> int:
    return int(f"{value:.1e}".partition("e")[2])
