"""Compose and Kubernetes manifests for a scenario's daemons."""

import json
from base64 import b64encode
from collections.abc import Iterator, Mapping, Sequence
from hashlib import sha256
from typing import Any

from ndnweave.deploy import packing
from ndnweave.deploy.daemons import (
    BROKER,
    BROKER_PORT,
    CONFIG,
    CONTENT,
    HTTP_PORT,
    SCENARIO,
    SOCKETS,
    STATE,
    Daemon,
)
from ndnweave.scenario.sites import NDN_PORT

BROKER_IMAGE = "eclipse-mosquitto:2"
_ORIGINALS = "/srv/broker"
# Mosquitto 2.1 opens no password or ACL file through a link, which is how Kubernetes mounts a
# Secret, and warns that it will refuse those that are not its user's alone. So it gets copies.
_COPY = f"cp -fL {_ORIGINALS}/* {CONFIG} && chmod 600 {CONFIG}/*"
BROKER_COMMAND = ["sh", "-c", f"{_COPY} && exec mosquitto -c {CONFIG}/mosquitto.conf"]
_USER = 10001  # and group, as in the Dockerfile
_PACKED, _UNPACKED = "/srv/scenario", "/run/scenario"
_GIB = 1 << 30
_ANNOTATION_BYTES, _SECRET_BYTES = 256 << 10, 1 << 20
"""Kubernetes' limits, for an object's annotations and for a Secret."""
_ADDED_BYTES = 1024
"""Room for what kubectl adds to its copy of an object, such as the namespace."""

Manifest = dict[str, Any]
Folders = Mapping[str, Mapping[str, str]]
"""The text of each file, by daemon."""


def _revision(files: Mapping[str, str]) -> dict[str, str]:
    """Changes with the files that are read only at the start, so that their reader is replaced.
    Secrets have no part in it, since it is not kept secret."""
    public = ".toml", ".conf", ".acl", ".crt"
    texts = [text for name, text in sorted(files.items()) if name.endswith(public)]
    return {"ndnweave.configuration": f"sha256-{sha256(json.dumps(texts).encode()).hexdigest()}"}


def compose(daemons: Sequence[Daemon], image: str, folders: Folders) -> Manifest:
    def service(name: str, command: list[str], check: list[str], *volumes: str) -> Manifest:
        timing = {"interval": "10s", "timeout": "5s", "start_period": "120s"}
        return {
            "image": BROKER_IMAGE if name == BROKER else image,
            "command": command,
            "volumes": list(volumes),
            "labels": _revision(folders[name]),
            "restart": "unless-stopped",
            "healthcheck": {"test": ["CMD", *check], **timing},
        }

    check = ["nc", "-z", "127.0.0.1", str(BROKER_PORT)]
    services = {
        BROKER: service(BROKER, BROKER_COMMAND, check, f"./{BROKER}:{_ORIGINALS}:ro")
        | {"user": f"{_USER}:{_USER}", "tmpfs": [f"{CONFIG}:mode=700,uid={_USER},gid={_USER}"]}
    }
    named: list[str] = []
    for daemon in daemons:
        volumes = [f"./{daemon.name}:{CONFIG}:ro"]
        more: Manifest = {}
        if daemon.role in ("router", "server"):
            named.append(f"{daemon.name}-state")
            volumes.append(f"{daemon.name}-state:{STATE}")
        if daemon.role == "router":
            named.append(f"{daemon.name}-socket")
            volumes.append(f"{daemon.name}-socket:{SOCKETS}")
        if daemon.beside:
            volumes.append(f"{daemon.beside}-socket:{SOCKETS}")
            more["depends_on"] = [daemon.beside]
        if daemon.role == "server":
            volumes.append(f"./content/{daemon.name}:{CONTENT}:ro")
        if daemon.role == "gateway":
            more["ports"] = [f"127.0.0.1::{HTTP_PORT}"]
        # Docker passes its client's proxy settings on to containers.
        opener = "import urllib.request as r; r.build_opener(r.ProxyHandler({}))"
        url = f"http://127.0.0.1:{daemon.metrics_port}/health"
        check = ["python", "-c", f"{opener}.open('{url}', timeout=4)"]
        services[daemon.name] = service(daemon.name, daemon.arguments, check, *volumes) | more
    return {"services": services, "volumes": {name: {} for name in named}}


