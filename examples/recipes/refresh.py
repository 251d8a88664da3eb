"""Copy the tables on standard input over those in a page that have the same header.

python examples/recipes/burst.py | python examples/recipes/refresh.py docs/recipes.md
"""

import argparse
import re
import sys
from pathlib import Path

TABLE = re.compile(r"^(\|.*\|)\n(?:\|.*\|\n)+", re.MULTILINE)


def refreshed(page: str, output: str) -> str:
    """`page` with the tables of `output`."""
    new = {found[1]: found[0] for found in TABLE.finditer(output)}
    if not new:
        raise ValueError("The input holds no table.")
    if missing := new.keys() - set(TABLE.findall(page)):
        raise ValueError(f"The page has no table with the header {min(missing)}")
    return TABLE.sub(lambda old: new.get(old[1], old[0]), page)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("page", type=Path, help="the Markdown file to change")
    path, output = parser.parse_args().page, sys.stdin.read()
    print(output, end="")
    try:
        path.write_text(refreshed(path.read_text(encoding="utf-8"), output), encoding="utf-8")
    except (OSError, ValueError) as error:
        sys.exit(f"Error: {error}")
