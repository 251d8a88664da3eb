"""Which containers a cluster has, and what each may see."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from stochcal.config import ResourceSettings, Settings
from stochcal.config.resources import memory_budget, thread_count
from stochcal.errors import InputError, MeasurementSetError, SettingsError
from stochcal.rpc.options import PORTS
from stochcal.rpc.security.identity import Identity

log = logging.getLogger(__name__)

FEDERATION = "local"
UPLINK = "uplink"
"""The network of the fusion services and the aggregator. The others are named after centres."""


@dataclass(frozen=True)
class Service:
    """One container."""

    name: str
    identity: Identity
    networks: tuple[str, ...]
    settings: Mapping[str, str]
    """Its options, by their names in a settings model."""
    measurement_sets: tuple[str, ...] = field(default=())


@dataclass(frozen=True)
class ClusterPlan:
    """A cluster over the MSs in `folder`, which keeps its own files in `state`."""

    folder: Path
    state: Path
    centres: Mapping[str, tuple[str, ...]]
    """Each centre's MSs, by their paths in `folder`."""
    agents: int
    services: tuple[Service, ...]

    def certs(self, holder: str) -> Path:
        """The certificate folder of a service, or of CENTRE-client."""
        return self.state / "certs" / holder

    def folders(self, service: Service) -> dict[str, Path]:
        """The folders of the state that a service writes to, by their paths in its container."""
        folders = {"/cache": self.state / "cache" / service.name}
        if service.identity.role == "fusion":
            folders["/state"] = self.state / "jobs" / service.identity.centre
        return folders


def make_plan(
    folder: Path, centres: int, agents: int, state: Path, resources: ResourceSettings
) -> ClusterPlan:
    """Share the folder's MSs among the centres, and the resources among the agents."""
    folder, names = _find_sets(folder)
    if len(names) < centres * agents:
        raise SettingsError(
            f"{folder} has {len(names)} MS(s), too few for {centres} centre(s) of {agents} "
            "agent(s), since an MS has one owner. Lower --centres or --agents."
        )
    groups = [names]
    if centres > 1:
        from stochcal.workflows.calibrate import split_by_frequency

        groups = split_by_frequency({name: _lowest_hz(folder / name) for name in names}, centres)
    shares = {f"centre{n:0{len(str(centres))}}": tuple(g) for n, g in enumerate(groups, 1)}
    limits = {
        "memory": f"{memory_budget(resources) // (centres * agents)}B",
        "threads": str(-(-thread_count(resources) // (centres * agents))),
    }
    services, dial = [], {}
    if centres > 1:
        members = {"member": ",".join(f"{FEDERATION}/{centre}" for centre in shares)}
        members["round_seconds"] = "300"  # Time to submit at each centre by hand.
        services.append(Service("aggregator", Identity("aggregator"), (UPLINK,), members))
        dial = {"aggregator": f"aggregator:{PORTS['aggregator']}"}
    for centre, sets in shares.items():
        team = [f"{centre}-agent{number}" for number in range(1, agents + 1)]
        fusion = {"agent": ",".join(f"{member}:{PORTS['agent']}" for member in team)}
        fusion |= {"state_dir": "/state", **dial}
        services.append(
            Service(f"{centre}-fusion", Identity("fusion", centre), (UPLINK, centre), fusion)
        )
        for name in team:
            agent = {"name": name, "data_root": "/data", **limits}
            services.append(Service(name, Identity("agent", centre), (centre,), agent, sets))
    return ClusterPlan(folder, state.resolve(), shares, agents, tuple(services))


def _find_sets(folder: Path) -> tuple[Path, list[str]]:
    from stochcal_agent.root import DataRoot

    if not folder.is_dir():
        raise SettingsError(f"{folder} is not a folder. Give the one that holds the MSs.")
    if (folder := folder.resolve()) == folder.parent:
        raise SettingsError(f"{folder} is the whole machine. Give the folder that holds the MSs.")
    outward = {
        link
        for link in folder.iterdir()
        if link.is_symlink() and link.is_dir() and not link.resolve().is_relative_to(folder)
    }
    root, names = DataRoot(folder), []
    for name in root.find("**"):
        if not (found := root.describe(name)).fault:
            names.append(name)
        elif not (folder / name).resolve().is_relative_to(folder):
            outward.add(folder / name)
        else:
            raise MeasurementSetError(f"Cannot read {folder / found.name}: {found.fault}.")
    if names == ["."]:
        return folder.parent, [folder.name]
    for link in sorted(outward):
        log.warning("%s is left out: it is a link to a place outside %s.", link, folder)
    if not names:
        raise MeasurementSetError(
            f"There is no MS in {folder}. `stochcal simulate FOLDER` makes some to try."
        )
    return folder, names


def _lowest_hz(path: Path) -> float:
    from stochcal.ms.tables import opening as tables
    from stochcal.visibilities.source import open_ms

    try:
        with open_ms(str(path), Settings(solutions_only=True)) as ms:
            return min(float(window.freq_hz.min()) for window in ms.windows)
    except InputError:
        # It may need a --field or a --data-column, which only a job will give.
        with tables.reading(path, "its frequencies"):
            windows = tables.open_table(path / "SPECTRAL_WINDOW")
            try:
                return min(float(hz.min()) for hz in windows.getvarcol("CHAN_FREQ").values())
            finally:
                windows.close()
