"""The candidate terms, and the equation that any set of them makes."""

import itertools
import math
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Int

from jaxident.errors import InputError, unknown_name
from jaxident.language.calculus import product
from jaxident.language.equations import Equations
from jaxident.language.expression import (
    ONE,
    TIME,
    ZERO,
    Call,
    Expression,
    Name,
    Number,
    Power,
    Product,
    Reading,
    children,
    map_children,
    names,
    to_text,
    walk,
)
from jaxident.language.parser import MAX_LENGTH, parse_expression
from jaxident.language.statements import quoting, with_eulers_number, with_primes
from jaxident.model import Model
from jaxident.numerics.checks import whole_number

# A set of terms. Term `i` is candidate `i % len(candidates)` in equation `i // len(candidates)`.
Terms = frozenset[int]

_MOST_TERMS = 600  # in all equations together; a search among these takes about a minute
_SAMPLES_EACH = 3  # for each candidate: with fewer, some set of them fits any noise


@dataclass(frozen=True)
class Library:
    """The `known` model, to each of whose equations any of the `candidates` may be added."""

    known: Model
    candidates: tuple[Expression, ...]
    # With a number after it, this names a coefficient.
    prefix: str

    @property
    def size(self) -> int:
        return len(self.known.variables) * len(self.candidates)

    @property
    def knows_nothing(self) -> bool:
        assert self.known.equations is not None
        return all(side == ZERO for side in self.known.equations.sides)

    @cached_property
    def full(self) -> Model:
        return self.model(range(self.size))

    @cached_property
    def columns(self) -> Int[np.ndarray, " parameters"]:
        """Where each term, and then each known parameter, stands among those of `full`."""
        wanted = [*map(self.coefficient, range(self.size)), *self.known.parameters]
        return np.array([self.full.parameters.index(name) for name in wanted])

    @cached_property
    def as_simple(self) -> Int[np.ndarray, " terms"]:
        """For each term, how many terms are no more complex than it is."""
        levels = np.tile([complexity(each) for each in self.candidates], len(self.known.variables))
        return (levels[None] <= levels[:, None]).sum(axis=1)

    def coefficient(self, term: int) -> str:
        return f"{self.prefix}{term + 1}"

    def label(self, term: int) -> tuple[str, str]:
        """The left side of its equation, and the candidate."""
        row, column = divmod(term, len(self.candidates))
        left = Name(self.known.variables[row], self.known.orders[row])
        return to_text(left), to_text(self.candidates[column])

    def model(self, terms: Iterable[int]) -> Model:
        return Model.parse(self.text({term: self.coefficient(term) for term in sorted(terms)}))

    def numbered(self, terms: Terms) -> dict[int, str]:
        """Coefficients for a report, which count from 1 without gaps."""
        return {term: self.coefficient(place) for place, term in enumerate(sorted(terms))}

    def text(self, coefficients: Mapping[int, str]) -> str:
        """The known statements, with each of these terms added under its coefficient's name."""
        equations = self.known.equations
        assert equations is not None
        lines = [each.line for each in equations.statements if each.kind != "equation"]
        for row, (left, right) in enumerate(_explicit(equations)):
            parts = [right] * (right != ZERO)
            for term, name in coefficients.items():
                if term // len(self.candidates) == row:
                    node = self.candidates[term % len(self.candidates)]
                    parts.append(product((Name(name), node)))
            lines.append(f"{to_text(left)} = {' + '.join(map(to_text, parts)) or 0}")
        return "; ".join(lines)

    def check_samples(self, samples: int) -> None:
        """`samples` is the count of the output that has fewest."""
        needed = _SAMPLES_EACH * len(self.candidates) + len(self.known.parameters)
        if samples < needed:
            raise InputError(
                f"Too many candidates for the data: a choice among {len(self.candidates)} for each "
                f"equation takes at least {needed} samples, and there are {samples}. Lower the "
                "degree, list fewer candidates, or give a longer record."
            )


def is_name(text: str) -> bool:
    """Whether an equation can call a state or an input this."""
    try:
        return text != TIME.name and parse_expression(text) == Name(text)
    except InputError:
        return False


def without_terms(orders: Mapping[str, int]) -> str:
    """The equations `x' = 0`, for each variable at its order."""
    return "; ".join(f"{to_text(Name(name, order))} = 0" for name, order in orders.items())


