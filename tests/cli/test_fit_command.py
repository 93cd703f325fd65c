import json

import numpy as np
import pandas as pd
import pytest

import jaxident as ji
from jaxident.cli import main

EQUATION = "x' = -a*x + b"
T = np.arange(120) / 40


def export(start, seed=0):
    x = 0.5 + (start - 0.5) * np.exp(-2 * T) + np.random.default_rng(seed).normal(0, 0.002, len(T))
    rows = "".join(f"{t:.3f};{value:.5f};1\n" for t, value in zip(T, x, strict=True))
    return "Step response\nTime (s);CH1 (V);CH2 (V)\n" + rows.replace(".", ",")


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a.csv").write_text(export(2))

    def run(*options, files=("a.csv",), equation=EQUATION, column="x=ch1"):
        with pytest.raises(SystemExit) as stop:
            main(["fit", *files, equation, "--column", column, *options])
        return stop.value.code, *capsys.readouterr()

    return run


def estimates(output):
    document = json.loads(output, parse_constant=pytest.fail)
    assert document["ok"]
    return {n: q["estimate"] for n, q in (document["parameters"] | document["derived"]).items()}


def test_one_command_gives_a_report_a_saved_fit_and_a_figure(run, tmp_path):
    status, output, messages = run("--out", "out", "--derive", "tau = 1/a")
    assert (status, messages) == (0, "Written to: out\n")
    for part in ("120 rows", "step 0.025 s", "Fitted", "95 % interval", "tau = 1/a", "weak-form"):
        assert part in output
    assert (tmp_path / "out/report.txt").read_text() == output
    assert (tmp_path / "out/fit.png").read_bytes().startswith(b"\x89PNG")
    fit = ji.load_fit("out")
    assert abs(fit.derived["tau"].estimate - 0.5) < 4 * fit.derived["tau"].stderr < 0.01
    (tmp_path / "test.csv").write_text(export(-1, seed=1))
    assert fit.score(ji.read("test.csv", {"x": 2}))["x"] == pytest.approx(0.002, rel=0.25)


def test_json_is_all_that_is_printed_and_nothing_is_written(run, tmp_path):
    status, output, messages = run("--json")
    assert status == 0
    assert estimates(output) == pytest.approx({"a": 2, "b": 1}, rel=0.01)
    assert json.loads(output)["read"][0]["rows"] == 120
    assert "120 rows" in messages
    assert [path.name for path in tmp_path.iterdir()] == ["a.csv"]


def test_a_step_replaces_the_time(run):
    assert estimates(run("--dt", "1/80", "--json")[1])["a"] == pytest.approx(4, rel=0.01)


def test_files_are_records_and_the_range_cuts_each(run, tmp_path):
    (tmp_path / "b.csv").write_text(export(-1, seed=1))
    options = "--from", "0.25", "--to", "2", "--fix", "b=1", "--json"
    output = run(*options, files=("a.csv", "b.csv"))[1]
    assert (json.loads(output)["records"], json.loads(output)["samples"]) == (2, 142)
    assert estimates(output) == {"a": pytest.approx(2, rel=0.01), "b": 1}


def test_method_likelihood_and_bounds_reach_the_fit(run, monkeypatch, known_fit):
    given = {}

    def spy(equation, data, **options):
        given.update(options)
        return known_fit(equation, a=2, b=1)

    monkeypatch.setattr(ji.fitting, "fit", spy)
    method = "--method", "plug-in", "--window", "9", "--ridge", "0.5", "--interpolation", "hold"
    assert (
        run(*method, "--likelihood", "student-t", "--bound", "a=0:", "--bound", "b=-inf:2")[0] == 0
    )
    assert (given["method"].name, given["method"].window, given["method"].ridge) == (
        "plug-in",
        9,
        0.5,
    )
    assert (given["refine"].likelihood, given["interpolation"]) == ("student-t", "hold")
    assert given["bounds"] == {"a": (0, None), "b": (None, 2)}
    run("--refine")
    assert given["refine"] is True


def test_a_failed_fit_has_status_1(run):
    status, output, messages = run("--json", equation="x' = -a*x + b + c*x")
    assert (status, json.loads(output)["ok"]) == (1, False)
    assert json.loads(output)["warnings"][0] in messages


def test_earlier_results_are_replaced_only_on_request(run, tmp_path):
    (tmp_path / "fit.json").write_text("mine")
    status, _, messages = run("--out", ".")
    assert (status, (tmp_path / "fit.json").read_text()) == (2, "mine")
    assert "--overwrite" in messages
    assert run("--out", ".", "--overwrite")[0] == 0
    assert ji.load_fit(tmp_path).ok


def test_a_data_file_is_never_replaced(run, tmp_path):
    (tmp_path / "report.txt").write_text(export(2))
    assert run("--out", ".", "--overwrite", files=["report.txt"])[0] == 2
    assert (tmp_path / "report.txt").read_text() == export(2)


