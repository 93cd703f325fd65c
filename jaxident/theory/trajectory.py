"""The true system on the lane solver, a block of samples at a time.

One lane runs ahead over the ends of short segments, and then the segments are solved side by side,
with a step to each sample. So memory does not grow with the record, and calls are few. Where a
segment does not arrive at the start of the next, the lane ahead missed something, and starts again.
"""

import dataclasses
from collections.abc import Callable, Iterator
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxident.errors import FitError
from jaxident.integrate import accuracy
from jaxident.integrate.march import Path, Schedule, Solver, march
from jaxident.language.equations import Signal
from jaxident.language.expression import TIME, Call, substitute, to_text, walk
from jaxident.model import Model
from jaxident.numerics.backend import select
from jaxident.numerics.compilation import float64_on_cpu, primitives
from jaxident.simulation import System
from jaxident.simulation.systems import signals_at

Vector = Float[np.ndarray, " n"]
Table = Float[np.ndarray, "rows columns"]

# The most samples in a segment, and segments in a block; and the fewest segments in a record.
LENGTH, SEGMENTS, FEWEST = 128, 128, 32
# Steps also end at this many even times, for a pulse between two samples.
GRID = 1024
# Within this many tolerances, a segment has arrived.
_ARRIVED = 100
# A step with more error than this share of a state's peak has crossed a singularity.
_BROKEN = 1e-3
# The lane ahead crosses many segments, so it has at least this many steps.
_STEPS_AHEAD = 6e4
_JUMPS = {"sign", "select_n", "cond", "floor", "ceil", "round", "rem", "atan2"}
_JUMPS |= {"lt", "gt", "le", "ge"}


class ChaosError(FitError):
    """Rounding errors grow until they decide the trajectory."""

    def __init__(self, fix: str = "Shorten the record.") -> None:
        super().__init__(
            "The trajectory is so sensitive to its start (chaotic or unstable) that float64 "
            f"cannot follow it this long. {fix}"
        )


class Block(NamedTuple):
    """Consecutive segments. `rows` numbers their times, and runs past the last as padding."""

    rows: np.ndarray
    path: Path


