"""Ten million stored trials of the paper's study, and the gain from a second Dask worker."""

import argparse
import json
import os
import tempfile
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

import jax

import jaxident as ji
from experiments.output import print_table
from experiments.speed.filter import seconds
from experiments.speed.processes import run_python

SHORT = 100_000
run = partial(ji.run_study, "van-der-pol", progress=False)


def stored_seconds(trials: int, parent: Path) -> float:
    with tempfile.TemporaryDirectory(dir=parent) as folder:
        return seconds(lambda: run(trials=trials, out=folder).statistics)


def long_run(trials: int, parent: Path) -> None:
    with tempfile.TemporaryDirectory(dir=parent) as folder:
        arguments = ("study", "van-der-pol", "--trials", trials, "--out", folder, "--json")
        command = run_python("-m", "jaxident", *arguments)
        size = sum(path.stat().st_size for path in Path(folder).rglob("*.nc")) / 1e9
    done = json.loads(command.output)["trials"]
    print(f"The command, {done:,} trials, with compilation and figures: {command.seconds:.1f} s.")
    print(f"Peak memory {command.gigabytes:.2f} GB, on disk {size:.2f} GB.\n")
    print(f"Devices: {jax.local_devices()}. First call: {stored_seconds(SHORT, parent):.1f} s.\n")
    summed = partial(run, keep_trials=False)
    rows = []
    for name, timed in {
        "Stored": partial(stored_seconds, parent=parent),
        "Summary only": lambda count: seconds(lambda: summed(trials=count).statistics),
    }.items():
        short, long = median(timed(SHORT) for _ in range(5)) / SHORT, timed(trials) / trials
        rows.append([name, f"{short * 1e6:.2f}", f"{long * 1e6:.2f}", f"{long / short:.2f}x"])
    print_table(["Microseconds a trial", f"{SHORT:,} trials", f"{trials:,} trials", "Ratio"], rows)


def pin(core: int) -> None:
    """Hold every thread of this process to one core."""
    for thread in os.listdir("/proc/self/task"):
        os.sched_setaffinity(int(thread), {core})


def pinned_cluster(stack: ExitStack, workers: int) -> Any:
    from distributed import Client, LocalCluster

    settings = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    cluster = stack.enter_context(LocalCluster(n_workers=workers, **settings))
    client = stack.enter_context(Client(cluster))
    if hasattr(os, "sched_setaffinity"):
        cores = sorted(os.sched_getaffinity(0))
        for number, address in enumerate(sorted(client.nthreads())):
            client.run(pin, cores[number % len(cores)], workers=[address])
    return client


def second_worker(trials: int) -> None:
    def study(client: Any) -> Any:
        return run(sampling="full", client=client, keep_trials=False, trials=trials).statistics

    with ExitStack() as stack:
        clients = [pinned_cluster(stack, workers) for workers in (1, 2)]
        # The clusters take turns, so that both meet the machine's slow spells. Round 0 compiles.
        rounds = [[seconds(partial(study, client)) for client in clients] for _ in range(6)]
    times = [median(column) for column in zip(*rounds[1:], strict=True)]
    rows = [[str(n), f"{time:.2f}", f"{times[0] / time:.2f}x"] for n, time in enumerate(times, 1)]
    print()
    print_table([f"One-core workers, {trials:,} fully sampled trials", "Seconds", "Gain"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=10_000_000, help="trials of the long run")
    parser.add_argument("--cluster-trials", type=int, default=100_000)
    parser.add_argument("--out", type=Path, default=Path("results"), help="for temporary files")
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    long_run(options.trials, options.out)
    second_worker(options.cluster_trials)


if __name__ == "__main__":
    main()
