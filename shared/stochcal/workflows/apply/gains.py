"""The gains of one run of `apply` or `predict`, and what its user must be told about them."""

import json
from collections import Counter
from collections.abc import Mapping, Sequence
from functools import reduce

import numpy as np

from stochcal.config import ApplySettings
from stochcal.planning.arguments import sky_of
from stochcal.protocol.summary import alarms
from stochcal.sky.model import Direction
from stochcal.solutions.h5parm.reader import SolutionFile
from stochcal.solutions.sampling.directions import match_directions
from stochcal.solutions.sampling.gains import GainSampler, distance_warnings
from stochcal.solutions.sampling.matching import Match, SolvedWindows
from stochcal.solutions.sampling.term_sampler import Distances
from stochcal.visibilities.source import VisibilitySource
from stochcal.visibilities.writer import Output, correction_target
from stochcal.workflows.apply.inherit import solved_settings
from stochcal.workflows.apply.solutions import carrying_of, check_fit, windows_of


class StoredGains:
    """Solution files, matched to the model's directions and then to each MS."""

    def __init__(
        self,
        files: Sequence[SolutionFile],
        settings: ApplySettings,
        directions: Sequence[Direction],
        used: Sequence[str],
    ) -> None:
        """Of the model's `directions`, those named in `used` enter the output."""
        self._files = [
            _FileGains(file, settings, directions, used, _is_common(file, files, directions))
            for file in files
        ]
        self._parts: dict[GainSampler, Sequence[GainSampler]] = {}
        self._gains = Counter[str]()

    def samplers(self, ms: VisibilitySource, needs_all_four: bool) -> list[GainSampler]:
        """The gains of each of an MS's windows. See `check_fit`."""
        windows = zip(*(file.samplers(ms, needs_all_four) for file in self._files), strict=True)
        products = {reduce(GainSampler.followed_by, parts): parts for parts in windows}
        self._parts |= products
        return list(products)

    def record(self, sampler: GainSampler) -> None:
        """Take note of a window that has been written."""
        for file, part in zip(self._files, self._parts.pop(sampler), strict=True):
            file.distances.add(part.distances())
        self._gains.update(solutions=1, starved=not sampler.any_good)

    def warnings(self, counts: Mapping[str, float]) -> list[str]:
        """What to say once the output, which has these `counts`, is written."""
        now = alarms({**counts, **self._gains})
        return now + [text for file in self._files for text in file.warnings(now)]


def _is_common(
    file: SolutionFile, files: Sequence[SolutionFile], directions: Sequence[Direction]
) -> bool:
    """Whether a file serves every direction: beside others, one with a lone direction does.

    It does not if that is one among several directions of the model or of another file.
    """
    if len(files) == 1 or len(file.axes.directions) > 1:
        return False
    lists = [[direction.name for direction in directions], *(f.axes.directions for f in files)]
    return not any(len(names) > 1 and file.axes.directions[0] in names for names in lists)


class _FileGains:
    """One file's part of the gains."""

    def __init__(
        self,
        file: SolutionFile,
        settings: ApplySettings,
        directions: Sequence[Direction],
        used: Sequence[str],
        common: bool,
    ) -> None:
        """A `common` file serves every direction with its only one."""
        self._file, self._carrying = file, carrying_of(settings)
        self._solved = SolvedWindows(file.windows, settings.solved_as)
        before = solved_settings(file)
        self._solved_column = before.data_column if before and file.windows else None
        self.distances = Distances()
        wanted = [*used]
        if Output.of(settings).corrects and settings.correct_towards is not None:
            wanted.append(settings.correct_towards)
            if not directions and (sky := sky_of(settings) if settings.sky else None):
                directions = sky.directions
        names = [direction.name for direction in directions]
        places = np.array([(direction.ra, direction.dec) for direction in directions]).reshape(
            -1, 2
        )
        extra = [name for name in wanted if name not in names]
        places = np.concatenate([places, np.zeros((len(extra), 2))])
        found, doubts = match_directions(file, names + extra, places, common=common)
        theirs = dict(zip(names + extra, found, strict=True))
        self.directions = [theirs[name] for name in wanted]
        """The file's name for each used direction, and then for the one to correct for."""
        file.direction_indices(self.directions)
        if len(wanted) == len(used):
            choice = file.axes.directions[: 1 if file.direction_independent else None]
            index = correction_target(settings, choice)
            self.directions += [] if index is None else [file.axes.directions[index]]
        self._warnings = [doubts[name] for name in wanted if name in doubts]
        if file.has_overlap and not file.windows:
            self._warnings.append(
                f"Bands overlap in {file.path}, which does not say what window each is from, so "
                "a channel takes the band with the nearest centre. If windows have gains of their "
                "own, calibrate again."
            )

    def samplers(self, ms: VisibilitySource, needs_all_four: bool) -> list[GainSampler]:
        """The gains of each of an MS's windows. See `check_fit`."""
        self._warnings += check_fit(self._file, ms, needs_all_four)
        samplers = []
        for window in windows_of(ms, self._solved_column):
            match, feeds = (
                Match(self._solved, window, len(ms.windows)),
                ms.windows[window.index].feeds,
            )
            names = ms.stations, self.directions
            samplers.append(GainSampler(self._file, match, *names, feeds, self._carrying))
            samplers[-1].check_reach(ms.slot_times[ms.slots_of(window.index)])
        return samplers

    def warnings(self, now: Sequence[str]) -> list[str]:
        """What to say of this file, beside the alarms of this run."""
        earlier = json.loads(self._file.provenance.get("summary", "{}")).get("counts", {})
        then = [text for text in alarms(earlier) if text not in now]
        return [
            *(
                f"The run that made {self._file.path} ended with this warning: {window}"
                for window in then
            ),
            *self._warnings,
            *distance_warnings(self._file.path, self.distances),
        ]
