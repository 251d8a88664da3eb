"""The `stochcal` command: pick one command, run it, and turn errors into an exit status."""

import gc
import importlib
import io
import logging
import os
import sys
from collections.abc import Sequence

from stochcal import __version__
from stochcal.errors import InputError, SettingsError, StochcalError
from stochcal_cli.commands import COMMANDS
from stochcal_cli.console import HANDLER, printable, set_log_level

_THREAD_POOLS = (
    "OPENBLAS_NUM_THREADS",
    "OMP_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)
_INTERRUPTED = 130
_REUSED_BYTES = 30 * 2**20  # just under the most that glibc adapts to

log = logging.getLogger(__name__)


def _overview() -> str:
    lines = [
        "Usage: stochcal COMMAND [OPTIONS]",
        "",
        "  Stochastic, distributed calibration of radio interferometers.",
        "",
        "Commands:",
        *(f"  {name:<12}{summary}" for name, summary in COMMANDS.items()),
        "",
        "Options:",
        "  --version   Show the version and exit.",
        "  -h, --help  Show this message and exit. Each command has its own.",
    ]
    return "\n".join(lines)


def _dispatch(words: list[str]) -> int:
    if not words:
        print(_overview(), file=sys.stderr)
        return 2
    name, rest = words[0], words[1:]
    if name in ("--help", "-h") or words == ["help"]:
        print(_overview())
        return 0
    if name == "--version":
        print(f"stochcal {__version__}")
        return 0
    if name == "help":
        name, rest = rest[0], [*rest[1:], "--help"]

    from stochcal.config.loading import unknown_name
    from stochcal_cli import usage

    if name.startswith("-"):
        raise SettingsError(
            f"{name} is not a command. Options follow the command: {', '.join(COMMANDS)}."
        )
    if name not in COMMANDS:
        raise SettingsError(unknown_name("command", name, COMMANDS))
    module = importlib.import_module(f"stochcal_cli.commands.{name}")
    return usage.run(module.app, f"stochcal {name}", rest)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command line. Returns 0 if done, 2 for bad input, 130 on Ctrl-C and otherwise 1."""
    # Bands already run on their own threads; a BLAS pool under each would only fight them.
    for variable in _THREAD_POOLS:
        os.environ.setdefault(variable, "1")
    if isinstance(sys.stdout, io.TextIOWrapper):  # Help holds Greek letters, whatever the locale.
        sys.stdout.reconfigure(errors="backslashreplace")
    logging.getLogger().addHandler(HANDLER)
    set_log_level(logging.INFO)
    try:
        status = _dispatch(list(sys.argv[1:] if arguments is None else arguments))
        sys.stdout.flush()
    except KeyboardInterrupt:
        status = _INTERRUPTED
    except BrokenPipeError:
        # The reader, such as `head`, has gone. Python would complain again as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        status = 1
    except (StochcalError, OSError) as error:
        log.debug("Where it happened:", exc_info=True)
        print(printable(f"Error: {error}"), file=sys.stderr)
        status = 2 if isinstance(error, InputError) else 1
    finally:
        logging.getLogger().removeHandler(HANDLER)
    if status == _INTERRUPTED:
        print("Interrupted.", file=sys.stderr)
    return status


def entry() -> int:
    """`main` for a process of its own, where collecting what the imports made only costs time."""
    gc.set_threshold(100_000)
    # A thread that returns from a kernel would wait 5 ms for one that is running Python.
    sys.setswitchinterval(0.0005)
    # Once glibc has freed a block, it keeps smaller ones for reuse; see mallopt(3). NumPy's
    # temporary arrays are otherwise mapped and zeroed anew, which takes 3% of a solve.
    bytes(_REUSED_BYTES)
    os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "__all__")  # or every package is searched
    try:
        return main()
    finally:
        gc.freeze()
