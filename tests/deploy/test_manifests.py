"""What the Kubernetes manifests and the Compose file say. No cluster is asked."""

import copy
import itertools
import os
import re
import sys
from pathlib import Path

import kubernetes_validate
import pytest
import yaml

from stochcal import __version__
from stochcal.rpc.security.identity import Identity
from support.compose import CHECKOUT, shell
from support.pods import of_kind, quantity, render, workloads

COMPONENT = "app.kubernetes.io/component"
OLDEST, NEWEST = "1.28", "1.37"


@pytest.fixture(scope="module")
def demo():
    return render("overlays/demo")


@pytest.fixture(scope="module")
def managed():
    return render("overlays/cert-manager")


def place(item):
    return item["metadata"]["namespace"], item["metadata"]["name"]


def validate(objects, version):
    for item in objects:
        kubernetes_validate.validate(item, version, strict=True)


@pytest.mark.parametrize("folder", ["centre", "aggregator", "job"])
def test_each_base_stands_alone(folder):
    objects = render(folder)
    assert len({item["metadata"].get("namespace") for item in objects} - {None}) == 1
    validate(objects, OLDEST)
    external = [item for item in of_kind(objects, "Service") if "type" in item["spec"]]
    assert len(external) == (folder == "aggregator")


def test_the_overlays_pass_a_validation_that_can_fail(demo, managed):
    assert [item for item in managed if "cert-manager.io" not in item["apiVersion"]] == demo
    validate(demo, NEWEST)
    typo = copy.deepcopy(workloads(demo)[0])
    typo["spec"]["template"]["spec"]["containers"][0]["securityContext"]["readOnlyRoot"] = True
    with pytest.raises(kubernetes_validate.ValidationError):
        validate([typo], NEWEST)


def test_pods_keep_to_the_restricted_profile_and_have_limits(demo):
    for namespace in of_kind(demo, "Namespace"):
        assert namespace["metadata"]["labels"]["pod-security.kubernetes.io/enforce"] == "restricted"
    for workload in workloads(demo):
        pod = workload["spec"]["template"]["spec"]
        assert not [key for key in pod if key.startswith("host")]
        kinds = {key for volume in pod["volumes"] for key in volume}
        assert kinds <= {"name", "configMap", "emptyDir", "persistentVolumeClaim", "secret"}
        assert pod["securityContext"]["runAsNonRoot"]
        assert pod["securityContext"]["seccompProfile"] == {"type": "RuntimeDefault"}
        for container in (*pod.get("initContainers", ()), *pod["containers"]):
            assert container["securityContext"] == {
                "allowPrivilegeEscalation": False,
                "readOnlyRootFilesystem": True,
                "capabilities": {"drop": ["ALL"]},
            }
            requests, limits = (container["resources"][key] for key in ("requests", "limits"))
            assert all(quantity(requests[key]) < quantity(limits[key]) for key in ("cpu", "memory"))


def test_the_policies_allow_only_the_links_that_a_job_needs(demo):
    namespaces = {item["metadata"]["name"]: item["metadata"] for item in of_kind(demo, "Namespace")}
    pods = [(place(w)[0], w["spec"]["template"]["metadata"]["labels"]) for w in workloads(demo)]

    def selects(selector, labels):
        return selector.get("matchLabels", {}).items() <= labels.items()

    def matches(peer, home, pod):
        spaces = peer.get("namespaceSelector")
        inside = pod[0] == home if spaces is None else selects(spaces, namespaces[pod[0]]["labels"])
        return inside and selects(peer.get("podSelector", {}), pod[1])

    def lets(pod, direction, side, other, port):
        policies = [
            item["spec"]
            for item in of_kind(demo, "NetworkPolicy")
            if matches(item["spec"], place(item)[0], pod)
            and direction in item["spec"]["policyTypes"]
        ]
        return not policies or any(
            {"port": port} in rule["ports"]
            and any(matches(peer, pod[0], other) for peer in rule.get(side, [None]) if peer)
            | (side not in rule)
            for policy in policies
            for rule in policy.get(direction.lower(), ())
        )

    ports = {"aggregator": (7440, 9440), "fusion": (7441, 9440), "agent": (7442, 9440)}
    allowed = {
        (a[0], a[1][COMPONENT], b[0], port)
        for a, b in itertools.product(pods, repeat=2)
        for port in ports.get(b[1][COMPONENT], ())
        if lets(a, "Egress", "to", b, port) and lets(b, "Ingress", "from", a, port)
    }
    assert allowed == {
        link
        for home in ("stochcal-north", "stochcal-south")
        for link in (
            (home, "client", home, 7441),
            (home, "fusion", home, 7442),
            (home, "fusion", "stochcal-hub", 7440),
        )
    }


