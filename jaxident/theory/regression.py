"""The regression that the theorem compares with: exact derivatives, one row a window and output."""

from dataclasses import dataclass
from functools import cached_property

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxident.filters import Weight, paper_kernels
from jaxident.model import Model
from jaxident.simulation import System
from jaxident.theory.differentiation import DerivativeBounds, window_sums
from jaxident.theory.features import inputs_at, terms_at
from jaxident.theory.holder import Holder
from jaxident.theory.suprema import derivative_columns
from jaxident.theory.trajectory import Table, Vector, states_at


@dataclass(frozen=True, eq=False)
class TrueRegression:
    """The paper's Phi and u, and bounds on how far the filtered ones are from them."""

    system: System
    samples: int
    weight: Weight | None
    errors: DerivativeBounds

    @cached_property
    def states(self) -> Table:
        return states_at(self.system, self.errors.times)

    @cached_property
    def features(self) -> Table:
        return self._terms[..., :-1].reshape(-1, len(self.system.params))

    @cached_property
    def sigma_min(self) -> float:
        rows, count = self.features.shape
        return float(np.linalg.svd(self.features, compute_uv=False)[-1]) if rows >= count else 0.0

    def feature_error(self, holder: Holder) -> float:
        """A bound on `(E delta^(2/alpha))^(alpha/2)`, with delta the norm of the error in Phi."""
        return self._from_states(holder) + float(np.linalg.norm(self._shift[..., :-1]))

    def target_error(self, holder: Holder) -> float:
        """A bound on `(E |v|^2)^(1/2)`, with v the error in u."""
        model = self.system.model
        top = [degree == model.orders[output] for output, degree in derivative_columns(model)]
        error = np.sqrt(self.errors.mse[:, top].sum()) + np.linalg.norm(self._shift[..., -1])
        return float(error) + (self._from_states(holder) if _has_known_terms(model) else 0)

    def reach(self, limits: Vector) -> Table:
        """The farthest that each filtered state can be from the true one, under bounded noise."""
        model, step = self.system.model, self.system.duration / self.samples
        outputs, degrees = np.array(derivative_columns(model)).T
        gains = np.abs(self._kernels).sum(axis=1)[degrees] / step**degrees
        in_state = degrees < np.array(model.orders)[outputs]
        return (self.errors.bias + limits[outputs] * gains)[:, in_state]

    def _from_states(self, holder: Holder) -> float:
        windows = len(self.errors.times)
        typical = (self.errors.total / windows) ** (holder.exponent / 2)
        return (holder.constant or 0) * windows**0.5 * typical

    @cached_property
    def _terms(self) -> Float[np.ndarray, "windows outputs columns"]:
        times = self.errors.times
        return terms_at(self.system.model, self.states, inputs_at(self.system, times), times)

    @cached_property
    def _shift(self) -> Float[np.ndarray, "windows outputs columns"]:
        """What the terms change by as `PlugIn` averages time and inputs over each window."""
        times = self.system.times(self.samples)
        signals = np.column_stack([inputs_at(self.system, times), times])
        means = window_sums(self._kernels[:1], signals, self.errors.stride)[..., 0]
        return terms_at(self.system.model, self.states, means[:, :-1], means[:, -1]) - self._terms

    @property
    def _kernels(self) -> Table:
        return paper_kernels(self.errors.window, max(self.system.model.orders), self.weight)


def _has_known_terms(model: Model) -> bool:
    terms = model.terms(jnp.zeros(len(model.states)), jnp.zeros(len(model.inputs)), 0.0)
    return any(column is None for _, column, _ in terms)
