"""`ndnweave server`: the sockets, the clock and the watch on its folder around a server."""

import asyncio
import os
import socket
import time
from collections.abc import Iterable
from contextlib import AsyncExitStack, nullcontext, suppress
from functools import partial
from hashlib import sha256
from pathlib import Path
from random import Random
from typing import TYPE_CHECKING

import click
from click.core import ParameterSource

from ndnweave import outputs
from ndnweave.coding.layout import MAX_CHUNKS
from ndnweave.control import mqtt
from ndnweave.control.access import broker_options
from ndnweave.control.url import BrokerUrl
from ndnweave.daemon import lifecycle
from ndnweave.daemon.settings import daemon_options, metrics_option
from ndnweave.daemon.watched import Watched
from ndnweave.errors import BadInput
from ndnweave.faces import sockets
from ndnweave.faces.uri import FaceUri, is_url, router_uri
from ndnweave.patterns import Patterns
from ndnweave.scenario.units import parse_size
from ndnweave.server.folder import Folder
from ndnweave.server.index import read_index
from ndnweave.server.node import Server
from ndnweave.server.options import MAX_FILES, SETTLE_SECONDS, Options
from ndnweave.server.origin import Origin
from ndnweave.server.state import ServerState
from ndnweave.server.watch import Watch
from ndnweave.trust.keys import Key
from ndnweave.wire import names

if TYPE_CHECKING:
    from ndnweave.server.remote.store import Store

_LEAST_BUFFER = 100_000_000
"""For the pages that are being written, and one reader's read-ahead."""
_MOST_PREFIXES = 100
"""Each is registered, and is repeated in every page of changes, so they must be few."""
_CHUNKS_SECONDS = 1.0
"""For a broker to say which numbers of chunks the scenario fixes. A file that is first published
with another number is hashed twice, and is meanwhile a version that no cache has."""


async def _follow(origin: Origin, server: Server, *, has_broker: bool) -> None:
    def on_plan(chunks: dict[bytes, int]) -> None:
        origin.plan(chunks)
        has_chunks.set()

    has_chunks, server.announcer.on_plan = asyncio.Event(), on_plan
    if has_broker and not origin.is_on_demand:
        with suppress(TimeoutError):
            await asyncio.wait_for(has_chunks.wait(), _CHUNKS_SECONDS)
    await origin.watch(lambda news: server.update(news, time.monotonic()))


def _store(url: str) -> "Store":
    """Each is slow to import."""
    scheme = url.partition("://")[0].lower()
    if scheme in ("http", "https"):
        from ndnweave.server.remote.http import HttpStore

        return HttpStore(url)
    if scheme != "s3":
        raise BadInput(f"{scheme}:// is no origin: give a folder, http://, https:// or s3://")
    try:
        from ndnweave.server.remote.s3 import S3Store
    except ImportError:
        raise BadInput("s3:// needs botocore: install ndnweave with the extra [s3]") from None
    return S3Store(url)


def _check_flags(is_url: bool, state_dir: Path | None, revalidate: float, buffer: int) -> None:
    context = click.get_current_context()
    for flag in ("index", "settle", "poll") if is_url else ("revalidate", "buffer"):
        if context.get_parameter_source(flag) is not ParameterSource.DEFAULT:
            raise BadInput(f"--{flag} is for {'a folder' if is_url else 'a URL'}")
    if is_url and not state_dir:
        raise BadInput("a URL needs --state-dir, for its digests and for what is being read")
    if not 0 <= revalidate <= 1e9:
        raise BadInput(f"--revalidate must be from 0 to a billion seconds, not {revalidate}")
    if buffer < _LEAST_BUFFER:
        raise BadInput(f"--buffer must be at least {_LEAST_BUFFER:,} bytes")


def _prefixes(prefix: bytes, indexed: Iterable[bytes]) -> list[bytes]:
    """The folder's, and few that cover the rest: the names themselves, or else folders above."""
    others = {name for name in indexed if not name.startswith(prefix)}
    while len(others) > _MOST_PREFIXES:
        others = {names.split(name)[0] for name in others}
    return [prefix, *sorted(others - {prefix})]


async def _serve(
    origin: Origin,
    server: Server,
    router: FaceUri,
    broker: BrokerUrl | None,
    metrics: str | None,
    key: Watched[Key] | None,
) -> None:
    async with AsyncExitStack() as stack, asyncio.TaskGroup() as tasks:
        if key:
            tasks.create_task(key.follow(lambda new: server.responder.sign_with(new.sign)))
        if metrics:
            from ndnweave.daemon import web

            await stack.enter_async_context(web.serving(metrics, web.monitoring(server.samples)))
        tasks.create_task(_follow(origin, server, has_broker=bool(broker)))
        tasks.create_task(lifecycle.keep_ticking(server.tick))
        tasks.create_task(sockets.stay_connected(router, server))
        if broker:
            tasks.create_task(mqtt.stay_connected(broker, server.announcer))


