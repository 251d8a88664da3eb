"""docker-compose.yml, run as a project of its own."""

import json
import os
import secrets
import shutil
import socket
import subprocess
from contextlib import ExitStack, contextmanager
from pathlib import Path

import docker

from stochcal.client import Client
from support.services import eventually

CHECKOUT = Path(__file__).resolve().parents[2]
CENTRES = ("north", "south")


def shell(*words, timeout=300, **options):
    """Run a command that must succeed, and return what it printed."""
    command = list(map(str, words))
    done = subprocess.run(command, capture_output=True, text=True, timeout=timeout, **options)
    assert done.returncode == 0, f"{command}\n{done.stdout[-3000:]}\n{done.stderr[-3000:]}"
    return done.stdout


def logged(container, text):
    """The records in a service's log that hold some text."""
    lines = container.logs().decode().splitlines()
    return [json.loads(line) for line in lines if text in line]


def address(container, network):
    container.reload()
    return container.attrs["NetworkSettings"]["Networks"][network]["IPAddress"]


def try_to_pause(container):
    """The freezer gives up on a process that is waiting for the disk, and then thaws the rest."""
    try:
        container.pause()
    except docker.errors.APIError as error:
        if "unable to freeze" not in str(error):
            raise
        return False
    return True


@contextmanager
def paused(container):
    eventually(lambda: try_to_pause(container), 60)
    try:
        yield
    finally:
        container.reload()
        if container.status == "paused":
            container.unpause()


class Stack:
    """The project. Leaving a `with` removes its containers, networks and volumes."""

    def __init__(self, image, folder):
        self.name, self.folder = f"stochcal-test-{secrets.token_hex(3)}", folder
        self.docker = docker.from_env(timeout=300)
        self.variables = {"STOCHCAL_IMAGE": image}
        with ExitStack() as holders:
            for centre in CENTRES:
                holder = holders.enter_context(socket.create_server(("127.0.0.1", 0)))
                self.variables[f"{centre.upper()}_PORT"] = holder.getsockname()[1]

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.compose("down", "--volumes", "--timeout", 1)
        self.docker.close()

    def volumes(self):
        """The names of the volumes that its containers mount."""
        label = f"com.docker.compose.project={self.name}"
        containers = self.docker.containers.list(all=True, filters={"label": label})
        return {
            m["Name"] for container in containers for m in container.attrs["Mounts"] if "Name" in m
        }

    def compose(self, *words):
        lines = [f"{name}={value}\n" for name, value in self.variables.items()]
        (env := self.folder / "compose.env").write_text("".join(lines))
        program = ["docker-compose"] if shutil.which("docker-compose") else ["docker", "compose"]
        files = ["--file", CHECKOUT / "docker-compose.yml", "--env-file", env]
        environment = {k: v for k, v in os.environ.items() if k not in self.variables}
        environment["COMPOSE_HTTP_TIMEOUT"] = "300"
        return shell(*program, *files, "--project-name", self.name, *words, env=environment)

    def calibrate(self, **variables):
        """Bring everything up, with these further variables, and wait for both jobs."""
        self.variables |= variables
        self.compose("up", "--detach", "--no-build")
        for centre in CENTRES:
            job = self[f"{centre}-job"]
            assert job.wait(timeout=600)["StatusCode"] == 0, job.logs().decode()

    def __getitem__(self, service):
        labels = [
            f"com.docker.compose.project={self.name}",
            f"com.docker.compose.service={service}",
        ]
        (container,) = self.docker.containers.list(all=True, filters={"label": labels})
        return container

    def network(self, name):
        return self.docker.networks.get(f"{self.name}_{name}")

    def copy(self, service, path, target):
        shell("docker", "cp", f"{self[service].id}:{path}/.", target)

    def client(self, centre):
        """A client on this host, which uses the published port."""
        self.copy(f"{centre}-job", "/certs", certs := self.folder / f"{centre}-client")
        port = self.variables[f"{centre.upper()}_PORT"]
        return Client(f"127.0.0.1:{port}", certs, patience_seconds=120)

    def distribute(self, observation, owner):
        """Move an observation's MSs to the centres' folders, in halves, and leave links behind."""
        sets = sorted(observation.glob("*.ms"))
        for number, ms in enumerate(sets):
            home = self.folder / CENTRES[2 * number // len(sets)] / observation.name
            home.mkdir(parents=True, exist_ok=True)
            ms.symlink_to(ms.rename(home / ms.name))
            shell("chown", "-R", owner, home)

    def use_own_data(self, observation, owner):
        """The documented change, for a simulated observation. Returns the job's folder."""
        self.distribute(observation, owner)
        (job := self.folder / "job").mkdir()
        shutil.copy(observation / "sky.txt", job)
        (job / "job.toml").write_text('sky = "sky.txt"\n')
        shell("chown", "-R", owner, job)
        self.variables |= {f"{centre.upper()}_DATA": self.folder / centre for centre in CENTRES}
        self.variables |= {"JOB_DIR": job, "JOB": "own", "RUN_AS": owner}
        return job
