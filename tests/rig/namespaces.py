"""Two routers in network namespaces, joined by UDP over a wire that drops datagrams."""

import os
import subprocess
import time
from contextlib import contextmanager
from random import Random

from rig.brokers import program
from rig.processes import NDNWEAVE, accepts, ndnweave, sha256_of, wait_for


class Pair:
    def __init__(self, daemons):
        self._daemons, self._ip, self._nft = daemons, program("ip"), program("nft")
        self.spaces = [f"ndnweave-{os.getpid()}-{side}" for side in ("origin", "edge")]
        self.made = []

    def ip(self, *arguments, text=None):
        subprocess.run(
            [self._ip, *arguments], input=text, text=True, check=True, capture_output=True
        )

    def build(self, size):
        folder, (origin, edge) = self._daemons.folder, self.spaces
        for space in self.spaces:
            self.ip("netns", "add", space)
            self.made.append(space)
        self.ip("-n", origin, "link", "add", "eth0", "type", "veth", "peer", "eth0", "netns", edge)
        (folder / "files").mkdir()
        with (folder / "files/file").open("wb") as file:
            file.writelines(Random(part).randbytes(size // 100) for part in range(100))
        flags = ["--listen=udp://10.99.0.1:6363"], ["--route", "/", "udp://10.99.0.1:6363"]
        for number, (space, more) in enumerate(zip(self.spaces, flags, strict=True), 1):
            self.ip("-n", space, "address", "add", f"10.99.0.{number}/24", "dev", "eth0")
            self.ip("-n", space, "link", "set", "eth0", "up")
            router = "router", f"--name=r{number}", f"--listen=unix://{folder}/{number}", *more
            self._daemons.spawn([self._ip, "netns", "exec", space, *NDNWEAVE, *router])
            wait_for(lambda number=number: accepts(folder / str(number)))
        self._daemons.start("server", folder / "files", "--prefix=/", f"--router=unix://{folder}/1")
        wait_for(lambda: "file" in ndnweave("ls", "/", f"--router=unix://{folder}/1").stdout)

    def drop(self, percent):
        """In both directions."""
        rules = f"""flush ruleset
            add table inet wire
            add chain inet wire arriving {{ type filter hook input priority 0; }}
            add rule inet wire arriving meta l4proto udp numgen random mod 100 < {percent} drop
        """
        for space in self.spaces:
            self.ip("netns", "exec", space, self._nft, "-f", "-", text=rules)

    def fetch(self):
        """Returns the seconds that it took."""
        folder, started = self._daemons.folder, time.monotonic()
        done = ndnweave("fetch", "/file", "-o", folder / "got", f"--router=unix://{folder}/2")
        seconds = time.monotonic() - started
        assert done.returncode == 0, done.stderr
        assert sha256_of(folder / "got") == sha256_of(folder / "files/file")
        return seconds


@contextmanager
def lossy_pair(daemons, size):
    pair = Pair(daemons)
    try:
        pair.build(size)
        yield pair
    finally:
        for space in pair.made:
            pair.ip("netns", "delete", space)
