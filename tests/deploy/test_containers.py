"""The image, Compose, `stochcal cluster` and the Kubernetes pods, on real containers.

They share one file so that one worker builds the image. STOCHCAL_TEST_IMAGE names one to reuse.
"""

import json
import os
import secrets
import shutil
import sys
import time
from pathlib import Path

import docker
import pytest
import yaml

from stochcal.client import Client
from stochcal.simulate import Scenario, simulate
from stochcal.solutions.h5parm import read_solutions
from stochcal_cli.main import main
from support.cluster import Data, assert_same_output
from support.compose import CENTRES, CHECKOUT, Stack, address, logged, paused, shell
from support.pods import Kubelet, render
from support.services import eventually

pytestmark = [pytest.mark.slow, pytest.mark.timeout(1800)]

AGENTS = [f"{centre}-agent{number}" for centre in CENTRES for number in (1, 2)]
SERVICES = ["aggregator", *(f"{centre}-fusion" for centre in CENTRES), *AGENTS]
OWNER = "4321:4321"
INTERVALS = 40
REACH = """if True:
    import concurrent.futures, socket, sys
    with concurrent.futures.ThreadPoolExecutor(32) as pool:
        tries = {t: pool.submit(socket.create_connection, t.split(":"), 3) for t in sys.argv[1:]}
    print(*(target for target, outcome in tries.items() if not outcome.exception()))
"""


@pytest.fixture(scope="module")
def image():
    if os.getuid() or not shutil.which("docker"):
        pytest.skip("the container tests need Docker and root")
    if not (name := os.environ.get("STOCHCAL_TEST_IMAGE")):
        environment = os.environ | {"PYTHON": sys.executable}
        script = CHECKOUT / "deploy" / "build-offline.sh"
        shell(script, name := "stochcal:test", env=environment, timeout=1500)
    return name


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("containers")


@pytest.fixture(scope="module")
def demo(folder):
    """The demo observation after an embedded run with two centres."""
    data = Data(simulate(Scenario(preset="demo"), folder / "demo").folder)
    data.embedded(centres=2, interval_slots=10)
    assert data.score() < -25
    return data


@pytest.fixture(scope="module")
def pristine(folder):
    return Data.make(folder / "pristine", slots=2 * INTERVALS)


@pytest.fixture(scope="module")
def federated(pristine, folder):
    data = pristine.copy(folder / "federated")
    assert not data.embedded(centres=2).unfederated
    return data


def without_sets(data, target):
    """A copy of an observation, for MSs from elsewhere to be scored in."""
    return Data(shutil.copytree(data.folder, target, ignore=shutil.ignore_patterns("sb*")))


def assert_same_result(data, reference):
    assert abs(data.score() - reference.score()) < 0.05
    assert_same_output(data, reference)


def hold(client, job, agent, done):
    """Pause an agent as soon as its job has come this far, with intervals still to do."""
    for status in client.watch(job):
        assert not status.ended, status
        if status.progress and status.progress.done >= done:
            return paused(agent)
    raise AssertionError("The watch ended early")


def test_another_cpu_compiles_once_into_the_volume(image):
    program = (
        "import io, logging; logging.basicConfig(level='INFO', stream=(said := io.StringIO())); "
        "import numpy as np; from stochcal.jones.gains import FULL, to_jones as kernel; "
        "kernel(FULL, np.zeros(16), np.zeros((1, 2, 2, 2), complex)); "
        "print('Compiling kernels' in said.getvalue())"
    )
    script = 'python -c "$0"; export NUMBA_CPU_NAME=generic; python -c "$0"; python -c "$0"'
    options = ("--rm", "--read-only", "--network=none", "--entrypoint=sh")
    printed = shell("docker", "run", *options, image, "-ec", script, program)
    assert printed.splitlines() == ["False", "True", "False"]


@pytest.fixture(scope="class")
def stack(image, folder):
    with Stack(image, folder) as stack:
        stack.calibrate()
        yield stack


@pytest.fixture(scope="class")
def own(stack, pristine, folder):
    """The same project, pointed at another user's folders. Gives that observation."""
    data = pristine.copy(folder / "own")
    job = stack.use_own_data(data.folder, OWNER)
    with (job / "job.toml").open("a") as file:
        file.write("interval_slots = 2\n")
    stack.calibrate()
    return data


