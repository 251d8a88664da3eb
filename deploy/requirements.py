"""Print what pyproject.toml requires, so that the image installs it before it sees the code.

requirements.py run [EXTRA,...]
requirements.py build
"""

import sys
import tomllib
from pathlib import Path


def main(stage: str, extras: str = "") -> None:
    """Print one requirement on each line."""
    tables = tomllib.loads(Path("pyproject.toml").read_text(encoding="utf-8"))
    project, optional = tables["project"], tables["project"]["optional-dependencies"]
    wanted = tables["build-system"]["requires"] if stage == "build" else project["dependencies"]
    for extra in extras.replace(",", " ").split():
        if extra not in optional:
            sys.exit(f"EXTRAS has {extra!r}. The extras are {', '.join(optional)}.")
        wanted += optional[extra]
    print("\n".join(wanted))


if __name__ == "__main__":
    main(*sys.argv[1:])
