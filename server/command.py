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

import click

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
from ndnweave.faces.uri import FaceUri, router_uri
from ndnweave.patterns import Patterns
from ndnweave.server.folder import MAX_FILES, SETTLE_SECONDS, Folder, Options
from ndnweave.server.index import read_index
from ndnweave.server.node import Server
from ndnweave.server.state import ServerState
from ndnweave.server.tree import News
from ndnweave.server.watch import Watch
from ndnweave.trust.keys import Key
from ndnweave.wire import names
from ndnweave.wire.listing import Kind

_MOST_PREFIXES = 100
"""Each is registered, and is repeated in every page of changes, so they must be few."""
_CHUNKS_SECONDS = 1.0
"""For a broker to say which numbers of chunks the scenario fixes. A file that is first published
with another number is hashed twice, and is meanwhile a version that no cache has."""


async def _follow(watch: Watch, server: Server, *, has_broker: bool) -> None:
    loop, has_chunks = asyncio.get_running_loop(), asyncio.Event()

    def on_plan(chunks: dict[bytes, int]) -> None:
        watch.plan(chunks)
        has_chunks.set()

    def update(news: News) -> None:
        server.update(news, time.monotonic())

    server.announcer.on_plan, server.announcer.on_purge = on_plan, watch.purge
    server.responder.on_unreadable = watch.doubt
    if has_broker:
        with suppress(TimeoutError):
            await asyncio.wait_for(has_chunks.wait(), _CHUNKS_SECONDS)
    try:
        await asyncio.to_thread(watch.run, lambda news: loop.call_soon_threadsafe(update, news))
    finally:
        watch.stopping.set()


def _prefixes(prefix: bytes, indexed: Iterable[bytes]) -> list[bytes]:
    """The folder's, and few that cover the rest: the names themselves, or else folders above."""
    others = {name for name in indexed if not name.startswith(prefix)}
    while len(others) > _MOST_PREFIXES:
        others = {names.split(name)[0] for name in others}
    return [prefix, *sorted(others - {prefix})]


async def _serve(
    watch: Watch,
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
        tasks.create_task(_follow(watch, server, has_broker=bool(broker)))
        tasks.create_task(lifecycle.keep_ticking(server.tick))
        tasks.create_task(sockets.stay_connected(router, server))
        if broker:
            tasks.create_task(mqtt.stay_connected(broker, server.announcer))


@click.command()
@click.argument("folder", type=click.Path(path_type=Path))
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
    help="Further files are refused.",
)
@metrics_option
@daemon_options
def command(
    folder: Path,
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
) -> None:
    """Publish the files in FOLDER, and follow their changes.

    If FOLDER is a link, switching it publishes the new release as one change.
    """
    if not folder.is_dir():
        raise BadInput(f"{folder}: no such folder")
    if not 0 <= settle <= 1e6:
        raise BadInput(f"--settle must be from 0 to a million seconds, not {settle}")
    if state_dir and state_dir.resolve() == folder.resolve():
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
    place = folder.parent.resolve() / folder.name if folder.is_symlink() else folder.resolve()
    where = f"{socket.gethostname()} {place} {prefix} {uri}"
    name = name or sha256(os.fsencode(where)).hexdigest()[:12]
    sign = signer.sign if signer else None
    server = Server(name, _prefixes(top, indexed), Random(), has_broker=bool(broker), sign=sign)
    if private:
        server.responder.list_only_under(top)
    server.update(News({top: Kind.SCANNING}), 0.0)
    with outputs.claim(state_dir) if state_dir else nullcontext():
        state = ServerState(state_dir) if state_dir else None
        watch = Watch(Folder(folder, top, options, state), state, poll=poll)
        lifecycle.serve(_serve(watch, server, uri, broker, metrics, followed))