@pytest.fixture
def submit(stack, own, pristine, folder):
    """Starts a fresh observation at both centres. Gives it, and the centres' clients."""
    with stack.client("north") as north, stack.client("south") as south:

        def submit(name):
            data = pristine.copy(folder / name)
            stack.distribute(data.folder, OWNER)
            for client in (north, south):
                client.submit([f"{name}/*"], data.settings(), id=name, federation="local")
            return data, north, south

        yield submit


class TestCompose:
    """One project serves them all."""

    def test_the_demo_scores_as_an_embedded_run_and_compiles_nothing(self, stack, demo, folder):
        data = without_sets(demo, folder / "from-compose")
        for volume in ("north-data", "south-data", "job"):
            stack.copy("setup", f"/volumes/{volume}", data.folder)
        assert_same_result(data, demo)
        for centre in CENTRES:
            assert read_solutions(data.folder / f"demo-{centre}.h5").jones.shape[:2] == (2, 8)
        for name in AGENTS:
            assert len(logged(stack[name], "Opened")[-1]["sets"]) == 1
        for name in SERVICES:
            assert stack[name].exec_run("find /cache /tmp -name *.kernel").output == b"", name

    def test_an_agent_reaches_its_own_centre_alone(self, stack):
        places = {}
        for name in SERVICES:
            port = 7440 if name == "aggregator" else 7441 if "fusion" in name else 7442
            for network in stack[name].attrs["NetworkSettings"]["Networks"]:
                places[f"{address(stack[name], network)}:{port}"] = network.rpartition("_")[2]

        def reached(name):
            output = stack[name].exec_run(["python", "-c", REACH, *places]).output
            return sorted(places[target] for target in output.decode().split())

        assert reached("north-agent1") == ["north"] * 3
        assert reached("south-agent2") == ["south"] * 3
        assert reached("north-fusion") == ["north"] * 3 + ["north-uplink"] * 2

    def test_each_service_is_confined_healthy_and_has_only_its_own_key(self, stack):
        script = (
            "id -u; awk '/CapEff/ {print $2}' /proc/self/status; "
            "awk '$2 == \"/\" {print substr($4, 1, 2)}' /proc/mounts; "
            "sha256sum </certs/tls.key; ls /certs"
        )
        keys = set()
        for name in SERVICES:
            container = stack[name]
            lines = container.exec_run(["sh", "-c", script]).output.decode().splitlines()
            uid, capabilities, root, key, *files = lines
            assert (int(uid) > 0, int(capabilities, 16), root) == (True, 0, "ro")
            assert files == ["ca.crt", "tls.crt", "tls.key"]
            keys.add(key)
            mounted = [entry.get("Name", "") for entry in container.attrs["Mounts"]]
            assert [mount for mount in mounted if "-key" in mount] == [f"{stack.name}_{name}-key"]
            ports = container.attrs["HostConfig"]["PortBindings"] or {}
            hosts = [binding["HostIp"] for each in ports.values() for binding in each]
            assert hosts == ["127.0.0.1"] * ("fusion" in name)
        assert len(keys) == len(SERVICES)
        eventually(lambda: all(stack[name].health == "healthy" for name in SERVICES), 120)

    def test_a_users_own_sets(self, stack, own, federated):
        assert_same_result(own, federated)
        for centre in CENTRES:
            solutions = stack.variables["JOB_DIR"] / f"own-{centre}.h5"
            assert len(read_solutions(solutions).jones) == INTERVALS
            assert {path.stat().st_uid for path in own.ms[0].iterdir()} == {4321}

    def test_an_agent_and_then_a_fusion_are_killed_and_restarted(self, stack, submit, federated):
        data, north, south = submit("killed")
        for victim, client, done in (("north-agent2", north, 2), ("south-fusion", south, 15)):
            with hold(client, "killed", stack[f"{victim[:5]}-agent1"], done):
                assert client.status("killed").state == "running"
                stack[victim].kill()
                assert stack[victim].wait()["StatusCode"] == 137
            stack[victim].start()
        summaries = north.wait("killed"), south.wait("killed")
        assert [summary.unfederated for summary in summaries] == [(), ()]
        assert summaries[1].resumed >= 15
        assert [record["job"] for record in logged(stack["north-agent2"], "Opened")].count(
            "killed"
        ) > 1
        assert_same_result(data, federated)

    def test_a_centre_that_is_cut_off_for_a_while_loses_nothing(self, stack, submit, federated):
        stack.calibrate(SILENCE_SECONDS=3)  # Its jobs are done, and stay so.
        data, north, south = submit("cut")
        uplink = stack.network("north-uplink")
        with hold(north, "cut", stack["north-agent1"], 2):
            uplink.disconnect(stack["aggregator"])
        time.sleep(8)
        assert north.status("cut").state == "running"
        uplink.connect(stack["aggregator"], aliases=["aggregator"])
        assert [container.wait("cut").unfederated for container in (north, south)] == [(), ()]
        assert_same_result(data, federated)

    def test_down_leaves_no_volume_after_the_change_of_data(self, stack, own):
        mounted = stack.volumes()
        stack.compose("down", "--volumes", "--timeout", 1)
        assert mounted
        assert not mounted & {volume.name for volume in stack.docker.volumes.list()}


