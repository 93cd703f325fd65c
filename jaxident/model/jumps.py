"""The jumps in a text's rates, such as `sign(x')` or `t < 5`, as a solver needs them.

A `point` is `(params, state, signals, t)`. Where every condition of time compares straight lines,
the `times` of their edges are known beforehand. Otherwise the solver holds the `conditions` and
looks for their edges: see `language.conditions`. `language.smoothing` rounds the other jumps.
"""

from collections.abc import Iterable
from typing import Any

from jaxident.errors import InputError
from jaxident.language.calculus import depends_on
from jaxident.language.conditions import Condition, held
from jaxident.language.equations import Equations
from jaxident.language.expression import Expression, Name, Number, calls, evaluate_all, names
from jaxident.language.smoothing import smoothed
from jaxident.language.statements import quoting

# Jumps and edges in one record. A year of hourly infusions has 17,520.
MAX_EVENTS = 200_000


class Jumps:
    """A model of functions has no `equations` to read, and so no jumps."""

    def __init__(self, equations: Equations | None = None) -> None:
        self._equations = equations
        self._sharp, self._rates, self._switches, self._times = [], [], {}, []
        self._parameters = {*map(Name, equations.parameters)} if equations else set()
        self.conditions: list[Condition] = []
        if equations is None:
            return
        moving = (name for name, signal in equations.signals.items() if signal.moves)
        self._sharp, self.conditions = held(equations.rates, {*equations.states, *moving})
        sides = {each.name for each in self.conditions}
        times = [time for each in self.conditions if (time := each.time) is not None]
        nested = any(depends_on(each.quantity, sides) for each in self.conditions)
        plain = not (nested or equations.impulses or equations.at_rest)
        if plain and len(times) == len(self.conditions):
            self._sharp, self.conditions = equations.rates, []
            self._times = list(dict.fromkeys(times))
        self._rates, self._switches = smoothed(self._sharp, {*equations.states, *self._parameters})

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
        """Whether the rates have a condition of time alone."""
        return bool(self._times or self.conditions)

    @property
    def timing(self) -> set[str]:
        """The names that set the times of its edges, and of the jumps of its states."""
        nodes = [*self._times, *(each.quantity for each in self.conditions)]
        nodes += [each.time for each in self._equations.impulses] if self._equations else []
        return {name.name for node in nodes for name in names(node)}

    @property
    def paced(self) -> bool:
        """Whether a parameter sets a period, and so may ask for any number of edges."""
        nodes = (node for each in self.conditions for node in each.frequencies)
        return any(depends_on(node, self._parameters) for node in nodes)

    def check_count(self, duration: float) -> None:
        """Refuse a period so short that a record this long has too many edges."""
        for each in self.conditions:
            turns = sum(abs(f.value) for f in each.frequencies if isinstance(f, Number)) * duration
            if 2 * turns > MAX_EVENTS and self._equations:
                periodic = ("mod",) if each.side.function == "floor" else ("sin", "cos", "tan")
                lines = self._equations.statements
                with quoting(next(s.line for s in lines if calls((s.left, s.right), *periodic))):
                    raise InputError(
                        f"This repeats {turns:,.0f} times in the record, with two edges each, and "
                        f"the limit is {MAX_EVENTS:,} edges. Check the unit of time, or write "
                        "the average rate."
                    )

    def rates(self, widths: Any, sides: Any, *point: Any) -> list[Any]:
        """The rates on these `sides`, with each other jump rounded over its entry of `widths`."""
        return self._evaluate(self._rates, widths, sides, point)

    def sharp_rates(self, sides: Any, *point: Any) -> list[Any]:
        """The rates on these `sides`, with nothing rounded."""
        return self._evaluate(smoothed(self._sharp, ())[0], (), sides, point)

    def switches(self, widths: Any, sides: Any, *point: Any) -> list[Any]:
        """For each rounded jump, the quantity at whose zero it happens."""
        return self._evaluate(self._switches.values(), widths, sides, point)

    def times(self, *point: Any) -> list[Any]:
        """The times of the jumps that are known beforehand, such as the 5 of `t < 5`."""
        return self._evaluate(self._times, (), (), point)

    def _evaluate(
        self, nodes: Iterable[Expression], widths: Any, sides: Any, point: tuple
    ) -> list[Any]:
        if self._equations is None:
            return []
        named = dict(zip(self._switches, widths, strict=False))
        named |= {each.name: side for each, side in zip(self.conditions, sides, strict=False)}
        return evaluate_all(nodes, self._equations.bind(*point) | named)
