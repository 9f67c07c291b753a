"""`ndnweave deploy`."""

import json
import shlex
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict
from importlib.resources import files
from pathlib import Path
from typing import Any

import click

from ndnweave import outputs
from ndnweave.controller.options import Settings, is_own, option
from ndnweave.deploy import containers, credentials
from ndnweave.deploy.daemons import BROKER, Daemon, account_of, daemons_of, gateways_of
from ndnweave.deploy.files import make_folder, write
from ndnweave.deploy.keyring import Keyring
from ndnweave.deploy.privacy import private_prefixes
from ndnweave.deploy.sites import LOOPBACK, Sites, is_generated
from ndnweave.errors import BadInput
from ndnweave.faces.uri import is_loopback
from ndnweave.scenario.model import Address
from ndnweave.scenario.reader import load_scenario
from ndnweave.site import POLICY
from ndnweave.trust.policy import Policy


def _write_site(folder: Path, texts: Mapping[str, str]) -> bool:
    """Says whether anything has changed. What the site's daemons and its operator made stays."""
    make_folder(make_folder(folder, 0o755) / "secrets", 0o700)
    there = (
        str(path.relative_to(folder)) for path in (*folder.glob("*"), *folder.glob("secrets/*"))
    )
    for file in (unused := [file for file in there if is_generated(file, texts)]):
        (folder / file).unlink()
    modes = {file: 0o600 if file.startswith("secrets/") else 0o644 for file in texts}
    return any(
        [*unused, *(write(folder / file, text, modes[file]) for file, text in texts.items())]
    )


def _write_sites(
    out: Path,
    sites: Sites,
    daemons: Sequence[Daemon],
    keyring: Keyring,
    shared: Mapping[str, Mapping[str, str]],
) -> Iterator[str]:
    top = make_folder(out / "sites", 0o755)
    for name in sites.by_name:
        is_new = not (folder := top / sites.folder_name(name)).exists()
        has_changed = _write_site(folder, sites.files_of(name, daemons, keyring, shared))
        if is_new:
            path = f"./{folder.name}" if folder.name.startswith("-") else folder.name
            run = f"ndnweave site {shlex.quote(path)}"
            gateway = f"; its gateway is {url}" if (url := sites.gateway_url(name)) else ""
            yield f"Copy {folder} to its host, and run `{run}` there{gateway}"
        elif has_changed:
            yield f"{folder} has changed: copy it over the one on its host"
        for server in (d for d in daemons if d.site == name and d.contents):
            yield f"Put {server.first_contents} in {make_folder(folder / 'content', 0o755)}"
    monitoring = make_folder(out / "monitoring", 0o755)
    for shipped in (files("ndnweave.deploy") / "monitoring").iterdir():
        write(monitoring / shipped.name, shipped.read_text(), 0o644)
    targets = []
    for name, own in sites.by_name.items():
        if own.metrics:
            is_any = own.metrics.host in ("0.0.0.0", "::")
            host = next(iter(sites.hosts_of(name)), "localhost") if is_any else own.metrics.host
            target = str(Address(host, own.metrics.port))
            targets.append({"targets": [target], "labels": {"site": name}})
    write(monitoring / "targets.json", json.dumps(targets, indent=1) + "\n", 0o644)
    if is_loopback(sites.broker.host) and len(sites.by_name) > 1:
        yield f"The broker is at {sites.broker}, so all sites must run on one host"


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
    help="Put a container with an HTTP gateway at this router. May be repeated.  "
    "[default: where the scenario has gateways, or else the first router]",
)
@click.option("--rotate-key", is_flag=True, help="Have servers sign with the next key.")
@click.option(
    "--rotate-site", metavar="NAME", multiple=True, help="Give this site a new certificate."
)
@click.option("--retire", is_flag=True, help="End the trust in what earlier runs have replaced.")
@option()
def command(
    scenario: str,
    out: Path,
    image: str,
    gateways: tuple[str, ...],
    rotate_key: bool,
    rotate_site: tuple[str, ...],
    retire: bool,
    **chosen: Any,
) -> None:
    """Write a folder for each site of SCENARIO, and Compose and Kubernetes manifests.

    Run it again after each change. Secrets stay, and so do the sites' own settings and data.
    """
    loaded = load_scenario(scenario)
    loaded.check_runnable()
    if is_own(chosen["solver"]):
        raise BadInput("a deployment carries no code of yours: give its controller --solver there")
    given = asdict(Settings(**chosen))
    settings = {key.replace("_", "-"): value for key, value in given.items() if value is not None}
    routers, sites = [r.name for r in loaded.routers], Sites(loaded) if loaded.sites else None
    if unknown := [name for name in rotate_site if name not in routers]:
        raise BadInput(f"--rotate-site: the scenario has no router {unknown[0]!r}")
    if out.is_dir() and any(out.iterdir()) and not (out / "secrets").is_dir():
        raise BadInput(f"{out} has other files in it; give a new folder")
    before = Policy.read(file).private if (file := out / "secrets" / POLICY).exists() else ()
    private = private_prefixes(loaded, before)
    hub = sites.hub if sites else routers[0]
    daemons = daemons_of(loaded, settings, hub, private, out.resolve())
    daemons += gateways_of(loaded, gateways)
    with outputs.claim(out):
        out.chmod(0o700)  # the files below must be readable by the containers' users
        keyring = Keyring(out / "secrets")
        if retire:
            keyring.retire()
        if rotate_key:
            keyring.rotate_key()
        accounts = {name: [account_of(name)] * bool(sites) for name in routers}
        operators = [credentials.OPERATOR, *(name for own in accounts.values() for name in own)]
        for daemon in daemons:
            accounts[daemon.site] += [daemon.name] * daemon.has_account
        gone = keyring.keep_only(accounts)
        keyring.make_private(private)
        reached = ["127.0.0.1", sites.broker.host] if sites else []
        url = f"mqtts://{sites.broker}" if sites else None
        keyring.certify_broker([BROKER, "localhost", *reached], url)
        certificates = {
            name: keyring.certify(
                name,
                [*(sites.hosts_of(name) if sites else ()), *LOOPBACK],
                anew=name in rotate_site,
            )
            for name in routers
        }
        keyring.save()
        folders = containers.folders_of(loaded, daemons, operators, keyring, certificates)
        said = list(containers.write_all(out, loaded, daemons, folders, image))
        if sites:
            changes = list(_write_sites(out, sites, daemons, keyring, folders))
            said = changes or ["Nothing has changed"]
    said += (
        f"The site {name!r} is gone: its certificate and passwords have ended" for name in gone
    )
    for one, other in sorted(map(sorted, loaded.plain_links)):
        said.append(f"Warning: the link between {one!r} and {other!r} is not encrypted")
    click.echo("\n".join(said))
