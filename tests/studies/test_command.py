import itertools
import json
import os
import re
import subprocess
import sys

import matplotlib.image
import pytest

import jaxident as ji
from jaxident import progress
from jaxident.cli import main
from jaxident.studies.storage import cache


@pytest.fixture
def command(capsys, monkeypatch, tmp_path):
    monkeypatch.setenv("JAXIDENT_CACHE", "off")
    monkeypatch.chdir(tmp_path)

    def command(*arguments):
        with pytest.raises(SystemExit) as stop:
            main(["study", *map(str, arguments)])
        return stop.value.code, *capsys.readouterr()

    return command


def test_json_and_tables_hold_the_summary(command, small, small_file, tmp_path):
    expected = ji.run_study(small, trials=300, seed=2)
    status, output, _ = command(small_file, "--trials", 300, "--seed", 2, "--json")
    report = json.loads(output, parse_constant=pytest.fail)
    assert (status, report["trials"]) == (0, 300)
    cell = report["cells"][1]
    labels = [cell[key] for key in ("method", "samples", "window", "ridge", "failed")]
    assert labels == ["plug-in", 400, 40, 0.01, 0]
    assert cell["rmse"]["c"] == pytest.approx(expected.summary.rmse.sel(cell=1, parameter="c"))
    assert command(small_file, "--trials", 300, "--seed", 2)[1] == f"{expected}\n"
    assert f"{cell['mae']:.3f}"[:4] in expected.details()
    assert not list(tmp_path.iterdir())


def test_one_table_unless_details_are_asked_for(command, small_file):
    cells = json.loads(command(small_file, "--json")[1])["cells"]
    _, table = command(small_file)[1].split("\n\n")
    titles, *rows = (re.split(r"\s{3,}", line.strip()) for line in table.splitlines())
    assert titles == ["window", "parameter", "RMSE", "bias", "RMSE / Cramér–Rao", "failed"]
    for row, (cell, name) in zip(rows, itertools.product(cells, "kc"), strict=True):
        shown = [float(text.split(" ± ")[0]) for text in row if " ± " in text]
        for value, key in zip(shown, ("rmse", "bias", "cramer_rao_ratio"), strict=True):
            assert value == pytest.approx(cell[key][name], abs=cell[f"{key}_error"][name] / 10)
    assert "Standard deviation" in command(small_file, "--details")[1]


def test_the_compilation_cache_grows_though_an_access_time_is_missing(tmp_path):
    (tmp_path / "compiled").mkdir()
    (tmp_path / "compiled" / "jit_killed-0-cache").write_bytes(b"0")
    program = (
        "import jax; from jaxident.cli.caches import keep_compiled_programs; "
        "keep_compiled_programs(); jax.jit(jax.lax.sin)(1.0)"
    )
    environment = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    environment["JAXIDENT_CACHE"] = str(tmp_path)
    subprocess.run([sys.executable, "-c", program], env=environment, check=True)
    assert list(tmp_path.glob("compiled/jit_sin-*-cache"))


def test_out_holds_the_summary_and_both_figures(command, small_file, tmp_path):
    status, output, _ = command(small_file, "--out", "results", "--json")
    assert status == 0
    assert json.loads(output) == json.loads((tmp_path / "results/summary.json").read_text())
    for number in (1, 2):
        image = matplotlib.image.imread(tmp_path / f"results/sampling-distribution-{number}.png")
        assert image.std() > 0.05


def test_a_study_with_no_success_fails_but_reports(command, small_file, tmp_path):
    text = small_file.read_text().replace("0.02", "1e200")
    (tmp_path / "loud.toml").write_text(text)
    status, output, errors = command("loud.toml", "--json", "--out", "results")
    cell = json.loads(output, parse_constant=pytest.fail)["cells"][0]
    assert (status, cell["failed"], cell["mae"]) == (1, 1001, None)
    assert "2,002 trial(s) in 2 cell(s) failed" in errors


def test_one_trial(command, small_file):
    status, output, _ = command(small_file, "--trials", 1, "--out", "results")
    assert status == 0
    assert "nan" not in output


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["vanderpol"], "Did you mean 'van-der-pol'"),
        (["missing.toml"], "No such file"),
        (["."], "Cannot read"),
        (["van-der-pol", "--trials", "0"], "trials"),
        (["van-der-pol", "--sampling", "fast"], "'auto', 'full'"),
        (["van-der-pol", "--memory", "lots"], "2GB"),
        (["van-der-pol", "--threads", "0"], "threads"),
    ],
)
def test_bad_input(command, arguments, message):
    status, output, errors = command(*arguments)
    assert (status, output) == (2, "")
    assert message in errors


def test_a_long_run_shows_progress(command, small_file, monkeypatch):
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0)
    _, output, errors = command(small_file, "--trials", 50_000, "--json")
    assert json.loads(output)["ok"]
    assert errors.splitlines()[-1].startswith("50,000 of 50,000 trials")


def test_a_damaged_cache_entry_is_computed_again(tmp_path):
    calls = []

    def compute(value):
        calls.append(value)
        return [value] * 100

    def in_a_new_process(value):
        cache._recent.clear()
        return cache.remembered(compute, value, folder=tmp_path)[-1]

    held = cache._recent.copy()
    assert [in_a_new_process(1.5), in_a_new_process(1.5), len(calls)] == [1.5, 1.5, 1]
    (entry,) = tmp_path.iterdir()
    entry.write_bytes(entry.read_bytes().replace(b"\xf8?", b"\xf9?"))
    assert [in_a_new_process(1.5), in_a_new_process(2.5), len(calls)] == [1.5, 2.5, 3]
    cache._recent.update(held)


def test_the_papers_study_compiles_three_programs():
    script = """
import sys, jax.monitoring, jaxident as ji
from jaxident.numerics.compilation import quick_options

def count(event, seconds, fun_name="", **_):
    if event.endswith("backend_compile_duration"):
        print(fun_name)

quick_options()
jax.monitoring.register_event_duration_secs_listener(count)
ji.run_study("van-der-pol", trials=200, threads=2, progress=False)
assert not {"scipy", "optax", "xarray", "matplotlib"} & set(sys.modules)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    constants = ["jit(bitwise_or)", "jit(convert_element_type)"]  # diffrax's own
    programs = sorted(name for name in done.stdout.split() if name not in constants)
    assert programs == ["jit(_signals)", "jit(advance)", "jit(study_trials)"]
    assert len(done.stdout.split()) <= len(programs) + len(constants)
