"""The decorators that compile kernels, and the cache that keeps them between runs."""

import hashlib
import logging
import os
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import caching, event
from numba.core.runtime import rtsys

Function = TypeVar("Function", bound=Callable[..., Any])

log = logging.getLogger(__name__)

_PACKAGE = Path(__file__).resolve().parent.parent
_BESIDE_PACKAGE = _PACKAGE / "__pycache__" / "kernels"
_MATH = {"contract", "reassoc", "nsz", "arcp"}  # NaN and infinity keep their meaning.


class _Entry(caching.CompileResultCacheImpl):  # type: ignore[misc]
    """Stores a kernel without the names of the numba modules that parts of it came from.

    Loading would import them, and SciPy with them, though code without objects never uses them.
    """

    def reduce(self, result: Any) -> Any:
        *rest, environments = super().reduce(result)
        own = [one for one in environments if not one.globals["__name__"].startswith("numba.")]
        return (*rest, tuple(own))


class _QuickCache(caching.FunctionCache):  # type: ignore[misc]
    """Loads a kernel without first importing all of numba's compiler, which doubles start-up."""

    _impl_class = _Entry

    def load_overload(self, signature: Any, context: Any) -> Any:
        rtsys.initialize(context)
        with self._guard_against_spurious_io_errors():
            return self._load_overload(signature, context) or self._load_shipped(signature, context)

    def _load_shipped(self, signature: Any, context: Any) -> Any:
        """A kernel from an installation that cannot be written to, such as a container's image."""
        folder = _BESIDE_PACKAGE.joinpath(*Path(self.cache_path).parts[-2:])
        if not os.access(folder, os.R_OK) or os.access(folder, os.W_OK):
            return None
        stamp = self._impl.locator.get_source_stamp()
        files = caching.IndexDataCacheFile(str(folder), self._impl.filename_base, stamp)
        try:
            stored = files.load(self._index_key(signature, context.codegen()))
        except OSError:
            return None
        return None if stored is None else self._impl.rebuild(context, stored)


def kernel(function: Function) -> Function:
    """Compile a function that Python calls: cached on disk, and run without the GIL."""
    compiled = numba.njit(nogil=True, fastmath=_MATH, error_model="numpy")(function)
    folder = _cache_folder(function.__module__.split(".")[1])
    if folder is not None:
        usual, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
        try:
            compiled._cache = _QuickCache(function)
        finally:
            numba.config.CACHE_DIR = usual
    return cast(Function, compiled)


def part(function: Function) -> Function:
    """Compile a function that only kernels call."""
    return cast(Function, _internal(function, forceinline=False))


def inline(function: Function) -> Function:
    """Compile a small function into each kernel that calls it.

    It counts no references, so it must neither allocate nor return an array.
    """
    return cast(Function, _internal(function, forceinline=True))


def _internal(function: Function, forceinline: bool) -> Any:
    return numba.njit(
        fastmath=_MATH,
        error_model="numpy",
        forceinline=forceinline,
        _nrt=not forceinline,
        no_cpython_wrapper=True,
        no_cfunc_wrapper=True,
    )(function)


@cache
def _cache_folder(package: str) -> Path | None:
    """A writable folder for one package's kernels, named after the sources they are built from.

    numba notices a change to a kernel's own file only, not to the functions it calls.
    """
    digest = hashlib.sha256()
    for name in sorted({package, "compiled"} | ({"optimize"} if package == "jones" else set())):
        for source in sorted((_PACKAGE / name).glob("*.py")):
            text = source.read_bytes()
            if name == "compiled" or b"stochcal.compiled" in text:
                digest.update(text)
    for root in _cache_roots():
        folder = root / f"{package}-{digest.hexdigest()[:16]}"
        try:
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError:
            continue
        return folder
    log.warning("No folder can hold compiled kernels; set STOCHCAL_CACHE_DIR to a writable one.")
    return None


def _cache_roots() -> list[Path]:
    chosen = os.environ.get("STOCHCAL_CACHE_DIR") or os.environ.get("NUMBA_CACHE_DIR")
    user = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
    roots = [_BESIDE_PACKAGE, Path(user) / "stochcal"]
    return [Path(chosen), *roots] if chosen else roots


class _Announcer(event.Listener):  # type: ignore[misc]
    """Says once why the first run is slow."""

    said = False

    def on_start(self, _: object) -> None:
        if not self.said:
            self.said = True
            log.info("Compiling kernels for this machine; later runs reuse them.")

    def on_end(self, _: object) -> None:
        """Nothing to add."""


event.register("numba:compile", _Announcer())
