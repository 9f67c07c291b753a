"""`ndnweave broker`: amqtt, for those who have no broker."""

import asyncio
import logging
from contextlib import closing, suppress
from typing import Any

import click
from amqtt.adapters import StreamReaderAdapter, StreamWriterAdapter
from amqtt.broker import Broker
from amqtt.mqtt.protocol.broker_handler import BrokerProtocolHandler

from ndnweave.control.url import DEFAULT_BROKER, BrokerUrl
from ndnweave.daemon import lifecycle
from ndnweave.daemon.settings import daemon_options
from ndnweave.errors import BadInput, Failure, cause_of
from ndnweave.faces.uri import is_loopback

log = logging.getLogger(__name__)


class _Broker(Broker):  # type: ignore[misc]
    """amqtt's broker, with a fault of its retained messages mended."""

    async def _publish_retained_messages_for_subscription(
        self, subscription: tuple[str, int], session: Any
    ) -> None:
        # amqtt 0.12 calls this for every client's subscriptions whenever a client connects.
        # That leaks messages, and crashes the connection if someone subscribes meanwhile.
        if any(holder is session for holder, _ in self._subscriptions.get(subscription[0], ())):
            await super()._publish_retained_messages_for_subscription(subscription, session)


class _Writer(StreamWriterAdapter):  # type: ignore[misc]
    """Where a client has gone, uvloop raises RuntimeError, but amqtt expects a reset."""

    def write(self, data: bytes) -> None:
        if self._writer.is_closing():
            raise ConnectionResetError
        self._writer.write(data)

    async def close(self) -> None:
        self._writer.close()


def _is_no_port_probe(record: logging.LogRecord) -> bool:
    return not record.getMessage().startswith("No data from ")


def _drop_silent_client(handler: Any) -> None:
    # amqtt 0.12 notices that a keep-alive has run out, but does nothing, so no will is sent.
    waiter = handler._disconnect_waiter
    if waiter and not waiter.done():
        waiter.set_result(None)


async def _serve(url: BrokerUrl) -> None:
    BrokerProtocolHandler.handle_read_timeout = _drop_silent_client
    plugins = {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}}
    settings = {"listeners": {"default": {"type": "external"}}, "plugins": plugins}
    # MQTT allows a client half a keep-alive interval more before it counts as gone.
    broker = _Broker(settings | {"timeout_disconnect_delay": 3})
    logging.getLogger("amqtt").setLevel(logging.ERROR)
    logging.getLogger("amqtt.broker").addFilter(_is_no_port_probe)
    await broker.start()

    async def accept(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with closing(writer), suppress(ConnectionError):
            await broker.external_connected(StreamReaderAdapter(reader), _Writer(writer), "default")

    try:
        server = await asyncio.start_server(accept, url.host, url.port)
        bound = BrokerUrl(*server.sockets[0].getsockname()[:2])
        log.info("listening on %s", bound)
        click.echo(bound)
        await asyncio.Event().wait()
    except OSError as error:
        raise Failure(f"cannot listen on {url}: {cause_of(error)}") from None
    except asyncio.CancelledError:
        # amqtt's own shutdown can hang, and it sends the wills of clients that are still alive.
        lifecycle.leave()


@click.command()
@click.option(
    "--listen",
    metavar="URL",
    default=DEFAULT_BROKER,
    show_default=True,
    help="A loopback address. Port 0 takes a free port.",
)
@daemon_options
def command(listen: str) -> None:
    """Run the embedded MQTT broker, and print its URL."""
    url = BrokerUrl.parse(listen)
    if url.tls or not is_loopback(url.host):
        raise BadInput(
            f"{listen}: the embedded broker has no TLS and no accounts, so it listens on "
            "loopback only; use Mosquitto between hosts"
        )
    lifecycle.serve(_serve(url))
