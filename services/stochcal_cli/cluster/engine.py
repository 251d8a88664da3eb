"""A cluster's containers and networks in the Docker Engine. They are known by their labels."""

import json
import logging
import os
import re
import socket
import time
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from typing import Any, Self

from stochcal.errors import SettingsError, StochcalError, UnavailableError
from stochcal.rpc.options import PORTS
from stochcal.rpc.security.identity import Identity
from stochcal.rpc.server.settings import ENV_PREFIX
from stochcal.util.atomic import storage_errors
from stochcal_cli.cluster import keys
from stochcal_cli.cluster.plan import UPLINK, ClusterPlan, Service

try:
    import docker
    from docker.errors import DockerException, ImageNotFound, NotFound
    from docker.types import Mount
    from requests import RequestException
except ImportError:
    raise SettingsError(
        "`stochcal cluster` needs the Docker SDK. Run: pip install 'stochcal[docker]'"
    ) from None

log = logging.getLogger(__name__)

_NAME = re.compile(r"[a-z0-9][a-z0-9_-]{0,39}")
_MEMBER = "stochcal.member"
_VERSION = 1


@dataclass(frozen=True)
class Member:
    """A container as it stands."""

    container: str
    state: str
    """Docker's word for it, or `unhealthy`."""
    role: str
    centre: str
    measurement_sets: list[str]
    address: str | None
    """Where a fusion service takes jobs."""
    client_certs: str | None


