import sys

import pytest

from advt_jax import cli


@pytest.fixture
def advt(project, monkeypatch, capsys):
    """Runs the command in this process, and returns its status and what it printed."""
    monkeypatch.chdir(project)
    monkeypatch.setattr(cli, "configure_jax", lambda: None)

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["advt", *map(str, arguments)])
        with pytest.raises(SystemExit) as stop:
            cli.main()
        return stop.value.code or 0, *capsys.readouterr()

    return run
