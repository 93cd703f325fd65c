"""The same trials from other devices, other processes and interrupted runs."""

import json
import os
import random
import signal
import socket
import subprocess
import sys
import threading
import time

import numpy
import pytest
import xarray

import jaxident as ji
from jaxident.studies.specification.description import library_versions

# Enough for dozens of chunks under this budget, so that a run can be caught in the middle.
LONG = {"trials": 600_001, "memory": "10MB"}


@pytest.fixture(scope="module")
def expected(small):
    return ji.run_study(small, trials=LONG["trials"])


@pytest.fixture(scope="module")
def start(small_file, tmp_path_factory):
    cache = str(tmp_path_factory.mktemp("cache"))
    inherited = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}

    def start(*options, python=(), **environment):
        return subprocess.Popen(
            [sys.executable, *python, "-m", "jaxident", "study", small_file, "--json", *options],
            env=inherited | {"JAXIDENT_CACHE": cache} | environment,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        )

    return start


def finish(process):
    output, errors = process.communicate(timeout=300)
    assert process.returncode == 0, errors
    return json.loads(output), errors


def count(folder):
    return len(list(folder.glob("chunks/*.nc")))


def wait_for_chunks(folder, least, running):
    while count(folder) < least:
        assert running()
        time.sleep(0.002)


def test_a_repeated_command_solves_and_compiles_nothing(start):
    first, _ = finish(start())
    again, log = finish(start(python=["-X", "importtime"], JAX_LOG_COMPILES="1"))
    assert again["cells"][0]["rmse"] == pytest.approx(first["cells"][0]["rmse"])
    imported = {line.split("|")[-1].strip() for line in log.splitlines()}
    assert "jax" in imported
    assert not imported & {"diffrax", "xarray", "scipy", "pandas", "matplotlib", "optax"}
    assert log.count("compilation cache hit") == log.count("Finished XLA compilation") == 1


def test_four_devices(start, small, tmp_path, same_trials):
    finish(start("--out", tmp_path, "--trials", "5003", JAX_NUM_CPU_DEVICES="4"))
    same_trials(ji.load_study(tmp_path), ji.run_study(small, trials=5003))


def test_a_run_killed_at_random_moments_resumes(start, small, tmp_path, expected, same_trials):
    moments = random.Random(0)
    options = [f"--{name}={value}" for name, value in LONG.items()]
    for how, status in ((signal.SIGKILL, -9), (signal.SIGINT, 130), (signal.SIGKILL, -9)):
        process = start("--out", tmp_path, "--threads=2", *options)
        least = count(tmp_path) + moments.randint(1, 4)
        wait_for_chunks(tmp_path, least, lambda process=process: process.poll() is None)
        time.sleep(moments.uniform(0, 0.02))
        process.send_signal(how)
        _, errors = process.communicate(timeout=60)
        assert process.returncode == status
        assert "Traceback" not in errors
        (unfinished,) = ji.load_study(tmp_path).warnings
        assert unfinished.startswith("Only")
    same_trials(ji.run_study(small, out=tmp_path, trials=LONG["trials"]), expected)


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed")
    addresses = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    cluster = distributed.LocalCluster(n_workers=2, threads_per_worker=1, **addresses)
    with cluster, distributed.Client(cluster, set_as_default=False) as client:
        yield client


def test_two_dask_workers(client, small, expected, same_trials):
    same_trials(ji.run_study(small, client=client.scheduler.address, **LONG), expected)
    assert min(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) > 1


def test_a_local_class_keeps_its_settings_and_is_retried_on_workers(client):
    class Last(ji.Estimator):
        status: int = 0

        def estimate(self, model, record):
            return ji.Estimate(record.outputs[-1], numpy.eye(1), self.status)

        def retry(self, model, record, estimate):
            return ji.Estimate(record.outputs[-1], numpy.eye(1), 0)

    ramp, methods = ji.System("x' = slope", [1.0], [0.0], 1), [Last(), Last(status=6)]
    study = ji.Study(ramp, noise=ji.Noise(deviation=1), samples=4, methods=methods, trials=600)
    with pytest.warns(UserWarning, match="tried again"):
        trials = ji.run_study(study, client=client).dataset
    assert not trials.status.any()
    numpy.testing.assert_allclose(trials.estimate[1], trials.estimate[0], rtol=1e-9)


def plugins(client):
    held = client.run(lambda dask_worker: list(dask_worker.plugins))
    held[""] = client.run_on_scheduler(
        lambda dask_scheduler: [*dask_scheduler.plugins, *dask_scheduler.worker_plugins]
    )
    return [name for names in held.values() for name in names if name.startswith("jaxident")]


def wait_until(condition):
    limit = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < limit
        time.sleep(0.02)


def test_a_killed_client_leaves_nothing_on_the_cluster(client, start):
    assert not plugins(client)
    process = start("--scheduler", client.scheduler.address, "--trials", "2000000000")
    try:
        wait_until(lambda: len(plugins(client)) == 4)
    finally:
        process.kill()
        process.communicate()
    wait_until(lambda: not plugins(client))


@pytest.mark.parametrize("joins_later", [False, True])
def test_a_worker_with_another_version_is_refused(client, small, monkeypatch, joins_later):
    monkeypatch.setitem(library_versions(), "jax", "0.0.1")
    if joins_later:
        monkeypatch.setattr("jaxident.studies.execution.cluster._check_workers", lambda *_: None)
    with pytest.raises(ji.InputError, match=r"worker at tcp.* has jax .* this process has 0\.0\.1"):
        ji.run_study(small, client=client)
    assert not plugins(client)


def test_chunks_carry_the_versions_of_their_worker(client, small, tmp_path, monkeypatch):
    monkeypatch.setitem(library_versions(), "numpy", "0.0.1")
    ji.run_study(small, client=client, out=tmp_path)
    chunk = xarray.load_dataset(next(tmp_path.glob("chunks/*.nc")))
    assert json.loads(chunk.attrs["versions"])["numpy"] == numpy.__version__


def test_a_killed_workers_chunks_are_redone(client, small, tmp_path, expected, same_trials):
    victim, stored_by_then = min(client.run(os.getpid).values()), []

    def kill():
        wait_for_chunks(tmp_path, 5, lambda: True)
        os.kill(victim, signal.SIGKILL)
        stored_by_then.append(count(tmp_path))

    threading.Thread(target=kill, daemon=True).start()
    same_trials(ji.run_study(small, client=client, out=tmp_path, **LONG), expected)
    assert stored_by_then[0] < count(tmp_path) - 4
    assert victim not in client.run(os.getpid).values()


def test_a_run_that_loses_its_last_worker_says_so(
    client, small, tmp_path, expected, same_trials, recwarn
):
    def leave_and_return():
        wait_for_chunks(tmp_path, 2, lambda: True)
        client.cluster.scale(0)
        try:
            wait_until(lambda: any("no workers" in str(each.message) for each in recwarn))
        finally:
            client.cluster.scale(1)

    threading.Thread(target=leave_and_return, daemon=True).start()
    same_trials(ji.run_study(small, client=client, out=tmp_path, **LONG), expected)
    assert any("no workers" in str(each.message) for each in recwarn)


def test_a_scheduler_that_does_not_answer(small, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr("jaxident.studies.execution.cluster._CONNECT_SECONDS", 0.2)
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        with pytest.raises(ji.InputError, match="No Dask scheduler answers"):
            ji.run_study(small, client=f"tcp://127.0.0.1:{reserved.getsockname()[1]}")
