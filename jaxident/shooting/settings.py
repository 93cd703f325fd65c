"""What a user may say about a refinement."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from numbers import Integral
from typing import TYPE_CHECKING, Any, Literal, cast, get_args

import numpy as np
from jaxtyping import Array, Float

from jaxident.errors import InputError, unknown_name
from jaxident.model import Model
from jaxident.model.interpolation import UNNAMED, Interpolation
from jaxident.model.parameters import ParameterTable
from jaxident.numerics.checks import finite_number
from jaxident.shooting.likelihoods import LIKELIHOODS, Likelihood, StudentT

if TYPE_CHECKING:
    import optax

Shooting = Literal["auto", "single", "multiple"]
Prior = tuple[float, float] | Callable[[Array], Array]
Bounds = Mapping[str, tuple[float | None, float | None]]

OPTIMISERS = ("gauss-newton", "lbfgs", "adam")


@dataclass(frozen=True, kw_only=True, eq=False)
class Refinement:
    """Settings for maximum likelihood. The mappings go by the name of a parameter or a state.

    `likelihood` names the noise's distribution, or maps outputs to theirs, the rest being
    Gaussian. `degrees_of_freedom` is that of `"student-t"`.
    `priors` holds a normal `(mean, standard deviation)`, or a JAX function that gives the log
    density. `bounds` holds `(low, high)`, with `None` for an open end, and `fixed` holds values.
    `start` declares some or all of the state known at `start_time`, by default the first sample's;
    several records take a list. `interpolation` says what inputs do between samples.

    `optimiser` is any optax optimiser, or a name. `shooting` is `"single"` or `"multiple"`, and
    `"auto"` tries both. The search stops at `tolerance` standard errors from the optimum, or after
    `max_iterations`. Where starting values must be searched for, `guess` gives hints, and `budget`
    is the most starts to try.

    An optax optimiser runs in coordinates whitened by the Gauss–Newton curvature, so its learning
    rate has no units; 0.01 to 0.1 suits Adam.
    """

    likelihood: str | Mapping[str, str] = "gaussian"
    degrees_of_freedom: float = 4.0
    priors: Mapping[str, Prior] | None = None
    bounds: Bounds | None = None
    fixed: Mapping[str, float] | None = None
    start: Mapping[str, float] | Sequence[Mapping[str, float]] | None = None
    start_time: float | None = None
    optimiser: "optax.GradientTransformation | str | None" = None
    shooting: Shooting = "auto"
    interpolation: Interpolation = UNNAMED
    tolerance: float = 0.01
    max_iterations: int | None = None
    guess: Mapping[str, float] | None = None
    budget: int | None = None

    def __post_init__(self) -> None:
        if isinstance(self.likelihood, Mapping):
            vars(self).update(likelihood=dict(self.likelihood))
        for kind in self.likelihood_names:
            if kind not in tuple(LIKELIHOODS):
                raise unknown_name("likelihood", kind, LIKELIHOODS)
        for name, choices in (
            ("shooting", get_args(Shooting)),
            ("interpolation", get_args(Interpolation)),
        ):
            if getattr(self, name) not in choices:
                raise unknown_name(name, getattr(self, name), choices)
        if isinstance(self.optimiser, str) and self.optimiser not in OPTIMISERS:
            raise unknown_name("optimiser", self.optimiser, OPTIMISERS)
        if not (isinstance(self.optimiser, str | None) or hasattr(self.optimiser, "init")):
            raise InputError(
                f"optimiser must be a name or one from optax, such as optax.lbfgs(), "
                f"not {self.optimiser!r}."
            )
        for name in ("degrees_of_freedom", "tolerance"):
            if finite_number(name, getattr(self, name)) <= 0:
                raise InputError(f"{name} must be positive, not {getattr(self, name)!r}.")
        for name in ("max_iterations", "budget"):
            limit = getattr(self, name)
            if limit is not None and not (isinstance(limit, Integral) and 0 < int(limit) < 2**31):
                raise InputError(f"{name} must be a positive whole number, not {limit!r}.")
        if self.start_time is not None:
            finite_number("start_time", self.start_time)
        start = self.start if isinstance(self.start, list | tuple) else [self.start]
        given = any(one is not None for one in start)
        vars(self).update(
            priors=_each("priors", self.priors, _prior),
            bounds=_each("bounds", self.bounds, _interval),
            fixed=_each("fixed", self.fixed, finite_number),
            guess=_each("guess", self.guess, finite_number) or None,
            start=tuple(_each("start", one, finite_number) for one in start) if given else (),
        )
        if self.start_time is not None and not any(self.start or ()):
            raise InputError("start_time is the time of a known start. Give start too.")
        for name, value in (self.fixed or {}).items():
            if name in (self.bounds or {}):
                raise InputError(f"{name} is both bounded and fixed at {value:g}. Keep one.")

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Refinement) and vars(self) == vars(other)

    def __hash__(self) -> int:
        return hash((frozenset(self.likelihood_names), self.shooting, self.tolerance))

    @property
    def transformation(self) -> "optax.GradientTransformation | None":
        """The optimiser, or `None` for Gauss–Newton."""
        if self.optimiser is None or self.optimiser == "gauss-newton":
            return None
        return _named(self.optimiser) if isinstance(self.optimiser, str) else self.optimiser

    def likelihoods(self, model: Model) -> tuple[Likelihood, ...]:
        """That of each output of `model`. Internal."""
        given, found = self.likelihood, []
        for output in model.outputs:
            kind = LIKELIHOODS[given if isinstance(given, str) else given.get(output, "gaussian")]
            shape = (self.degrees_of_freedom,) if kind is StudentT else ()
            found.append(kind(*shape, formula=output in model.deviations.outputs))
        return tuple(found)

    @property
    def likelihood_names(self) -> list[str]:
        """Those that were given. Internal."""
        given = self.likelihood
        return list(given.values()) if isinstance(given, Mapping) else [given]

    def limits(self, model: Model) -> Float[np.ndarray, "2 parameters"]:
        """The lowest and highest value of each parameter of `model`, equal where it is fixed."""
        table = self.table(model, ["1"] * (len(self.start or ()) or 1))
        return np.stack([table.low, table.high])[:, 0, len(model.states) :]

    def check_names(self, model: Model, parameters: Sequence[str] = ()) -> None:
        """Each name must be one of `model`, or of `parameters`: the values of single records."""
        known = list(dict.fromkeys([*model.parameters, *parameters]))
        for name in self.likelihood if isinstance(self.likelihood, Mapping) else ():
            if name not in model.outputs:
                raise unknown_name("output in likelihood:", name, model.outputs)
        for option in ("priors", "bounds", "fixed"):
            for name in getattr(self, option):
                if name not in known:
                    raise unknown_name(f"free parameter in {option}:", name, known)
        for name in self.guess or ():
            if name not in (*known, *model.states):
                raise unknown_name("name in guess:", name, [*known, *model.states])
        for name in (name for start in self.start or () for name in start):
            if name not in model.states:
                raise unknown_name("state in start:", name, model.states)
            if name in model.given_states:
                raise InputError(
                    f"The model gives {name} an initial condition. Remove it from start."
                )
        if None not in (model.start_time, self.start_time) and model.start_time != self.start_time:
            raise InputError(
                f"start_time must be that of the initial conditions, {model.start_time:g}."
            )

    def table(
        self, model: Model, labels: Sequence[str], each: Sequence[str] = ()
    ) -> ParameterTable:
        """For `model`, and records with these `labels` and their own values of those in `each`."""
        self.check_names(model, [f"{name}[{label}]" for name in each for label in labels])
        states = len(model.states)

        def by_column(values: Mapping[str, Any] | None, default: Any) -> np.ndarray:
            given = values or {}
            names = (*model.states, *model.parameters)
            rows = [
                [given.get(f"{n}[{label}]", given.get(n, default)) for n in names]
                for label in labels
            ]
            return np.array(rows, float)

        priors = self.priors or {}
        normal = {name: prior for name, prior in priors.items() if not callable(prior)}
        mean, deviation = np.moveaxis(by_column(normal, (0, np.inf)), -1, 0)
        limits = by_column(self.bounds, (None, None))
        low, high = np.moveaxis(np.where(np.isnan(limits), [-np.inf, np.inf], limits), -1, 0)
        positive = slice(low.shape[1] - len(model.deviations.parameters), None)
        low[:, positive] = np.maximum(low[:, positive], 0)
        densities = []
        for name in priors.keys() - normal.keys():
            if name not in model.parameters:
                raise InputError(
                    f"A function is the prior of every record, so name {name[: name.index('[')]}."
                )
            densities.append((states + model.parameters.index(name), priors[name]))
        fixed = by_column(self.fixed, np.nan)
        if (negative := (fixed < 0) | (high <= 0))[:, positive].any():
            name = model.deviations.parameters[negative[:, positive].any(axis=0).argmax()]
            raise InputError(
                f"{name} belongs to a noise formula, so it is positive. Check fixed and bounds."
            )
        fixed[:, :states] = self.known_starts(model, len(labels))
        # A start that the model computes is no unknown.
        fixed[:, [model.states.index(name) for name in model.given_states]] = 0
        own = (True,) * states + tuple(name in each for name in model.parameters)
        bounded = bool((np.isfinite(low) | np.isfinite(high)).any())
        guess = by_column(self.guess, np.nan)
        table = ParameterTable(
            low, high, guess, mean, deviation**-2, own, tuple(sorted(densities)), bounded
        )
        return table.holding(~np.isnan(fixed), fixed)

    def known_starts(self, model: Model, records: int) -> Float[np.ndarray, "records states"]:
        """The start of `model` in each of so many `records`, with NaN where it is not known."""
        starts = cast(Sequence[Mapping[str, float]], self.start) or [{}] * records
        if len(starts) != records:
            raise InputError(
                f"start describes {len(starts)} record(s), but the data hold {records}; a long gap "
                "in an input begins a new one. Give a list with a mapping for each, {} if unknown."
            )
        return np.array([[start.get(name, np.nan) for name in model.states] for start in starts])


@cache
def _named(optimiser: str) -> "optax.GradientTransformation":
    """Built once, since another copy would compile again."""
    import optax

    return optax.lbfgs() if optimiser == "lbfgs" else optax.adam(0.1)


def _each(option: str, values: Any, check: Callable[[str, Any], Any]) -> dict[str, Any]:
    if not isinstance(values, Mapping | None):
        raise InputError(f"{option} must map names to values, but is {values!r}.")
    return {name: check(f"{option}[{name!r}]", value) for name, value in (values or {}).items()}


def _pair(label: str, value: Any, form: str) -> tuple[Any, Any]:
    if not isinstance(value, list | tuple | np.ndarray) or len(value) != 2:
        raise InputError(f"{label} must be {form}, not {value!r}.")
    return value[0], value[1]


def _interval(label: str, value: Any) -> tuple[float | None, float | None]:
    pair = _pair(label, value, "(low, high), with None for an open end")
    low, high = (
        None if end is None or end == open_end else finite_number(label, end)
        for end, open_end in zip(pair, (-math.inf, math.inf), strict=True)
    )
    if low is not None and high is not None and low > high:
        raise InputError(f"{label} is ({low:g}, {high:g}). Put the lower bound first.")
    return low, high


def _prior(label: str, value: Any) -> Any:
    if callable(value):
        return value
    pair = _pair(
        label, value, "(mean, standard deviation) or a function that gives the log density"
    )
    mean, deviation = (finite_number(label, number) for number in pair)
    if deviation <= 0:
        raise InputError(
            f"{label} needs a positive standard deviation. To hold a value, use fixed."
        )
    return mean, deviation
