"""A real scheduler and two worker processes, all on loopback."""

import json
import os
import signal
import socket
import time
from collections import Counter

import numpy as np
import pytest
from distributed import Client, LocalCluster

import bayesmeth as bm
from bayesmeth._blocks import solver
from bayesmeth._blocks.store import Stretch
from bayesmeth._cli import run
from bayesmeth._runtime import executor
from bayesmeth._runtime.executor import Shared, Task

pytestmark = pytest.mark.filterwarnings("ignore::bayesmeth.BayesmethWarning")


@pytest.fixture(scope="module")
def client():
    settings = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1"}
    with (
        LocalCluster(**settings, dashboard_address="127.0.0.1:0", silence_logs=50) as local,
        Client(local, set_as_default=False) as opened,
    ):
        yield opened


def executed(client):
    return Counter(client.run(lambda dask_worker: dask_worker.state.executed_count))


def assert_equal(found, expected):
    assert set(found.data_vars) == set(expected.data_vars)
    for name, values in expected.data_vars.items():
        if values.dtype.kind == "f":
            np.testing.assert_allclose(found[name], values, rtol=0, atol=1e-6, err_msg=name)
        else:
            np.testing.assert_array_equal(found[name], values, err_msg=name)


def test_small_data_are_spread_by_models(client, sites, model_of, tmp_path, capfd):
    model, few = model_of("CG + CHG + CODE + STRD + DT1", "iid"), sites[:200]
    before = executed(client)
    assert_equal(bm.select(model, few, seed=1, scheduler=client), bm.select(model, few, seed=1))
    assert min((executed(client) - before).values()) > 2 and client.status == "running"

    before = executed(client)
    model.to_toml(tmp_path / "model.toml")
    few.to_csv(tmp_path / "few.csv", index=False)
    files = [str(tmp_path / name) for name in ("model.toml", "few.csv")]
    assert run(["fit", *files, "--json", "--scheduler", client.scheduler.address]) == 0
    printed = json.loads(capfd.readouterr().out)["parameters"]
    assert printed["CG"] == pytest.approx(bm.fit(model, few)["posterior"]["CG"].attrs, abs=1e-6)
    assert (executed(client) - before).total() == 1


def test_structures_are_spread_too_and_keep_a_checkpoint(client, sites, model_of, tmp_path):
    tables = model_of("CG + STRD + one", "ou", "iid").model_dump()
    model = bm.Model(**tables | {"structures": {"iid": 1, "ou + iid": 1}})
    few, before = sites[:60].assign(one=1), executed(client)
    with pytest.warns(bm.BayesmethWarning, match="constant over the fitted sites"):
        found = bm.select(model, few, seed=1, scheduler=client, checkpoint=tmp_path / "scores")
    assert_equal(found, bm.select(model, few, seed=1))
    spread = executed(client) - before
    assert len(spread) == 2 and min(spread.values()) > 5 and (tmp_path / "scores").exists()


@pytest.fixture
def pause(client):
    """Sets workers as Dask does at 80% of their memory, and until the scheduler has heard."""

    def set_threshold(share, dask_worker):
        dask_worker.memory_manager.memory_pause_fraction = share

    def switch(workers):
        client.run(set_threshold, 0.8)
        if workers:
            client.run(set_threshold, 1e-9, workers=workers)
        running = client.nthreads().keys() - set(workers)
        while client.sync(client.scheduler.ncores_running).keys() != running:
            time.sleep(0.02)

    yield switch
    switch([])


def test_data_go_to_the_worker_that_has_not_paused(client, pause):
    paused, running = sorted(client.nthreads())
    pause([paused])
    before = executed(client)
    with executor.open_executor(client, 1) as workers:
        assert list(workers.run(Task(abs, Shared(-n), ()) for n in range(3))) == [0, 1, 2]
    assert executed(client) - before == {running: 3}


@pytest.mark.parametrize("holds_the_data", [False, True])
def test_paused_workers_are_waited_for(client, pause, monkeypatch, holds_the_data):
    said, task = [], Task(abs, Shared(-3), ())
    monkeypatch.setattr(executor, "_SECONDS_BEFORE_WARNING", 0.2)
    monkeypatch.setattr(executor, "warn", lambda message: (said.append(message), pause([])))
    with executor.open_executor(client, 1) as workers:
        if holds_the_data:
            workers.one(task)
        pause(list(client.nthreads()))
        assert workers.one(task) == 3
    assert len(said) == 1 and "paused" in said[0] and "memory" in said[0]


def test_an_error_on_a_worker_is_raised_here(client):
    with (
        executor.open_executor(client, 1) as workers,
        pytest.raises(bm.InputError, match="n_sites"),
    ):
        workers.one(Task(bm.simulate, Shared(0), ()))


def test_a_worker_of_another_version_is_refused(client, sites, model_of, monkeypatch):
    monkeypatch.setattr(executor, "__version__", "99")
    with pytest.raises(bm.InputError, match="install version 99 where the workers run"):
        bm.fit(model_of("CG"), sites[:50], scheduler=client)


def test_blocks_equal_threads_also_if_a_worker_is_killed(
    client, sites, model_of, shrink, monkeypatch, tmp_path
):
    shrink()
    model, sent, read = model_of("CG + CHG + STRD", "rw1", "iid"), Counter(), Stretch.read
    expected = bm.select(model, sites, seed=1, threads=2)
    monkeypatch.setattr(Stretch, "read", lambda self: sent.update([self[1:]]) or read(self))
    # Here the work would fail. The workers have their own copy of the code.
    monkeypatch.setattr(solver, "BlockSolver", None)
    assert_equal(bm.select(model, sites, seed=1, scheduler=client), expected)
    assert max(stop - start for start, stop in sent) < 1000  # The workers read the blocks.

    def on_another_machine(stretch):
        (elsewhere := portable(stretch)).store.path = tmp_path / "missing"
        return elsewhere

    portable = Stretch.portable
    monkeypatch.setattr(Stretch, "portable", on_another_machine)
    sent.clear()
    assert_equal(bm.select(model, sites, seed=1, scheduler=client), expected)
    whole = {key: count for key, count in sent.items() if key[1] - key[0] > 1000}
    assert len(whole) >= 4 and min(whole.values()) == 1 and max(whole.values()) <= 2

    victims = list(client.run(os.getpid).values())[:1]

    def kill(done, total):
        if victims and done > total / 3:
            os.kill(victims.pop(), signal.SIGKILL)

    in_all = sent.total()
    sent.clear()
    assert_equal(bm.select(model, sites, seed=1, scheduler=client, progress=kill), expected)
    assert not victims and sent.total() > in_all  # Its blocks were sent again.


def test_an_unreachable_scheduler(capfd, monkeypatch):
    monkeypatch.setattr(executor, "_SECONDS_TO_CONNECT", 0.5)
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))  # held, and not listening
        address = f"tcp://127.0.0.1:{ours.getsockname()[1]}"
        assert run(["select", "methylome", "never-read.csv", "--scheduler", address]) == 2
    (line,) = capfd.readouterr().err.splitlines()
    assert line.startswith(f"error: cannot reach a Dask scheduler at '{address}'")


@pytest.mark.parametrize("scheduler", [8786, "", "nothing://127.0.0.1", "tcp://127.0.0.1:port"])
def test_what_is_no_address(sites, model_of, scheduler):
    with pytest.raises(bm.InputError, match="such as tcp://HOST:8786"):
        bm.select(model_of("CG"), sites[:50], scheduler=scheduler)
