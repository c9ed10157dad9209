import io
import sys

import pytest

from bayesmeth._cli import terminal
from bayesmeth._cli.terminal import say


@pytest.fixture
def at(monkeypatch):
    """Sets the clock."""
    return lambda seconds: monkeypatch.setattr(terminal.time, "monotonic", lambda: seconds)


def test_a_log_gets_a_few_lines_with_the_time_left(at, capsys):
    meter = terminal.ProgressMeter("models", None)
    for second in range(26):
        at(second)
        meter(100 * second, 10_000)
    assert capsys.readouterr().err.splitlines() == [
        "1,000 of 10,000 models, 0:01:30 left",
        "2,000 of 10,000 models, 0:01:20 left",
    ]


def test_the_leap_of_a_resumed_run_does_not_set_the_pace(at, capsys):
    meter = terminal.ProgressMeter("models", None)
    for second, done in [(0, 4), (1, 5000), (11, 5100)]:
        at(second)
        meter(done, 6000)
    assert capsys.readouterr().err == "5,100 of 6,000 models, 0:01:30 left\n"


def test_a_time_limit_bounds_the_time_left(at, capsys):
    meter = terminal.ProgressMeter("models", 60)
    for second in (0, 15):
        at(second)
        meter(second + 1, None)
    assert capsys.readouterr().err == "16 models, 0:00:45 left\n"


def test_a_terminal_gets_a_bar_and_whole_lines_above_it(monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setattr(sys, "stderr", screen := Terminal())
    monkeypatch.setenv("TERM", "xterm")
    warning = "warning: [red] [/b] :smile: " + "long " * 40 + "end"
    with terminal.working("Searching", unit="models") as meter:
        meter(5, 10)
        say(warning)
    assert all(text in screen.getvalue() for text in ("Searching", "5 of 10 models", warning))