class Cluster:
    """This user's cluster of a name. Within a `with`, Docker's errors become stochcal's."""

    def __init__(self, name: str) -> None:
        if not _NAME.fullmatch(name):
            raise SettingsError(
                f"--name is {name[:80]!r}. Use up to 40 lower-case letters, digits, '-' and '_'."
            )
        self._name = name
        self._labels = {"stochcal.cluster": name, "stochcal.owner": str(os.getuid())}
        self._filters: Any = {"label": [f"{key}={value}" for key, value in self._labels.items()]}
        try:
            self._docker: Any = docker.from_env(timeout=300)
        except DockerException as error:
            raise UnavailableError(
                f"Cannot reach Docker: {error}. Check that `docker version` works for you."
            ) from None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        self._docker.close()
        if isinstance(error, DockerException | RequestException):
            raise StochcalError(f"Docker says: {getattr(error, 'explanation', error)}") from error

    def members(self) -> list[Member]:
        """The containers, in the order of their names."""
        members = []
        for container in self._containers():
            record = json.loads(container.labels[_MEMBER])
            if record.pop("version") != _VERSION:
                raise SettingsError(f"A newer stochcal made cluster {self._name}. Use that one.")
            ill = container.status == "running" and container.health == "unhealthy"
            members.append(
                Member(container.name, "unhealthy" if ill else container.status, **record)
            )
        return sorted(members, key=lambda container: container.container)

    def up(self, plan: ClusterPlan, image: str, seconds: float) -> None:
        """Start every service and wait for it. On any failure, what was started is removed."""
        if self._containers() or self._docker.networks.list(filters=self._filters):
            raise SettingsError(
                f"Cluster {self._name} exists. Give another --name, or first run "
                f"`stochcal cluster down --name {self._name}`."
            )
        try:
            self._docker.images.get(image)
        except ImageNotFound:
            raise SettingsError(
                f"Docker has no image {image}. Build one with `make image` in stochcal's "
                "checkout, or pull yours and give it as --image."
            ) from None
        user = self._prepare(plan)
        with ExitStack() as undo:
            networks = {}
            for name in (UPLINK, *plan.centres):
                networks[name] = self._docker.networks.create(
                    f"{self._name}-{name}",
                    internal=name != UPLINK,
                    labels=self._labels,
                    check_duplicate=True,
                )
                undo.callback(networks[name].remove)
            containers = []
            for service in plan.services:
                log.info("Starting %s.", service.name)
                container = self._create(plan, service, image, user)
                undo.callback(container.remove, force=True, v=True)
                for name in service.networks[1:]:
                    networks[name].connect(container, aliases=[service.name])
                container.start()
                containers.append(container)
            deadline = time.monotonic() + seconds
            for container in containers:
                _await(container, deadline)
            undo.pop_all()

    def down(self) -> tuple[int, int]:
        """Stop and remove the containers, then the networks. Returns how many of each."""
        # Fusion services stop first, so that their jobs are left to resume, not to fail.
        containers = sorted(
            self._containers(), key=lambda container: not container.name.endswith("-fusion")
        )
        for container in containers:
            with suppress(NotFound):
                container.stop(timeout=30)
                container.remove(v=True)  # Anonymous volumes only.
        networks = self._docker.networks.list(filters=self._filters)
        for network in networks:
            network.remove()
        return len(containers), len(networks)

    def _containers(self) -> list[Any]:
        found = self._docker.containers.list(all=True, filters=self._filters, ignore_removed=True)
        return [container for container in found if _MEMBER in container.labels]

    def _prepare(self, plan: ClusterPlan) -> str:
        """Make the state folder, and return the UID:GID that the containers run as."""
        uid, gid = os.getuid(), os.getgid()
        holders = {service.name: service.identity for service in plan.services}
        holders |= {f"{centre}-client": Identity("client", centre) for centre in plan.centres}
        with storage_errors(plan.state):
            plan.state.mkdir(mode=0o700, parents=True, exist_ok=True)
            keys.provide(plan.state / "certs", holders)
            if root := uid == 0:  # Without its capabilities, root could not write another's MS.
                owner = (plan.folder / next(iter(plan.centres.values()))[0]).stat()
                uid, gid = owner.st_uid, owner.st_gid
            for service in plan.services:
                for folder in (plan.certs(service.name), *plan.folders(service).values()):
                    folder.mkdir(parents=True, exist_ok=True)
                    if root:
                        keys.hand_over(folder, uid, gid)
        rootless = "name=rootless" in self._docker.info().get("SecurityOptions", ())
        return "0:0" if rootless else f"{uid}:{gid}"

    def _create(self, plan: ClusterPlan, service: Service, image: str, user: str) -> Any:
        role, centre = service.identity.role, service.identity.centre
        binds = plan.folders(service)
        binds |= {f"/data/{name}": plan.folder / name for name in service.measurement_sets}
        mounts = [Mount(target, str(source), "bind") for target, source in binds.items()]
        mounts.append(Mount("/certs", str(plan.certs(service.name)), "bind", read_only=True))
        settings = {"certs": "/certs", "listen": f"0.0.0.0:{PORTS[role]}", **service.settings}
        port = _free_port() if role == "fusion" else None
        record = {
            "version": _VERSION,
            "role": role,
            "centre": centre,
            "measurement_sets": service.measurement_sets,
            "address": port and f"127.0.0.1:{port}",
            "client_certs": port and str(plan.certs(f"{centre}-client")),
        }
        network = f"{self._name}-{service.networks[0]}"
        return self._docker.containers.create(
            image,
            [role],
            name=f"{self._name}-{service.name}",
            environment={f"{ENV_PREFIX}{key.upper()}": value for key, value in settings.items()},
            use_config_proxy=False,  # Every link stays on this machine.
            labels=self._labels | {_MEMBER: json.dumps(record)},
            mounts=mounts,
            network=network,
            networking_config={network: self._docker.api.create_endpoint_config([service.name])},
            ports={f"{PORTS[role]}/tcp": ("127.0.0.1", port)} if port else {},
            user=user,
            group_add=[] if user == "0:0" else [str(group) for group in os.getgroups() if group],
            read_only=True,
            tmpfs={"/tmp": ""},
            cap_drop=["ALL"],
            security_opt=["no-new-privileges"],
            restart_policy={"Name": "unless-stopped"},
        )


def _free_port() -> int:
    """Chosen here, since a port that Docker chooses changes when its container restarts."""
    with socket.socket() as holder:
        holder.bind(("127.0.0.1", 0))
        return int(holder.getsockname()[1])


def _await(container: Any, deadline: float) -> None:
    while True:
        container.reload()
        ended = container.status != "running" or container.attrs["RestartCount"]
        with suppress(DockerException):  # It may stop at any moment.
            if not ended and container.exec_run(["stochcal", "probe"]).exit_code == 0:
                return
        if ended or time.monotonic() > deadline:
            said = container.logs(tail=5).decode(errors="replace").strip()
            what = "stopped as it started" if ended else "did not answer within --timeout"
            raise UnavailableError(
                f"{container.name} {what}, so the cluster was removed. Its log ends:\n{said}"
            )
        time.sleep(0.5)
