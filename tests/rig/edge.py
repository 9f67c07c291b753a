"""A site cache in front of one origin, as real processes."""

import asyncio
import json
import threading
from contextlib import suppress

import psutil

from rig.brokers import Broker
from rig.folders import write
from rig.processes import accepts, free_port, ndnweave, wait_for
from rig.site import start_gateway


class Line:
    """A TCP relay on loopback that delays each way, and can be cut."""

    def __init__(self, target, delay):
        self.port, self.is_cut, self._target, self._delay = free_port(), False, target, delay
        self._loop, self._writers = asyncio.new_event_loop(), []
        self._server = self._loop.run_until_complete(
            asyncio.start_server(self._relay, "127.0.0.1", self.port)
        )
        threading.Thread(target=self._loop.run_forever, daemon=True).start()

    def cut(self):
        self.is_cut = True
        for writer in self._writers:
            self._loop.call_soon_threadsafe(writer.close)

    async def _relay(self, reader, writer):
        with suppress(OSError):
            if not self.is_cut:
                far = await asyncio.open_connection("127.0.0.1", self._target)
                self._writers += writer, far[1]
                await asyncio.gather(self._carry(reader, far[1]), self._carry(far[0], writer))
        writer.close()

    async def _carry(self, reader, writer):
        with suppress(OSError):
            while data := await reader.read(1 << 18):
                self._loop.call_later(
                    self._delay, lambda d=data: writer.is_closing() or writer.write(d)
                )
        self._loop.call_later(self._delay, writer.close)


class Edge:
    """The router `edge` has the cache and a gateway. The server publishes /d at `origin`."""

    def __init__(self, daemons, capacity, files, *, round_trip=None, broker="embedded", options=()):
        self.daemons, self.folder = daemons, daemons.folder
        self.root, self.cache_dir = write(self.folder / "files", files), self.folder / "cache"
        self.broker, self.port, origin = Broker(daemons, broker), free_port(), free_port()
        self.uri, self.origin = (f"tcp://127.0.0.1:{port}" for port in (self.port, origin))
        self.line = None if round_trip is None else Line(origin, round_trip / 2)
        scenario = {
            "router": [{"name": "edge", "cache": capacity}, {"name": "origin"}],
            "link": [{"ends": ["edge", "origin"]}],
        }
        (self.folder / "s.json").write_text(json.dumps(scenario))
        advertised = f"tcp://127.0.0.1:{self.line.port if self.line else origin}"
        self._socket = f"unix://{self.folder}/edge.sock"  # for the gateway, as at a site
        listening = "--listen", self.uri, "--listen", self._socket
        self._commands = {
            "controller": ["controller", self.folder / "s.json", "--view=off", *options],
            "origin": [
                "router",
                "--name=origin",
                "--listen",
                self.origin,
                "--advertise",
                advertised,
            ],
            "edge": ["router", "--name=edge", *listening, "--cache-dir", self.cache_dir],
            "server": ["server", self.root, "--prefix=/d", "--router", self.origin],
        }
        self.running = {"broker": self.broker.process}
        self.start(*self._commands)
        wait_for(lambda: accepts(self.port))
        self.until(
            lambda s: sum(each["files"] for each in s["servers"].values()) == len(files), 600
        )
        wait_for(lambda: ndnweave("ls", "/", "--router", self.uri).stdout)

    def start(self, *names):
        for name in names:
            self.running[name] = self.daemons.start(
                *self._commands[name], "--broker", self.broker.url
            )

    def stop(self, name, *, is_clean=True):
        process = self.running.pop(name)
        process.terminate() if is_clean else process.kill()
        process.wait()

    def gateway(self, *options):
        self.running["gateway"] = start_gateway(self.daemons, self._socket, *options)
        return self.running["gateway"].url

    def order(self, *arguments, **options):
        return ndnweave(*arguments, "--broker", self.broker.url, **options)

    def status(self):
        return json.loads(self.order("status", "--json").stdout or "null")

    def until(self, condition, seconds=60):
        def check():
            status = self.status()
            is_whole = (
                status
                and status["controller"]["alive"]
                and "cached" in status["routers"].get("edge", {})
            )
            return is_whole and condition(status) and status

        return wait_for(check, seconds)

    def cpu_seconds(self):
        """Of each daemon."""
        times = {name: psutil.Process(each.pid).cpu_times() for name, each in self.running.items()}
        return {name: each.user + each.system for name, each in times.items()}

    def disk_bytes(self):
        return sum(file.stat().st_blocks * 512 for file in self.cache_dir.rglob("*"))
