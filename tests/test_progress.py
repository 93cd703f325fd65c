import io
import sys
import time

import pytest

from jaxident import progress as module
from jaxident.progress import progress


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Notebook(io.StringIO):
    __module__ = "ipykernel.iostream"


def test_a_short_call_is_silent(monkeypatch):
    monkeypatch.setattr(sys, "stderr", stream := Terminal())
    with progress("Fitting"), progress("searching", logged=True):
        pass
    assert stream.getvalue() == ""


@pytest.mark.parametrize("kind", [Terminal, Notebook])
def test_nested_stages_share_a_line_while_the_caller_blocks(monkeypatch, kind):
    monkeypatch.setattr(module, "QUIET_SECONDS", 0.05)
    monkeypatch.setattr(sys, "stderr", stream := kind())
    with progress("Fitting"), progress("searching") as stage:
        stage.text, limit = "round 2", time.monotonic() + 20
        while "Fitting: round 2 (" not in stream.getvalue():
            assert time.monotonic() < limit
            time.sleep(0.01)
    screen = ""
    for text in stream.getvalue().split("\r"):
        screen = text + screen[len(text) :]
    assert set(screen) == {" "}


def test_a_log_gets_only_logged_stages_and_disabling_reaches_inward(monkeypatch, capsys):
    monkeypatch.setattr(module, "QUIET_SECONDS", 0)
    with progress("Study", enabled=False), progress("hidden", logged=True):
        pass
    with progress("Study"), progress("0 of 2", logged=True) as stage:
        stage.text = "2 of 2"
    assert capsys.readouterr().err == "0 of 2\n2 of 2\n"