@pytest.mark.parametrize(
    ("options", "changes", "message"),
    [
        ([], {"column": "x=CH3"}, "2 'CH1 (V)', 3 'CH2 (V)'"),
        ([], {"column": "x=CH2"}, "constant at 1"),
        ([], {"column": "y=CH1"}, "Choose from 'x'"),
        ([], {"column": "CH1"}, "needs a name and a value"),
        (["--column", "b=CH2"], {}, "write b(t)"),
        (["--time", "CH2"], {}, "Every row has the time 1"),
        (["--dt", "1ms"], {}, "no unit"),
        (["--to", "0.03"], {}, "Too few samples"),
        (["--bound", "a=3:1"], {}, "lower end first"),
        (["--fix", "z=1"], {}, "Unknown parameter"),
        (["--derive", "M=1/z"], {}, "Unknown name"),
        (["--method", "magic"], {}, "Unknown method"),
        (["--likelihood", "magic"], {}, "Unknown likelihood"),
        (["--ridge", "1"], {}, "has no ridge"),
        (["--out", "a.csv/out"], {}, "not a folder"),
        ([], {"files": []}, "one or more files"),
        ([], {"files": ["none.csv"]}, "none.csv: It cannot be opened"),
        (["--method", "plug-in"], {"equation": "x' = sin(a*x)"}, "default method"),
        ([], {"equation": "x' = a*x" + " + x" * 25_000}, "limit is 100,000"),
        ([], {"equation": "x' = a*" + "(" * 50 + "x" + ")" * 50}, "nested more than 40"),
    ],
)
def test_bad_input_has_status_2_and_names_its_cause(run, options, changes, message):
    status, output, messages = run(*options, "--json", **changes)
    assert status == 2
    assert message in json.loads(output)["error"]
    assert "Error: " in messages


def test_a_sigma_is_the_files_where_it_can_be_and_else_a_formula_of_the_model(run):
    assert set(estimates(run("--sigma", "x=CH2/500", "--json")[1])) == {"a", "b"}
    found = estimates(run("--sigma", "x=s + r*x", "--fix", "r=0", "--json")[1])
    assert found["s"] == pytest.approx(0.002, rel=0.15)


def test_likelihoods_and_limits_are_given_by_output(run):
    options = "--likelihood", "x=student-t", "--below", "x=0.55", "--above", "x=1.9", "--json"
    output = run(*options)[1]
    document = json.loads(output)
    assert document["refinement"]["likelihood"] == {"x": "student-t"}
    assert (document["below"], document["above"]) == ({"x": 0.55}, {"x": 1.9})
    assert estimates(output)["a"] == pytest.approx(2, rel=0.01)
    status, _, messages = run("--likelihood", "poisson")
    assert status == 2
    assert "whole numbers" in messages


def test_a_plate_is_fitted_well_by_well(run, tmp_path):
    rates, names = np.linspace(1, 4, 10), ["=1+1", "@A2", *(f"A{n}" for n in range(3, 11))]
    wells = 0.5 + np.exp(-rates[:, None] * T) + np.random.default_rng(0).normal(0, 0.002, (10, 120))
    wells[8], wells[9] = np.random.default_rng(1).normal(0, 0.002, 120), np.nan
    pd.DataFrame({"Time (s)": T} | dict(zip(names, wells, strict=True))).to_csv(
        "p.csv", index=False
    )
    plate = {"files": ["p.csv"], "column": "x=*"}

    status, output, _ = run("--separately", "--out", "out", **plate)
    assert status == 0
    for part in ("10 records: 8 ok", "A9: No signal", "A10: Too few samples"):
        assert part in output
    table = pd.read_csv("out/fits.csv")
    assert table["record"].tolist() == ["'=1+1", "'@A2", *names[2:]]
    np.testing.assert_allclose(table["a"][:8], rates[:8], rtol=0.02)
    assert (tmp_path / "out/page-01.png").read_bytes().startswith(b"\x89PNG")
    assert run("--separately", "--out", "out", **plate)[0] == 2

    document = json.loads(run("--separately", "--json", **plate)[1], parse_constant=pytest.fail)
    assert [(f["label"], f["ok"]) for f in document["fits"]] == [(n, n in names[:8]) for n in names]
    assert ji.fit_many(EQUATION, ji.read_records("p.csv", {"x": "*"})).labels == names[:9]
    assert run("--separately", files=["p.csv"], column="x=A9")[0] == 1
    assert "Keep one" in run("--separately", "--each", "a", **plate)[2]


def test_a_plate_with_a_column_for_each_well_is_told_how_to_read_them(run):
    pd.DataFrame({"Time": T} | dict.fromkeys(["A01", "A02", "B01"], T**2)).to_csv("p.csv")
    status, _, messages = run("--separately", files=["p.csv"], column="x=OD")
    assert status == 2
    assert '--column "x=*" --separately' in messages


def test_doses_that_the_equation_leaves_out_are_pointed_to(run):
    table = {"TIME": T, "AMT": 2.0 * (T == 0), "DV": 0.5 + 2 * np.exp(-2 * T)}
    pd.DataFrame(table).to_csv("pk.csv", index=False)
    assert "x += AMT(t)" in run(files=["pk.csv"], column="x=DV")[2]
    assert "AMT" not in run()[2]
