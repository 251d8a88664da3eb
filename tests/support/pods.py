"""Rendered manifests, and a stand-in for the kubelet that runs their pods in Docker.

It follows commands, environment, mounts, limits, security settings, probes and Services' names. It
enforces no NetworkPolicy, and schedules nothing.
"""

import base64
import math
import os
import re
import secrets
import sys
import time
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import docker
import yaml

from support.compose import CHECKOUT, address, shell

_UNITS = {"": 1, "m": 1e-3, "Mi": 2**20, "Gi": 2**30}
_FETCH = "import sys, urllib.request as u; u.build_opener(u.ProxyHandler({})).open(sys.argv[1])"


def render(folder):
    """The objects that kustomize makes of a folder, by default under k8s/."""
    kubectl = Path(sys.executable).with_name("kubectl")
    return list(yaml.safe_load_all(shell(kubectl, "kustomize", CHECKOUT / "k8s" / folder)))


def of_kind(objects, *kinds):
    return [item for item in objects if item["kind"] in kinds]


def workloads(objects):
    return of_kind(objects, "Deployment", "StatefulSet", "Job")


def quantity(text):
    number, unit = re.fullmatch(r"([0-9.]+)(\D*)", str(text)).groups()
    return float(number) * _UNITS[unit]


def _expand(text, variables):
    """Kubernetes' rule: $(NAME) if it is known, and $$ for $."""
    return re.sub(r"\$\$|\$\((\w+)\)", lambda m: variables.get(m[1], m[0]) if m[1] else "$", text)


@dataclass
class Pod:
    namespace: str
    name: str
    workload: dict
    container: object = None

    @property
    def spec(self):
        return self.workload["spec"]["template"]["spec"]


