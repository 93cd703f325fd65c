"""One run of a study: read what is stored, compute what is missing, and sum it all."""

import dataclasses
import warnings
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, closing
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from jaxident.errors import InputError
from jaxident.studies.execution import precision
from jaxident.studies.execution.plan import Plan
from jaxident.studies.execution.schedule import Pool, computed_chunks
from jaxident.studies.kernels import Trials
from jaxident.studies.progress import Progress
from jaxident.studies.result import StudyResult
from jaxident.studies.specification.description import Header
from jaxident.studies.storage.store import SUMMARY, Store
from jaxident.studies.summary import Tally, tally

OpenPool = Callable[[Plan], AbstractContextManager[Pool]]

_REPEATED_TRIALS = 8
# How far, in units of their RMSE, rounding may move the median of repeated trials.
_ROUNDING = {"float64": 1e-4, "float32": 0.05}


@dataclass
class Job:
    """Trials `0` to `trials - 1`, which go to `store` if there is one, else to `kept`, if any."""

    header: Header
    trials: int
    store: Store | None
    kept: dict[int, Trials] | None = None
    total: Tally | None = None
    done: int = 0
    notes: list[str] = field(default_factory=list)

    def read_stored(self) -> None:
        if self.store is None:
            return
        for _, trials in self.store.scan(self.header.specification, self.trials):
            self._count(tally(trials, list(self.header.truth.values())), trials.status.shape[1])

    def compute(self, plan: Plan, open_pool: OpenPool, show_progress: bool) -> None:
        store = self.store
        with open_pool(plan) as pool:
            if store is not None and store.files:
                self._check_repeats(store, plan, pool)
            else:
                self.header = plan.header
            if plan.precision == "float32" and self.header.cells[0].float32_loss is None:
                self._measure_loss(plan, pool, open_pool)
            for message in precision.precision_warnings(self.header):
                warnings.warn(message, stacklevel=3)  # now, before a long run is spent on it
            if store is not None:
                store.prepare(self.header, self.trials)
                self.notes += [
                    f"{p.name} was damaged and is computed again." for p in store.damaged
                ]
            missing = [range(self.trials)] if store is None else store.missing(self.trials)
            chunks = computed_chunks(pool, missing, store is not None or self.kept is not None)
            written = dataclasses.replace(self.header, versions=plan.header.versions)
            with closing(chunks), closing(Progress(self.done, self.trials, show_progress)) as shown:
                for start, stop, trials, sums, _ in chunks:
                    if trials is not None and store is not None:
                        store.add(written, start, trials)
                    elif trials is not None and self.kept is not None:
                        self.kept[start] = trials
                    self._count(sums, stop - start)
                    shown.advance(stop - start)

    def result(self) -> StudyResult:
        if self.total is None:
            raise InputError("No trial is stored yet. Run the study to resume it.")
        read = partial(self.store.read, self.trials) if self.store else partial(_held, self.kept)
        return StudyResult(self.done, self.header, self.total, read, self.notes)

    def finish(self) -> StudyResult:
        result = self.result()
        if self.store is not None:
            self.store.write_json(SUMMARY, result.to_dict())
        return result

    def _count(self, sums: Tally, trials: int) -> None:
        self.total = sums if self.total is None else self.total.merge(sums)
        self.done += trials

    def _check_repeats(self, store: Store, plan: Plan, pool: Pool) -> None:
        """A specification only names Python code and libraries, so see that they act as before."""
        start, stored = next(store.read(self.trials))
        stored = stored.take(slice(_REPEATED_TRIALS))
        again = _trials(pool, start, start + stored.status.shape[1])
        if again.estimate.shape == stored.estimate.shape:
            apart = np.median(precision.distance(self.header.truth, again, stored), axis=-1)
            losses = np.array([[cell.float32_loss or 0] for cell in self.header.cells])
            if (apart <= _ROUNDING[plan.precision] + 3 * losses).all():
                return
        raise InputError(
            f"The trials in {store.folder} do not come out the same now, so a function, an "
            "estimator or a library has changed since they were stored. Restore it (study.json "
            "lists the versions), or choose another folder."
        )

    def _measure_loss(self, plan: Plan, pool: Pool, open_pool: OpenPool) -> None:
        count = min(self.trials, precision.COMPARED_TRIALS)
        with open_pool(precision.in_float64(plan)) as wide:
            both = _trials(pool, 0, count), _trials(wide, 0, count)
        self.header = precision.with_losses(self.header, *both)


def _trials(pool: Pool, start: int, stop: int) -> Trials:
    trials = pool.submit(start, stop, True).result().trials
    assert trials is not None
    return trials


def _held(kept: dict[int, Trials] | None) -> Iterable[tuple[int, Trials]]:
    if kept is None:
        raise InputError("The trials were not kept. Run the study with keep_trials=True or out=.")
    return sorted(kept.items())
