import dataclasses
import errno
import json
import os
import shutil
import tracemalloc
from pathlib import Path

import filelock
import jax
import numpy as np
import pytest
import xarray as xr

import jaxident as ji
from jaxident.reports.study_figures import sampling_distributions
from jaxident.studies.execution.devices import compile_kernel
from jaxident.studies.execution.plan import make_plan

STORED = Path(__file__).parent / "stored" / "format-1"
TRIALS = 9001


@pytest.fixture(scope="module")
def expected(small):
    return ji.run_study(small, trials=TRIALS, threads=1)


@pytest.fixture
def stored(small, tmp_path):
    """A folder with four chunks, from a run extended three times."""
    for trials in (100, 1001, 1500, 2000):
        ji.run_study(small, trials=trials, out=tmp_path / "study", threads=1)
    return tmp_path / "study"


def chunks(folder):
    return sorted((folder / "chunks").glob("*.nc"))


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file() and path.name != ".lock")
    return {path: (path.read_bytes(), path.stat().st_mtime_ns) for path in files}


def test_a_larger_run_extends_and_a_smaller_one_reads(small, stored, expected, same_trials):
    before = contents(stored / "chunks")
    same_trials(ji.run_study(small, trials=TRIALS, out=stored), expected)
    after = contents(stored / "chunks")
    assert before.items() <= after.items()
    same_trials(ji.run_study(small, trials=250, out=stored), ji.run_study(small, trials=250))
    assert contents(stored / "chunks") == after
    same_trials(ji.load_study(stored), expected)


def test_xarray_alone_reads_the_chunks(stored, expected):
    with xr.open_mfdataset(
        chunks(stored), data_vars="minimal", compat="override", coords="minimal"
    ) as dataset:
        np.testing.assert_allclose(dataset.estimate, expected.dataset.estimate[..., :2000])
        assert dataset.parameter.values.tolist() == ["k", "c"]
        assert (dataset.attrs["format"], dataset.attrs["seed"]) == (1, "5")
        assert json.loads(dataset.attrs["versions"])["jax"] == jax.__version__
        specification = json.loads(dataset.attrs["specification"])
    assert specification["system"]["equation"] == "x'' = -k*x - c*x'"


def test_damaged_and_lost_chunks_are_computed_again(small, stored, expected, same_trials):
    flipped, emptied, lost, _ = chunks(stored)
    content = bytearray(flipped.read_bytes())
    content[-1500] ^= 1
    flipped.write_bytes(content)
    emptied.write_bytes(b"")
    lost.unlink()
    (stored / "chunks" / ".half.nc.1.partial").write_bytes(b"CDF")
    partial = ji.load_study(stored)
    assert partial.dataset.trial.values.tolist() == list(range(1500, 2000))
    assert "Only 500 of 2,000" in partial.warnings[-1]

    (stored / "study.json").write_text('{"kind": ')
    result = ji.run_study(small, trials=TRIALS, out=stored)
    same_trials(result, expected)
    assert [warning.split()[0] for warning in result.warnings] == [flipped.name, emptied.name]
    assert not list(stored.rglob("*.partial"))
    same_trials(ji.load_study(stored), expected)


def test_a_full_disk_loses_nothing(small, stored, expected, same_trials, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    chunks(stored)[-1].unlink()
    before = contents(stored)
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        with pytest.raises(ji.FitError, match=r"No space left.*resumes"):
            ji.run_study(small, trials=2000, out=stored)
    assert contents(stored) == before
    same_trials(ji.run_study(small, trials=TRIALS, out=stored), expected)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"seed": 6}, "seed is 5 there and 6 here"),
        ({"sampling": "full"}, "sampling"),
        ({"precision": "float32"}, "precision"),
        ({"noise": ji.Noise(deviation=0.03)}, r"noise\[0\].deviation"),
        ({"methods": {"name": "plug-in", "window": [20, 50], "ridge": 0.01}}, "window is 40"),
    ],
)
def test_another_study_is_refused_and_changes_nothing(small, stored, changes, message):
    for _ in ("with its manifest", "without"):
        before = contents(stored)
        with pytest.raises(ji.InputError, match=message):
            ji.run_study(dataclasses.replace(small, **changes), out=stored)
        assert contents(stored) == before
        (stored / "study.json").unlink(missing_ok=True)


def test_a_chunk_of_another_study_is_refused(small, stored, tmp_path):
    ji.run_study(small, trials=100, seed=6, out=tmp_path / "other")
    chunks(stored)[0].unlink()
    shutil.copy(chunks(tmp_path / "other")[0], stored / "chunks")
    with pytest.raises(ji.InputError, match="Remove that file"):
        ji.load_study(stored)