class Kubelet(ExitStack):
    """Leaving a `with` removes the containers and networks. The volumes are in `folder`."""

    def __init__(self, objects, image, folder):
        super().__init__()
        self._objects, self._image, self._folder = objects, image, folder
        self._docker, self._prefix = docker.from_env(timeout=300), secrets.token_hex(3)
        self.callback(self._docker.close)
        self._networks = {}
        self.pods = [
            Pod(item["metadata"]["namespace"], f"{item['metadata']['name']}-{number}", item)
            for item in workloads(objects)
            for number in range(item["spec"].get("replicas", 1))
        ]

    def start(self):
        """Run every pod's init containers, then start its container."""
        inits = [
            self._run(pod, spec) for pod in self.pods for spec in pod.spec.get("initContainers", ())
        ]
        for container in inits:
            assert container.wait(timeout=300)["StatusCode"] == 0, container.logs().decode()
        for pod in self.pods:
            (spec,) = pod.spec["containers"]
            pod.container = self._run(pod, spec)

    def probe(self, pod, kind):
        """Whether one try of a probe succeeds in its time."""
        (spec,) = pod.spec["containers"]
        probe = spec[kind]
        if get := probe.get("httpGet"):
            (port,) = (p["containerPort"] for p in spec["ports"] if p["name"] == get["port"])
            host = address(pod.container, self._network("cluster").name)
            command = ["python", "-c", _FETCH, f"http://{host}:{port}{get['path']}"]
        else:
            command = probe["exec"]["command"]
        started = time.monotonic()
        status = pod.container.exec_run(command).exit_code
        return status == 0 and time.monotonic() - started < probe["timeoutSeconds"]

    def volume(self, pod, name):
        """A volume's folder on this host, filled and owned as the kubelet would leave it."""
        group = pod.spec["securityContext"].get("fsGroup")
        claims = pod.workload["spec"].get("volumeClaimTemplates", ())
        volumes = {claim["metadata"]["name"]: {} for claim in claims}
        volume = (volumes | {volume["name"]: volume for volume in pod.spec["volumes"]})[name]
        folder, files, mode = self._folder / pod.namespace / pod.name / name, {}, 0o644
        if claim := volume.get("persistentVolumeClaim"):
            self._find(pod, "PersistentVolumeClaim", claim["claimName"])
        elif source := volume.get("configMap"):
            texts = self._find(pod, "ConfigMap", source["name"])["data"]
            files = {key: text.encode() for key, text in texts.items()}
        elif source := volume.get("secret"):
            texts = self._find(pod, "Secret", source["secretName"])["data"]
            files = {key: base64.b64decode(text) for key, text in texts.items()}
            mode = source["defaultMode"]
        if not folder.exists():
            folder.mkdir(parents=True)
            os.chown(folder, 0, group or 0)
            folder.chmod(0o777 if "emptyDir" in volume else 0o2775 if group else 0o755)
            for key, content in files.items():
                (folder / key).write_bytes(content)
                (folder / key).chmod(mode)
        return folder

    def _find(self, pod, kind, name):
        (found,) = (
            item
            for item in of_kind(self._objects, kind)
            if (item["metadata"]["namespace"], item["metadata"]["name"]) == (pod.namespace, name)
        )
        return found

    def _network(self, name):
        if name not in self._networks:
            network = self._docker.networks.create(f"pods-{self._prefix}-{name}", internal=True)
            self.callback(network.remove)
            self._networks[name] = network
        return self._networks[name]

    def _environment(self, pod, spec):
        variables = {}
        for entry in spec.get("env", ()):
            match entry.get("valueFrom"):
                case None:
                    value = _expand(entry["value"], variables)
                case {"fieldRef": {"fieldPath": "metadata.name"}}:
                    value = pod.name
                case {"configMapKeyRef": {"name": name, "key": key}}:
                    value = self._find(pod, "ConfigMap", name)["data"][key]
                case {"resourceFieldRef": {"resource": resource, "divisor": divisor}}:
                    kind, what = resource.split(".")
                    value = math.ceil(quantity(spec["resources"][kind][what]) / quantity(divisor))
                case other:
                    raise ValueError(f"{entry['name']} has a source that is not emulated: {other}")
            variables[entry["name"]] = str(value)
        return variables

    def _run(self, pod, spec):
        variables = self._environment(pod, spec)
        command, args = (
            [_expand(word, variables) for word in spec.get(key, ())] for key in ("command", "args")
        )
        security = pod.spec["securityContext"] | spec["securityContext"]
        limits = spec["resources"]["limits"]
        own, shared = self._network(pod.namespace), self._network("cluster")
        labels = pod.workload["spec"]["template"]["metadata"]["labels"]
        names = [
            service["metadata"]["name"]
            for service in of_kind(self._objects, "Service")
            if service["metadata"]["namespace"] == pod.namespace
            and service["spec"]["selector"].items() <= labels.items()
            and spec in pod.spec["containers"]
        ]
        mounts = [
            docker.types.Mount(
                mount["mountPath"],
                str(self.volume(pod, mount["name"])),
                "bind",
                read_only=mount.get("readOnly", False),
            )
            for mount in spec["volumeMounts"]
        ]
        container = self._docker.containers.create(
            self._image,
            args or None,
            entrypoint=command or None,
            environment=variables,
            hostname=pod.name,
            mounts=mounts,
            user=f"{security['runAsUser']}:{security['runAsGroup']}",
            group_add=[str(security["fsGroup"])] if "fsGroup" in security else [],
            read_only=security["readOnlyRootFilesystem"],
            cap_drop=security["capabilities"]["drop"],
            security_opt=[] if security["allowPrivilegeEscalation"] else ["no-new-privileges"],
            mem_limit=int(quantity(limits["memory"])),
            cpu_period=100_000,
            cpu_quota=int(100_000 * quantity(limits["cpu"])),
            healthcheck={"test": ["NONE"]},
            network=own.name,
            networking_config={own.name: self._docker.api.create_endpoint_config(names)},
        )
        self.callback(container.remove, force=True, v=True)
        shared.connect(container, aliases=[f"{name}.{pod.namespace}.svc" for name in names])
        container.start()
        return container