def test_a_cluster_calibrates_and_removes_only_its_own(image, pristine, federated, folder, capsys):
    data, name = pristine.copy(folder / "a folder, with: $igns"), f"test-{secrets.token_hex(3)}"
    shell("chown", "-R", OWNER, data.folder)
    engine = docker.from_env()
    up = ["cluster", "up", str(data.folder), "--centres=2", "--agents=2", f"--name={name}"]
    up += [f"--image={image}", f"--state-dir={folder / 'state'}"]
    status, down = (["cluster", verb, f"--name={name}"] for verb in ("status", "down"))

    def there():
        containers = engine.containers.list(all=True, filters={"name": name})
        return sorted(made.name for made in (*containers, *engine.networks.list(names=[name])))

    volumes = set(engine.volumes.list())
    stranger = engine.containers.create(image, name=f"{name}-centre1-fusion")
    try:
        assert main(up) == 1
        assert "already in use" in capsys.readouterr().err
        assert there() == [stranger.name]
        stranger.rename(f"{name}-stranger")

        assert main(up) == 0
        assert capsys.readouterr().out.count("stochcal job submit --fusion 127.0.0.1:") == 2
        assert main(up) == 2
        assert main([*status, "--json"]) == 0
        members = [json.loads(line) for line in capsys.readouterr().out.splitlines()]
        assert [member["measurement_sets"] for member in members if member["role"] == "agent"] == [
            *[["sb0.ms", "sb1.ms"]] * 2,
            *[["sb2.ms", "sb3.ms"]] * 2,
        ]
        clients = [
            Client(member["address"], member["client_certs"])
            for member in members
            if member["address"]
        ]
        for client in clients:
            client.submit([], data.settings(), id="job", federation="local")
        for client in clients:
            with client:
                assert client.wait("job").unfederated == ()
        assert_same_result(data, federated)

        engine.containers.get(f"{name}-aggregator").kill()
        assert main(status) == 1
        assert "aggregator is exited" in capsys.readouterr().err
        assert main(down) == 0
        assert there() == [f"{name}-stranger"]
        assert main(status) == 1
        assert list((folder / "state" / "jobs").rglob("*.h5"))
    finally:
        main(down)
        stranger.remove(v=True)
    assert set(engine.volumes.list()) <= volumes


def test_the_rendered_pods_pass_their_probes_and_finish_a_job(image, demo, folder):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    script = CHECKOUT / "deploy" / "demo-secrets.sh"
    keys = yaml.safe_load_all(shell(script, folder / "keys", env=os.environ | {"PATH": path}))
    data = without_sets(demo, folder / "from-pods")
    with Kubelet([*render("overlays/demo"), *keys], image, folder / "pods") as kubelet:
        kubelet.start()
        jobs = [pod for pod in kubelet.pods if pod.workload["kind"] == "Job"]
        services = [pod for pod in kubelet.pods if pod not in jobs]
        assert (len(jobs), len(services)) == (2, 7)
        for job in jobs:
            assert job.container.wait(timeout=600)["StatusCode"] == 0, job.container.logs()
        for pod in services:
            for probe in ("startupProbe", "readinessProbe", "livenessProbe"):
                assert kubelet.probe(pod, probe), (pod.name, probe)
            if pod.name.startswith("agent"):
                (opened,) = logged(pod.container, "Opened")
                assert (opened["budget_bytes"], opened["threads"]) == (256 * 2**20, 1)
                (ms,) = kubelet.volume(pod, "data").iterdir()
                (data.folder / ms.name).symlink_to(ms)
        (kubelet.volume(services[0], "certs") / "tls.crt").write_text("damaged")
        assert not kubelet.probe(services[0], "readinessProbe")
        assert kubelet.probe(services[0], "livenessProbe")
    assert_same_result(data, demo)
