"""Daemons started one by one, as on separate hosts."""

import asyncio
import io
import json
from collections import Counter
from contextlib import closing, suppress
from random import Random

from ndn.encoding import parse_data, parse_tl_num

import ndnweave
from ndnweave.control.observer import observing
from ndnweave.control.url import BrokerUrl
from ndnweave.wire import names
from ndnweave.wire.packets import make_interest

from rig.processes import accepts, free_port, wait_for
from rig.scenarios import line

PLAIN = Random(0).randbytes(1_000_000)


def publish(daemons, router, *options):
    (folder := daemons.folder / "files").mkdir()
    (folder / "file").write_bytes(PLAIN)
    return daemons.start("server", folder, "--prefix", "/", "--router", router, *options)


async def test_one_router_and_one_server_need_no_broker(daemons, socket_path):
    uri = f"unix://{socket_path}"
    daemons.start("router", "--name", "alone", "--listen", uri)
    server = publish(daemons, uri)
    wait_for(lambda: all(w in server.log.read_text() for w in ("publishing", "connected")))
    fetched = await ndnweave.fetch("/file", output := io.BytesIO(), router=uri)
    assert (output.getvalue(), fetched.size, fetched.repairs) == (PLAIN, len(PLAIN), 0)


class Tap:
    """A TCP proxy that counts what passes, reading it with python-ndn."""

    def __init__(self, port):
        self.port, self._connections = port, []
        self.ways = {"up", "down"}
        """The directions in which bytes still pass."""

    @property
    def counts(self):
        """Of the connections that became a link. A router that has not yet been told of its
        neighbour closes the connection unanswered, and counts it for no link."""
        return sum((counts for counts in self._connections if counts["down"]), Counter())

    async def serve(self, near_reader, near_writer):
        self._connections.append(counts := Counter())
        far_reader, far_writer = await asyncio.open_connection("127.0.0.1", self.port)
        with suppress(asyncio.CancelledError):
            await asyncio.gather(
                self._copy(near_reader, far_writer, "up", counts),
                self._copy(far_reader, near_writer, "down", counts),
            )

    async def _copy(self, reader, writer, way, counts):
        unread = b""
        with closing(writer), suppress(ConnectionError):
            while block := await reader.read(1 << 16):
                if way not in self.ways:
                    continue
                writer.write(block)
                counts[way] += len(block)
                unread += block
                while len(unread) > 4 and len(unread) >= (end := 1 + sum(parse_tl_num(unread, 1))):
                    packet, unread = unread[:end], unread[end:]
                    if packet[0] == 6:
                        name, _, content, _ = parse_data(packet)
                        if b"\x20\x06symbol" in name or b"\x20\x03gev" in name:
                            counts[f"{way} payload"] += len(content) - 5


async def test_counters_equal_the_bytes_counted_outside_the_routers(daemons):
    broker, edge, origin = free_port(), free_port(), free_port()
    url = f"mqtt://127.0.0.1:{broker}"
    tap = Tap(origin)
    proxy = await asyncio.start_server(tap.serve, "127.0.0.1", 0)
    scenario = line("edge", "origin", size=len(PLAIN), chunks=5, caches={"edge": 400_000})
    (daemons.folder / "s.json").write_text(json.dumps(scenario.to_json()))

    publish(daemons, f"tcp://127.0.0.1:{origin}", "--broker", url)
    daemons.start("router", "--name=edge", f"--listen=tcp://127.0.0.1:{edge}", "--broker", url)
    daemons.start(
        *("router", "--name=origin", f"--listen=tcp://127.0.0.1:{origin}", "--broker", url),
        f"--advertise=tcp://127.0.0.1:{proxy.sockets[0].getsockname()[1]}",
    )
    daemons.start("controller", daemons.folder / "s.json", "--broker", url)
    daemons.start("broker", "--listen", url)
    wait_for(lambda: accepts(broker))

    async with observing(BrokerUrl.parse(url)) as observer, asyncio.timeout(90):
        await observer.until(lambda: observer.controller and observer.controller.ready)
        # A connection that the origin refuses, as when the edge dials it too early.
        reader, writer = await asyncio.open_connection(*proxy.sockets[0].getsockname())
        with closing(writer):
            writer.write(make_interest(names.HELLO + names.generic(b"edge"), b"1234"))
            assert await reader.read() == b""
        for _ in range(2):
            await ndnweave.fetch("/file", io.BytesIO(), router=f"tcp://127.0.0.1:{edge}")
        tap.ways.remove("up")  # no more hellos, so the counters come to rest
        readings = []
        while len(readings) < 2 or readings[-1] != readings[-2]:
            statuses = await observer.poll(30, ["edge", "origin"])
            down, up = statuses["origin"].faces[0], statuses["edge"].faces[0]
            readings.append((down.counters, up.counters["in_bytes"], tap.counts))
    proxy.close()
    assert sum(down.payload.values()) == tap.counts["down payload"] == 1_000_000 + 600_000
    assert down.counters["in_bytes"] == tap.counts["up"]
    assert down.counters["out_bytes"] == up.counters["in_bytes"] == tap.counts["down"]
    assert up.payload == {}
