"""Checks the keys that put a scenario's routers on real hosts."""

import os
import re
from collections.abc import Iterable
from contextlib import suppress
from ipaddress import ip_address
from pathlib import Path
from urllib.parse import urlsplit

from ndnweave.errors import BadInput
from ndnweave.faces.uri import is_url
from ndnweave.patterns import Patterns
from ndnweave.scenario.model import Address, Published, Site
from ndnweave.scenario.schema import PublishTable, RouterTable, SiteKeys

NDN_PORT = 6363
_HOST_NAME = re.compile(r"(?![\d.]+$)[a-z0-9_-]{1,63}(\.[a-z0-9_-]{1,63})*")


def sites_of(routers: Iterable[RouterTable], folder: Path) -> dict[str, Site]:
    """Relative folders start from `folder`."""
    sites = {}
    for index, table in enumerate(routers, 1):
        if table.model_fields_set & SiteKeys.model_fields.keys():
            try:
                sites[table.name] = _site(table, folder)
            except BadInput as error:
                raise BadInput(f"router {index} ({table.name}): {error}") from None
    return sites


def is_host(text: str) -> bool:
    with suppress(ValueError):
        return "%" not in str(ip_address(text))
    return len(text) < 254 and bool(_HOST_NAME.fullmatch(text))


def _site(table: SiteKeys, folder: Path) -> Site:
    address = _address("address", table.address, NDN_PORT)
    if address and address.host in ("0.0.0.0", "::"):
        raise BadInput(f"address: other sites cannot dial {address.host}")
    publish = tuple(_published(entry, folder) for entry in table.publish)
    prefixes = [entry.prefix for entry in publish]
    if twice := [prefix for prefix in prefixes if prefixes.count(prefix) > 1]:
        raise BadInput(f"publish: the prefix {twice[0]} is used twice")
    listening = _address("gateway", table.gateway), _address("metrics", table.metrics)
    return Site(address, *listening, publish, table.broker, table.controller)


def _address(key: str, text: str | None, default_port: int | None = None) -> Address | None:
    """With no default, a port alone is on loopback."""
    if text is None:
        return None
    given = f"127.0.0.1:{text}" if text.isdigit() and not default_port else text
    with suppress(ValueError):
        given = f"[{ip_address(given)}]" if given.count(":") > 1 else given
    with suppress(ValueError):
        parts = urlsplit(f"//{given}")
        host = (parts.hostname or "").encode("idna").decode().removesuffix(".")
        port = default_port if parts.port is None else parts.port
        if port and is_host(host) and parts.netloc == given and "@" not in given:
            return Address(host, port)
    forms = "HOST or HOST:PORT" if default_port else "PORT or HOST:PORT"
    raise BadInput(f"{key}: {text!r} is not {forms}")


def _published(table: PublishTable, folder: Path) -> Published:
    """The folder is on the site's host, so it need not exist here."""
    Patterns(table.exclude or (), "exclude")
    if "\0" in table.folder:
        raise BadInput(f"publish: {table.folder!r} is not a path")
    if is_remote := is_url(table.folder):
        scheme, _, rest = table.folder.partition("://")
        if scheme not in ("http", "https", "s3") or not (host := rest.partition("/")[0]):
            raise BadInput(f"publish: {table.prefix} needs a folder, http://, https:// or s3://")
        if "@" in host:
            raise BadInput(
                f"publish: give the credentials for {table.prefix} on its host, in .netrc"
            )
    for key in table.model_fields_set & (
        {"poll", "settle"} if is_remote else {"revalidate", "buffer"}
    ):
        raise BadInput(f"publish: {key} is for {'a folder' if is_remote else 'a URL'}")
    is_whole = is_remote or table.folder.startswith("~")
    path = table.folder if is_whole else os.path.normpath(folder / table.folder)
    given = table.model_dump(exclude={"folder", "prefix", "private"}, exclude_none=True)
    options = {key.replace("_", "-"): value for key, value in given.items()}
    return Published(path, table.prefix, table.private, options)
