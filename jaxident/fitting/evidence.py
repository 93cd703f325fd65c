"""Why a fit has the terms that it has, where `discover` chose them."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from jaxident.text import counted, labelled, paragraph

_CERTAIN = 100  # evidence beyond this is extrapolated from the chosen fit, and is not shown


class Weighed(NamedTuple):
    """A `term` in the equation for `left`, and its evidence: the decimal logarithm of its odds."""

    left: str
    term: str
    log_odds: float


@dataclass(frozen=True)
class Evidence:
    """The terms `kept` of so many `candidates`, and the best of those `left_out`.

    `rivals` maps each equation that the data cannot rule out to its evidence against the chosen
    one. Correlated residuals have divided all evidence by about `inflation`.
    """

    candidates: int
    kept: tuple[Weighed, ...]
    left_out: tuple[Weighed, ...]
    rivals: dict[str, float]
    inflation: float

    def to_table(self) -> dict[str, Any]:
        terms = {key: [e._asdict() for e in getattr(self, key)] for key in ("kept", "left_out")}
        return vars(self) | terms

    def lines(self) -> list[str]:
        text = (
            f"{len(self.kept)} of {counted(self.candidates, 'candidate')} kept. The evidence is "
            "log10 of the odds for a term: 2 is 100 to 1. "
        )
        if self.inflation >= 1.5:
            text += f"It was divided by {self.inflation:.0f} for misfit and correlated residuals. "
        lines = paragraph("Terms", text + "The standard errors assume the chosen terms.")
        width = max((len(e.left) + len(e.term) for e in self.kept + self.left_out), default=0)
        for label, terms in (("Kept", self.kept), ("Left out", self.left_out)):
            rows = (
                f"{f'{e.term} in {e.left}':<{width + 4}}{_shown(e.log_odds):>12}" for e in terms
            )
            lines += labelled(label, list(rows))
        rivals = [f"{text}   ({_shown(value)})" for text, value in self.rivals.items()]
        return lines + labelled("Rivals", rivals or ["none found within odds of 20 to 1"])


def _shown(value: float) -> str:
    return f"{value + 0.0:.1f}" if value < _CERTAIN else f"over {_CERTAIN}"
