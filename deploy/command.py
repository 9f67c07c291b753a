"""`ndnweave deploy`."""

import json
import secrets
from dataclasses import asdict, replace
from importlib.resources import files
from pathlib import Path
from typing import Any

import click
import yaml

from ndnweave import outputs
from ndnweave.controller.options import Settings, option
from ndnweave.deploy import credentials, manifests
from ndnweave.deploy.daemons import BROKER, Daemon, daemons_of
from ndnweave.errors import BadInput
from ndnweave.scenario.model import Scenario
from ndnweave.scenario.reader import load_scenario
from ndnweave.trust import keys


class _Plain(yaml.SafeDumper):
    def ignore_aliases(self, data: Any) -> bool:
        return True


def _kept(folder: Path, accounts: list[str]) -> dict[str, str]:
    """Secrets are made once, so that writing the deployment again locks nobody out."""
    folder.mkdir(exist_ok=True)
    if not (folder / "ca.crt").exists():
        for name, text in credentials.broker_certificates(BROKER).items():
            outputs.write_text(folder / name, text)
    if not (folder / "publisher.key").exists():
        keys.generate("/ndnweave/publisher", folder / "publisher.key")
    for account in accounts:
        if not (folder / f"{account}.password").exists():
            outputs.write_text(folder / f"{account}.password", secrets.token_urlsafe(24) + "\n")
    return {path.name: path.read_text() for path in folder.iterdir()}


def _files(scenario: Scenario, daemons: list[Daemon], out: Path) -> dict[str, dict[str, str]]:
    """What each daemon finds in /etc/ndnweave: its own secrets, and nobody else's."""
    accounts = [*(daemon.name for daemon in daemons), credentials.OBSERVER]
    kept = _kept(out / "secrets", accounts)
    folders = {
        BROKER: {
            "mosquitto.conf": files("ndnweave.deploy")
            .joinpath("mosquitto/mosquitto.conf")
            .read_text(),
            "mosquitto.acl": credentials.acl_file(daemons),
            "mosquitto.passwords": credentials.password_file(
                {a: kept[f"{a}.password"].strip() for a in accounts}
            ),
        }
        | {name: kept[name] for name in ("broker.crt", "broker.key")}
    }
    sized = replace(scenario, contents=tuple(replace(c, file=None) for c in scenario.contents))
    extras = {
        "controller": {"scenario.json": json.dumps(sized.to_json()) + "\n"},
        "server": {name: kept[name] for name in ("publisher.key", "publisher.cert")},
    }
    for daemon in daemons:
        # JSON's strings, numbers and lists are TOML's too.
        lines = (
            f"{k} = {json.dumps(v, ensure_ascii=False)}\n" for k, v in daemon.configuration.items()
        )
        folders[daemon.name] = {
            f"{daemon.role}.toml": "".join(lines),
            f"{daemon.role}.password": kept[f"{daemon.name}.password"],
            "ca.crt": kept["ca.crt"],
        } | extras.get(daemon.role, {})
    return folders


@click.command()
@click.argument("scenario")
@click.option("--out", metavar="DIR", type=click.Path(path_type=Path), required=True)
@click.option(
    "--image", default="ndnweave", show_default=True, help="Built from deploy/Dockerfile."
)
@option()
def command(scenario: str, out: Path, image: str, **chosen: Any) -> None:
    """Write configuration, credentials, and Compose and Kubernetes manifests for SCENARIO."""
    loaded = load_scenario(scenario)
    loaded.check_runnable()
    settings = {
        k.replace("_", "-"): v for k, v in asdict(Settings(**chosen)).items() if v is not None
    }
    daemons = daemons_of(loaded, settings)
    if out.is_dir() and any(out.iterdir()) and not (out / "secrets").is_dir():
        raise BadInput(f"{out} has other files in it; give a new folder")
    with outputs.claim(out):
        out.chmod(0o700)  # the files below must be readable by the containers' users
        folders = _files(loaded, daemons, out)
        for name, contents in folders.items():
            (out / name).mkdir(exist_ok=True)
            for file, text in contents.items():
                outputs.write_text(out / name / file, text)
        sizes = {content.name: content.size for content in loaded.contents}
        caches = {router.name: router.cache for router in loaded.routers}
        pods = manifests.kubernetes(
            daemons,
            image,
            {d.name: caches[d.settings["name"]] for d in daemons if d.role == "router"},
            {d.name: sum(sizes[name] for name in d.contents) for d in daemons},
        )
        for file, documents in (
            ("compose.yaml", [manifests.compose(daemons, image)]),
            ("kubernetes.yaml", list(pods)),
            ("kubernetes-secrets.yaml", list(manifests.secrets(folders))),
        ):
            outputs.write_text(out / file, yaml.dump_all(documents, Dumper=_Plain, sort_keys=False))
        click.echo(f"Wrote a broker and {len(daemons)} daemons to {out}")
        for old in sorted(out.glob("*/*.toml")):
            if old.parent.name not in folders:
                click.echo(f"{old.parent} is no longer used, and its account is closed")
        for server in (daemon for daemon in daemons if daemon.role == "server"):
            (folder := out / "content" / server.name).mkdir(parents=True, exist_ok=True)
            more = f" and {len(server.contents) - 1} more" if len(server.contents) > 1 else ""
            click.echo(f"Put {server.contents[0]}{more} in {folder}")