@click.command()
@click.argument("folder", metavar="FOLDER|URL")
@click.option("--prefix", required=True, help="FOLDER/a/b is published as PREFIX/a/b.")
@click.option("--router", metavar="URI", help="[default: as for other NDN tools]")
@broker_options(None, "Without one, contents are served but not planned for.")
@click.option("--name", help="Its name at the broker.  [default: from host, folder and prefix]")
@click.option(
    "--key",
    type=click.Path(path_type=Path),
    help="Sign with this key from `keygen`, which is read again when it changes.",
)
@click.option("--private", is_flag=True, help="Keep PREFIX out of the listings of folders above.")
@click.option("--identity", metavar="NAME", help="Sign with this identity of the NDN keychain.")
@click.option(
    "--chunks",
    type=click.IntRange(1, MAX_CHUNKS),
    help="For files that the scenario says nothing of.  [default: by size, up to 16]",
)
@click.option(
    "--index",
    type=click.Path(path_type=Path),
    help='More files to publish, as JSON: {"/name": {"file": "path"}}.',
)
@click.option(
    "--state-dir",
    type=click.Path(path_type=Path),
    help="Keep digests and tombstones here, so that a restart reads only what has changed.",
)
@click.option(
    "--settle",
    metavar="S",
    type=float,
    default=SETTLE_SECONDS,
    show_default=True,
    help="Publish a file once it has been still for this long.",
)
@click.option("--dotfiles", is_flag=True, help="Also publish names that start with a dot.")
@click.option(
    "--exclude",
    metavar="GLOB",
    multiple=True,
    help="Leave out what matches, as in .gitignore. May be repeated.",
)
@click.option("--poll", is_flag=True, help="Look for changes, and do not rely on events.")
@click.option(
    "--max-files",
    metavar="N",
    type=click.IntRange(1),
    default=MAX_FILES,
    show_default=True,
    help="Further files are refused. Of a URL, the oldest are forgotten.",
)
@click.option(
    "--revalidate",
    metavar="S",
    type=float,
    default=60.0,
    show_default=True,
    help="For a URL: a change at the origin shows within this long.",
)
@click.option(
    "--buffer",
    metavar="SIZE",
    type=parse_size,
    default="1GB",
    show_default=True,
    help="For a URL: the room in --state-dir for what has lately been read.",
)
@metrics_option
@daemon_options
def command(
    folder: str,
    prefix: str,
    router: str | None,
    broker: BrokerUrl | None,
    name: str | None,
    key: Path | None,
    private: bool,
    identity: str | None,
    metrics: str | None,
    chunks: int | None,
    index: Path | None,
    state_dir: Path | None,
    settle: float,
    dotfiles: bool,
    exclude: tuple[str, ...],
    poll: bool,
    max_files: int,
    revalidate: float,
    buffer: int,
) -> None:
    """Publish the files in FOLDER, and follow their changes.

    If FOLDER is a link, switching it publishes the new release as one change. It may also be an
    http://, https:// or s3:// URL, of which nothing is read until it is asked for.
    """
    _check_flags(is_url(folder), state_dir, revalidate, buffer)
    store, root = _store(folder) if is_url(folder) else None, Path(folder)
    if not (store or root.is_dir()):
        raise BadInput(f"{root}: no such folder")
    if not 0 <= settle <= 1e6:
        raise BadInput(f"--settle must be from 0 to a million seconds, not {settle}")
    if state_dir and state_dir.resolve() == root.resolve():
        raise BadInput("--state-dir cannot be the published folder itself")
    top, indexed = names.parse(prefix, may_be_root=True), read_index(index) if index else {}
    hidden = tuple(filter(None, (state_dir, key)))
    options = Options(indexed, chunks, settle, dotfiles, max_files, hidden, Patterns(exclude))
    uri = router_uri(router)
    if key and identity:
        raise BadInput("give either --key or --identity")
    if name is not None and not (0 < len(name) <= 64 and name.isprintable()):
        raise BadInput("a server's name must be 1 to 64 printable characters")
    followed = Watched((key, key.with_suffix(".cert")), partial(Key.load, key)) if key else None
    signer = followed.value if followed else Key.of_identity(identity) if identity else None
    # The same after a restart, so that the broker keeps one offer for each server.
    place = root.parent.resolve() / root.name if root.is_symlink() else root.resolve()
    where = f"{socket.gethostname()} {store.identity if store else place} {prefix} {uri}"
    name = name or sha256(os.fsencode(where)).hexdigest()[:12]
    sign = signer.sign if signer else None
    server = Server(name, _prefixes(top, indexed), Random(), has_broker=bool(broker), sign=sign)
    if private:
        server.responder.tree.top = top
    with outputs.claim(state_dir) if state_dir else nullcontext():
        origin: Origin
        if store and state_dir:
            from ndnweave.server.remote.origin import RemoteOrigin

            origin = RemoteOrigin(store, top, options, state_dir, revalidate, buffer)
        else:
            state = ServerState(state_dir) if state_dir else None
            origin = Watch(Folder(root, top, options, state), state, poll=poll)
        server.serve(origin)
        server.update(origin.first_news(), 0.0)
        lifecycle.serve(_serve(origin, server, uri, broker, metrics, followed))
