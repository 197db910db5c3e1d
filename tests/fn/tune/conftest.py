import json

import pytest

from matrl_fn.tune._cli import main


@pytest.fixture
def command(capsys, monkeypatch, schedules_win):
    """Runs it 80 columns wide. Returns its JSON, or else all that it printed."""
    monkeypatch.setenv("COLUMNS", "80")

    def run(*arguments, status=0):
        assert main([str(argument) for argument in arguments]) == status
        run.out, run.err = capsys.readouterr()
        return json.loads(run.out) if "--json" in arguments else run.out + run.err

    return run
