"""The one display of a run, and its lock."""

import io
import logging
import time
from functools import cache

import pytest
from snakemake_interface_logger_plugins.common import LogEvent

from kernelmpc import KernelMpcError
from kernelmpc.core import progress
from kernelmpc.run.display import RunDisplay
from kernelmpc.run.lock import RunLock


def passes(display, level=logging.INFO, msg="", **details):
    return display.filter(logging.makeLogRecord({"levelno": level, "msg": msg, **details}))


def next_heartbeat(capsys):
    time.sleep(0.05)
    capsys.readouterr()
    for _ in range(600):
        time.sleep(0.02)
        if said := capsys.readouterr().err:
            return said.splitlines()[-1]
    return ""


def test_a_log_gets_the_stage_the_round_and_what_is_left(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(progress, "SILENCE", 0.05)
    failed = []
    display = RunDisplay({"refit": "rounds", "audit": "reach"}.get, lambda: True, lambda: failed)
    display.start()
    for number, (rule, message) in enumerate([("refit", "round 2: fitting"), ("audit", "audit")]):
        job = {"jobid": number, "rule_name": rule, "rule_msg": message, "local": rule == "refit"}
        assert not passes(display, event=LogEvent.JOB_INFO, log=[tmp_path / "log"], **job)
    (tmp_path / "log").write_text("started\nsaid on a node\nDone: 1 s\n")
    passes(display, event=LogEvent.JOB_FINISHED, job_id=1)
    assert "said on a node\n" in capsys.readouterr().err
    line = next_heartbeat(capsys)
    display.stop()
    assert line.startswith("Working: Stage 2 of 3: design (then proof and results), ")
    assert "; round 2: fitting, " in line
    assert "audit" not in line

    assert passes(display, logging.WARNING)
    failed.append("refit")
    assert not passes(display, logging.ERROR)


def test_a_terminal_shows_users_text_as_text_and_keeps_its_cursor(monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setattr("sys.stderr", terminal := Terminal())
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(progress, "_display", cache(progress._display.__wrapped__))
    with progress.working("drawing [/bold]"):
        progress.say("x [red] in [0, 1]")
        shown = terminal.getvalue()
    assert "drawing [/bold]" in shown
    assert "x [red] in [0, 1]\n" in shown
    assert shown.rindex("\x1b[?25h") > shown.rindex("\x1b[?25l")


def test_a_second_run_of_one_problem_is_refused(tmp_path):
    assert not RunLock(tmp_path / "a", tmp_path).interrupted
    assert not RunLock(tmp_path / "b", tmp_path).interrupted
    with pytest.raises(KernelMpcError, match="another run is writing"):
        RunLock(tmp_path / "a", tmp_path)
