"""The jumps in a text's rates, such as `sign(x')` or `t < 5`, as a solver needs them.

A `point` is `(params, state, signals, t)`. `language.smoothing` says which jumps are rounded.
"""

from collections.abc import Iterable
from typing import Any

from jaxident.language.calculus import depends_on
from jaxident.language.equations import Equations
from jaxident.language.expression import Expression, Name, evaluate_all, names
from jaxident.language.smoothing import smoothed, switch_times


class Jumps:
    """A model of functions has no `equations` to read, and so no jumps."""

    def __init__(self, equations: Equations | None = None) -> None:
        self._equations = equations
        self._rates, self._switches, self._times = [], {}, []
        if equations is not None:
            unknown = {*equations.states, *map(Name, equations.parameters)}
            self._rates, self._switches = smoothed(equations.rates, unknown)
            moving = (name for name, signal in equations.signals.items() if signal.moves)
            self._times = switch_times(equations.rates, {*equations.states, *moving})

    @property
    def rounded(self) -> int:
        """How many are rounded, each over a width of its own."""
        return len(self._switches)

    @property
    def stateless(self) -> list[bool]:
        """For each rounded jump, whether it happens at the same time on any trajectory."""
        states = self._equations.states if self._equations else ()
        return [not depends_on(node, states) for node in self._switches.values()]

    @property
    def timed(self) -> bool:
        """Whether any has one of the `times`."""
        return bool(self._times)

    @property
    def timing(self) -> set[str]:
        """The names that set the `times`."""
        return {name.name for node in self._times for name in names(node)}

    def rates(self, widths: Any, *point: Any) -> list[Any]:
        """The text's rates, with each jump rounded over its entry of `widths`."""
        return self._evaluate(self._rates, widths, point)

    def switches(self, widths: Any, *point: Any) -> list[Any]:
        """For each rounded jump, the quantity at whose zero it happens."""
        return self._evaluate(self._switches.values(), widths, point)

    def times(self, *point: Any) -> list[Any]:
        """The times of the jumps that are known beforehand, such as the 5 of `t < 5`."""
        return evaluate_all(self._times, self._equations.bind(*point)) if self._equations else []

    def _evaluate(self, nodes: Iterable[Expression], widths: Any, point: tuple) -> list[Any]:
        if self._equations is None:
            return []
        named = {name: widths[i] for i, name in enumerate(self._switches)}
        return evaluate_all(nodes, self._equations.bind(*point) | named)
