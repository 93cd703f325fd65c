"""What the figures share."""

from typing import Any

DATA, FIT, BLUE, GREEN = "#4c5a68", "#d9541e", "#1f77b4", "#2a9d62"
# A user's text stays text, whatever dollar signs it holds.
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
