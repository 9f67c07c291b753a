"""`ndnweave router`: the sockets and the clock around a router."""

import asyncio
import logging
from contextlib import AsyncExitStack
from random import Random

import click

from ndnweave import daemon
from ndnweave.control import mqtt
from ndnweave.control.url import BrokerUrl
from ndnweave.errors import BadInput
from ndnweave.faces import sockets
from ndnweave.faces.uri import FaceUri
from ndnweave.router.node import Dialled, Router
from ndnweave.wire import names

log = logging.getLogger(__name__)


async def _serve(
    name: str, uris: list[FaceUri], advertised: FaceUri | None, broker: BrokerUrl | None
) -> None:
    router = Router(name, Random())
    dialling: dict[tuple[str, str], asyncio.Task[None]] = {}

    def dial() -> None:
        wanted = {(peer, uri) for peer, uri in router.forwarder.links.neighbours.items() if uri}
        for gone in dialling.keys() - wanted:
            dialling.pop(gone).cancel()
        for peer, uri in wanted - dialling.keys():
            keep = sockets.stay_connected(FaceUri.parse(uri), Dialled(router, peer))
            dialling[peer, uri] = tasks.create_task(keep)

    async with AsyncExitStack() as stack, asyncio.TaskGroup() as tasks:
        bound = [await stack.enter_async_context(sockets.listen(uri, router)) for uri in uris]
        log.info("router %r listens on %s", name, ", ".join(map(str, bound)))
        router.agent.uri = str(advertised or min(bound, key=lambda uri: bool(uri.path)))
        router.agent.on_neighbours = dial
        tasks.create_task(daemon.keep_ticking(router.tick))
        if broker:
            tasks.create_task(mqtt.stay_connected(broker, router.agent))


@click.command()
@click.option("--name", required=True, help="This router's name in the controller's scenario.")
@click.option(
    "--listen",
    metavar="URI",
    required=True,
    multiple=True,
    help="tcp://host:port or unix:///path. May be repeated. Port 0 takes a free port.",
)
@click.option("--broker", metavar="URL", help="Without one, only local servers are reachable.")
@click.option(
    "--advertise",
    metavar="URI",
    help="Where neighbours reach this router.  [default: the first TCP --listen]",
)
def command(name: str, listen: tuple[str, ...], broker: str | None, advertise: str | None) -> None:
    """Run a content router."""
    uris = [FaceUri.parse(uri) for uri in listen]
    first_host = next((uri.host for uri in uris if uri.host), "")
    if broker and not advertise and first_host in ("0.0.0.0", "::"):
        raise BadInput(f"neighbours cannot dial {first_host}: give --advertise tcp://host:port")
    daemon.serve(
        _serve(
            names.check_router(name),
            uris,
            FaceUri.parse(advertise) if advertise else None,
            BrokerUrl.parse(broker) if broker else None,
        )
    )
