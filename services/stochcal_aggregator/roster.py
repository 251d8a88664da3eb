"""The federations and their members, from options and from a file that may change.

version = 1

[federations.deep-field]
members = ["north", "south"]
outside = "model.h5"  # optional
"""

import logging
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from stochcal.config import loading
from stochcal.errors import InputError, SettingsError
from stochcal.roles.aggregator.external_model import OutsideModel
from stochcal.roles.aggregator.roster import Roster
from stochcal.rpc.security.identity import check_centre
from stochcal.rpc.security.revocation import file_stamp

_log = logging.getLogger(__name__)

MAX_MEMBERS = 2000
"""In all federations together. Each may wait on a thread, and the server has twice as many."""

_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_.+-]{0,127}")
_EXAMPLE = '[federations.NAME] and then members = ["north", "south"]'


class _File(BaseModel):
    federations: dict[str, Any]


def _add(members: dict[str, set[str]], federation: str, centres: Sequence[str]) -> None:
    if not _NAME.fullmatch(federation):
        raise SettingsError(
            f"{federation[:80]!r} cannot be a federation's name. Use letters, digits and _.+-"
        )
    members.setdefault(federation, set()).update(map(check_centre, centres))
    if sum(map(len, members.values())) > MAX_MEMBERS:
        raise SettingsError(f"One aggregator serves {MAX_MEMBERS} members at most.")


class RosterSource:
    """Reads the roster, and again whenever its file or an outside model has changed."""

    def __init__(self, path: Path | None, members: Sequence[str]) -> None:
        if path is None and not members:
            raise SettingsError(
                "The aggregator has no members. Give --member FEDERATION/CENTRE for each, or "
                f"--federations FILE with {_EXAMPLE}."
            )
        self._path, self._members = path, members
        self._watched = [path] if path else []
        self._read = self._seen = self._stamp()

    def read(self) -> Roster:
        """The roster as it stands, or an `InputError`."""
        members: dict[str, set[str]] = {}
        for member in self._members:
            federation, slash, centre = member.partition("/")
            if not slash:
                raise SettingsError(f"--member is {member!r}. Write FEDERATION/CENTRE.")
            _add(members, federation, [centre])
        return self._read_file(self._path, members) if self._path else Roster(members)

    def changed(self) -> Roster | None:
        """A new roster, if there is a good one. Files must rest from one call to the next."""
        before, self._seen = self._seen, self._stamp()
        if self._seen != before or self._seen == self._read:
            return None
        self._read = self._seen
        try:
            return self.read()
        except InputError as error:
            _log.error("Keeping the earlier members. %s", error)
            return None

    def _read_file(self, path: Path, members: dict[str, set[str]]) -> Roster:
        given = loading.load(path, _File)
        federations = given.pop("federations").value if "federations" in given else None
        if given or not isinstance(federations, dict):
            stray = f" has the unknown key {next(iter(given))!r}; it" if given else ""
            raise SettingsError(f"{path}{stray} should hold {_EXAMPLE}.")
        models = {}
        for name, entry in federations.items():
            try:
                centres, model = _entry(entry)
                _add(members, name, centres)
            except SettingsError as error:
                raise SettingsError(f"{path}, federation {name!r}: {error}") from None
            if model:
                models[name] = path.parent / model
        self._watched = [path, *models.values()]
        self._read = self._read[:1] + self._stamp()[1:]
        return Roster(members, {name: OutsideModel(model) for name, model in models.items()})

    def _stamp(self) -> list[object]:
        return [file_stamp([path]) for path in self._watched]


def _entry(entry: object) -> tuple[list[str], str]:
    if not isinstance(entry, dict):
        raise SettingsError(f"write {_EXAMPLE}.")
    entry = {key.lower(): value for key, value in entry.items()}
    if stray := entry.keys() - {"members", "outside"}:
        raise SettingsError(
            f"the key {min(stray)!r} is neither members nor outside. If it is a part of the "
            "federation's name, put that name in quotes."
        )
    members, model = entry.get("members"), entry.get("outside", "")
    if not isinstance(members, list) or not all(isinstance(name, str) for name in members):
        raise SettingsError('members should be a list of names, as ["north", "south"].')
    if not isinstance(model, str):
        raise SettingsError("outside should be the path of an H5parm, in quotes.")
    return members, model
