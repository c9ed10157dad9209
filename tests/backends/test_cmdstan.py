"""The cmdstanpy adapter: compiling, reading what CmdStan writes, failing and being stopped.

`test_density.py` and `test_sampling.py` check its answers.
"""

import contextlib
import errno
import logging
import os
import resource
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil
import pytest
import stanli

import bayesmeth as bm
from bayesmeth._backends import cmdstan_sampler
from bayesmeth._backends.cmdstan_sampler import compiled_program
from bayesmeth._backends.coordinates import precondition, rough_observations
from bayesmeth._backends.layout import Layout
from bayesmeth._backends.runs import choose_engine, make_sampler
from bayesmeth._backends.stan import stan_program
from bayesmeth._files import shipped
from tests.backends import reference

VERSION = "CMDSTAN_VERSION := 2.39.0\n"
UNLINKED = "/usr/bin/ld: main.o: undefined reference to \\`tbb::detail::r1::observe"


@pytest.fixture
def empty_home(tmp_path, monkeypatch):
    """What looks like a CmdStan, with an empty cache. `rule` says what its `make` does."""

    def make(rule):
        home = tmp_path / "env" / "bin" / "cmdstan"
        (home / "src").mkdir(parents=True, exist_ok=True)
        (home / "bin").mkdir(exist_ok=True)
        (home / "bin" / "stanc").touch(0o755)
        (home / "makefile").write_text(f"{VERSION}%: %.stan\n\t@echo $< >> built\n\t@{rule}\n")
        monkeypatch.setenv("CMDSTAN", str(home))
        monkeypatch.setattr(cmdstan_sampler.platformdirs, "user_cache_path", tmp_path.joinpath)
        return home

    return make


@pytest.fixture
def home(cmdstan, empty_home):
    """Its `make` delivers, without the minute's wait, what the real CmdStan has compiled."""
    real = compiled_program()
    return empty_home(f"""printf '#!/bin/sh\\nexec "{real}" "$$@"\\n' > $@ && chmod +x $@""")


def times_built(home):
    return len((home / "built").read_text().splitlines())


def sampler_and_starts(engine="cmdstan"):
    process = {"kind": "rw1", "precision": reference.PC}
    layout = Layout(reference.design_for("binomial", process, None))
    theta = np.zeros(len(layout.free))
    preconditioner = precondition(layout, theta, rough_observations(layout, theta))
    starts = np.random.default_rng(0).uniform(-1, 1, (2, layout.dimension))
    return make_sampler(engine, layout, preconditioner), starts


