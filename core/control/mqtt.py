"""Connects an endpoint to an MQTT broker.

Messages go at QoS 0. What is lost is sent again after a reconnect, a missing acknowledgement or
a gap in a synced table, so the broker need not keep sessions. Large ones go at QoS 1, so that the
broker's acknowledgements pace their sender.
"""

import asyncio
import logging
import secrets
import socket
import ssl
import time
from collections.abc import Awaitable, Callable, Iterable
from contextlib import suppress
from typing import Any, NoReturn, TypeVar

import aiomqtt

from ndnweave.control.endpoint import MAX_MESSAGE, MqttEndpoint
from ndnweave.control.fields import Message
from ndnweave.control.messages import Poll, Status
from ndnweave.control.patches import PREFIX
from ndnweave.control.url import BrokerUrl

_KEEPALIVE = 5
"""A broker gives a silent client half as long again, which is within a fetch's patience."""
_ANSWER_SECONDS = 10
"""Generous, since a broker may be sending large retained messages first."""
_MOST_PATIENCE = 32
"""How many times as long those two may grow, for a link too slow for a message."""
_LARGE, _HUGE = 16_000, 250_000
"""Bytes. The first holds a ping up on a slow link, and parsing the second holds up packets."""
_RETRY = 0.25
"""Seconds between two tries, so that a broker's restart is soon over."""
_CLOSED = "the connection was closed"
T = TypeVar("T")

log = logging.getLogger(__name__)

_client_log = logging.getLogger("ndnweave.paho")
_client_log.setLevel(logging.CRITICAL)  # it logs each failed attempt, which we report once


class BrokerLost(Exception):
    """The broker refused the connection, or the connection broke."""

    was_busy = False
    """Whether a large message was on its way, and may have held up the pings."""


