"""Studies of models that the filter methods cannot take."""

import dataclasses
import json
import re

import jax
import numpy as np
import pytest
from scipy.integrate import odeint

import jaxident as ji
from jaxident.studies.execution.devices import run_batches, separate
from jaxident.studies.execution.plan import make_plan
from jaxident.studies.specification.description import specification
from jaxident.studies.specification.study import methods
from jaxident.studies.specification.toml_file import parse_study

DOSE = ji.read_study("michaelis-menten")


def blood_level(params, times):
    ka, vmax, km, volume = params

    def rates(amounts, _):
        gut, level = amounts[0], amounts[1] / volume
        return -ka * gut, ka * gut - vmax * level / (km + level)

    return odeint(rates, [900, 0], np.r_[0, times], rtol=1e-12, atol=1e-12)[1:, 1] / volume


def test_the_source_and_the_bound_are_those_of_the_measured_output():
    params, plan = np.array(DOSE.system.params), make_plan(DOSE)
    truth = plan.kernels[0][0].source
    np.testing.assert_allclose(truth.outputs.T, [blood_level(params, truth.times)], 1e-7)
    slopes = np.array(
        [
            (blood_level(params + move, truth.times) - blood_level(params - move, truth.times))
            / (2 * move.sum())
            for move in 1e-4 * np.diag(params)
        ]
    )
    expected = 0.2 * np.sqrt(np.diag(np.linalg.inv(slopes @ slopes.T)))
    np.testing.assert_allclose(plan.header.cells[0].cramer_rao, expected, rtol=1e-4)


@pytest.mark.parametrize("method", ["weak-form", {"name": "weak-form"}, "refined"])
def test_the_default_is_refinement(method):
    study = dataclasses.replace(DOSE, methods=method)
    assert [each.name for each in methods(study)] == ["refined"]
    assert specification(study).data == specification(DOSE).data


@pytest.mark.parametrize(
    "changes",
    [
        {"methods": {"name": "plug-in", "window": 10}},
        {"methods": {"name": "plug-in", "window": "paper"}},
        {"methods": ji.PlugIn(window=10)},
        {"methods": {"name": "refined", "first": "instrumental"}},
        {"holder": ji.theory.Holder(constant=1)},
    ],
)
def test_what_needs_linearity_says_so_at_once(changes):
    with pytest.raises(ji.InputError, match=r"linear in their parameters.*default method"):
        dataclasses.replace(DOSE, **changes)


def test_measured_is_described_only_where_it_changes_the_outputs():
    def described(line):
        text = f"samples = 9\n[noise]\nratio = 0.1\n[system]\nname = 'lorenz'\n{line}"
        return specification(parse_study(text.encode())).text

    assert described("measured = ['x', 'y', 'z']") == described("")
    assert "measured" not in described("")
    assert json.loads(described("measured = ['x']"))["system"]["measured"] == ["x"]
    with pytest.raises(ji.InputError, match="measured must list names"):
        described("measured = { x = 1 }")


def test_the_dose_study_meets_the_bound_and_covers_the_truth():
    summary = ji.run_study(DOSE, trials=2000).summary
    assert summary.estimator.item() == "refined"
    assert summary.failed.item() == 0
    np.testing.assert_allclose(summary.cramer_rao_ratio, 1, atol=0.1)
    np.testing.assert_allclose(summary.coverage, 0.95, atol=0.02)


def test_a_guess_seeds_the_pilot_and_the_kernel_lowers_for_cuda():
    method = {"name": "refined", "guess": {"ka": 1, "Vmax": 10, "Km": 2, "V": 30}}
    ((kernel, _),) = make_plan(dataclasses.replace(DOSE, methods=method)).kernels
    operands, rebuild = separate(kernel, "float64")
    export = jax.export.export(jax.jit(run_batches, static_argnums=(0, 1, 2)), platforms=["cuda"])
    module = export(rebuild, 64, 1, operands, np.uint32([[0, 1]])).mlir_module()
    assert not re.search(r"@\w*(callback|lapack)", module)


def test_trials_find_a_frequency_that_the_pilot_does_not_show():
    model, t = ji.Model.parse("x' = -x + A*sin(w*t); x(0) = 0"), np.linspace(0, 20, 60)
    random, speeds = np.random.default_rng(0), np.linspace(1, 8, 8)[:, None]
    x = (np.sin(speeds * t) - speeds * (np.cos(speeds * t) - np.exp(-t))) / np.hypot(1, speeds)
    method = ji.Refined().tune(model, ji.Record(t, random.normal(0, 0.5, 60)))
    found = jax.vmap(lambda row: method.estimate(model, ji.Record(t, row)))(random.normal(x, 0.1))
    np.testing.assert_allclose(abs(found.params[:, 1]), speeds[:, 0], atol=0.05)
