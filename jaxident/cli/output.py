"""What every command shares: strict JSON on standard output, messages on standard error."""

import json
import sys
from collections.abc import Mapping
from typing import Any

from jaxident.files import to_plain
from jaxident.text import printable


def print_json(value: Mapping[str, Any]) -> None:
    """Write one strict JSON object. Numbers that are not finite become null."""
    print(json.dumps(to_plain(value), allow_nan=False, indent=2))


def print_text(text: str) -> None:
    """Write a report to standard output, with control characters made visible."""
    print(printable(text), flush=True)


def print_message(kind: str, text: object) -> None:
    """Write to standard error as plain text, with control characters made visible."""
    print(f"{kind}: {printable(str(text))}", file=sys.stderr)