def kubernetes(
    daemons: Sequence[Daemon], image: str, folders: Folders, stored: Mapping[str, int]
) -> list[Manifest]:
    """Servers and gateways run in their router's pod. `stored` has the bytes of each router's
    cache and of each server's contents."""
    broker = _container(BROKER, BROKER_IMAGE, {BROKER: _ORIGINALS, "copies": CONFIG})
    broker |= {"command": BROKER_COMMAND} | _probes({"tcpSocket": {"port": BROKER_PORT}})
    volumes = [_secret_volume(BROKER), {"name": "copies", "emptyDir": {"medium": "Memory"}}]
    objects = [
        _secret(BROKER, stringData=dict(folders[BROKER])),
        _service(BROKER, {"mqtts": BROKER_PORT}),
        _stateful_set(BROKER, {"containers": [broker], "volumes": volumes}, folders[BROKER]),
    ]
    for first in (daemon for daemon in daemons if daemon.beside is None):
        together = [first, *(daemon for daemon in daemons if daemon.beside == first.name)]
        objects += _pod(together, image, folders, stored)
    return objects


def advice(objects: Sequence[Manifest]) -> Iterator[str]:
    """What to do about each object that a plain `kubectl apply` would refuse."""
    for found in filter(_too_large, objects):
        what = f"The {found['kind']} {found['metadata']['name']}"
        if sum(len(text.encode()) for text in found.get("stringData", {}).values()) > _SECRET_BYTES:
            yield f"{what} is over Kubernetes' 1 MiB: use Compose or systemd, or fewer routers"
        else:
            yield f"{what} is over 256 KiB: use `kubectl apply --server-side`"


def _too_large(found: Manifest) -> bool:
    """`kubectl apply` keeps the object's JSON in an annotation, with <, > and & escaped."""
    text = json.dumps(found, separators=(",", ":"))
    return len(text) + 5 * sum(map(text.count, "<>&")) + _ADDED_BYTES > _ANNOTATION_BYTES


def _pod(
    together: Sequence[Daemon], image: str, folders: Folders, stored: Mapping[str, int]
) -> Iterator[Manifest]:
    pod: Manifest = {"containers": [], "volumes": []}
    ports = {}
    for daemon in together:
        name, files = daemon.name, dict(folders[daemon.name])
        mounts, arguments, claims = {name: CONFIG}, daemon.arguments, []
        ports[f"{daemon.role}{daemon.index or ''}-metrics"] = daemon.metrics_port
        pod["volumes"].append(_secret_volume(name))
        if daemon.role == "router":
            ports["ndn"] = NDN_PORT
            claims = [(f"{name}-state", STATE, stored[name])]
            pod["volumes"].append({"name": "socket", "emptyDir": {}})
        elif daemon.role == "server":
            # A file's digests take 32 bytes for each generation, which has at least 8,000.
            digests = stored[name] // 200
            claims = [(f"{name}-state", STATE, digests), (f"{name}-content", CONTENT, stored[name])]
        elif daemon.role == "gateway":
            ports["http"] = HTTP_PORT
        if daemon.role == "router" or daemon.beside:
            mounts["socket"] = SOCKETS
        for claim, path, size in claims:
            yield _claim(claim, size)
            mounts[claim] = path
            pod["volumes"].append({"name": claim, "persistentVolumeClaim": {"claimName": claim}})
        if SCENARIO in files and _too_large(_secret(name, stringData=files)):
            pieces = [
                _secret(f"{name}.{key}", data={key: b64encode(piece).decode()})
                for key, piece in packing.pack(files.pop(SCENARIO)).items()
            ]
            yield from pieces
            _add_unpacking(pod, image, pieces)
            mounts["unpacked"] = _UNPACKED
            arguments = [*arguments, f"{_UNPACKED}/{SCENARIO}"]
        yield _secret(name, stringData=files)
        probes = _probes({"httpGet": {"path": "/health", "port": daemon.metrics_port}})
        pod["containers"].append(_container(name, image, mounts) | {"args": arguments} | probes)
    first = together[0].name
    read = {f"{d.name}/{file}": text for d in together for file, text in folders[d.name].items()}
    yield _service(first, ports)
    yield _stateful_set(first, pod, read, {"kubectl.kubernetes.io/default-container": first})


