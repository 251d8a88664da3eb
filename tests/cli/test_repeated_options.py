"""An option that takes one value keeps the last, and says so."""

import logging
from typing import Annotated

import pytest
import typer

from stochcal_cli import usage
from stochcal_cli.main import main


def parse(line, caplog):
    app, seen = typer.Typer(), {}

    @app.command()
    def command(
        words: Annotated[list[str] | None, typer.Argument()] = None,
        size: Annotated[str, typer.Option("--size", "-s")] = "",
        name: str = "",
        lock: bool = True,
        force: Annotated[bool, typer.Option("--force")] = False,
        keep: list[str] | None = None,
    ):
        seen.update(size=size, lock=lock)

    with caplog.at_level(logging.WARNING):
        assert usage.run(app, "trial", line.split()) == 0
    return seen, caplog.messages


@pytest.mark.parametrize("line", ["--size 1 --size 2", "--size=1 a --size=2", "-s1 -s 1 --size 2"])
def test_two_values(line, caplog):
    seen, warnings = parse(line, caplog)
    assert seen["size"] == "2"
    assert warnings == [
        "--size takes one value, but is given '1' and '2'. Only the last, '2', is used."
    ]


def test_a_flag_and_its_opposite(caplog):
    seen, warnings = parse("--lock --no-lock", caplog)
    assert seen["lock"] is False
    assert warnings == ["Both --lock and --no-lock are given. Only the last, --no-lock, is used."]


@pytest.mark.parametrize(
    "line",
    [
        "--size 1 -s 1 --lock --lock --force --force --keep a --keep b",
        "--size 1 --name --size 2",
        "--size 1 -- --size 2",
    ],
)
def test_nothing_is_said_if_nothing_is_dropped(line, caplog):
    assert parse(line, caplog) == ({"size": "1", "lock": True}, [])


def test_the_commands_of_a_group_warn_too(tmp_path, capsys):
    main(["job", "submit", "--config", str(tmp_path / "a"), "--config", str(tmp_path / "b")])
    assert "Warning: --config takes one value" in capsys.readouterr().err