def test_cert_manager_issues_every_secret_with_the_names_that_services_check(managed):
    specs = {
        (place(c)[0], c["spec"]["secretName"]): c["spec"] for c in of_kind(managed, "Certificate")
    }
    for workload in workloads(managed):
        namespace, pod = place(workload)[0], workload["spec"]["template"]
        role = pod["metadata"]["labels"][COMPONENT]
        who = Identity(role, "" if role == "aggregator" else namespace.removeprefix("stochcal-"))
        (secret,) = (volume["secret"] for volume in pod["spec"]["volumes"] if "secret" in volume)
        spec = specs[namespace, secret["secretName"]]
        assert spec["uris"] == [who.uri]
        assert spec.get("dnsNames", []) == [who.server_name] * (role != "client")
        assert "client auth" in spec["usages"]
        assert ("server auth" in spec["usages"]) == (role != "client")


def test_the_kubelet_is_not_told_to_change_the_users_files():
    (agents,) = of_kind(render("centre"), "StatefulSet")
    pod = agents["spec"]["template"]["spec"]
    assert "fsGroup" not in pod["securityContext"]
    # Without it, root owns the key and every new claim, so the agent must need neither's group.
    assert [volume["secret"]["defaultMode"] for volume in pod["volumes"] if "secret" in volume] == [
        0o444
    ]
    assert [volume["metadata"]["name"] for volume in agents["spec"]["volumeClaimTemplates"]] == [
        "data"
    ]


def test_compose_names_every_volume_that_the_image_declares():
    declared = re.findall(r"^VOLUME (\S+)", (CHECKOUT / "Dockerfile").read_text(), re.MULTILINE)
    project = yaml.safe_load((CHECKOUT / "docker-compose.yml").read_text())
    for name, service in project["services"].items():
        named = [
            volume.split(":")[1]
            for volume in service["volumes"]
            if volume.split(":")[0] in project["volumes"]
        ]
        assert set(declared) <= set(named), name


def test_no_key_is_in_the_deployment_files(managed):
    assert not of_kind(managed, "Secret")
    for path in (*(CHECKOUT / "k8s").rglob("*.*"), *(CHECKOUT / "deploy").glob("*.*")):
        assert b"PRIVATE KEY" not in path.read_bytes()


def test_the_overlays_in_the_manual_render(tmp_path):
    page = (CHECKOUT / "docs" / "services" / "deployment.md").read_text()
    for path, text in re.findall(r"```yaml\n# (k8s/\S+)\n(.*?)```", page, re.DOTALL):
        (tmp_path / path).parent.mkdir(parents=True)
        bases = os.path.relpath(CHECKOUT / "k8s", (tmp_path / path).parent)
        (tmp_path / path).write_text(text.replace("../..", bases))
    (tmp_path / "k8s/overlays/north-job/sky.txt").write_text("a sky")
    (tmp_path / "k8s/overlays/hub/federations.toml").write_text("version = 1")
    rendered = {path.name: render(path) for path in (tmp_path / "k8s/overlays").iterdir()}
    for objects in rendered.values():
        validate(of_kind(objects, "StatefulSet", "Job", "ConfigMap"), NEWEST)
        images = {
            w["spec"]["template"]["spec"]["containers"][0]["image"] for w in workloads(objects)
        }
        assert images == {f"your-registry/stochcal:{__version__}"}
    (job,) = of_kind(rendered["north-job"], "ConfigMap")
    assert (job["data"]["FEDERATION"], job["data"]["sky.txt"]) == ("deep", "a sky")
    behind = rendered["north-proxy"]
    (site,), (fusion,) = of_kind(behind, "ConfigMap"), of_kind(behind, "Deployment")
    variable = fusion["spec"]["template"]["spec"]["containers"][0]["env"][-1]
    assert variable["name"] == "https_proxy"
    assert variable["valueFrom"]["configMapKeyRef"] == {"name": place(site)[1], "key": "PROXY"}
    (policy,) = (item for item in of_kind(behind, "NetworkPolicy") if place(item)[1] == "fusion")
    port = int(site["data"]["PROXY"].rpartition(":")[2])
    assert {"ports": [{"port": port}]} in policy["spec"]["egress"]


def test_the_compose_file_fits_the_schema_of_compose_v2():
    checker = Path(sys.executable).with_name("check-jsonschema")
    file = CHECKOUT / "docker-compose.yml"
    assert "ok" in shell(checker, "--builtin-schema", "vendor.compose-spec", file)
