"""Compose and Kubernetes manifests for a scenario's daemons."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from ndnweave.deploy.daemons import (
    BROKER,
    BROKER_PORT,
    CONFIG,
    CONTENT,
    METRICS_PORTS,
    NDN_PORT,
    SOCKETS,
    STATE,
    Daemon,
)

BROKER_IMAGE = "eclipse-mosquitto:2"
BROKER_COMMAND = ["mosquitto", "-c", f"{CONFIG}/mosquitto.conf"]
_USER = 10001  # as in the Dockerfile
_SPARE_BYTES = 1 << 30

Manifest = dict[str, Any]


def compose(daemons: Sequence[Daemon], image: str) -> Manifest:
    def service(name: str, command: list[str], check: list[str], *volumes: str) -> Manifest:
        return {
            "image": BROKER_IMAGE if name == BROKER else image,
            "command": command,
            "volumes": [f"./{name}:{CONFIG}:ro", *volumes],
            "restart": "unless-stopped",
            "healthcheck": {"test": ["CMD", *check], "interval": "10s", "timeout": "5s"},
        }

    services = {
        BROKER: service(BROKER, BROKER_COMMAND, ["nc", "-z", "127.0.0.1", str(BROKER_PORT)])
    }
    named: list[str] = []
    for daemon in daemons:
        volumes = []
        if daemon.role == "router":
            named += f"{daemon.name}-state", f"{daemon.name}-socket"
            volumes = [f"{daemon.name}-state:{STATE}", f"{daemon.name}-socket:{SOCKETS}"]
        elif daemon.role == "server":
            volumes = [f"./content/{daemon.name}:{CONTENT}:ro", f"{daemon.beside}-socket:{SOCKETS}"]
        url = f"http://127.0.0.1:{METRICS_PORTS[daemon.role]}/health"
        check = ["python", "-c", f"import urllib.request as r; r.urlopen('{url}', timeout=4)"]
        services[daemon.name] = service(daemon.name, daemon.arguments, check, *volumes)
    return {"services": services, "volumes": {name: {} for name in named}}


def kubernetes(
    daemons: Sequence[Daemon], image: str, caches: Mapping[str, int], contents: Mapping[str, int]
) -> Iterator[Manifest]:
    """A server runs in its router's pod. `caches` and `contents` are bytes, by daemon."""
    broker = {
        "name": BROKER,
        "image": BROKER_IMAGE,
        "command": BROKER_COMMAND,
        "volumeMounts": [_mount(BROKER, CONFIG)],
        **_probes({"tcpSocket": {"port": BROKER_PORT}}),
    }
    yield from _pod(BROKER, [broker], {}, {"mqtts": BROKER_PORT})
    for first in (daemon for daemon in daemons if daemon.beside is None):
        together = [first, *(daemon for daemon in daemons if daemon.beside == first.name)]
        claims = {"state": caches[first.name]} if first.role == "router" else {}
        claims.update(("content", contents[daemon.name]) for daemon in together[1:])
        ports = {f"{daemon.role[:6]}-metrics": METRICS_PORTS[daemon.role] for daemon in together}
        ports |= {"ndn": NDN_PORT} if first.role == "router" else {}
        yield from _pod(
            first.name, [_container(daemon, image) for daemon in together], claims, ports
        )


def secrets(files: Mapping[str, Mapping[str, str]]) -> Iterator[Manifest]:
    for name, contents in files.items():
        yield {
            "apiVersion": "v1",
            "kind": "Secret",
            "metadata": {"name": name},
            "stringData": dict(contents),
        }


def _mount(name: str, path: str) -> Manifest:
    return {"name": name, "mountPath": path}


def _probes(check: Manifest) -> Manifest:
    return {
        "startupProbe": check | {"periodSeconds": 2, "failureThreshold": 60},
        "livenessProbe": check | {"periodSeconds": 10, "timeoutSeconds": 5},
    }


def _container(daemon: Daemon, image: str) -> Manifest:
    more = {
        "router": {"state": STATE, "socket": SOCKETS},
        "server": {"content": CONTENT, "socket": SOCKETS},
    }
    mounts = {daemon.name: CONFIG} | more.get(daemon.role, {})
    return {
        "name": daemon.name,
        "image": image,
        "imagePullPolicy": "IfNotPresent",
        "args": daemon.arguments,
        "volumeMounts": [_mount(name, path) for name, path in mounts.items()],
        **_probes({"httpGet": {"path": "/health", "port": METRICS_PORTS[daemon.role]}}),
    }


def _pod(
    name: str, containers: list[Manifest], claims: Mapping[str, int], ports: Mapping[str, int]
) -> Iterator[Manifest]:
    labels = {"app.kubernetes.io/part-of": "ndnweave", "app.kubernetes.io/name": name}
    metadata = {"name": name, "labels": labels}
    volumes: list[Manifest] = [
        {"name": c["name"], "secret": {"secretName": c["name"]}} for c in containers
    ]
    yield {
        "apiVersion": "v1",
        "kind": "Service",
        "metadata": metadata,
        "spec": {"selector": labels, "ports": [{"name": n, "port": p} for n, p in ports.items()]},
    }
    pod = {
        "securityContext": {"runAsNonRoot": True, "runAsUser": _USER, "fsGroup": _USER},
        "automountServiceAccountToken": False,
        "enableServiceLinks": False,
        "containers": containers,
        "volumes": [*volumes, {"name": "socket", "emptyDir": {}}],
    }
    yield {
        "apiVersion": "apps/v1",
        "kind": "StatefulSet",
        "metadata": metadata,
        "spec": {
            "serviceName": name,
            "replicas": 1,
            "selector": {"matchLabels": labels},
            "template": {"metadata": {"labels": labels}, "spec": pod},
            "volumeClaimTemplates": [
                {
                    "metadata": {"name": claim},
                    "spec": {
                        "accessModes": ["ReadWriteOnce"],
                        "resources": {"requests": {"storage": str(size * 11 // 10 + _SPARE_BYTES)}},
                    },
                }
                for claim, size in claims.items()
            ],
        },
    }
