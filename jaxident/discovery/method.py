"""The choice of terms as a study's method, and the true terms that it is scored against."""

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxident.discovery.comparison import Data
from jaxident.discovery.library import Library, as_texts, make_library, without_terms
from jaxident.discovery.selection import select
from jaxident.errors import InputError
from jaxident.estimators import Estimator, WeakForm
from jaxident.estimators.base import ReportedSettings
from jaxident.estimators.weak_form.right_sides import right_sides
from jaxident.model import Estimate, Model, Record, Status
from jaxident.model.interpolation import Interpolation, check_interpolation
from jaxident.numerics.compilation import float64_on_cpu

_PROBES = 20  # random points for each candidate, at which two right sides are compared
_ROUNDING = 1e-8  # of a term's size


class Expansion(NamedTuple):
    """A model's right sides in the library's terms, as `offset + slopes @ params`."""

    offset: Float[np.ndarray, " terms"]
    slopes: Float[np.ndarray, "terms parameters"]

    def holds(self, params: Sequence[float]) -> Bool[np.ndarray, " terms"]:
        sizes = abs(self.offset) + abs(self.slopes) @ np.abs(params)
        return abs(self.offset + self.slopes @ np.asarray(params)) > _ROUNDING * sizes


class Discover(Estimator):
    """Chooses among monomials up to `degree` and the listed `candidates`, on the host.

    The choice is given the model's states, orders and inputs, and none of its terms. Afterwards the
    model's parameters are read from the coefficients, of which those not chosen are zero.
    """

    name: ClassVar[str] = "discover"

    degree: int = eqx.field(static=True, default=3)
    candidates: tuple[str, ...] = eqx.field(static=True, default=(), converter=as_texts)
    interpolation: Interpolation = eqx.field(static=True, default="cubic")

    def library(self, model: Model) -> Library:
        model.require_linear("The choice of terms")
        empty = without_terms(dict(zip(model.variables, model.orders, strict=True)))
        return make_library(Model.parse(empty), model.inputs, self.degree, self.candidates)

    def tune(self, model: Model, record: Record) -> Self:
        check_interpolation(self.interpolation)
        self.library(model).check_samples(record.samples)
        expand(model, self.library(model))
        return self

    def settings(self) -> ReportedSettings:
        listed = {"candidates": ", ".join(self.candidates)} if self.candidates else {}
        return super().settings() | listed

    def estimate(self, model: Model, record: Record) -> Estimate:
        """`diagnostics["chosen"]` flags each term of the library."""
        library, count, dtype = self.library(model), len(model.parameters), record.outputs.dtype
        expansion, ends = expand(model, library), np.cumsum([count, count**2, 1, 1])

        def on_host(bits: Any, starts: Any) -> np.ndarray:
            table = np.ascontiguousarray(bits).view(dtype).reshape(len(starts), -1).astype(float)
            times, outputs, inputs = np.split(table, [1, 1 + len(model.outputs)], axis=1)
            inputs = inputs[:, [model.inputs.index(name) for name in library.full.inputs]]
            with float64_on_cpu():
                own = Record(times[:, 0], outputs, inputs, np.asarray(starts))
                parts = _trial(Data(library, own, self.interpolation), expansion)
            flat = np.concatenate([np.ravel(part) for part in parts]).astype(dtype)
            return flat.view(np.uint8).reshape(len(flat), -1)

        # The callback's thread may have float64 switched off, which would round anything but bytes.
        table = jnp.column_stack([record.times, record.outputs, record.inputs])
        shape = jax.ShapeDtypeStruct((int(ends[-1]) + library.size, dtype.itemsize), np.uint8)
        bits = jax.lax.bitcast_convert_type(table, jnp.uint8)
        bits = jax.pure_callback(on_host, shape, bits, record.starts, vmap_method="sequential")
        found = jnp.split(jax.lax.bitcast_convert_type(bits, dtype), ends)
        params, covariance, status, freedom, chosen = found
        diagnostics = {"degrees_of_freedom": freedom[0], "chosen": chosen > 0}
        covariance, status = covariance.reshape(count, count), status[0].astype(jnp.int32)
        return Estimate(params, covariance, status, diagnostics=diagnostics)


def _trial(data: Data, expansion: Expansion) -> tuple[Any, ...]:
    """The parameters, their covariance, the status, the degrees of freedom, and the choice."""
    size = data.library.size
    values, covariance, status, freedom = np.zeros(size), np.zeros((size, size)), Status.OK, np.inf
    try:
        terms = sorted(select(data).terms)
    except InputError:
        terms, status = [], Status.NON_FINITE
    if terms:
        model, method = data.library.model(terms), WeakForm(interpolation=data.interpolation)
        found = method.tune_and_estimate(model, data.record_for(model))[1]
        values[terms], covariance[np.ix_(terms, terms)] = found.params, found.covariance
        status, freedom = int(found.status), found.diagnostics["degrees_of_freedom"]
    reading = np.linalg.pinv(expansion.slopes)
    params = reading @ (values - expansion.offset)
    return params, reading @ covariance @ reading.T, status, freedom, np.isin(range(size), terms)


@np.errstate(all="ignore")
def expand(model: Model, library: Library) -> Expansion:
    """Found from values at random points, so that `mu*(1 - x^2)*y` counts as two terms."""
    count, random = len(library.candidates), np.random.default_rng(0)
    points = random.normal(1, 1, (1, len(model.states) + len(model.inputs) + 1, _PROBES * count))
    states, t = points[:, : len(model.states)], points[:, -1]
    inputs = dict(zip(model.inputs, range(len(model.states), points.shape[1]), strict=False))

    def right(model: Model) -> Any:
        sides = right_sides(model)
        signals = sides.signals(points[:, [inputs[name] for name in model.inputs]], t)
        return sides.linearise(np.zeros(len(model.parameters)), states, signals, t)

    basis, true = right(library.full).features[0, 0, :count].T, right(model)
    wanted = (
        np.concatenate([true.value[0][:, None], true.features[0]], axis=1).reshape(-1, t.size).T
    )
    usable = np.isfinite(np.hstack([basis, wanted])).all(axis=1)
    basis, wanted = basis[usable], wanted[usable]
    shares, least = np.linalg.lstsq(basis, wanted)[0], _ROUNDING * np.linalg.norm(wanted, axis=0)
    if np.linalg.matrix_rank(basis) < count:
        raise InputError("Some candidates are sums of others, so no choice is exact. Remove them.")
    if (np.linalg.norm(wanted - basis @ shares, axis=0) > least).any():
        raise InputError(
            "The system has a term that is not among the candidates, so discover could never find "
            "it. Raise the degree, or list the term in candidates."
        )
    shares[abs(shares) * np.linalg.norm(basis, axis=0)[:, None] <= least[None]] = 0
    shares = shares.reshape(count, len(model.outputs), -1).swapaxes(0, 1).reshape(library.size, -1)
    return Expansion(shares[:, 0], shares[:, 1:])
