import json

import pytest
from helpers import trial_frame

from chisel_torch.cli.main import main


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    trial_frame(900).to_csv("trial.csv", index=False)

    def call(*arguments, status=0):
        code, (out, error) = main(list(map(str, arguments))), capsys.readouterr()
        assert code == status, error
        return error if status else json.loads(out) if "--json" in arguments else out

    return call
