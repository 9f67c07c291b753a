"""Connections that break, at the embedded broker and at its clients."""

import asyncio
import socket
import struct

import aiomqtt
import pytest
import uvloop

from ndnweave.control import mqtt
from ndnweave.control.messages import Poll
from ndnweave.control.observer import Observer
from ndnweave.control.url import BrokerUrl

from rig.brokers import Broker

CONNECT = b"\x10\x0c\x00\x04MQTT\x04\x02\x00\x00\x00\x00"
SUBSCRIBE = b"\x82\x06\x00\x01\x00\x01#\x00"


async def vanish_while_receiving(port):
    reader, writer = await asyncio.open_connection("127.0.0.1", port)
    writer.write(CONNECT)
    await reader.readexactly(4)
    writer.write(SUBSCRIBE)
    await reader.readuntil(b"news")
    reset = struct.pack("ii", 1, 0)
    writer.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, reset)
    writer.transport.abort()


async def test_clients_that_vanish_and_port_probes_are_no_errors(daemons):
    broker = Broker(daemons, "embedded")  # which probes the port until it is open
    async with aiomqtt.Client("127.0.0.1", broker.port) as client, asyncio.timeout(60):
        for _ in range(5):
            leaving = asyncio.gather(*(vanish_while_receiving(broker.port) for _ in range(10)))
            while not leaving.done():
                await asyncio.gather(*(client.publish("t", "news", qos=1) for _ in range(10)))
            await leaving
        await client.subscribe("last")
        await client.publish("last", "still served")
        assert (await anext(client.messages)).payload == b"still served"
    log = broker.process.log.read_text()
    assert "Traceback" not in log, log
    assert "ERROR" not in log, log


def test_a_broker_that_dies_just_as_a_message_is_queued_is_simply_lost(daemons):
    broker, observer, errors = Broker(daemons, "embedded"), Observer(), []

    async def lose():
        asyncio.get_running_loop().set_exception_handler(lambda _, error: errors.append(error))
        talking = asyncio.create_task(mqtt.run_session(BrokerUrl.parse(broker.url), observer))
        await observer.poll(30)
        observer.publish(Poll(token="late"))
        await asyncio.sleep(0)  # the client now waits for its socket to be writable
        broker.process.kill()
        broker.process.wait()
        with pytest.raises(mqtt.BrokerLost):
            await talking

    uvloop.run(lose())
    assert errors == []
