"""A deployment as containers: what each finds in /etc/ndnweave, and the manifests."""

import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from importlib.resources import files
from pathlib import Path
from typing import Any

import yaml

from ndnweave.deploy import credentials, manifests
from ndnweave.deploy.daemons import BROKER, SCENARIO, Daemon
from ndnweave.deploy.files import make_folder, toml, write
from ndnweave.deploy.keyring import Keyring
from ndnweave.scenario.model import Scenario
from ndnweave.site import AUTHORITY, POLICY, PUBLISHERS


class _Plain(yaml.SafeDumper):
    """A YAML dumper that writes repeated values out, with no anchors."""

    def ignore_aliases(self, data: Any) -> bool:
        return True


def folders_of(
    scenario: Scenario,
    daemons: Sequence[Daemon],
    operators: Sequence[str],
    keyring: Keyring,
    certificates: Mapping[str, str],
) -> dict[str, dict[str, str]]:
    """Each daemon has its own secrets, and nobody else's."""
    accounts = [daemon.name for daemon in daemons if daemon.has_account]
    accounts += credentials.OBSERVER, *operators
    broker = {
        "mosquitto.conf": (files("ndnweave.deploy") / "mosquitto/mosquitto.conf").read_text(),
        "mosquitto.acl": credentials.acl_file(daemons, operators),
        "mosquitto.passwords": credentials.password_file(
            {account: keyring.password(account).strip() for account in accounts}
        ),
    }
    folders = {BROKER: broker | {name: keyring[name] for name in ("broker.crt", "broker.key")}}
    sized = replace(scenario, contents=tuple(replace(c, file=None) for c in scenario.contents))
    policy, authority = {POLICY: keyring[POLICY]}, keyring[AUTHORITY]
    extras = {
        "controller": {SCENARIO: json.dumps(sized.to_json(), separators=(",", ":")) + "\n"}
        | policy,
        "server": {name: keyring[name] for name in ("publisher.key", "publisher.cert")},
        "gateway": {PUBLISHERS: keyring.publishers},
        "router": policy,
    }
    for daemon in daemons:
        own = {f"{daemon.role}.toml": toml(daemon.configuration)} | extras[daemon.role]
        if daemon.has_account:
            own |= {f"{daemon.role}.password": keyring.password(daemon.name), AUTHORITY: authority}
        if daemon.role == "router":
            own["site.pem"] = certificates[daemon.site]
        folders[daemon.name] = own
    return folders


def write_all(
    out: Path, scenario: Scenario, daemons: Sequence[Daemon], folders: manifests.Folders, image: str
) -> Iterator[str]:
    """Yields advice."""
    for name, contents in folders.items():
        make_folder(out / name, 0o755)
        for file, text in contents.items():
            write(out / name / file, text, 0o644)
    sizes = {content.name: content.size for content in scenario.contents}
    caches = {router.name: router.cache for router in scenario.routers}
    stored = {d.name: sum(sizes[name] for name in d.contents) for d in daemons}
    stored |= {d.name: caches[d.site] for d in daemons if d.role == "router"}
    objects = manifests.kubernetes(daemons, image, folders, stored)
    for file, documents, mode in (
        ("compose.yaml", [manifests.compose(daemons, image, folders)], 0o644),
        ("kubernetes.yaml", [o for o in objects if o["kind"] != "Secret"], 0o644),
        ("kubernetes-secrets.yaml", [o for o in objects if o["kind"] == "Secret"], 0o600),
    ):
        write(out / file, yaml.dump_all(documents, Dumper=_Plain, sort_keys=False), mode)
    yield f"Wrote a broker and {len(daemons)} daemons to {out}"
    yield from manifests.advice(objects)
    for old in sorted(out.glob("*/*.toml")):
        if old.parent.name not in folders:
            yield f"{old.parent} is no longer used, and has no account"
    for server in (daemon for daemon in daemons if daemon.role == "server"):
        folder = make_folder(make_folder(out / "content", 0o755) / server.name, 0o755)
        if server.contents:
            yield f"Put {server.first_contents} in {folder}, readable by all"
