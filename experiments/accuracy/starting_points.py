"""How often refinement finds the optimum from the paper's estimate, and from a random start."""

import argparse
import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

import jaxident as ji
from experiments.output import print_table
from experiments.problems import PAPER
from jaxident import Refined, Refinement

PLUG_IN = ji.PlugIn(window=200, ridge=1.0)
LOWEST, HIGHEST = (1, -2000), (100, -10)
BATCH = 20


class Guess(ji.Estimator):
    """Parameters given in advance."""

    params: Array

    def estimate(self, model: ji.Model, record: ji.Record) -> ji.Estimate:
        return ji.Estimate(self.params, jnp.diag(jnp.nan * self.params), jnp.int32(ji.Status.OK))


@eqx.filter_jit
def plug_in_starts(times: Array, records: Array) -> Array:
    model = PAPER.system.model
    return jax.vmap(lambda x: PLUG_IN.estimate(model, ji.Record(times, x)).params)(records)


@eqx.filter_jit
def refine(method: Refined, times: Array, records: Array, starts: Array) -> tuple[Array, Array]:
    def trial(x: Array, start: Array) -> tuple[Array, Array]:
        guessed = dataclasses.replace(method, first=Guess(start))
        found = guessed.estimate(PAPER.system.model, ji.Record(times, x))
        # Any other optimum leaves residuals many times the noise.
        return found.ok, found.noise[0] < 1.1 * PAPER.noise

    return jax.vmap(trial)(records, starts)


def compare(length: int, trials: int) -> list[list[str]]:
    system = PAPER.system
    times = np.arange(1, length * PAPER.samples + 1) / PAPER.samples
    truth, random = np.asarray(system.solve(times).outputs), np.random.default_rng(length)
    records = truth + PAPER.noise * random.standard_normal((trials + 1, *truth.shape))
    pilot, records = ji.Record(times, records[0]), records[1:]
    starts = {
        "plug-in": plug_in_starts(times, records),
        "random": random.uniform(LOWEST, HIGHEST, (trials, 2)),
    }
    # The pilot only sets the steps. Single shooting takes them from the other's optimum.
    multiple = Refined(PLUG_IN, Refinement(shooting="multiple"))
    multiple, best = multiple.tune_and_estimate(system.model, pilot)
    single = Refined(Guess(best.params), Refinement(shooting="single")).tune(system.model, pilot)
    rows = []
    for shooting, method in {"single": single, "multiple": multiple}.items():
        for name, values in starts.items():
            batches = (slice(first, first + BATCH) for first in range(0, trials, BATCH))
            found = [refine(method, times, records[batch], values[batch]) for batch in batches]
            ok, optimal = np.concatenate(found, axis=1)
            counts = (ok & optimal, ~ok, ok & ~optimal)
            rows.append([f"{length}x", shooting, name, *(str(each.sum()) for each in counts)])
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=20, help="each has its own noise")
    trials = parser.parse_args().trials
    with jax.enable_x64(True):
        rows = compare(1, trials) + compare(10, trials)
    outcomes = [f"Found, of {trials}", "Missed and flagged", "Missed silently"]
    print_table(["Record", "Shooting", "Start", *outcomes], rows)


if __name__ == "__main__":
    main()