class _Client(aiomqtt.Client):
    """aiomqtt's client, with its handling of a socket that closes mended."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.closed = self._loop.create_future()
        self.is_sending = self.was_busy = False

    async def _wait_for(self, fut: Awaitable[T], timeout: float | None) -> T:
        # aiomqtt 2.5 would wait out its timeout for an answer that cannot come.
        waiting = asyncio.ensure_future(super()._wait_for(fut, timeout))
        try:
            await asyncio.wait((waiting, self.closed), return_when=asyncio.FIRST_COMPLETED)
            if not waiting.done():  # a refusal may have come just before the end
                await asyncio.wait((waiting,), timeout=0.01)
            if not waiting.done():
                raise aiomqtt.MqttError(_CLOSED)
            return waiting.result()
        finally:
            if not waiting.cancel():
                waiting.exception()

    async def until_closed(self) -> NoReturn:
        await asyncio.wait((self.closed,))
        raise aiomqtt.MqttError(_CLOSED)

    def _on_socket_open(self, client: Any, userdata: Any, sock: Any) -> None:
        def read() -> None:
            client.loop_read()
            while isinstance(client._sock, ssl.SSLSocket) and client._sock.pending():
                client.loop_read()

        def keep_alive() -> None:
            if sock.fileno() >= 0:
                self._misc_task = self._loop.create_task(self._misc_loop())

        self._watch(self._loop.add_reader, sock, read)
        self._loop.call_soon_threadsafe(keep_alive)

    def _on_socket_close(self, client: Any, userdata: Any, sock: Any) -> None:
        super()._on_socket_close(client, userdata, sock)
        if not (self.closed.done() or self._loop.is_closed()):
            self.was_busy = self.is_sending or client._in_packet["remaining_length"] > _LARGE
            self.closed.set_result(None)
            self._disconnected.add_done_callback(asyncio.Future.exception)  # or asyncio logs it

    def _on_socket_register_write(self, client: Any, userdata: Any, sock: Any) -> None:
        self._watch(self._loop.add_writer, sock, client.loop_write)

    def _watch(self, add: Callable[..., None], sock: Any, on_ready: Callable[[], object]) -> None:
        # aiomqtt 2.5 takes the socket's number now and watches it a moment later. By then the
        # socket may be closed, and the number another's.
        def serve() -> None:
            try:
                on_ready()
            except Exception as error:
                if not self._disconnected.done():
                    self._disconnected.set_exception(error)

        def watch() -> None:
            if (number := sock.fileno()) >= 0:
                with suppress(OSError):  # the thread that connects has closed it meanwhile
                    add(number, serve)

        self._loop.call_soon_threadsafe(watch)


async def stay_connected(url: BrokerUrl, endpoint: MqttEndpoint) -> NoReturn:
    """Keep `endpoint` connected, through restarts of the broker, until cancelled."""
    reported, patience = None, 1
    while True:
        try:
            await run_session(url, endpoint, patience)
        except BrokerLost as error:
            if error.was_busy:
                patience = min(2 * patience, _MOST_PATIENCE)
            if reported != endpoint.session:
                log.warning("no connection to the broker at %s (%s); trying again", url, error)
            reported = endpoint.session
        await asyncio.sleep(_RETRY)


async def run_session(url: BrokerUrl, endpoint: MqttEndpoint, patience: int = 1) -> None:
    """One connection, which lasts until it is cancelled or raises `BrokerLost`."""
    session = time.time_ns() // 1000
    will = None
    if last := endpoint.will(session):
        will = aiomqtt.Will(f"{url.root}/{last.topic}", last.model_dump_json(), 1, retain=True)
    client = _Client(
        url.host,
        url.port,
        identifier=f"ndnweave{secrets.token_hex(7)}",
        will=will,
        keepalive=_KEEPALIVE * patience,
        timeout=_ANSWER_SECONDS * patience,
        logger=_client_log,
        tls_context=url.tls_context(),
        username=url.user,
        password=url.password,
        socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
    )
    try:
        async with client:
            try:
                await _exchange(client, url, endpoint, session)
            finally:
                endpoint.detach()
                if will:  # a broker discards the will of a client that leaves politely
                    with suppress(aiomqtt.MqttError):
                        await client.publish(will.topic, will.payload, 1, True, timeout=1)
    except (aiomqtt.MqttError, ExceptionGroup) as error:
        cause = error.exceptions[0] if isinstance(error, ExceptionGroup) else error
        if not isinstance(cause, aiomqtt.MqttError):
            raise
        _stop_if_cancelled()
        lost = BrokerLost(str(cause))
        lost.was_busy = client.was_busy or client.is_sending
        raise lost from None


async def _exchange(client: _Client, url: BrokerUrl, endpoint: MqttEndpoint, session: int) -> None:
    outbox: asyncio.Queue[Message] = asyncio.Queue()

    async def send() -> NoReturn:
        while True:
            message = await outbox.get()
            topic = f"{url.root}/{message.topic}"
            payload = message.payload()
            if (size := len(payload)) > MAX_MESSAGE:
                log.error("not sending %d bytes on %r: the limit is %d", size, topic, MAX_MESSAGE)
                continue
            endpoint.bytes += 0 if isinstance(message, Status) else len(topic) + len(payload)
            client.is_sending, started = size > _LARGE, time.monotonic()
            await client.publish(topic, payload, int(client.is_sending), message.RETAINED)
            if client.is_sending:
                client.is_sending, endpoint.rate = False, size / (time.monotonic() - started)
            _stop_if_cancelled()

    async def subscribe(topics: Iterable[str]) -> None:
        await client.subscribe([(f"{url.root}/{topic}", 0) for topic in topics])
        _stop_if_cancelled()

    await subscribe(subscribed := endpoint.subscriptions)
    if endpoint.WAITS_FOR_RETAINED:  # a broker answers in order
        await subscribe(subscribed[:1])
    log.info("connected to the broker at %s", url)
    endpoint.rate = 0.0
    endpoint.attach(outbox.put_nowait, session, time.monotonic())
    async with asyncio.TaskGroup() as tasks:
        tasks.create_task(send())
        tasks.create_task(client.until_closed())
        endpoint.on_subscribed = lambda topics: tasks.create_task(subscribe(topics))
        if late := endpoint.subscriptions[len(subscribed) :]:
            tasks.create_task(subscribe(late))
        async for received in client.messages:
            topic = received.topic.value.removeprefix(f"{url.root}/")
            if topic != Poll.TOPIC:
                endpoint.bytes += len(received.topic.value) + len(received.payload)
            if len(received.payload) < _HUGE and not topic.startswith(PREFIX):
                endpoint.receive(topic, received.payload, time.monotonic())
            else:  # a small patch gives a large message
                message = await asyncio.to_thread(endpoint.parse, topic, received.payload)
                endpoint.deliver(message, time.monotonic())


def _stop_if_cancelled() -> None:
    # aiomqtt waits with `asyncio.wait_for`, which before Python 3.12 swallows a cancellation
    # that comes together with the result.
    if (task := asyncio.current_task()) and task.cancelling():
        raise asyncio.CancelledError
