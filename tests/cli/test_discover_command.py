import json

import numpy as np
import pytest

import jaxident as ji
from jaxident.cli import main

T = np.arange(400) / 20


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """`x'' = -4.01*x - 0.2*x'` with its rate `v`, and `y' = -y + u` driven by `u = cos(2*t)`."""
    monkeypatch.chdir(tmp_path)
    noise = np.random.default_rng(0).normal(0, 0.01, (3, len(T)))
    wave = np.exp((-0.1 + 2j) * T)
    x, v = wave.real + noise[0], ((-0.1 + 2j) * wave).real + noise[1]
    y = (np.cos(2 * T) + 2 * np.sin(2 * T)) / 5 + 2 * np.exp(-T) + noise[2]

    def write(name, header, *columns):
        rows = (";".join(f"{value:.6f}" for value in row) for row in zip(T, *columns, strict=True))
        (tmp_path / name).write_text("\n".join([header, *rows]).replace(".", ",") + "\n")

    write("swing.csv", "Time (s);x (m);v (m/s)", x, v)
    write("lag.csv", "t;y;u", y, np.cos(2 * T))
    write("scope.csv", "t;CH 1;CH 2", x, v)

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main(["discover", *arguments])
        return stop.value.code, *capsys.readouterr()

    return run


def test_a_file_alone_gives_a_report_a_saved_fit_and_a_figure(run, tmp_path):
    status, output, _ = run("swing.csv", "--out", "out")
    assert status == 0
    for part in ("400 rows", "x' = c1*v", "v' = c2*x + c3*v", "Kept", "Left out", "Rivals"):
        assert part in output
    assert (tmp_path / "out/fit.png").read_bytes().startswith(b"\x89PNG")
    fit = ji.load_fit("out")
    assert list(fit.params.values()) == pytest.approx([1, -4.01, -0.2], rel=0.02)
    assert len(fit.evidence.kept) == 3


@pytest.mark.parametrize(
    ("arguments", "equation"),
    [
        (["scope.csv", "--column", "q=CH 1", "--order", "2"], "q'' = c1*q + c2*q'"),
        (["swing.csv", "--column", "x", "--order", "x=2", "--to", "15"], "x'' = c1*x + c2*x'"),
        (["swing.csv", "--known", "x'' = -k*x"], "x'' = -k*x + c1*x'"),
        (["lag.csv", "--input", "u", "--degree", "2"], "y' = c1*y + c2*u(t)"),
        (["lag.csv", "--column", "y", "--candidate", "cos(2*t)"], "y' = c1*y + c2*cos(2*t)"),
    ],
)
def test_options_say_what_is_known(run, arguments, equation):
    status, output, _ = run(*arguments, "--json")
    document = json.loads(output)
    assert (status, document["equation"]) == (0, equation)
    assert document["evidence"]["kept"][0]["log_odds"] > 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["scope.csv"], "--column"),
        (["swing.csv", "--order", "two"], "--order"),
        (["swing.csv", "--order", "x=two"], "whole number"),
        (["swing.csv", "--input", "u"], "Choose from"),
        (["swing.csv", "--degree", "40"], "Too many candidates"),
        (["swing.csv", "x' = a*x"], "--known"),
    ],
)
def test_mistakes_name_their_fix(run, arguments, message):
    status, _, messages = run(*arguments)
    assert status == 2
    assert message in messages