def _add_unpacking(pod: Manifest, image: str, pieces: Sequence[Manifest]) -> None:
    """One container unpacks the scenario before its reader starts, and one after each change."""
    sources = [{"secret": {"name": piece["metadata"]["name"]}} for piece in pieces]
    pod["volumes"].append({"name": "packed", "projected": {"sources": sources}})
    pod["volumes"].append({"name": "unpacked", "emptyDir": {}})
    mounts = {"packed": _PACKED, "unpacked": _UNPACKED}
    command = ["python", "-m", packing.__name__, _PACKED, f"{_UNPACKED}/{SCENARIO}"]
    pod["initContainers"] = [_container("unpack", image, mounts) | {"command": command}]
    follower = _container("unpack-changes", image, mounts) | {"command": [*command, "--follow"]}
    pod["containers"].append(follower)


def _labels(name: str) -> dict[str, str]:
    return {"app.kubernetes.io/part-of": "ndnweave", "app.kubernetes.io/name": name}


def _object(version: str, kind: str, name: str, **fields: Any) -> Manifest:
    metadata = {"name": name, "labels": _labels(name)}
    return {"apiVersion": version, "kind": kind, "metadata": metadata, **fields}


def _secret(name: str, **fields: Any) -> Manifest:
    return _object("v1", "Secret", name, **fields)


def _secret_volume(name: str) -> Manifest:
    return {"name": name, "secret": {"secretName": name}}


def _claim(name: str, size: int) -> Manifest:
    """Not a StatefulSet's template, since those can never change. The size is a power of two, so
    that few changes to a scenario ask for another."""
    gibibytes = 1 << ((size * 11 // 10 + _GIB - 1) // _GIB).bit_length()
    resources = {"requests": {"storage": f"{gibibytes}Gi"}}
    spec = {"accessModes": ["ReadWriteOnce"], "resources": resources}
    return _object("v1", "PersistentVolumeClaim", name, spec=spec)


def _probes(check: Manifest) -> Manifest:
    return {
        "startupProbe": check | {"periodSeconds": 5, "timeoutSeconds": 5, "failureThreshold": 60},
        "livenessProbe": check | {"periodSeconds": 10, "timeoutSeconds": 5},
    }


def _container(name: str, image: str, mounts: Mapping[str, str]) -> Manifest:
    return {
        "name": name,
        "image": image,
        "imagePullPolicy": "IfNotPresent",
        "securityContext": {"allowPrivilegeEscalation": False, "capabilities": {"drop": ["ALL"]}},
        "volumeMounts": [{"name": volume, "mountPath": path} for volume, path in mounts.items()],
    }


def _service(name: str, ports: Mapping[str, int]) -> Manifest:
    spec = {
        "selector": _labels(name),
        "ports": [{"name": label, "port": port} for label, port in ports.items()],
        # Or else a server that is down would cut its router off from the neighbours.
        "publishNotReadyAddresses": True,
    }
    return _object("v1", "Service", name, spec=spec)


def _stateful_set(
    name: str, pod: Manifest, files: Mapping[str, str], annotations: Manifest | None = None
) -> Manifest:
    security = {
        "runAsNonRoot": True,
        "runAsUser": _USER,
        "runAsGroup": _USER,
        "fsGroup": _USER,
        # A chown at each start would change every ctime, and a server would read all again.
        "fsGroupChangePolicy": "OnRootMismatch",
        "seccompProfile": {"type": "RuntimeDefault"},
    }
    common = {
        "securityContext": security,
        "automountServiceAccountToken": False,
        "enableServiceLinks": False,
    }
    metadata = {"labels": _labels(name), "annotations": _revision(files) | (annotations or {})}
    spec = {
        "serviceName": name,
        "replicas": 1,
        # Under the default policy, a pod that never gets ready blocks the update that mends it.
        "podManagementPolicy": "Parallel",
        "selector": {"matchLabels": _labels(name)},
        "template": {"metadata": metadata, "spec": common | pod},
    }
    return _object("apps/v1", "StatefulSet", name, spec=spec)
