"""`ndnweave router`: the sockets and the clock around a router."""

import asyncio
import logging
import time
from contextlib import AsyncExitStack, nullcontext
from dataclasses import dataclass
from pathlib import Path
from random import Random

import click

from ndnweave import outputs
from ndnweave.control import mqtt
from ndnweave.control.access import broker_options
from ndnweave.control.url import BrokerUrl
from ndnweave.daemon import lifecycle
from ndnweave.daemon.collector import Collector
from ndnweave.daemon.settings import daemon_options, metrics_option
from ndnweave.errors import BadInput
from ndnweave.faces import sockets
from ndnweave.faces.moderation import Moderator
from ndnweave.faces.uri import FaceUri
from ndnweave.router.cache.database import Database
from ndnweave.router.links.outgoing import OutgoingFace
from ndnweave.router.management.status import samples
from ndnweave.router.management.twin import refuse_twin
from ndnweave.router.node import Router, ToNeighbour
from ndnweave.router.store.worker import CacheThread, Outcome
from ndnweave.router.strategies import own
from ndnweave.scenario.units import parse_size
from ndnweave.wire import names
from ndnweave.wire.fragments import MIN_MTU
from ndnweave.wire.packets import MAX_PACKET

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Sockets:
    """Where a router listens, and what it connects to."""

    listen: list[FaceUri]
    advertised: FaceUri | None
    routes: dict[FaceUri, list[bytes]]
    mtu: int
    broker: BrokerUrl | None
    metrics: str | None


async def _serve(router: Router, where: _Sockets) -> None:
    dialling: dict[tuple[str, str], asyncio.Task[None]] = {}

    def dial(face: OutgoingFace) -> None:
        mtu = face.mtu_limit or where.mtu
        connecting = sockets.stay_connected(
            face.address, face, mtu, patient=face.patient, on_failure=face.on_failure
        )
        face.stop_dialling = tasks.create_task(connecting).cancel

    def dial_neighbours() -> None:
        wanted = {(peer, uri) for peer, uri in router.tables.links.neighbours.items() if uri}
        for gone in dialling.keys() - wanted:
            dialling.pop(gone).cancel()
        for peer, uri in wanted - dialling.keys():
            address, endpoint = FaceUri.parse(uri), ToNeighbour(router, peer)
            connecting = sockets.stay_connected(address, endpoint, where.mtu)
            dialling[peer, uri] = tasks.create_task(connecting)

    def tick(now: float) -> None:
        store.clock_offset = time.time() - now
        router.tick(now)
        collector.tick(now)

    def on_outcomes(outcomes: list[Outcome]) -> None:
        router.on_outcomes(outcomes, time.monotonic())

    loop, store, collector = asyncio.get_running_loop(), router.tables.cache, Collector()
    router.directory.on_start(time.monotonic(), has_broker=bool(where.broker))
    router.dial, router.on_batch = dial, Moderator().on_batch
    router.defer_by(loop.call_soon)
    router.time_by(
        lambda when, then: loop.call_later(when - time.monotonic(), lambda: then(time.monotonic()))
    )
    store.clock_offset = time.time() - time.monotonic()
    async with AsyncExitStack() as stack, asyncio.TaskGroup() as tasks:
        if store.cache.database.folder:
            thread = CacheThread(
                store.cache, lambda done: loop.call_soon_threadsafe(on_outcomes, done)
            )
            store.worker.submit = thread.submit
            thread.start()
            stack.callback(thread.stop)
            stack.callback(store.flush)
        listeners = (sockets.listen(uri, router, where.mtu) for uri in where.listen)
        bound = [await stack.enter_async_context(listener) for listener in listeners]
        router.tables.faces.channels = list(map(str, bound))
        log.info("router %r listens on %s", router.tables.router, ", ".join(map(str, bound)))
        router.agent.uri = str(where.advertised or min(bound, key=lambda uri: bool(uri.path)))
        router.agent.on_neighbours = dial_neighbours
        if where.metrics:
            from ndnweave.daemon import web

            pages = web.monitoring(lambda: samples(router.agent.status()))
            await stack.enter_async_context(web.serving(where.metrics, pages))
        for uri, prefixes in where.routes.items():
            router.add_static_routes(uri, prefixes)
        tasks.create_task(lifecycle.keep_ticking(tick))
        if where.broker:
            await refuse_twin(where.broker, router.tables.router)
            tasks.create_task(mqtt.stay_connected(where.broker, router.agent))


@click.command()
@click.option("--name", required=True, help="This router's name in the controller's scenario.")
@click.option(
    "--listen",
    metavar="URI",
    required=True,
    multiple=True,
    help="tcp://host:port, udp://host:port or unix:///path. May be repeated. Port 0 is any port.",
)
@broker_options(None, "Without one, this is an ordinary NDN forwarder.")
@click.option(
    "--cache-dir", type=click.Path(path_type=Path), help="Keep the cache here, across restarts."
)
@click.option(
    "--advertise",
    metavar="URI",
    help="Where neighbours reach this router.  [default: the first TCP or UDP --listen]",
)
@click.option(
    "--route",
    metavar="PREFIX URI",
    nargs=2,
    multiple=True,
    help="Send Interests under PREFIX to another forwarder. May be repeated.",
)
@click.option(
    "--region",
    metavar="NAME",
    multiple=True,
    help="Interests with a forwarding hint to NAME go on from here by name. May be repeated.",
)
@click.option(
    "--strategy",
    metavar="FILE",
    multiple=True,
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
    help="Load the strategies and eviction policies of a Python file. May be repeated.",
)
@click.option(
    "--store",
    metavar="SIZE",
    type=parse_size,
    default="32MB",
    show_default=True,
    help="The content store, for plain Data.",
)
@click.option(
    "--mtu",
    type=click.IntRange(MIN_MTU, MAX_PACKET),
    default=sockets.DEFAULT_MTU,
    show_default=True,
    help="The most bytes in a UDP datagram.",
)
@metrics_option
@daemon_options
@click.option(
    "--emulate", is_flag=True, help="Let a testbed set link conditions and a baseline's caching."
)
def command(
    name: str,
    listen: tuple[str, ...],
    broker: BrokerUrl | None,
    cache_dir: Path | None,
    advertise: str | None,
    route: tuple[tuple[str, str], ...],
    region: tuple[str, ...],
    strategy: tuple[Path, ...],
    store: int,
    mtu: int,
    metrics: str | None,
    emulate: bool,
) -> None:
    """Run a content router."""
    uris = [FaceUri.parse(uri) for uri in listen]
    first_host = next((uri.host for uri in uris if uri.host), "")
    if broker and not advertise and first_host in ("0.0.0.0", "::"):
        raise BadInput(f"neighbours cannot dial {first_host}: give --advertise tcp://host:port")
    routes: dict[FaceUri, list[bytes]] = {}
    for prefix, uri in route:
        routes.setdefault(FaceUri.parse(uri), []).append(names.parse_any(prefix))
    advertised = FaceUri.parse(advertise) if advertise else None
    where = _Sockets(uris, advertised, routes, mtu, broker, metrics)
    forwarding, caching = own.load(*strategy)
    router = Router(names.check_router(name), Random(), forwarding)
    router.tables.store.capacity = store
    router.tables.fib.regions = list(map(names.parse_any, region))
    if emulate:
        router.agent.accept_emulation(caching)
    with outputs.claim(cache_dir) if cache_dir else nullcontext():
        if cache_dir:
            router.keep_in(Database(cache_dir))
        lifecycle.serve(_serve(router, where))