def test_stanc_takes_the_program_without_a_warning(cmdstan, tmp_path):
    (program := tmp_path / "program.stan").write_text(stan_program())
    command = [cmdstan / "bin" / "stanc", program, f"--o={tmp_path / 'program.hpp'}"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")


def test_the_program_is_compiled_once_and_outside_the_package(home, capfd):
    capfd.readouterr()
    assert choose_engine("stan", "auto") == "cmdstan"
    assert compiled_program().is_file()
    assert times_built(home) == 1
    assert capfd.readouterr().err.count("compiling the Stan program") == 1
    assert [each.name for each in shipped("stan").iterdir()] == ["template.stan"]


def test_an_executable_that_no_longer_starts_is_compiled_again(home):
    compiled_program().write_text("#!/bin/sh\nexit 127\n")
    assert b"stan_version_major = 2" in subprocess.check_output([compiled_program(), "info"])
    assert times_built(home) == 2


@pytest.mark.parametrize("awkward", ["cache", "temporary"])
def test_a_folder_that_make_cannot_take_is_not_built_in(home, tmp_path, monkeypatch, awkward):
    folder = tmp_path / "Jo's files (old)"
    folder.mkdir()
    if awkward == "cache":
        monkeypatch.setattr(cmdstan_sampler.platformdirs, "user_cache_path", folder.joinpath)
    else:
        monkeypatch.setattr(tempfile, "tempdir", str(folder))
    sampler, starts = sampler_and_starts()
    chains = sampler.sample(starts, warmup=20, draws=5, seed=1, threads=1)
    found = sampler.log_density(chains.points[0])
    np.testing.assert_allclose(found, chains.statistics["lp"][0], atol=1e-10)


def test_without_a_cache_folder_the_program_is_kept_for_the_process(home, monkeypatch):
    inside_a_file = (home / "makefile").joinpath
    monkeypatch.setattr(cmdstan_sampler.platformdirs, "user_cache_path", inside_a_file)
    assert compiled_program() == compiled_program()
    assert times_built(home) == 1


def test_a_rejected_point_has_no_density_and_spares_the_others(cmdstan, monkeypatch):
    sampler, starts = sampler_and_starts()
    points = np.random.default_rng(0).uniform(0.5, 1, (5, starts.shape[1]))
    expected = sampler.log_density(points)
    points[3, 0], expected[3] = 1e4, -np.inf  # a precision that overflows
    assert sampler.log_density(points).tolist() == expected.tolist()
    monkeypatch.setattr(cmdstan_sampler, "_MOST_REJECTED", 2)
    with pytest.raises(bm.FitError, match="could not evaluate"):
        sampler.log_density(points * 1e6)


def test_a_cmdstan_that_cannot_link_is_passed_over_unless_asked_for(empty_home, monkeypatch):
    home = empty_home(f'echo "{UNLINKED}"; echo "and so on"; false')
    for _ in range(2):
        with pytest.warns(bm.BayesmethWarning, match="through stanli instead.*C.. toolchain"):
            assert choose_engine("stan", "auto") == "stanli"
    assert times_built(home) == 1

    (home.parents[1] / "conda-meta").mkdir()
    with pytest.raises(bm.FitError, match=r"compile the program \(ld: main.o: undefined") as failed:
        choose_engine("stan", "cmdstan")
    assert times_built(home) == 2
    assert f"activate the conda environment {home.parents[1]} " in str(failed.value)
    log = Path(str(failed.value).partition("the whole log is ")[2].partition("; ")[0])
    assert "tbb::detail::r1::observe\nand so on" in log.read_text()

    monkeypatch.setenv("CONDA_PREFIX", str(home.parents[1]))
    with pytest.warns(bm.BayesmethWarning, match="C.. toolchain"):
        choose_engine("stan", "auto")
    assert times_built(home) == 3


def test_without_cmdstan(tmp_path, monkeypatch):
    monkeypatch.setenv("CMDSTAN", str(tmp_path))
    assert choose_engine("stan", "auto") == "stanli"
    with pytest.raises(bm.InputError, match="install_cmdstan"):
        choose_engine("stan", "cmdstan")


def test_draws_and_densities_come_back_in_order_and_in_full_precision(cmdstan, monkeypatch, capfd):
    sampler, starts = sampler_and_starts()
    capfd.readouterr()
    chains = sampler.sample(starts, warmup=150, draws=50, seed=1, threads=2)
    assert chains.points.shape == (2, 50, starts.shape[1])
    points = chains.points.reshape(100, -1)

    monkeypatch.setattr(cmdstan_sampler, "_NUMBERS_AT_ONCE", starts.shape[1] * 33)
    found = sampler.log_density(points)
    np.testing.assert_allclose(found, chains.statistics["lp"].ravel(), rtol=0, atol=1e-10)
    interpreted = sampler_and_starts("stanli")[0].log_density(points)
    np.testing.assert_allclose(found, interpreted, rtol=0, atol=1e-9)
    assert capfd.readouterr() == ("", "")
    with pytest.raises(bm.FitError, match="could not sample"):
        sampler.sample(abs(starts) * 1e6, warmup=150, draws=50, seed=1, threads=1)


def test_the_environment_and_the_log_stay_as_they_were(cmdstan, tmp_path, monkeypatch):
    sampler, starts = sampler_and_starts()
    (tmp_path / ".cmdstan").mkdir()
    (tmp_path / ".cmdstan" / "cmdstan-2.39.0").symlink_to(cmdstan)
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.delenv("CMDSTAN", raising=False)
    before = dict(os.environ)
    assert cmdstan_sampler.find_cmdstan().resolve() == cmdstan.resolve()
    sampler.log_density(sampler.sample(starts, warmup=20, draws=5, seed=1, threads=1).points[0])
    assert dict(os.environ) == before
    logger = logging.getLogger("cmdstanpy")
    assert not logger.disabled and not logger.filters


def test_a_disk_that_fills_under_the_chains_is_named(cmdstan):
    sampler, starts = sampler_and_starts()
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, limits[1]))
    try:
        with pytest.raises(bm.InputError, match=f"{os.strerror(errno.EFBIG)}.*TMPDIR"):
            sampler.sample(starts, warmup=100, draws=500, seed=1, threads=1)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def is_alive(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


def works_at(process, word):
    with contextlib.suppress(psutil.Error):
        return word in process.cmdline()
    return False


@pytest.mark.parametrize(
    ("stage", "number", "status"),
    [
        ("sampling", signal.SIGTERM, 143),
        ("sampling", signal.SIGKILL, -signal.SIGKILL),
        ("compiling", signal.SIGTERM, 143),
    ],
)
def test_a_signal_ends_the_command_and_all_its_processes(request, tmp_path, stage, number, status):
    """Left alone, either stage would go on for many minutes."""
    (tmp_path / "temporary").mkdir()
    environment = {"TMPDIR": str(tmp_path / "temporary")}
    if stage == "compiling":
        request.getfixturevalue("empty_home")("sleep 900; false")
        environment["XDG_CACHE_HOME"] = str(tmp_path)
        word = "900"
    else:
        request.getfixturevalue("cmdstan")
        word = "method=sample"
    (tmp_path / "toy.csv").write_text("y\n2\n")
    line = "fit toy toy.csv --method stan --engine cmdstan --threads 2 --draws 60000000"
    command = psutil.Popen(
        [sys.executable, "-m", "bayesmeth", *line.split()],
        cwd=tmp_path,
        env=os.environ | environment,
        stderr=subprocess.PIPE,
        text=True,
    )
    children = []
    try:
        while not any(works_at(each, word) for each in children):
            assert command.poll() is None, command.stderr.read()
            time.sleep(0.05)
            children = command.children(recursive=True)
        command.send_signal(number)
        said = command.communicate(timeout=60)[1]
        for _ in range(1200):
            if not any(map(is_alive, children)):
                break
            time.sleep(0.05)
        assert (command.returncode, list(filter(is_alive, children))) == (status, [])
    finally:
        for process in filter(is_alive, [command, *children]):
            process.kill()
    if number == signal.SIGTERM:
        assert said.splitlines()[-1].startswith("interrupted")
        assert not list((tmp_path / "temporary").iterdir())


def test_the_exported_files_run_on_their_own_and_hold_no_text_of_the_users(tmp_path):
    sites = reference.table().rename(columns={"u": "my covariate"})
    response = {"family": "gaussian", "value": "y", "precision": 3}
    process = {"kind": "ou", "precision": 1, "decay": 0.1}
    covariates = {"formula": "`my covariate`", "intercept": {"precision": 1}}
    design = reference.design_for(response, process, 2.0, sites, **covariates)
    program, data = bm.to_stan(design.model, sites, tmp_path / "out")
    assert program.read_text() == stan_program()
    assert "my covariate" not in data.read_text()

    fit = stanli.Model(stan_file=str(program), data=data).sample(chains=1, seed=1, refresh=0)
    _, mean, covariance = reference.gaussian_fit(design)
    errors = (fit["eta"].mean(axis=0) - mean[design.fitted]) / np.sqrt(covariance.diagonal())[
        design.fitted
    ]
    assert abs(errors).max() < 4.5 / np.sqrt(500)