def make_library(
    known: Model,
    inputs: Sequence[str],
    degree: int,
    listed: str | Sequence[str],
    taken: Collection[str] = (),
) -> Library:
    """Monomials of the states and `inputs` up to `degree`, then the `listed` candidates.

    No coefficient gets a name that is `taken`.
    """
    if not known.is_linear:
        raise InputError(
            "Terms can be added only to equations that are linear in their parameters, with every "
            "state measured and no observation, initial condition or delay. Put in numbers for "
            "the other parameters, or fit each likely equation and compare their AIC."
        )
    assert known.equations is not None
    degree, listed = whole_number("degree", degree, 0), as_texts(listed)
    symbols = [*known.equations.states, *(Name(name, signal=True) for name in inputs)]
    count = math.comb(len(symbols) + degree, min(degree, len(symbols))) + len(listed)
    too_many = InputError(
        f"Too many candidates: {count:,} for each of {len(known.variables)} equation(s), where "
        f"the limit is {_MOST_TERMS} in all, or {MAX_LENGTH:,} characters. Lower the degree and "
        "list the likely terms of higher degree as candidates, or use fewer columns."
    )
    if count * len(known.variables) > _MOST_TERMS:
        raise too_many
    powers = (itertools.combinations_with_replacement(symbols, n) for n in range(degree + 1))
    nodes = [_monomial(factors) for factors in itertools.chain(*powers)]
    nodes += [_candidate(text, symbols, known.equations) for text in listed]
    distinct = {}
    for node in nodes:
        distinct.setdefault(factors_of(node), node)

    used = {*taken, *inputs, *known.parameters, *known.variables, *known.equations.definitions}
    stems = {name.casefold().rstrip("0123456789") for name in used if name[-1:].isdigit()}
    prefixes = (letter * n for n in itertools.count(1) for letter in "ckap")
    library = Library(known, tuple(distinct.values()), next(p for p in prefixes if p not in stems))
    if len(library.text(library.numbered(frozenset(range(library.size))))) > MAX_LENGTH:
        raise too_many
    library.full.require_linear("The choice of terms")
    return library


def complexity(node: Expression) -> float:
    """A monomial's degree. A function or a root counts one more than what is in it."""
    match node:
        case Name():
            return 1
        case Power(base, Number(exponent)) if exponent.is_integer():
            return abs(exponent) * complexity(base)
    return sum(map(complexity, children(node))) + isinstance(node, Call | Power)


def factors_of(node: Expression) -> frozenset[tuple[Expression, float]]:
    """Each factor with its power, so that `x*y*x` and `y*x^2` compare equal."""
    powers: Counter[Any] = Counter()

    def gather(part: Expression, power: float) -> None:
        match part:
            case Product(factors, divisors):
                for each, sign in [(f, 1) for f in factors] + [(d, -1) for d in divisors]:
                    gather(each, sign * power)
            case Power(base, Number(exponent)) if exponent.is_integer():
                gather(base, exponent * power)
            case _ if part != ONE:
                powers[part] += int(power)

    gather(node, 1)
    return frozenset(powers.items())


def _monomial(factors: Sequence[Name]) -> Expression:
    powers = Counter(factors).items()
    return product(name if n == 1 else Power(name, Number(float(n))) for name, n in powers)


def as_texts(listed: Any) -> tuple[str, ...]:
    listed = [listed] if isinstance(listed, str) else listed or []
    if not isinstance(listed, list | tuple) or not all(isinstance(each, str) for each in listed):
        raise InputError(f'candidates lists texts, such as ["sin(x)"], not {listed!r:.80}.')
    return tuple(listed)


def _candidate(text: str, symbols: Sequence[Name], known: Equations) -> Expression:
    """An input may be written `u` or `u(t)`."""
    allowed = {(name.name, name.primes): name for name in (*symbols, TIME)}
    for name, value in known.definitions.items():
        if not any(each.name in known.parameters for each in names(value)):
            allowed[name, 0] = Name(name)

    def resolved(node: Expression) -> Expression:
        if not isinstance(node, Name):
            return map_children(node, resolved)
        if (node.name, node.primes) not in allowed:
            error = unknown_name("state or input", to_text(node), map(to_text, allowed.values()))
            raise InputError(f"{error} A candidate holds no parameter: it is given a coefficient.")
        return allowed[node.name, node.primes]

    with quoting(text):
        node = parse_expression(with_primes(text, known.variables))
        if any(isinstance(part, Reading) for part in walk(node)):
            raise InputError(
                "A candidate cannot be delayed. Shift the column and give it as another input. "
                "To multiply, write x*(...)."
            )
        return resolved(node if ("e", 0) in allowed else with_eulers_number(node))


def _explicit(equations: Equations) -> list[tuple[Name, Expression]]:
    """Each highest derivative and its value: as written, unless they had to be solved for."""
    lefts = list(map(Name, equations.variables, equations.orders))
    written = [each for each in equations.statements if each.kind == "equation"]
    solved = [each.left for each in written] == lefts
    solved &= not any(name in lefts for each in written for name in names(each.right))
    rights = [each.right for each in written] if solved else equations.sides
    return list(zip(lefts, rights, strict=True))
