"""Connects an endpoint to an MQTT broker.

Messages go at QoS 0. What is lost is sent again after a reconnect, a missing acknowledgement or
a gap in a synced table, so the broker need not keep sessions.
"""

import asyncio
import logging
import secrets
import socket
import time
from collections.abc import Iterable
from contextlib import suppress
from typing import Any, NoReturn

import aiomqtt

from ndnweave.control.endpoint import MAX_MESSAGE, MqttEndpoint
from ndnweave.control.fields import Message
from ndnweave.control.messages import Poll, Status
from ndnweave.control.url import BrokerUrl

_KEEPALIVE = 5
"""A broker gives a silent client half as long again, which is within a fetch's patience."""
_ANSWER_SECONDS = 10
"""Generous, since a broker may be sending large retained messages first."""
_RETRY = 0.25
"""Seconds between two tries, so that a broker's restart is soon over."""
log = logging.getLogger(__name__)

_client_log = logging.getLogger("ndnweave.paho")
_client_log.setLevel(logging.CRITICAL)  # it logs each failed attempt, which we report once


class BrokerLost(Exception):
    """The broker refused the connection, or the connection broke."""


class _Client(aiomqtt.Client):
    """aiomqtt's client, with a race at the closing of its socket mended."""

    def _on_socket_register_write(self, client: Any, userdata: Any, sock: Any) -> None:
        # aiomqtt 2.5 takes the socket's number now and watches it a moment later. By then the
        # socket may be closed, and the number another's.
        def write() -> None:
            try:
                client.loop_write()
            except Exception as error:
                if not self._disconnected.done():
                    self._disconnected.set_exception(error)

        def watch() -> None:
            if sock.fileno() >= 0:
                self._loop.add_writer(sock.fileno(), write)

        self._loop.call_soon_threadsafe(watch)


async def stay_connected(url: BrokerUrl, endpoint: MqttEndpoint) -> NoReturn:
    """Keep `endpoint` connected, through restarts of the broker, until cancelled."""
    reported = None
    while True:
        try:
            await run_session(url, endpoint)
        except BrokerLost as error:
            if reported != endpoint.session:
                log.warning("no connection to the broker at %s (%s); trying again", url, error)
            reported = endpoint.session
        await asyncio.sleep(_RETRY)


async def run_session(url: BrokerUrl, endpoint: MqttEndpoint) -> None:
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
        keepalive=_KEEPALIVE,
        timeout=_ANSWER_SECONDS,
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
        raise BrokerLost(str(cause)) from None


async def _exchange(
    client: aiomqtt.Client, url: BrokerUrl, endpoint: MqttEndpoint, session: int
) -> None:
    outbox: asyncio.Queue[Message] = asyncio.Queue()

    async def send() -> NoReturn:
        while True:
            message = await outbox.get()
            topic = f"{url.root}/{message.topic}"
            payload = message.model_dump_json().encode()
            if (size := len(payload)) > MAX_MESSAGE:
                log.error("not sending %d bytes on %r: the limit is %d", size, topic, MAX_MESSAGE)
                continue
            endpoint.bytes += 0 if isinstance(message, Status) else len(topic) + len(payload)
            await client.publish(topic, payload, retain=message.RETAINED)
            _stop_if_cancelled()

    async def subscribe(topics: Iterable[str]) -> None:
        await client.subscribe([(f"{url.root}/{topic}", 0) for topic in topics])
        _stop_if_cancelled()

    await subscribe(subscribed := endpoint.subscriptions)
    if endpoint.WAITS_FOR_RETAINED:  # a broker answers in order
        await subscribe(subscribed[:1])
    log.info("connected to the broker at %s", url)
    endpoint.attach(outbox.put_nowait, session, time.monotonic())
    async with asyncio.TaskGroup() as tasks:
        tasks.create_task(send())
        endpoint.on_subscribed = lambda topics: tasks.create_task(subscribe(topics))
        if late := endpoint.subscriptions[len(subscribed) :]:
            tasks.create_task(subscribe(late))
        async for received in client.messages:
            topic = received.topic.value.removeprefix(f"{url.root}/")
            if topic != Poll.TOPIC:
                endpoint.bytes += len(received.topic.value) + len(received.payload)
            endpoint.receive(topic, received.payload, time.monotonic())


def _stop_if_cancelled() -> None:
    # aiomqtt waits with `asyncio.wait_for`, which before Python 3.12 swallows a cancellation
    # that comes together with the result.
    if (task := asyncio.current_task()) and task.cancelling():
        raise asyncio.CancelledError
