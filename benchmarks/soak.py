"""A soak: real daemons under accidents, while files change and every read is checked.

usage: soak.py [MINUTES [SEED]]

It mounts, so run it as root or under `unshare -rm`. After each accident the files are read with no
server, and a mirror is run with `--delete`.
"""

import asyncio
import io
import os
import shutil
import sys
import tempfile
import threading
import time
import urllib.request
from collections import Counter, defaultdict
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from random import Random
from urllib.error import HTTPError

import psutil

from ndnweave import Failure, fetch
from ndnweave.terminal.tables import print_table

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from rig import folders
from rig.deployment import Deployment
from rig.faults.disks import files_in, tear
from rig.mounts import Mounts, mounting
from rig.processes import Daemons, wait_for
from rig.site import start_gateway

CACHE, DISK, FILES = 8_000_000, 24_000_000, 24
SIZES = 500, 500, 40_000, 40_000, 400_000, 1_100_000
"""The last gets an extent file."""
GROWTH = 1.15
FAULTS = "wrong", "lost", "back", "404", "mirror lost", "mirror stale", "tracebacks"


class Soak:
    """`c0`, `origin`, the server `steady` and the gateway are never killed, nor the controller and
    the broker after the first quarter, so that a leak has time to show."""

    def __init__(self, daemons: Daemons, mounts: Mounts, seconds: float, seed: int) -> None:
        self.mounts, self.rng, self.seconds = mounts, Random(seed), seconds
        self.home = home = daemons.folder
        self.disk, self.root, self.steady = home / "disk", home / "files", home / "steady"
        self.files: dict[str, bytes] = {}
        self.ever: dict[str, set[int]] = defaultdict(set)
        self.still: dict[str, float] = {}
        """The protected files that are not being changed, and since when."""
        self.counts: Counter[str] = Counter()
        self.samples: dict[str, list[tuple[int, int]]] = defaultdict(list)
        self.is_over = threading.Event()
        for number in range(FILES // 2):
            self.write(f"/d/f{number}")
        self.write("/e/f0")
        mounts.bind(self.disk, self.root)
        mounts.small_disk(home / "c1", DISK)
        self.net = net = Deployment(daemons, caches=4, size=CACHE)
        net.pause = 1.0  # each look starts a process, which would keep a core busy
        net.serve("server", self.root, "/d", "--state-dir", home / "state")
        net.serve("steady", self.steady, "/e", "--state-dir", home / "steady-state")
        self.gateway = start_gateway(daemons, net.uri("c0"))
        self.settle()
        self.started = time.monotonic()

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self.started

    def fault(self, kind: str, what: object) -> None:
        self.counts[kind] += 1
        print(f"{self.elapsed:.0f} s: {kind}: {what}", flush=True)

    # Users.

    def path_of(self, name: str) -> Path:
        return (self.disk if name.startswith("/d/") else self.steady) / name[3:]

    def write(self, name: str) -> None:
        self.still.pop(name, None)
        self.files[name] = data = self.rng.randbytes(self.rng.choice(SIZES))
        self.ever[name].add(hash(data))
        (path := self.path_of(name)).parent.mkdir(exist_ok=True)
        path.with_name(".part").write_bytes(data)
        path.with_name(".part").rename(path)

    def change_files(self) -> None:
        """Replaces one, deletes one and makes one or two."""
        replaced, deleted = self.rng.sample(sorted(n for n in self.files if n[1] == "d"), 2)
        self.write(replaced)
        self.write(f"/e/f{self.rng.randrange(4)}")
        self.write(self.rng.choice(sorted({f"/d/f{n}" for n in range(FILES)} - self.files.keys())))
        del self.files[deleted]
        self.still.pop(deleted, None)
        self.path_of(deleted).unlink()

    def read(self, name: str, router: str) -> bytes | None:
        with suppress(Failure):
            asyncio.run(fetch(name, output := io.BytesIO(), router=self.net.uri(router)))
            if hash(output.getvalue()) not in self.ever[name]:
                self.fault("wrong", name)
            return output.getvalue()
        return None

    def keep_reading(self, rng: Random) -> None:
        """Through the gateway, with demand that shifts."""
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        while not self.is_over.wait(rng.expovariate(4)):
            names = sorted(self.still)
            name = names[int(rng.expovariate(0.4) + self.elapsed // 40) % len(names)]
            since = self.still.get(name)
            try:
                with opener.open(self.gateway.url + name, timeout=60) as response:
                    is_right = hash(response.read()) in self.ever[name]
                self.counts["whole"] += is_right
                None if is_right else self.fault("wrong", name)
            except Exception as error:
                self.counts["unavailable"] += 1
                is_absent = isinstance(error, HTTPError) and error.code == 404
                if is_absent and since and since == self.still.get(name):
                    self.fault("404", name)

    def mirror(self, *, is_healthy: bool) -> None:
        copy = self.home / "mirror"
        done = self.net.run("fetch", "-r", "--delete", "/d", "-o", copy)
        got, wanted = folders.read(copy), {n[3:]: d for n, d in self.files.items() if n[1] == "d"}
        self.counts["mirror runs"] += 1
        if lost := [n for n in self.still if n[1] == "d" and n[3:] in self.mirrored - got.keys()]:
            self.fault("mirror lost", lost)
        if is_healthy and (got != wanted or done.returncode):
            self.fault("mirror stale", done.stderr)
        self.mirrored = set(got)

    # Checks.

    def settle(self) -> None:
        def is_published() -> bool:
            return all(
                self.read(n, "origin") == d for n, d in self.files.items() if n not in self.still
            )

        wait_for(is_published)
        self.net.until_protected(self.files, 120)
        self.still |= {name: time.monotonic() for name in self.files if name not in self.still}

    def audit(self) -> None:
        """While the server cannot help, every file is there, and nothing that has ended."""
        router = self.rng.choice([name for name in self.net.caches if name in self.net.running])
        for name, data in self.files.items():
            got = self.read(name, router) or self.read(name, router)
            self.counts["audited"] += 1
            if got != data:
                self.fault("back" if got else "lost", f"{name} at {router}")
        for name in self.ever.keys() - self.files.keys():
            with suppress(Failure):
                asyncio.run(fetch(name, io.BytesIO(), router=self.net.uri(router), timeout=0.3))
                self.fault("back", f"{name} at {router}")
        self.mirror(is_healthy=False)

    # Accidents. Each ends with its repair.

    def victim(self) -> str:
        return self.rng.choice(self.net.caches[1:])

    def without_server(self, *others: str, meanwhile: Callable[[], object] = tuple) -> None:
        self.net.kill("server", *others)
        meanwhile()
        self.audit()
        self.net.start("server", *others)

    def kills(self) -> None:
        self.without_server(self.victim())

    def kill_control_plane(self) -> None:
        self.net.kill("server", "controller")
        self.net.restart_broker()
        self.net.start("controller")
        self.net.until_protected(self.files)
        self.audit()
        self.net.start("server")

    def unmount(self) -> None:
        self.mounts.unmount(self.root)
        self.net.until(lambda status: status["servers"]["server"]["outage"])
        self.audit()
        self.mounts.bind(self.disk, self.root)

    def empty_disk(self) -> None:
        """With no state either, and then one file is restored."""
        self.net.kill("server")
        self.mounts.unmount(self.root)
        shutil.rmtree(self.home / "state")
        self.net.start("server")
        shutil.copy2(restored := self.rng.choice(sorted(self.disk.iterdir())), self.root)
        self.net.until(lambda status: status["servers"]["server"]["files"] == 1)
        time.sleep(6)  # for as long as a controller waits for a server's further files
        self.audit()
        self.net.kill("server")
        (self.root / restored.name).unlink()
        self.mounts.bind(self.disk, self.root)
        self.net.start("server")

    def smaller_caches(self) -> None:
        def shrink() -> None:
            self.net.kill(*self.net.caches[1:], is_clean=True)
            self.net.resize(CACHE // 40)
            self.net.start(*self.net.caches[1:])
            time.sleep(5)

        self.without_server(meanwhile=shrink)
        self.net.resize(CACHE)

    def changes_while_away(self) -> None:
        self.net.kill(cache := self.victim())
        self.change_files()
        self.settle()
        self.without_server(meanwhile=lambda: (self.net.start(cache), self.settle()))

    def torn_cache(self) -> None:
        """Or a wiped one. Once that is said to be healed, another is lost."""
        torn, other = self.rng.sample(self.net.caches[1:], 2)
        self.net.kill("server", torn)
        tear(self.home / torn, self.rng)
        for file in files_in(self.home / torn) * (self.rng.random() < 0.3):
            file.unlink()
        self.net.start(torn)
        self.settle()
        self.net.kill(other)
        self.audit()
        self.net.start("server", other)

    def full_disk(self) -> None:
        with suppress(OSError):
            (self.home / "c1/ballast").write_bytes(bytes(DISK))
        self.change_files()
        self.settle()
        self.without_server(self.rng.choice(self.net.caches[2:]))
        (self.home / "c1/ballast").unlink()

    def run(self) -> None:
        threads = [threading.Thread(target=self.keep_reading, args=[Random(n)]) for n in (1, 2)]
        threads.append(threading.Thread(target=self.keep_sampling))
        accidents = [self.kills, self.unmount, self.empty_disk, self.smaller_caches]
        accidents += [self.changes_while_away, self.torn_cache, self.full_disk]
        self.mirrored: set[str] = set()
        for thread in threads:
            thread.start()
        try:
            while self.elapsed < self.seconds:
                is_early = self.elapsed < self.seconds / 4 - 30
                accident = self.rng.choice(accidents + [self.kill_control_plane] * 2 * is_early)
                print(f"{self.elapsed:.0f} s: {accident.__name__}", flush=True)
                self.counts[accident.__name__] += 1
                accident()
                self.net.until(lambda s: s["servers"]["server"]["files"] and not s["orphans"])
                self.change_files()
                self.settle()
                self.mirror(is_healthy=True)
        finally:
            self.is_over.set()
            for thread in threads:
                thread.join()

    def keep_sampling(self) -> None:
        while not self.is_over.wait(1):
            others = {"broker": self.net.broker.process, "gateway": self.gateway}
            for name, child in (self.net.running | others).items():
                with suppress(psutil.Error):
                    process = psutil.Process(child.pid)
                    self.samples[name].append((process.memory_info().rss, process.num_fds()))

    def verdict(self) -> bool:
        rows, flat = [], True
        for name, samples in sorted(self.samples.items()):
            quarter = len(samples) // 4
            (memory, files), (late_memory, late_files) = (
                (sorted(each)[len(each) * 9 // 10] for each in zip(*part, strict=True))
                for part in (samples[quarter : 2 * quarter], samples[-quarter:])
            )
            flat &= late_memory <= GROWTH * memory and late_files <= files + 3
            rows.append(
                [name, f"{memory / 1e6:.0f}", f"{late_memory / 1e6:.0f}", files, late_files]
            )
        print_table(
            ["90th percentile of", ">MB, 2nd quarter", ">last", ">descriptors, 2nd", ">last"], rows
        )
        logs = self.home.glob("*.log")
        self.counts["tracebacks"] = sum(log.read_text().count("Traceback") for log in logs)
        print(
            ", ".join(
                f"{key} {self.counts[key]}" for key in (*self.counts.keys() - FAULTS, *FAULTS)
            )
        )
        is_read = self.counts["whole"] > 10 * self.counts["unavailable"]
        return flat and is_read and not any(self.counts[key] for key in FAULTS)


def main(minutes: str = "10", seed: str = "0") -> None:
    daemons = Daemons(Path(tempfile.mkdtemp(prefix="soak-")))
    os.environ["XDG_STATE_HOME"] = str(daemons.folder / "mirror-state")
    print(f"Logs are in {daemons.folder}", flush=True)
    with mounting() as mounts:
        try:
            soak = Soak(daemons, mounts, float(minutes) * 60, int(seed))
            soak.run()
        finally:
            daemons.stop()
    sys.exit(not soak.verdict())


if __name__ == "__main__":
    main(*sys.argv[1:])
