"""The cells of the method `fit`, whose records are drawn by JAX and then fitted on the host."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import equinox as eqx
import jax
import numpy as np

from jaxident.model import Estimate, Model, Record
from jaxident.numerics.compilation import float64_on_cpu, on_host
from jaxident.progress import progress
from jaxident.studies.fit_records import record_fitter
from jaxident.studies.kernels.base import Kernel, TrialNumbers, Trials, TrialSource, power_of_two
from jaxident.studies.kernels.general import as_trials
from jaxident.studies.specification.quantities import Quantities
from jaxident.studies.specification.whole_fit import WholeFit

# A run can stop only between two calls.
_TRIALS_A_CALL = 512
_COPIES = 8  # of a record, while it is drawn


class HostFits(Kernel):
    """One cell. The fit is handed each record, the pilot's, and nothing of the truth."""

    model: Model
    method: WholeFit
    source: TrialSource
    intervals: bool = eqx.field(static=True)
    quantities: Quantities = eqx.field(static=True)
    pilot: Record

    def __call__(self, trials: TrialNumbers) -> Trials:
        padded = np.resize(trials, self.cpu_shape()[0])  # so that one program draws them all
        with float64_on_cpu(), progress("", enabled=False):
            drawn = on_host(TrialSource.records)(self.source, padded)
            drawn = jax.tree.map(lambda part: part[: len(trials)], drawn)
            found = self.fit_records(drawn.outputs)
        return drawn.completing(as_trials(found, self.model, self.quantities, self.intervals))

    @cached_property
    def fit_records(self) -> Callable[[np.ndarray], Estimate]:
        return record_fitter(self.model, self.pilot, self.method.options, self.cpu_shape()[0])

    def cpu_shape(self) -> tuple[int, int]:
        return power_of_two(2**20 / self.source.outputs.size, _TRIALS_A_CALL), 1


@dataclass(frozen=True)
class HostProgram:
    """Stands where a compiled `Program` would."""

    kernel: HostFits
    batch: int = dataclasses.field(default=1, init=False)
    devices: int = dataclasses.field(default=1, init=False)

    @property
    def capacity(self) -> int:
        return self.kernel.cpu_shape()[0]

    @property
    def memory(self) -> int:
        return _COPIES * self.capacity * self.kernel.source.outputs.nbytes

    def __call__(self, start: int, stop: int) -> Trials:
        trials = self.kernel(np.arange(start, stop, dtype=np.uint32))  # pyright: ignore[reportArgumentType]
        return jax.tree.map(lambda part: part[None], trials)
