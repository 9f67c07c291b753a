"""`ndnweave router`: the sockets and the clock around a router."""

import asyncio
import logging
import time
from contextlib import AbstractAsyncContextManager, AsyncExitStack, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from random import Random
from typing import Literal

import click

from ndnweave import outputs
from ndnweave.control import mqtt
from ndnweave.control.access import broker_options
from ndnweave.control.url import BrokerUrl
from ndnweave.daemon import lifecycle
from ndnweave.daemon.collector import Collector
from ndnweave.daemon.settings import daemon_options, metrics_option, policy_option
from ndnweave.daemon.watched import Watched
from ndnweave.errors import BadInput
from ndnweave.faces import sockets
from ndnweave.faces.face import Admits
from ndnweave.faces.moderation import Moderator
from ndnweave.faces.uri import FaceUri, plain_uri
from ndnweave.router.cache.database import Database
from ndnweave.router.links.dialler import Dialler
from ndnweave.router.links.outgoing import OutgoingFace
from ndnweave.router.management.status import samples
from ndnweave.router.management.twin import refuse_twin
from ndnweave.router.node import Router, ToNeighbour
from ndnweave.router.store.worker import CacheThread, Outcome
from ndnweave.router.strategies import own
from ndnweave.scenario.units import parse_size
from ndnweave.trust.policy import Policy
from ndnweave.trust.sites import Credentials
from ndnweave.wire import names
from ndnweave.wire.fragments import MIN_MTU
from ndnweave.wire.packets import MAX_PACKET

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Sockets:
    """Where a router listens, what it connects to, and with which credentials."""

    listen: list[tuple[FaceUri, Admits]]
    advertised: FaceUri | Literal["none"] | None
    routes: dict[FaceUri, list[bytes]]
    mtu: int
    broker: BrokerUrl | None
    metrics: str | None
    credentials: Watched[Credentials] | None
    policy: Watched[Policy] | None


async def _serve(router: Router, where: _Sockets) -> None:
    def dial(face: OutgoingFace) -> None:
        mtu = face.mtu_limit or where.mtu
        connecting = sockets.stay_connected(
            face.address, face, mtu, patient=face.patient, on_failure=face.on_failure
        )
        face.stop_dialling = tasks.create_task(connecting).cancel

    def listen(uri: FaceUri, admits: Admits) -> AbstractAsyncContextManager[FaceUri]:
        def takes_plain() -> bool:
            return not uri.tls or bool(links.plain)

        return sockets.listen(
            uri, router, where.mtu, admits=admits, credentials=credentials, takes_plain=takes_plain
        )

    def certify(own: Credentials) -> None:
        links.certificate = own.own

    def follow(policy: Policy) -> None:
        router.agent.follow(policy, time.monotonic())

    def tick(now: float) -> None:
        store.clock_offset = time.time() - now
        router.tick(now)
        collector.tick(now)

    def on_outcomes(outcomes: list[Outcome]) -> None:
        router.on_outcomes(outcomes, time.monotonic())

    loop, store, collector = asyncio.get_running_loop(), router.tables.cache, Collector()
    links, watched = router.tables.links, where.credentials
    credentials = (lambda: watched.value) if watched else None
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
        if watched:
            certify(watched.value)
            tasks.create_task(watched.follow(certify))
        if where.policy:
            follow(where.policy.value)
            tasks.create_task(where.policy.follow(follow))
        bound = [await stack.enter_async_context(listen(*each)) for each in where.listen]
        router.tables.faces.channels = list(map(str, bound))
        log.info("router %r listens on %s", router.tables.router, ", ".join(map(str, bound)))
        if (advertised := where.advertised or min(bound, key=lambda uri: bool(uri.path))) != "none":
            router.agent.uri = str(replace(advertised, tls=False))  # who dials chooses TLS
        dialler = Dialler(links, partial(ToNeighbour, router), tasks, where.mtu, credentials)
        router.agent.on_neighbours = dialler.reconcile
        if where.metrics:
            from ndnweave.daemon import web

            pages = web.monitoring(lambda: samples(router.agent.status(), router.agent.connected))
            pages["/links.json"] = web.as_json(lambda: dict.fromkeys(links.faces) | links.down())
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
    help="tcp://host:port, udp://host:port or unix:///path; or tls://host:port, for links alone. "
    "May be repeated. Port 0 is any port.",
)
@click.option(
    "--listen-trusted",
    metavar="URI",
    help="A Unix socket for this user's servers, from which nothing is private.",
)
@click.option(
    "--certificate",
    type=click.Path(path_type=Path),
    help="This router's certificate and key, in PEM. With --ca, links are TLS.",
)
@click.option("--ca", type=click.Path(path_type=Path), help="Who certifies its neighbours.")
@policy_option
@broker_options(None, "Without one, this is an ordinary NDN forwarder.")
@click.option(
    "--cache-dir", type=click.Path(path_type=Path), help="Keep the cache here, across restarts."
)
@click.option(
    "--advertise",
    metavar="URI",
    help='Where neighbours reach this router, or "none" if it only dials out.  '
    "[default: the first TCP or UDP --listen]",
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
    listen_trusted: str | None,
    certificate: Path | None,
    ca: Path | None,
    policy: Path | None,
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
        routes.setdefault(plain_uri(uri), []).append(names.parse_any(prefix))
    advertised = FaceUri.parse(advertise) if advertise and advertise != "none" else None
    listeners = [(uri, Admits.LINKS if uri.tls else Admits.ANYONE) for uri in uris]
    if listen_trusted:
        if not (trusted := FaceUri.parse(listen_trusted)).path:
            raise BadInput("--listen-trusted takes a Unix socket, which only its owner can open")
        listeners.append((trusted, Admits.TRUSTED))
    credentials = _credentials(name, certificate, ca)
    if not credentials and any(uri.tls for uri in uris):
        raise BadInput("tls:// needs --certificate and --ca")
    dialled = advertised or min(uris, key=lambda uri: bool(uri.path))
    if credentials and advertise != "none" and (dialled.udp or dialled.path):
        raise BadInput(f"TLS needs TCP, not {dialled}: give --advertise tcp://host:port, or none")
    rest = routes, mtu, broker, metrics, credentials, Policy.watched(policy) if policy else None
    where = _Sockets(listeners, "none" if advertise == "none" else advertised, *rest)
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


def _credentials(
    router: str, certificate: Path | None, ca: Path | None
) -> Watched[Credentials] | None:
    def load(certificate: Path, ca: Path) -> Credentials:
        if (found := Credentials(certificate, ca)).own.site != router:
            raise BadInput(
                f"{certificate} is the certificate of {found.own.site!r}, not {router!r}"
            )
        return found

    if certificate and ca:
        return Watched((certificate, ca), partial(load, certificate, ca))
    if certificate or ca:
        raise BadInput("--certificate and --ca go together")
    return None
