"""The model's trajectory across the cells of a plan."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxident.likelihood import hermite
from jaxident.likelihood.plan import Plan
from jaxident.likelihood.stepping import State, dormand_prince, rosenbrock
from jaxident.likelihood.switches import round_switches
from jaxident.model import Model, Record
from jaxident.model.interpolation import Interpolant, Interpolation, interpolate
from jaxident.numerics.fusion import computed_once


class Cells(NamedTuple):
    """Without inputs, `forcing` and `lag` are empty or unused."""

    begin: Float[Array, "*segments cells"]
    length: Float[Array, "*segments cells"]
    forcing: Float[Array, "*segments cells powers inputs"]
    lag: Float[Array, "*segments cells"]  # from the sample that the forcing is expanded about


class Flow(eqx.Module):
    model: Model
    cells: Cells
    substeps: Int[Array, " cells"]
    widths: Float[Array, " switches"]
    stiff: bool = eqx.field(static=True)

    @staticmethod
    def build(model: Model, record: Record, plan: Plan, interpolation: Interpolation) -> "Flow":
        knots, dtype = plan.layout.knots, record.times.dtype
        times = jnp.append(record.times, plan.start_time.astype(dtype))[knots]
        about = jnp.minimum(knots[:, :-1], knots[:, 1:])
        inputs = interpolate(record.times, record.inputs, interpolation, record.first)
        begin = times[:, :-1]
        lag = begin - record.times[about]
        cells = Cells(begin, times[:, 1:] - begin, inputs.coefficients[about], lag)
        widths = jnp.asarray(plan.widths, dtype)
        return Flow(round_switches(model)[0], cells, jnp.asarray(plan.substeps), widths, plan.stiff)

    def halved(self, times: Int[Array, ""]) -> "Flow":
        factor = 2**times
        widths = self.widths / jnp.asarray(factor, self.widths.dtype)
        return Flow(self.model, self.cells, self.substeps * factor, widths, self.stiff)

    def knots(self, params: Array, node: Array, cells: Cells) -> State:
        """Each state at the knots of one segment."""
        solver, values = rosenbrock if self.stiff else dormand_prince, tuple(params)

        def cross(state: State, crossing: tuple[Cells, Array]) -> tuple[State, State]:
            cell, substeps = crossing
            step = cell.length / substeps.astype(cell.length.dtype)
            forcing = Interpolant(-cell.lag[None], cell.forcing[None])

            # Time counts from the cell's beginning, which keeps epoch-second times exact.
            def field(elapsed: Array, state: State) -> State:
                return self._rates(values, state, forcing.after(0, elapsed), cell.begin + elapsed)

            def advance(done: Array, state: State) -> State:
                return solver(field, done.astype(step.dtype) * step, state, step)

            state = jax.lax.fori_loop(jnp.zeros_like(substeps), substeps, advance, state)
            return state, state

        later = jax.lax.scan(cross, tuple(node), (cells, self.substeps))[1]
        return tuple(jnp.append(first, rest) for first, rest in zip(node, later, strict=True))

    def curves(
        self, params: Array, knots: State, cells: Cells, states: Sequence[int]
    ) -> list[Float[Array, "chosen cells"]]:
        """Hermite coefficients of the chosen `states`. The model must have no inputs."""
        times = jnp.append(cells.begin, cells.begin[-1] + cells.length[-1])

        def rates(t: Array, state: State) -> State:
            return jax.vmap(self._rates, (None, 0, None, 0))(tuple(params), state, times[:0], t)

        slopes = rates(times, knots)
        bends = jax.jvp(rates, (times, knots), (jnp.ones_like(times), slopes))[1]
        derivatives = [jnp.stack([part[i] for i in states]) for part in (knots, slopes, bends)]
        return hermite.coefficients(derivatives, cells.length[None])

    def stored(self, arrays: list[Array]) -> list[Array]:
        """`arrays`, which XLA would otherwise compute again for each row that reads them."""
        return computed_once(lambda: arrays, self.substeps)

    def _rates(self, params: State, state: State, inputs: Array, t: Array) -> State:
        sides: dict[int, Array] = {}
        arguments: Any = state, (*inputs, *self.widths), t
        for row, column, value in self.model.terms(*arguments):
            term = value if column is None else params[column] * value
            sides[row] = sides[row] + term if row in sides else term
        firsts, orders = self.model.output_indices, self.model.orders
        return tuple(
            rate
            for row, (first, order) in enumerate(zip(firsts, orders, strict=True))
            for rate in (*state[first + 1 : first + order], sides[row])
        )
