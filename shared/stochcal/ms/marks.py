"""The column keywords and column names that stochcal keeps in a Measurement Set."""

import secrets
from functools import cache
from pathlib import Path

OWNER = "STOCHCAL_UNFINISHED_RUN"
"""Keyword: the run that is still writing the column."""

BOOT = "STOCHCAL_UNFINISHED_BOOT"
"""Keyword: the `boot_id` under which that run took it."""

PLACEHOLDER = "STOCHCAL_PLACEHOLDER"
"""Keyword: the column is only there because the other parts of a multi-MS have it."""

MADE_FROM = "STOCHCAL_MADE_FROM"
"""Keyword: the columns other than DATA that led to this one, the earliest first, with commas."""

WAS_EMPTY = "STOCHCAL_WAS_EMPTY"
"""Keyword of a saved column: the standard column was absent, or had no cell."""

VERSION = "STOCHCAL_UNDO_VERSION"
"""Keyword of the two kinds of column below: 1, the version of their format."""

SAVED = "STOCHCAL_SAVED_"
"""Before the name of a standard weight column: its values before the first update."""

FLAGGED = "STOCHCAL_FLAGGED_"
"""Before the name of an output: the flags that were added to FLAG for its sake."""

SEAL = "STOCHCAL_SEAL_"
"""Before the name of a standard weight column: a checksum of each weight and its saved value."""

CHECKSUM = "_STOCHCAL_CHECKSUM"
"""After the name of an output or of a `FLAGGED` column: checksums of each of its rows."""

CHECKSUM_VERSION = "STOCHCAL_CHECKSUM_VERSION"
"""Keyword of the two kinds of column above: 1, the version of their format."""


@cache
def boot_id() -> str:
    """Differs after the machine restarts; where the kernel does not tell, in every process."""
    try:
        return Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    except OSError:
        return secrets.token_hex(16)
