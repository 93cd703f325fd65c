"""One run of a study: read what is stored, compute what is missing, and sum it all."""

import dataclasses
import time
import warnings
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, ExitStack, closing
from dataclasses import dataclass, field
from datetime import timedelta
from functools import partial

import jax
import numpy as np

from jaxident.errors import InputError
from jaxident.progress import progress
from jaxident.studies.execution import precision
from jaxident.studies.execution.plan import Plan
from jaxident.studies.execution.schedule import Pool, computed_chunks
from jaxident.studies.kernels import Trials
from jaxident.studies.leading import Leading, leading_trials
from jaxident.studies.result import StudyResult
from jaxident.studies.specification.description import Header
from jaxident.studies.storage.store import SUMMARY, Store
from jaxident.studies.summary import Tally, tally

OpenPool = Callable[[Plan], AbstractContextManager[Pool]]

# Stored trials that are computed again before a run resumes: the most, unless they would take
# longer than the seconds. An edit that changes one trial in 200 then escapes 1 time in 170.
_LEAST_REPEATS, _MOST_REPEATS, _REPEAT_SECONDS = 32, 1024, 10.0
# How far, in units of their RMSE, rounding may move repeated trials.
_ROUNDING = {"float64": 1e-4, "float32": 0.05}
# These methods iterate to about a hundredth of a standard error, so two releases that reach the
# same optimum by other steps agree no better.
_ITERATIVE, _CONVERGENCE = ("weak-form", "refined", "discover", "fit"), 0.03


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
    leading: Leading = field(default_factory=Leading)

    def read_stored(self) -> None:
        if self.store is None:
            return
        with progress("reading stored trials"):
            for start, trials in self.store.scan(self.header.specification, self.trials):
                self._count(tally(trials, self.header), trials.status.shape[1])
                self.leading.add(self.header, start, trials)

    def compute(self, plan: Plan, open_pool: OpenPool) -> None:
        store = self.store
        with ExitStack() as stack:
            with progress("compiling"):
                pool = stack.enter_context(open_pool(plan))
            if store is not None and store.files:
                self._check_repeats(store, plan, pool)
                self.header = dataclasses.replace(self.header, warnings=plan.header.warnings)
            else:
                self.header = plan.header
            if plan.precision == "float32" and self.header.cells[0].float32_loss is None:
                self._measure_loss(plan, pool, open_pool)
            for message in precision.precision_warnings(self.header):
                warnings.warn(message, stacklevel=3)  # now, before a long run is spent on it
            if store is not None:
                store.begin_run(self.header, self.trials)
                self.notes += [
                    f"{p.name} was damaged and is computed again." for p in store.damaged
                ]
            missing = [range(self.trials)] if store is None else store.missing(self.trials)
            self._collect(pool, missing)

    def _collect(self, pool: Pool, missing: list[range]) -> None:
        keeps_all = self.store is not None or self.kept is not None
        chunks = computed_chunks(
            pool, missing, self.trials if keeps_all else leading_trials(self.header)
        )
        since = None  # the first chunk also pays for starting up, so the pace counts from its end
        with closing(chunks), progress(self._share_done(), logged=True) as stage:
            for start, stop, trials, sums, _, versions in chunks:
                if trials is not None and self.store is not None:
                    header = dataclasses.replace(self.header, versions=versions)
                    self.store.add(header, start, trials)
                elif trials is not None and self.kept is not None:
                    self.kept[start] = trials
                if trials is not None:
                    self.leading.add(self.header, start, trials)
                self._count(sums, stop - start)
                text, now = self._share_done(), time.monotonic()
                since = since or (now, self.done)
                if now - since[0] > 1 and self.done < self.trials:
                    left = (now - since[0]) / (self.done - since[1]) * (self.trials - self.done)
                    text += f", {timedelta(seconds=round(left))} left"
                stage.text = text

    def _share_done(self) -> str:
        return f"{self.done:,} of {self.trials:,} trials ({100 * self.done // self.trials} %)"

    def result(self) -> StudyResult:
        if self.total is None:
            raise InputError("No trial is stored yet. Run the study to resume it.")
        read = partial(self.store.read, self.trials) if self.store else partial(_held, self.kept)
        return StudyResult(self.done, self.header, self.total, self.leading, read, self.notes)

    def finish(self) -> StudyResult:
        result = self.result()
        if self.store is not None:
            self.store.write_json(SUMMARY, result.to_dict())
        return result

    def _count(self, sums: Tally, trials: int) -> None:
        self.total = sums if self.total is None else self.total.merge(sums)
        self.done += trials

    @progress("checking the stored trials")
    def _check_repeats(self, store: Store, plan: Plan, pool: Pool) -> None:
        """A specification only names Python code and libraries, so see that they act as before."""
        pairs, count, began = [], 0, time.monotonic()
        for start, stored in store.read(self.trials):
            while stored.status.size and count < _MOST_REPEATS:
                if count >= _LEAST_REPEATS and time.monotonic() - began > _REPEAT_SECONDS:
                    break
                size = min(
                    max(count, _LEAST_REPEATS), _MOST_REPEATS - count, stored.status.shape[1]
                )
                pairs.append((_trials(pool, start, start + size), stored.take(slice(size))))
                start, stored, count = start + size, stored.take(slice(size, None)), count + size
            if stored.status.size:
                break
        if all(_shapes(again) == _shapes(stored) for again, stored in pairs):
            again, stored = (_joined(each) for each in zip(*pairs, strict=True))
            losses = np.array([cell.float32_loss or 0 for cell in self.header.cells])
            apart = precision.distance(self.header, again, stored)
            if again.stderr is not None:  # an edit may touch the error bars alone
                upper = (each._replace(estimate=_upper_ends(each)) for each in (again, stored))
                apart = np.maximum(apart, precision.distance(self.header, *upper))
            iterative = np.array([cell.method in _ITERATIVE for cell in self.header.cells])
            if (apart <= _ROUNDING[plan.precision] + 3 * losses + _CONVERGENCE * iterative).all():
                return
        then, now = self.header.versions, plan.header.versions
        changed = "".join(
            f" They come from {name} {version}, and this is {now[name]}."
            for name, version in then.items()
            if now.get(name, version) != version
        )
        raise InputError(
            f"The trials in {store.folder} do not come out the same now, so a function, an "
            f"estimator or a library has changed since they were stored.{changed} Restore what "
            "has changed, or choose another folder. load_study still opens this one."
        )

    @progress("measuring the loss in float32")
    def _measure_loss(self, plan: Plan, pool: Pool, open_pool: OpenPool) -> None:
        count = min(self.trials, precision.COMPARED_TRIALS)
        with open_pool(precision.in_float64(plan)) as wide:
            both = _trials(pool, 0, count), _trials(wide, 0, count)
        self.header = precision.with_losses(self.header, *both)


def _trials(pool: Pool, start: int, stop: int) -> Trials:
    trials = pool.submit(start, stop, True).result().trials
    assert trials is not None
    return trials


def _shapes(trials: Trials) -> list[tuple[int, ...]]:
    return [part.shape for part in trials if part is not None]


def _joined(pieces: Iterable[Trials]) -> Trials:
    return jax.tree.map(lambda *parts: np.concatenate(parts, axis=-1), *pieces)


def _upper_ends(trials: Trials) -> np.ndarray:
    return trials.estimate + np.nan_to_num(np.asarray(trials.stderr), posinf=0)


def _held(kept: dict[int, Trials] | None) -> Iterable[tuple[int, Trials]]:
    if kept is None:
        raise InputError("The trials were not kept. Run the study with keep_trials=True or out=.")
    return sorted(kept.items())
