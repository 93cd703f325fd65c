"""A fit stops for its time, its work or Ctrl-C, and says so."""

import json
import logging
import signal

import numpy as np
import pytest
from scipy import stats

import jaxident as ji
from jaxident.cli import main
from jaxident.search import search

EQUATION = "x' = -V*x/(K + x); x(0) = 5"
TIMES = np.linspace(0.2, 8, 30)
DATA = {"t": TIMES, "x": 5 / (1 + (TIMES / 3) ** 3) + np.random.default_rng(0).normal(0, 0.05, 30)}


def test_with_no_time_the_best_start_comes_with_its_likelihood():
    fit = ji.fit(EQUATION, DATA, seconds=1e-9)
    assert not fit.ok
    assert any("best so far" in text for text in fit.warnings)
    errors = fit.simulate(DATA)["x"] - DATA["x"]
    expected = stats.norm.logpdf(errors, scale=np.sqrt(np.mean(errors**2))).sum()
    assert fit.log_likelihood == pytest.approx(expected, abs=0.1)


def test_time_enough_changes_nothing():
    plain, timed = (ji.fit(EQUATION, DATA, budget=128, seconds=s) for s in (None, 1e6))
    assert (timed.params, timed.warnings) == (plain.params, plain.warnings)


def test_every_record_of_a_batch_hears_of_the_limit():
    fits = ji.fit_many(EQUATION, [DATA] * 2, seconds=1e-9)
    assert all(any("best so far" in text for text in each) for each in fits.warnings)


@pytest.mark.parametrize("seconds", [0, -1, np.nan, "soon"])
def test_seconds_must_be_a_positive_number(seconds):
    with pytest.raises(ji.InputError, match="seconds"):
        ji.fit(EQUATION, DATA, seconds=seconds)


def test_work_limits_only_the_default_budget(monkeypatch):
    monkeypatch.setattr(search, "MOST_WORK", 1)
    fit = ji.fit(EQUATION, DATA)
    assert any("may not be the global optimum" in text for text in fit.warnings)
    assert fit.settings["starts"] < min(64, ji.fit(EQUATION, DATA, budget=6).settings["starts"])


def test_ctrl_c_reports_the_best_fit_so_far(tmp_path, capsys, caplog):
    class Interrupts(logging.Handler):
        def emit(self, record):
            if record.getMessage().startswith("a race"):
                signal.raise_signal(signal.SIGINT)

    file, logger = tmp_path / "data.csv", logging.getLogger("jaxident")
    np.savetxt(file, np.column_stack([TIMES, DATA["x"]]), delimiter=",", header="t,x", comments="")
    usual = signal.signal(signal.SIGINT, signal.default_int_handler)
    caplog.set_level(logging.DEBUG, "jaxident")
    logger.addHandler(handler := Interrupts())
    try:
        with pytest.raises(SystemExit) as stopped:
            main(["fit", str(file), EQUATION, "--json", "--out", str(tmp_path / "out")])
    finally:
        logger.removeHandler(handler)
        signal.signal(signal.SIGINT, usual)
    assert stopped.value.code == 130
    assert "was interrupted" in " ".join(json.loads(capsys.readouterr().out)["warnings"])
    assert ji.load_fit(tmp_path / "out" / "fit.json").settings["starts"] == 64
