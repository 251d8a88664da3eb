"""`python -m stochcal_cli` is the `stochcal` command."""

import sys

from stochcal_cli.main import entry

if __name__ == "__main__":
    sys.exit(entry())
