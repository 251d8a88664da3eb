"""Where numba's cache files are kept between runs, and which of them may be loaded.

numba unpickles its files and runs their code unchecked. So each variant's files are kept as one
zip archive, which is replaced atomically and has checksums, and numba sees only a private copy of
an archive that is whole and that no other user can have written.
"""

import grp
import logging
import os
import pwd
import tempfile
import time
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from stat import S_ISREG, S_IWGRP, S_IWOTH

from stochcal.util import file_lock

log = logging.getLogger(__name__)

_PACKAGE = Path(__file__).resolve().parent.parent
_PATIENCE_SECONDS = 120  # with another process that is compiling, and may have been suspended
_OPEN_SAFELY = os.O_NOFOLLOW | os.O_NONBLOCK  # whatever others have put under our name
_warned: set[str] = set()


class CacheEntry:
    """One variant of one kernel, under a name that follows from all that it is built from."""

    def __init__(self, name: str) -> None:
        self.name = name
        self._paths = [folder / f"{name}.kernel" for folder in folders()]

    def restore(self, target: Path) -> bool:
        """Copy numba's files into `target` from the first sound archive. False if there is none."""
        for path in self._paths:
            # Damage can make zipfile raise almost anything.
            with suppress(Exception), os.fdopen(os.open(path, _OPEN_SAFELY), "rb") as file:
                if not _trusted(os.fstat(file.fileno())):
                    _warn_once(
                        "Compiled kernels in %s are ignored, since other users could have changed "
                        "them. Set STOCHCAL_CACHE_DIR to a folder of your own.",
                        path.parent,
                    )
                    continue
                with zipfile.ZipFile(file) as archive:
                    if archive.comment == self.name.encode() and archive.testzip() is None:
                        archive.extractall(target)
                        return True
        return False

    def save(self, source: Path) -> None:
        """Keep numba's files from `source` in the first folder that takes them."""
        for path in self._paths:
            with suppress(OSError):
                path.parent.mkdir(parents=True, exist_ok=True)
                if not path.exists() or path.lstat().st_uid == os.geteuid():
                    self._write(source, path)
                    return
        warn_of_no_folder()

    def _write(self, source: Path, path: Path) -> None:
        # Not `atomic_file`, which would follow a link that another user has left here.
        descriptor, name = tempfile.mkstemp(".partial", ".", path.parent)
        try:
            with os.fdopen(descriptor, "wb") as file, zipfile.ZipFile(file, "w") as archive:
                os.fchmod(descriptor, 0o644)
                archive.comment = self.name.encode()
                for member in sorted(source.iterdir()):
                    archive.writestr(member.name, member.read_bytes())
            Path(name).replace(path)
        finally:
            _remove(Path(name))

    @contextmanager
    def lock(self) -> Iterator[None]:
        """Wait while another process compiles this variant, and have others wait meanwhile."""
        with ExitStack() as stack:
            for path in self._paths:
                with suppress(OSError):
                    path.parent.mkdir(parents=True, exist_ok=True)
                    lock = path.with_suffix(".lock")
                    descriptor = os.open(lock, os.O_WRONLY | os.O_CREAT | _OPEN_SAFELY, 0o600)
                    stack.callback(os.close, descriptor)
                    stack.callback(_remove, lock)
                    _wait_for(descriptor)
                    break
            yield


def folders() -> list[Path]:
    """The cache's folders, in order of preference."""
    chosen = os.environ.get("STOCHCAL_CACHE_DIR") or os.environ.get("NUMBA_CACHE_DIR")
    user = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
    beside = _PACKAGE / "__pycache__" / "kernels"
    if not chosen:
        return [beside, Path(user) / "stochcal"]
    # An installation that cannot be written to, such as a container's image, ships its kernels.
    shipped = not os.access(beside, os.W_OK)
    return [Path(chosen), *[beside] * shipped, Path(user) / "stochcal"]


def any_entry(stem: str) -> bool:
    """Whether the name of some entry starts with `stem`."""
    with suppress(OSError):
        return any(any(folder.glob(f"{stem}*.kernel")) for folder in folders())
    return False


def private_folder() -> tempfile.TemporaryDirectory[str]:
    """A folder for numba to read and write, which only this user can enter."""
    for parent in (None, *folders()):
        with suppress(OSError):
            return tempfile.TemporaryDirectory(prefix="stochcal-kernel-", dir=parent)
    raise PermissionError("No temporary folder can be made")


def warn_of_no_folder() -> None:
    """Say, once, that kernels will be compiled again by the next run."""
    _warn_once("No folder can hold compiled kernels; set STOCHCAL_CACHE_DIR to a writable one.")


def _trusted(file: os.stat_result) -> bool:
    """Whether only this user, root or whoever installed the package can have written a file."""
    owners = (os.geteuid(), 0, _PACKAGE.stat().st_uid)
    shared = file.st_mode & S_IWOTH or (file.st_mode & S_IWGRP and file.st_gid != _own_group())
    return S_ISREG(file.st_mode) and file.st_uid in owners and not shared


@cache
def _own_group() -> int | None:
    """The group that this user has alone, if any. Kubernetes lets it write to a whole volume."""
    with suppress(KeyError):
        user = pwd.getpwuid(os.geteuid())
        group = grp.getgrgid(user.pw_gid)
        if group.gr_name == user.pw_name and set(group.gr_mem) <= {user.pw_name}:
            return group.gr_gid
    return None


def _wait_for(lock: int) -> None:
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while not file_lock.lock(lock) and time.monotonic() < deadline:
        time.sleep(0.05)


def _remove(path: Path) -> None:
    with suppress(OSError):
        path.unlink()


def _warn_once(message: str, *values: object) -> None:
    if message not in _warned:
        _warned.add(message)
        log.warning(message, *values)
