"""What all commands share: plain grouped help, --quiet and --verbose, and usage errors.

Nothing here goes through rich, which keeps help quick and users' text free of markup.
"""

import logging
import re
from pathlib import Path
from typing import Annotated, Any

import typer
from typer.core import TyperCommand, TyperGroup

from stochcal.config.loading import unknown_name
from stochcal.errors import SettingsError
from stochcal_cli.console import set_log_level

_COLUMN_LIST = "--model-column"

log = logging.getLogger(__name__)


def _quiet(wanted: bool) -> None:
    if wanted:
        set_log_level(logging.WARNING)


def _verbose(wanted: bool) -> None:
    if wanted:
        set_log_level(logging.DEBUG)


def _common(
    quiet: Annotated[
        bool,
        typer.Option(
            "--quiet", callback=_quiet, expose_value=False, help="Log only warnings and errors."
        ),
    ] = False,
    verbose: Annotated[
        bool,
        typer.Option("--verbose", callback=_verbose, expose_value=False, help="Log every step."),
    ] = False,
) -> None:
    """Declares the options that every command takes."""


def _spread_columns(words: list[str]) -> list[str]:
    """Rewrite `--model-column A B` as `--model-column A --model-column B`.

    The list ends at the first word that is no column name, or that is a table on disk.
    """
    spread: list[str] = []
    for word in words:
        if word.startswith(f"{_COLUMN_LIST}=") and "--" not in spread:
            spread += word.split("=", 1)
            continue
        listing = spread[-2:-1] == [_COLUMN_LIST] and "--" not in spread
        if listing and re.fullmatch(r"\w+", word) and not Path(word, "table.dat").exists():
            spread.append(_COLUMN_LIST)
        spread.append(word)
    return spread


def help_sections(command: Any, context: Any) -> dict[str, list[tuple[str, str]]]:
    """The (usage, description) of each parameter, under the heading it is shown with."""
    sections: dict[str, list[tuple[str, str]]] = {"Arguments": [], "Options": []}
    for parameter in command.get_params(context):
        if record := parameter.get_help_record(context):
            usual = "Arguments" if parameter.param_type_name == "argument" else "Options"
            heading = getattr(parameter, "rich_help_panel", None) or usual
            sections.setdefault(heading, []).append(record)
    return {heading: records for heading, records in sections.items() if records}


def _convert_only_if_given(parameter: Any) -> None:
    """typer would build a validator for each of some fifty options, just to pass it None."""
    convert = parameter.process_value
    parameter.process_value = lambda ctx, value: None if value is None else convert(ctx, value)


class _Repeats:
    """Stands in for a parser, and notes every value that an option is given."""

    def __init__(self, parser: Any) -> None:
        self._parser = parser

    def add_option(self, *, action: str, **keywords: Any) -> None:
        self._parser.add_option(action=action.replace("store", "append"), **keywords)


def _repeated_options(command: Any, context: Any, words: list[str]) -> list[str]:
    """A warning for each option that takes one value and is given different ones."""
    parser, single = TyperCommand.make_parser(command, context), []
    for option in command.get_params(context):
        if option.param_type_name == "option" and not (option.multiple or option.count):
            option.add_to_parser(_Repeats(parser), context)
            single.append(option)
    given, warnings = parser.parse_args(args=list(words))[0], []
    for option in single:
        values, name = given.get(option.name) or [], max(option.opts, key=len)
        if len(set(values)) < 2:
            continue
        if option.is_flag:
            other = max(option.secondary_opts, key=len)
            found, last = f"Both {name} and {other} are given", name if values[-1] else other
        else:
            shown = " and ".join(map(repr, dict.fromkeys(values)))
            found, last = f"{name} takes one value, but is given {shown}", repr(values[-1])
        warnings.append(f"{found}. Only the last, {last}, is used.")
    return warnings


class _Command(TyperCommand):
    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        self.rich_markup_mode = None
        common = typer.Typer(add_completion=False)
        common.command()(_common)
        taken = {name for parameter in self.params for name in parameter.opts}
        self.params += [p for p in typer.main.get_command(common).params if p.opts[0] not in taken]
        for parameter in self.params:
            if not (parameter.required or parameter.callback):
                _convert_only_if_given(parameter)

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        words = _spread_columns(args)
        for warning in _repeated_options(self, ctx, words):
            log.warning("%s", warning)
        return super().parse_args(ctx, words)

    def format_options(self, ctx: Any, formatter: Any) -> None:
        for heading, records in help_sections(self, ctx).items():
            with formatter.section(heading):
                formatter.write_dl(records)


class _Group(TyperGroup):
    def __init__(self, **keywords: Any) -> None:
        super().__init__(**keywords)
        self.rich_markup_mode = None

    def resolve_command(self, ctx: Any, args: list[str]) -> Any:
        if args[0] not in self.commands:
            raise SettingsError(unknown_name("command", args[0], self.commands))
        return super().resolve_command(ctx, args)


def _restyle(app: typer.Typer) -> None:
    app.info.cls = _Group
    for command in app.registered_commands:
        command.cls = _Command
    for group in app.registered_groups:
        if group.typer_instance is not None:
            _restyle(group.typer_instance)


def build(app: typer.Typer) -> Any:
    """The runnable command, or group of commands, of a module's `app`."""
    _restyle(app)
    command = typer.main.get_command(app)
    completion = ("install_completion", "show_completion")
    command.params = [p for p in command.params if p.name not in completion]
    return command


def _explain(error: typer.TyperException) -> str:
    context = getattr(error, "ctx", None)
    if context is None:
        return error.format_message()
    if hasattr(error, "possibilities") and hasattr(error, "option_name"):
        options = [p for p in context.command.get_params(context) if p.param_type_name == "option"]
        names = [name for p in options if not p.hidden for name in (*p.opts, *p.secondary_opts)]
        return unknown_name("option", error.option_name, names)
    return f"{error.format_message()}\nSee '{context.command_path} --help'."


def run(app: typer.Typer, name: str, words: list[str]) -> int:
    """Run `app` on the words after its name, and return the exit status."""
    try:
        status = build(app).main(
            words,
            prog_name=name,
            standalone_mode=False,
            help_option_names=["--help", "-h"],
            max_content_width=110,
        )
    except typer.TyperException as error:
        raise SettingsError(_explain(error)) from None
    except typer.Abort:
        raise KeyboardInterrupt from None
    return status if type(status) is int else 0
