import json
from dataclasses import dataclass

import pytest

import bayesmeth as bm
from bayesmeth._cli import run


@dataclass
class Finished:
    status: int
    out: str
    err: str

    @property
    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out, parse_constant=lambda word: pytest.fail(f"{word} in JSON"))

    def error(self, status=2):
        """The one line that a failed command ends with."""
        errors = [line for line in self.err.splitlines() if line.startswith("error: ")]
        assert (self.status, self.out, errors) == (status, "", self.err.splitlines()[-1:])
        return errors[0]


@pytest.fixture
def command(capfd, tmp_path, monkeypatch):
    """Runs `bayesmeth` in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def call(*arguments):
        status = run([str(argument) for argument in arguments])
        return Finished(status, *capfd.readouterr())

    return call


@pytest.fixture(scope="session")
def data(tmp_path_factory):
    """A CSV of 300 simulated sites, with effects of CHG, CG and CODE."""
    path = tmp_path_factory.mktemp("data") / "simulated.csv"
    bm.simulate(300, seed=1).to_csv(path, index=False)
    return path
