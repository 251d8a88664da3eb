import logging
import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
import typer

from stochcal import __version__
from stochcal.errors import SkyModelError, StorageError
from stochcal.simulate import Observation
from stochcal_cli.commands import COMMANDS
from stochcal_cli.main import main


@pytest.fixture
def demo(monkeypatch):
    """An empty app that stands in for `stochcal demo`."""
    app = typer.Typer()
    monkeypatch.setitem(sys.modules, "stochcal_cli.commands.demo", SimpleNamespace(app=app))
    return app


def test_version_from_the_module():
    command = [sys.executable, "-m", "stochcal_cli", "--version"]
    assert subprocess.check_output(command, text=True) == f"stochcal {__version__}\n"


def test_every_command_has_help_that_loads_nothing_heavy():
    program = """if True:
        import os, sys
        from stochcal_cli.main import COMMANDS, main
        heavy = {"numpy", "numba", "scipy", "h5py", "casacore", "grpc", "docker", "matplotlib"}
        for words in ([], *([name] for name in COMMANDS)):
            assert main([*words, "--help"]) == 0, words
            assert not heavy & set(sys.modules), (words, heavy & set(sys.modules))
        assert os.environ["OPENBLAS_NUM_THREADS"] == "1"
    """
    environment = {k: v for k, v in os.environ.items() if k != "OPENBLAS_NUM_THREADS"}
    done = subprocess.run(
        [sys.executable, "-c", program], env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert all(f"Usage: stochcal {name}" in done.stdout for name in COMMANDS)


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        ([], ["Usage", "calibrate"]),
        (["calibrat"], ["Did you mean calibrate?", "aggregator"]),
        (["--quiet", "simulate"], ["Options follow the command"]),
        (["simulate"], ["Missing argument", "stochcal simulate --help"]),
        (["simulate", "x", "--station", "3"], ["Did you mean --stations?", "--clock-ns"]),
        (["simulate", "x", "--preset", "[/huge]"], ["[/huge]", "'wrapped'"]),
        (["simulate", "x", "--slots"], ["--slots", "requires an argument"]),
    ],
)
def test_bad_usage_says_what_is_real(capsys, words, expected):
    assert main(words) == 2
    message = capsys.readouterr().err
    assert all(part in message for part in expected), message


@pytest.mark.parametrize(
    ("error", "status", "message"),
    [
        (SkyModelError("no [bold]A\x1b[2J"), 2, "Error: no [bold]A\\x1b[2J\n"),
        (StorageError("disk full"), 1, "Error: disk full\n"),
        (KeyboardInterrupt(), 130, "Interrupted.\n"),
        (typer.Exit(3), 3, ""),
    ],
)
def test_errors_become_a_status_and_one_plain_line(demo, capsys, error, status, message):
    @demo.command()
    def fail():
        raise error

    assert main(["demo"]) == status
    assert capsys.readouterr().err == message


@pytest.mark.parametrize(
    ("flags", "lines"),
    [(["--quiet"], "Warning: c\n"), ([], "b\nWarning: c\n"), (["--verbose"], "a\nb\nWarning: c\n")],
)
def test_log_levels(demo, capsys, flags, lines):
    @demo.command()
    def talk():
        for level, text in zip((10, 20, 30), "abc", strict=True):
            logging.getLogger("stochcal.any").log(level, text)

    assert main(["demo", *flags]) == 0
    assert capsys.readouterr().err == lines


def test_a_group_lists_its_commands(demo, capsys):
    for name in ("submit", "watch"):
        demo.command(name)(lambda: None)
    assert main(["demo", "watch", "--quiet"]) == 0
    assert main(["demo", "wach"]) == 2
    assert "submit, watch" in capsys.readouterr().err


def test_simulate_starts_from_a_preset_and_replaces_nothing(tmp_path, capsys):
    words = ["simulate", str(tmp_path), "--preset", "micro", "--correlations", "2", "--flux", "5"]
    assert main(words) == 0
    made = Observation.open(tmp_path)
    assert (made.scenario.stations, made.scenario.correlations, made.scenario.flux) == (7, 2, (5,))
    assert all(map(Path.is_dir, made.ms))
    assert main(words) == 2
    assert "replaces nothing" in capsys.readouterr().err
