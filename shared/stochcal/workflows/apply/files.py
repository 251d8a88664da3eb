"""Opening the solution files of a run, each with the solset and the soltabs that are meant."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from stochcal.config import ApplySettings
from stochcal.errors import SettingsError
from stochcal.solutions.conversion.convert import convert, detect_format
from stochcal.solutions.conversion.wsclean import WSCLEAN_ONLY
from stochcal.solutions.h5parm.choice import choose_solset, solset_names, soltab_types
from stochcal.solutions.h5parm.reader import SolutionFile, open_hdf5, reading
from stochcal.workflows.apply.solutions import text_context

log = logging.getLogger(__name__)


@contextmanager
def open_solutions(settings: ApplySettings, first_ms: Path) -> Iterator[list[SolutionFile]]:
    """The files of `--solutions` in order. SAGECal's text is read by way of a temporary H5parm."""
    paths = _distinct(settings.solutions or ())
    h5parms = [path for path in paths if detect_format(path) == "h5parm"]
    if not h5parms and (settings.solset or settings.soltab):
        raise SettingsError(f"{paths[0]} is not an H5parm; leave out --solset and --soltab.")
    parts = _parts(h5parms, settings)
    with ExitStack() as stack:
        files = []
        for path in paths:
            if path in parts:
                solset, soltabs = parts[path]
                file = SolutionFile(path, solset=solset, soltabs=soltabs or None)
            else:
                context = text_context(first_ms, settings, settings.sky, settings.clusters)
                folder = stack.enter_context(TemporaryDirectory(prefix="stochcal-"))
                (converted,) = convert(path, Path(folder, "solutions.h5"), **context)
                file = SolutionFile(converted)
                file.path = path  # for messages
            files.append(stack.enter_context(file))
            if file.provenance.get("warning") == WSCLEAN_ONLY:
                log.warning("%s: %s", path, WSCLEAN_ONLY)
        yield files


def _distinct(paths: Sequence[Path]) -> list[Path]:
    found: dict[Path, Path] = {}
    for path in paths:
        if path.resolve() in found:
            log.warning("--solutions names %s more than once. It is applied once.", path)
        found.setdefault(path.resolve(), path)
    return list(found.values())


def _parts(
    paths: Sequence[Path], settings: ApplySettings
) -> dict[Path, tuple[str | None, list[str]]]:
    """Each H5parm's solset and soltabs. A file to which no option speaks is read as by default."""
    solsets, held = {}, {}
    for path in paths:
        with open_hdf5(path) as file, reading(path):
            names = solset_names(file)
            own = settings.solset in names or len(names) != 1 or len(paths) == 1
            solsets[path] = settings.solset if own else None
            held[path] = set(soltab_types(choose_solset(file, solsets[path])))
    if settings.solset and not any(solsets.values()):
        raise SettingsError(f"--solset is {settings.solset}, which none of the files has.")
    soltabs: dict[Path, list[str]] = {path: [] for path in paths}
    for word in settings.soltab:
        for path in _holders(word, held, settings.soltab):
            soltabs[path].append(word if word in held[path] else word.rpartition(":")[2])
    return {path: (solsets[path], soltabs[path]) for path in paths}


def _holders(word: str, held: Mapping[Path, set[str]], words: Sequence[str]) -> list[Path]:
    """The files that `--soltab NAME` or `--soltab FILE:NAME` speaks of."""
    found, (prefix, _, name) = [path for path in held if word in held[path]], word.rpartition(":")
    if prefix and not found:
        found = [path for path in held if path.resolve() == Path(prefix).resolve()]
        found = found or [path for path in held if path.name == prefix]
        if len(found) != 1:
            raise SettingsError(
                f"--soltab is {word}, but {prefix} is not one of the H5parms, which are "
                f"{', '.join(map(str, held))}. Write the path as --solutions has it."
            )
    if len(found) == 1 or len(held) == 1 or all(own >= set(words) for own in held.values()):
        return found or list(held)
    offer = ", ".join(f"{path}:{own}" for path in found or held for own in sorted(held[path]))
    raise SettingsError(
        f"--soltab is {name}, which {'several' if found else 'none'} of the files hold"
        f"{'' if found else 's'}. Say which is meant, among {offer}."
    )