@pytest.mark.parametrize(("limit", "widen"), [(0.2, 1), (2.3, 1), (np.inf, 2)])
def test_an_edit_to_a_few_trials_or_to_their_error_bars_is_refused(tmp_path, limit, widen):
    """Clipping at these limits changes 42 % and 1 % of the trials."""

    def study(limit, widen):
        class First(ji.Estimator):
            def estimate(self, model, record):
                error = record.outputs[:1, 0] - record.times[0]
                return ji.Estimate(1 + error.clip(max=limit), widen * np.eye(1), 0)

        system = ji.System("x' = slope", [1.0], [0.0], 1)
        return ji.Study(system, noise=ji.Noise(deviation=1), samples=2, methods=First())

    for trials in (5, 1000):
        ji.run_study(study(np.inf, 1), trials=trials, out=tmp_path)
    with pytest.raises(ji.InputError, match="do not come out the same"):
        ji.run_study(study(limit, widen), trials=2000, out=tmp_path)


def test_a_changed_function_of_the_same_name_is_refused(small, tmp_path):
    def study(size):
        noise = ji.Noise(lambda key, times, outputs: size * jax.random.normal(key, times.shape))
        return dataclasses.replace(small, noise=noise, methods=ji.PlugIn(20))

    first = study(0.02)
    ji.run_study(first, trials=50, out=tmp_path)
    assert ji.run_study(first, trials=60, out=tmp_path).trials == 60
    with pytest.raises(ji.InputError, match="do not come out the same"):
        ji.run_study(study(0.0202), trials=70, out=tmp_path)


def test_a_second_writer_is_refused(small, stored):
    with filelock.FileLock(stored / ".lock"), pytest.raises(ji.InputError, match="Another run"):
        ji.run_study(small, out=stored)


def test_files_of_others_are_not_overwritten(small, tmp_path):
    (tmp_path / "summary.json").write_text("mine")
    for out, message in ((tmp_path, "belongs to no study"), (tmp_path / "summary.json", "a file")):
        with pytest.raises(ji.InputError, match=message):
            ji.run_study(small, out=out)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


def test_a_newer_format_is_refused(stored):
    manifest = json.loads((stored / "study.json").read_text())
    (stored / "study.json").write_text(json.dumps(manifest | {"format": 3}))
    with pytest.raises(ji.InputError, match="Upgrade"):
        ji.load_study(stored)


def test_format_1_opens_and_extends(small, tmp_path, expected, same_trials):
    result = ji.load_study(STORED)
    assert not result.warnings
    cells = json.loads((STORED / "summary.json").read_text())["cells"]
    np.testing.assert_allclose(result.summary.rmse, [list(c["rmse"].values()) for c in cells])
    shutil.copytree(STORED, tmp_path / "copy")
    extended = ji.run_study(small, trials=TRIALS, out=tmp_path / "copy")
    np.testing.assert_allclose(extended.dataset.estimate, expected.dataset.estimate, rtol=1e-7)


def test_the_batch_follows_the_budget_and_changes_no_trial(small, expected, same_trials):
    kernel = make_plan(small).kernels[0][0]
    roomy = compile_kernel(kernel, "float64", 10**9, TRIALS)
    tight = compile_kernel(kernel, "float64", 150_000, TRIALS)
    assert tight.batch < roomy.batch
    assert tight.memory <= 150_000 < roomy.memory
    same_trials(ji.run_study(small, trials=TRIALS, memory="400kB", threads=2), expected)


def test_an_accelerator_gets_the_widest_batch_that_fits(small, expected, same_trials, monkeypatch):
    monkeypatch.setattr("jaxident.studies.execution.devices._on_cpu", lambda: False)
    program = compile_kernel(make_plan(small).kernels[0][0], "float64", 3 * 10**6, TRIALS)
    assert 1.2 * 10**6 < program.memory <= 3 * 10**6
    same_trials(ji.run_study(small, trials=TRIALS, memory="4MB", threads=1), expected)


def test_memory_does_not_grow_with_stored_trials(small, tmp_path):
    def peak(trials):
        tracemalloc.start()
        result = ji.run_study(
            small, trials=trials, out=tmp_path / str(trials), memory="20MB", threads=1
        )
        sampling_distributions(result)
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    ji.run_study(small, memory="20MB", threads=1, out=tmp_path / "warm")
    short, long = peak(200_000), peak(800_000)
    assert long - short < 0.2 * 600_000 * 34  # a trial's results take 34 bytes


def test_trials_that_cannot_be_held_are_refused_at_once(small):
    methods = {"name": "plug-in", "window": 20, "ridge": np.arange(1000.0)}
    with pytest.raises(ji.InputError, match="out="):
        ji.run_study(dataclasses.replace(small, methods=methods), trials=2 * 10**9)


def test_the_first_releases_iterative_methods_resume(small_file, tmp_path):
    folder = shutil.copytree(small_file.parent / "format-1-iterative", tmp_path / "study")
    stored = ji.load_study(folder).dataset.estimate
    result = ji.run_study(small_file.parent / "iterative.toml", trials=40, out=folder)
    assert result.trials == 40
    assert not result.summary.failed.any()
    np.testing.assert_array_equal(result.dataset.estimate[..., :32], stored)
