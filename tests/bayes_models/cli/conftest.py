import json
from dataclasses import dataclass

import pytest

import mle_reference as mle
from bayes_models.cli import main


@dataclass
class Ran:
    status: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out, parse_constant=pytest.fail)


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Run a command in this process, in a scratch folder that holds the bundled tables."""
    monkeypatch.chdir(tmp_path)
    for name in ("wine", "respiratory", "hiv_aids", "corn"):
        mle.datasets.load(name).to_csv(f"{name}.csv", index=False)

    def run(*arguments):
        return Ran(main(arguments), *capsys.readouterr())

    return run