class Run:
    """One pass of `solver` over the sorted `times`, and what `accuracy` asks to know of it.

    `failure` is why the pass ended early, `end` its last state, and `peaks` and `levels` the sizes
    of the states and the outputs. With `moves`, the derivatives are central differences over these
    changes of the start and the parameters.
    """

    def __init__(
        self, system: System, solver: Solver, times: Vector, moves: Vector | None = None
    ) -> None:
        self.system, self.solver, self.times, self.moves = system, solver, times, moves
        self.model = with_inputs(system)
        self.failure: FitError | None = None
        self.end, self.peaks, self._steps = np.array(system.start), np.abs(system.start), 0.0
        self.levels = np.zeros(len(self.model.outputs))
        self._seen: list[tuple[np.ndarray, np.ndarray]] = []

    def follow(self) -> Iterator[Block]:
        """From the system's start."""
        length = min(LENGTH, -(-len(self.times) // FEWEST))
        first, count, start = 0, SEGMENTS, np.array(self.system.start)
        while first < len(self.times) and self.failure is None:
            firsts = np.arange(first, len(self.times), length)[:count]
            starts = self._ahead(start, firsts)
            rows, path = self.segments(firsts, length, starts)
            sizes = np.fmax.reduce(np.abs(np.vstack([starts, self.peaks])))
            gaps = np.abs(path.end[:-1, 0] - starts[1:])
            arrived = (gaps <= _ARRIVED * self.solver.tolerance * sizes).all(axis=1)
            count = 1 + int(np.argmin([*arrived, False]))
            block = Block(rows[:count], select(path, slice(count)))
            if self.accepts(block):
                yield block
            first, start = first + count * length, path.end[count - 1, 0]
            count = min(SEGMENTS, 2 * count)

    def segments(self, firsts: np.ndarray, length: int, starts: Table) -> Block:
        """`length` times from each of `firsts`, where `starts` are the states one time before."""
        rows = firsts[:, None] + np.arange(-1, length)
        knots = np.where(rows < 0, 0, self.times[np.minimum(rows, len(self.times) - 1)])
        solve = partial(self._march, self.solver, knots, firsts == 0)
        params = np.array([self.system.params])
        if self.moves is None:
            return Block(rows[:, 1:], solve(params, starts))
        return Block(rows[:, 1:], _differenced(solve, params, starts, self.moves))

    def accepts(self, block: Block) -> bool:
        """Take note of a block, unless it has failed."""
        rows, path = block
        self._steps = max(self._steps, path.steps.max())
        finite = np.isfinite(path.states).all(axis=1)
        bad = (
            ~finite.all(axis=1) | ~(path.error < _BROKEN) | (path.steps >= self.solver.step_budget)
        )
        if bad.any() or self._steps >= self.solver.step_budget:
            segment = bad.argmax() if bad.any() else -1
            last = min(rows[segment, 0] + finite[segment].sum() - 1, len(self.times) - 1)
            self.failure = FitError(
                f"Near t = {self.times[max(last, 0)]:.3g} the solution diverges, sticks at a jump "
                "of the equation, or needs too many steps. Shorten the record or smooth the "
                "equation."
            )
        else:
            self.end = path.end[-1, 0]
            self.peaks = np.maximum(self.peaks, np.abs(path.states).max(axis=(0, 2)))
            self.levels = np.fmax(self.levels, np.abs(path.outputs[:, 0]).max(axis=(0, 2)))
        kept = rows % max(1, len(self.times) // GRID) == 0
        self._seen.append(tuple(part.swapaxes(1, 2)[kept] for part in (path.states, path.switches)))
        return self.failure is None

    def outline(self) -> Path:
        """The pass as one lane, at some of its times. One that failed has no bound on its error."""
        states, switches = (np.concatenate(part).T[None] for part in zip(*self._seen, strict=True))
        error = np.array([np.inf if self.failure else 0])
        return Path(None, states, switches, None, error, np.array([self._steps]))

    def _ahead(self, start: Vector, firsts: np.ndarray) -> Table:
        if len(firsts) == 1:
            return start[None]
        knots = np.where(firsts == 0, 0, self.times[firsts - 1])[None]
        solver = dataclasses.replace(
            self.solver, step_budget=max(self.solver.step_budget, _STEPS_AHEAD)
        )
        params = np.array([self.system.params])
        path = self._march(solver, knots, firsts[:1] == 0, params, start[None])
        if np.isfinite(path.states).all() or path.steps[0] >= solver.step_budget:
            self._steps = max(
                self._steps, path.steps[0] / solver.step_budget * self.solver.step_budget
            )
        return np.vstack([start, path.states[0].T])

    def _march(self, solver: Solver, knots: Table, fresh: Any, params: Any, starts: Any) -> Path:
        schedule = Schedule(knots, fresh, np.zeros((1, 2), np.int32), np.zeros((1, 2)))
        solver = dataclasses.replace(solver, sizes=np.maximum(solver.sizes, self.peaks))
        with float64_on_cpu():
            return march(self.model, solver, schedule, params, starts)


@np.errstate(all="ignore")
def states_at(system: System, times: Vector, tolerance: float = 1e-12) -> Table:
    """The state at `times`, in any order. Jumps stay sharp."""
    knots = np.concatenate([times, np.linspace(0, times.max(), GRID + 1)])
    order, model = np.argsort(knots, kind="stable"), with_inputs(system)
    states, runs = np.empty((len(knots), len(system.start))), []
    sharp = accuracy.rough_solver(model).widths

    def solve(solver: Solver) -> Path:
        runs.append(run := Run(system, dataclasses.replace(solver, widths=sharp), knots[order]))
        for rows, path in run.follow():
            real = rows < len(knots)
            states[order[rows[real]]] = path.states.swapaxes(1, 2)[real]
        return run.outline()

    accuracy.calibrate(model, solve, tolerance, stiff=system.stiff)
    if runs[-1].failure:
        raise runs[-1].failure
    return states[: len(times)]


def compile_solver(system: System) -> None:
    """Compile what the theory will need, as a thread can while another solves the truth."""
    solver = accuracy.rough_solver(with_inputs(system), stiff=system.stiff)
    Run(system, solver, np.zeros(1)).segments(np.zeros(1, int), 1, np.array([system.start]))


@lru_cache(maxsize=64)
def with_inputs(system: System) -> Model:
    """The system's model with the formulas of its inputs written in."""
    model = system.model
    if not model.inputs:
        return model
    if model.text is None:
        return _functions_with_inputs(system)
    lines = [model.text]
    for name, formula in zip(model.inputs, system.inputs, strict=True):
        if all(signal == Signal(name) for signal in model.signals if signal.input == name):
            lines.append(f"{name} = {formula}")
        else:  # held before the start, by a jump that the solver can round if a delay moves it
            first = float(formula({"t": np.float64(0)}))
            later = to_text(substitute(formula.expression, {TIME: Call("abs", (TIME,))}))
            lines.append(f"{name} = ({first!r}) + (t > 0)*(({later}) - ({first!r}))")
    return Model.parse("; ".join(lines), measured=model.outputs)


def _functions_with_inputs(system: System) -> Model:
    model = system.model

    def point(params: Any, state: Any, _: Any, t: Any) -> tuple[Any, ...]:
        return params, state, signals_at(system, params, t), t

    def output(name: str, *at: Any) -> Any:
        return model.observations((name,), *point(*at))[0]

    def condition(index: int, params: Any, _: Any) -> Any:
        return model.initial_state(*point(params, np.array(system.start), None, 0.0))[index]

    outputs = {f"output {name}": partial(output, name) for name in model.outputs}
    return Model.from_functions(
        lambda *at: model.vector_field(*point(*at)),
        model.states,
        model.parameters,
        observations=outputs,
        initial={name: partial(condition, model.states.index(name)) for name in model.given_states},
        measured=list(outputs),
    )


@lru_cache(maxsize=64)
def has_sharp_jumps(model: Model) -> bool:
    """Whether it may have a jump that the solver cannot round: one in code, or that of `atan2`."""
    if model.equations is not None:
        parts = (part for side in model.equations.sides for part in walk(side))
        return any(isinstance(part, Call) and part.function == "atan2" for part in parts)
    point = (*(np.ones(len(names)) for names in (model.parameters, model.states, ())), 0.0)
    return bool(primitives(model.vector_field, *point) & _JUMPS)


def _differenced(solve: Callable[..., Path], params: Table, starts: Table, moves: Vector) -> Path:
    """Exact sensitivities miss the shift of a sharp jump's time: for `x'' = a*sign(x)` in code,
    they put the bound 4 % low after a single jump."""
    count, changes = starts.shape[1], np.vstack([0 * moves, np.diag(moves), -np.diag(moves)])
    path = solve(params + changes[:, None, count:], starts + changes[:, None, :count])

    def bundle(values: np.ndarray) -> np.ndarray:
        values = np.moveaxis(values[:, :, 0], 0, -1)
        above, below = np.split(values[..., 1:], 2, axis=-1)
        return np.moveaxis(np.append(values[..., :1], (above - below) / (2 * moves), -1), -1, 1)

    outputs, states, switches, end, error, steps, *_ = path
    return Path(bundle(outputs), states[0], switches[0], bundle(end), error[0], steps.max(axis=0))
