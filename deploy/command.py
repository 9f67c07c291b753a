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
from ndnweave.controller.options import Settings, is_own, option
from ndnweave.deploy import credentials, manifests
from ndnweave.deploy.daemons import BROKER, SCENARIO, Daemon, daemons_of, gateways_of
from ndnweave.errors import BadInput
from ndnweave.scenario.model import Scenario
from ndnweave.scenario.reader import load_scenario
from ndnweave.trust import keys


class _Plain(yaml.SafeDumper):
    """A YAML dumper that writes repeated values out, with no anchors."""

    def ignore_aliases(self, data: Any) -> bool:
        return True


def _folder(path: Path, mode: int) -> Path:
    path.mkdir(exist_ok=True)
    if not path.is_symlink():  # a link leads to a folder of the user's own
        path.chmod(mode)
    return path


def _write(path: Path, text: str, mode: int) -> None:
    """A running daemon sees the whole file, with its mode, or the one before."""
    partial = path.with_name(f".{path.name}.part")
    partial.write_text(text, "utf-8", "replace")
    partial.chmod(mode)
    partial.replace(path)


def _toml(value: Any) -> str:
    """JSON's strings, numbers and lists are TOML's too, except for infinity."""
    return repr(value) if isinstance(value, float) else json.dumps(value, ensure_ascii=False)


def _kept(folder: Path, accounts: list[str]) -> dict[str, str]:
    """Secrets are made once, so that writing the deployment again locks nobody out."""
    _folder(folder, 0o700)
    if not (folder / "ca.crt").exists():
        for name, text in credentials.broker_certificates(BROKER).items():
            outputs.write_text(folder / name, text)
    if not (folder / "publisher.key").exists():
        keys.generate("/ndnweave/publisher", folder / "publisher.key")
    for account in accounts:
        if not (folder / f"{account}.password").exists():
            outputs.write_text(folder / f"{account}.password", secrets.token_urlsafe(24) + "\n")
    for path in folder.iterdir():
        path.chmod(0o600)
    return {path.name: path.read_text() for path in folder.iterdir()}


def _files(scenario: Scenario, daemons: list[Daemon], out: Path) -> dict[str, dict[str, str]]:
    """What each daemon finds in /etc/ndnweave: its own secrets, and nobody else's."""
    accounts = [daemon.name for daemon in daemons if daemon.has_account]
    accounts += credentials.OBSERVER, credentials.OPERATOR
    kept = _kept(out / "secrets", accounts)
    passwords = {account: kept[f"{account}.password"].strip() for account in accounts}
    broker = {
        "mosquitto.conf": (files("ndnweave.deploy") / "mosquitto/mosquitto.conf").read_text(),
        "mosquitto.acl": credentials.acl_file(daemons),
        "mosquitto.passwords": credentials.password_file(passwords),
    }
    folders = {BROKER: broker | {name: kept[name] for name in ("broker.crt", "broker.key")}}
    sized = replace(scenario, contents=tuple(replace(c, file=None) for c in scenario.contents))
    extras = {
        "controller": {SCENARIO: json.dumps(sized.to_json(), separators=(",", ":")) + "\n"},
        "server": {name: kept[name] for name in ("publisher.key", "publisher.cert")},
        "gateway": {"publisher.cert": kept["publisher.cert"]},
    }
    for daemon in daemons:
        lines = (f"{key} = {_toml(value)}\n" for key, value in daemon.configuration.items())
        own = {f"{daemon.role}.toml": "".join(lines)} | extras.get(daemon.role, {})
        if daemon.has_account:
            own[f"{daemon.role}.password"] = kept[f"{daemon.name}.password"]
            own["ca.crt"] = kept["ca.crt"]
        folders[daemon.name] = own
    return folders


@click.command()
@click.argument("scenario")
@click.option("--out", metavar="DIR", type=click.Path(path_type=Path), required=True)
@click.option(
    "--image", default="ndnweave", show_default=True, help="Built from deploy/Dockerfile."
)
@click.option(
    "--gateway",
    "gateways",
    metavar="ROUTER",
    multiple=True,
    help="Put an HTTP gateway at this router. May be repeated.  [default: the first router]",
)
@option()
def command(scenario: str, out: Path, image: str, gateways: tuple[str, ...], **chosen: Any) -> None:
    """Write configuration, credentials, and Compose and Kubernetes manifests for SCENARIO."""
    loaded = load_scenario(scenario)
    loaded.check_runnable()
    if is_own(chosen["solver"]):
        raise BadInput("a deployment carries no code of yours: give its controller --solver there")
    given = asdict(Settings(**chosen))
    settings = {key.replace("_", "-"): value for key, value in given.items() if value is not None}
    daemons = daemons_of(loaded, settings) + gateways_of(loaded, gateways)
    if out.is_dir() and any(out.iterdir()) and not (out / "secrets").is_dir():
        raise BadInput(f"{out} has other files in it; give a new folder")
    with outputs.claim(out):
        out.chmod(0o700)  # the files below must be readable by the containers' users
        folders = _files(loaded, daemons, out)
        for name, contents in folders.items():
            _folder(out / name, 0o755)
            for file, text in contents.items():
                _write(out / name / file, text, 0o644)
        sizes = {content.name: content.size for content in loaded.contents}
        caches = {router.name: router.cache for router in loaded.routers}
        stored = {d.name: sum(sizes[name] for name in d.contents) for d in daemons}
        stored |= {d.name: caches[d.settings["name"]] for d in daemons if d.role == "router"}
        objects = manifests.kubernetes(daemons, image, folders, stored)
        for file, documents, mode in (
            ("compose.yaml", [manifests.compose(daemons, image, folders)], 0o644),
            ("kubernetes.yaml", [o for o in objects if o["kind"] != "Secret"], 0o644),
            ("kubernetes-secrets.yaml", [o for o in objects if o["kind"] == "Secret"], 0o600),
        ):
            _write(out / file, yaml.dump_all(documents, Dumper=_Plain, sort_keys=False), mode)
        click.echo(f"Wrote a broker and {len(daemons)} daemons to {out}")
        for line in manifests.advice(objects):
            click.echo(line)
        for old in sorted(out.glob("*/*.toml")):
            if old.parent.name not in folders:
                click.echo(f"{old.parent} is no longer used, and has no account")
        for server in (daemon for daemon in daemons if daemon.role == "server"):
            folder = _folder(_folder(out / "content", 0o755) / server.name, 0o755)
            more = f" and {len(server.contents) - 1} more" if len(server.contents) > 1 else ""
            click.echo(f"Put {server.contents[0]}{more} in {folder}, readable by all")
