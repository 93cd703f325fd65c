"""Run a study, or open a stored one."""

import dataclasses
import os
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

from jaxident.errors import InputError
from jaxident.numerics.checks import whole_number
from jaxident.progress import progress as shown
from jaxident.studies.execution.job import Job, OpenPool
from jaxident.studies.execution.local import early_compiler, local_pool
from jaxident.studies.execution.memory import check_room_for, parse_memory
from jaxident.studies.execution.plan import make_plan
from jaxident.studies.result import StudyResult
from jaxident.studies.specification.description import specification
from jaxident.studies.specification.study import Study
from jaxident.studies.specification.toml_file import read_study
from jaxident.studies.storage.store import MANIFEST, Store

Location = str | os.PathLike[str]


def run_study(
    study: Study | Location,
    *,
    trials: int | None = None,
    seed: int | None = None,
    sampling: str | None = None,
    precision: str | None = None,
    out: Location | None = None,
    keep_trials: bool = True,
    memory: int | str | None = None,
    threads: int | None = None,
    client: Any = None,
    cache: Location | None = None,
    progress: bool = True,
) -> StudyResult:
    """Run `study`: a `Study`, a name such as `"van-der-pol"`, or a TOML file.

    `trials`, `seed`, `sampling` and `precision` replace the study's own. With `out`, trials are
    stored in that folder as they finish, and the same call resumes or extends the run. Otherwise
    they stay in memory, unless `keep_trials` is off.

    The work is spread over all local devices, or over `threads` cores (by default all), or over
    the workers of a Dask `client` or scheduler address, in batches that fit `memory`: by default
    1 GB, or half of what an accelerator has free. None of these changes any trial. `cache` is a
    folder that keeps true trajectories between processes. `progress` says on standard error what a
    long run is doing.
    """
    study = study if isinstance(study, Study) else read_study(study)
    changes = {"trials": trials, "seed": seed, "sampling": sampling, "precision": precision}
    if changes := {name: value for name, value in changes.items() if value is not None}:
        study = dataclasses.replace(study, **changes)
    store = None if out is None else Store(_path("out", out))
    memory = parse_memory(memory)
    threads = None if threads is None else min(whole_number("threads", threads, 1), 1024)
    with ExitStack() as stack:
        stack.enter_context(shown("Study", enabled=progress))
        open_pool = _pools(stack, study.trials, memory, threads, client)
        # A folder that exists is claimed first, so that a refusal is quick. A new one is made
        # only once the study has proved sound.
        claimed = store is not None and store.folder.exists()
        if store is not None and claimed:
            stack.enter_context(store.writing(specification(study).data))
        with early_compiler(study, memory, threads) as compile_early:
            cache = None if cache is None else _path("cache", cache)
            plan = make_plan(study, cache, compile_early if client is None else None)
        if store is not None and not claimed:
            stack.enter_context(store.writing(plan.header.specification))
        if store is None and keep_trials:
            check_room_for(plan, study.trials)
        header, _ = (store and store.manifest()) or (plan.header, 0)
        job = Job(header, study.trials, store, {} if keep_trials else None)
        job.read_stored()
        job.compute(plan, open_pool)
        return job.finish()


def load_study(folder: Location) -> StudyResult:
    """The trials stored in `folder` so far. Nothing is computed or written."""
    store = Store(_path("folder", folder))
    if (manifest := store.manifest()) is None:
        raise InputError(
            f"{store.folder} has no {MANIFEST} that can be read. Give the folder of a stored "
            "study; if it is one, running the study again restores that file."
        )
    job = Job(*manifest, store)
    job.read_stored()
    job.notes += [f"{path.name} is damaged and left out." for path in store.damaged]
    if job.done < job.trials:
        job.notes.append(f"Only {job.done:,} of {job.trials:,} trials are stored. Resume the run.")
    return job.result()


def _pools(
    stack: ExitStack, trials: int, memory: int, threads: int | None, client: Any
) -> OpenPool:
    if client is None:
        return partial(local_pool, memory=memory, trials=trials, threads=threads)
    if threads is not None:
        raise InputError("Dask workers have their own thread counts. Leave threads out.")
    from jaxident.studies.execution.cluster import cluster_pool, connected  # Dask is optional

    client = stack.enter_context(connected(client))
    return partial(cluster_pool, memory=memory, trials=trials, client=client)


def _path(name: str, location: Any) -> Path:
    if not isinstance(location, str | os.PathLike) or not str(location) or "\0" in str(location):
        raise InputError(f"{name} must be a folder's path, not {location!r}.")
    return Path(location).expanduser().absolute()
