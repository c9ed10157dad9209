"""How the command starts and ends, whatever it was asked to do."""

import os
import subprocess
import sys
import warnings
from typing import get_args

import pytest

import bayesmeth as bm
from bayesmeth import _cli, api
from bayesmeth._cli import models, options, terminal
from bayesmeth._errors import warn
from bayesmeth.methods import METHODS, method_names
from bayesmeth.methods.base import INTEGRATIONS, STRATEGIES, Method

HEAVY = {"numba", "numpy", "pandas", "pydantic", "pymc", "matplotlib", "xarray"}


def test_help_loads_nothing_heavy():
    script = """
import sys
from bayesmeth._cli import COMMANDS, run
names = [command.__name__.replace("_", "-") for command in COMMANDS]
assert {run([]), run(["--help"]), *(run([name, "--help"]) for name in names)} == {0}
print(*sys.modules, file=sys.stderr)
"""
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    assert done.stdout.count("Usage: bayesmeth") == len(_cli.COMMANDS) + 2
    assert "typer" in done.stderr.split()
    assert not HEAVY & set(done.stderr.split())


def test_version(command):
    assert command("--version").out == f"bayesmeth {bm.__version__}\n"


def test_the_choices_are_the_librarys():
    def choices(annotated):
        return get_args(get_args(annotated)[0])

    assert choices(models.EvidenceMethod) == tuple(METHODS)
    assert choices(models.FitMethod) == method_names("has_posterior")
    assert get_args(choices(models.Strategy)[0]) == STRATEGIES
    assert choices(options.Integration) == INTEGRATIONS


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("selct", "selct"),
        ("evidence paper", "DATA"),
        ("evidence paper DATA --metod ep", "--method"),
        ("evidence paper DATA --method inla", "'laplace'"),
        ("evidence papr DATA", "did you mean 'paper'"),
        ("evidence DATA paper", "TOML"),
        ("evidence paper absent.csv", "absent.csv"),
        ("evidence paper DATA --terms CODEX", "did you mean 'CODE'"),
        ("evidence paper DATA --terms CG+", "formula"),
        ("evidence paper DATA --threads 0", "threads"),
        ("evidence paper DATA --region chr9", "chr1"),
        ("fit paper DATA --threshold 50", "threshold"),
        ("fit paper DATA --threshold nan", "threshold"),
        ("fit paper DATA --strategy gaussian", "laplace"),
        ("select paper DATA --threshold 50 --out out", "threshold"),
        ("select paper DATA --models many", "--models"),
        ("select paper DATA --models 0", "models"),
        ("select paper DATA --models 5 --all", "--all"),
        ("select paper DATA --seed -1", "seed"),
        ("select paper DATA --truth DATA", "simulate --truth"),
        ("sites DATA --format bismark", "bismark_c"),
        ("sites DATA --out - --json", "--out"),
        ("sites DATA --out DATA", "is an input"),
        ("sites DATA --out .", "not a regular file"),
        ("sites DATA --out table.xlsx", ".csv"),
        ("simulate --json", "--out"),
        ("simulate --effects CG", "CG=3"),
        ("simulate --effects CG=big", "'big'"),
        ("simulate --n-sites 0", "n_sites"),
        ("simulate --out a --truth a", "two files"),
    ],
)
def test_bad_input_gets_one_line_and_leaves_nothing(command, data, tmp_path, line, cause):
    assert cause in command(*(data if word == "DATA" else word for word in line.split())).error()
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["fit", "select", "to-stan"])
@pytest.mark.parametrize("out", ["file", "file/below", "x" * 300, "dangling"])
def test_a_bad_folder_is_found_before_the_data_are_read(command, tmp_path, name, out):
    (tmp_path / "file").write_text("mine")
    (tmp_path / "dangling").symlink_to("nowhere")
    assert "cannot write" in command(name, "paper", "absent.csv", "--out", out).error()


def test_an_input_is_not_overwritten_by_the_outputs(command, data, tmp_path):
    (tmp_path / "sites.tsv").write_bytes(data.read_bytes())
    assert "is an input" in command("fit", "paper", "sites.tsv", "--out", tmp_path).error()


@pytest.mark.parametrize(
    ("problem", "line"),
    [(bm.FitError("no\nmode"), "error: no mode"), (MemoryError(), "error: out of memory")],
)
def test_a_failed_fit_has_status_1(command, data, monkeypatch, problem, line):
    def fail(*_, **__):
        raise problem

    monkeypatch.setattr(Method, "evidence", fail)
    assert command("evidence", "paper", data, "--json").error(status=1).startswith(line)


def test_warnings_and_prints_stay_off_standard_output(command, data, monkeypatch):
    real = Method.evidence

    def noisy(*arguments, **keywords):
        print("a library's chatter")
        warn("two\nlines")
        warn("two\nlines")
        warnings.warn("overflow", RuntimeWarning, stacklevel=1)
        return real(*arguments, **keywords)

    monkeypatch.setattr(Method, "evidence", noisy)
    done = command("evidence", "paper", data, "--terms", "CG", "--method", "ep", "--json")
    assert done.json["warnings"] == ["two\nlines"]
    assert done.err.splitlines().count("warning: two lines") == 1
    assert {"warning: RuntimeWarning: overflow", "a library's chatter"} < set(done.err.splitlines())


@pytest.mark.parametrize("line", ["simulate", "--help", "--version"])
def test_a_closed_pipe_is_quiet(line):
    reader, writer = os.pipe()
    os.close(reader)
    buffered = {k: v for k, v in os.environ.items() if k != "PYTHONUNBUFFERED"}
    done = subprocess.run(
        [sys.executable, "-m", "bayesmeth", line],
        stdout=writer,
        stderr=subprocess.PIPE,
        text=True,
        env=buffered,
    )
    os.close(writer)
    assert done.returncode == 141
    assert [said for said in done.stderr.splitlines() if not said.startswith("Simulated")] == []


def test_json_is_strict(capsys):
    terminal.show_json({"a": [float("nan"), -float("inf"), 1.5], "b": None})
    assert capsys.readouterr().out == '{"a": [null, null, 1.5], "b": null}\n'


def test_names_stay_text_in_the_terminal(capsys):
    names = ["[red]", "[/bold]", ":smile:", "x" * 200]
    terminal.show_table(["[b]"], [[name] for name in [*names, "\x1b[2J\nend"]])
    lines = capsys.readouterr().out.splitlines()
    assert [lines[0], *lines[2:-1]] == ["[b]", *names, r"\x1b[2J end"]


def test_sigterm_leaves_no_scratch_file(data, tmp_path):
    script = """
import os, signal
from bayesmeth._cli import main
os.fsync = lambda _: signal.raise_signal(signal.SIGTERM)
main()
"""
    line = [sys.executable, "-c", script, "sites", data, "--out", tmp_path / "sites.tsv"]
    done = subprocess.run(line, capture_output=True, text=True)
    assert (done.returncode, list(tmp_path.iterdir())) == (143, [])
    assert done.stderr.splitlines()[-1].startswith("interrupted")


def test_an_interrupted_fit_by_blocks_says_that_it_resumes(command, data, monkeypatch):
    def interrupted(*_, checkpoint, **__):
        checkpoint.parent.mkdir()
        checkpoint.touch()
        raise KeyboardInterrupt

    monkeypatch.setattr("bayesmeth._blocks.routing.MANY_SITES", 10)
    monkeypatch.setattr(api, "fit", interrupted)
    done = command("fit", "methylome", data, "--out", "results")
    assert done.status == 130 and done.err.endswith("run the same command again to resume\n")
