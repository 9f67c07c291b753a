"""Runs the real commands."""

import hashlib
import json
import os
import random
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from itertools import cycle, islice
from pathlib import Path

import psutil

from rig.warm import Forked

NDNWEAVE = [sys.executable, "-P", "-m", "ndnweave"]
_FORKS = sys.platform == "linux" and "PYTEST_VERSION" in os.environ
"""Benchmarks time whole commands, imports included."""


def ndnweave(*arguments, timeout=200, **options):
    command = [*NDNWEAVE, *map(str, arguments)]
    if _FORKS and options.keys() <= {"cwd"}:
        return _run_forked(command, timeout, **options)
    options.setdefault("text", True)
    return subprocess.run(command, capture_output=True, timeout=timeout, check=False, **options)


def _run_forked(command, timeout, cwd=None):
    with tempfile.TemporaryDirectory() as folder:
        outputs = Path(folder, "stdout"), Path(folder, "stderr")
        process = Forked(command[len(NDNWEAVE) :], *outputs, cwd)
        try:
            status = process.wait(timeout)
        finally:
            process.kill()
        return subprocess.CompletedProcess(command, status, *(o.read_text() for o in outputs))


def wait_for(condition, seconds=60, pause=0.02):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, f"still waiting after {seconds} s"
        time.sleep(pause)
    return value


def is_gone(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def peak_memory(pid):
    """The most that a process has held. Outside Linux, only what it holds now."""
    if sys.platform != "linux":
        return psutil.Process(pid).memory_info().rss
    with open(f"/proc/{pid}/status") as status:
        return int(status.read().split("VmHWM:")[1].split()[0]) * 1024


def peak_memory_of(*arguments):
    """Of a command that must succeed in silence. The kernel says so once it has ended, to a
    parent that is small, since a child's figure starts at its parent's."""
    parent = (
        "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True);"
        "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    command = [sys.executable, "-S", "-c", parent, *NDNWEAVE, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=200, check=False)
    assert (done.returncode, done.stderr) == (0, "")
    return int(done.stdout) * (1 if sys.platform == "darwin" else 1024)


def _ports():
    """Below those that the kernel hands out, and apart for each worker, so that a port stays
    free between its choice and its use."""
    worker = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0").removeprefix("gw"))
    ports = range(10_000 + worker % 8, 32_000, 8)
    return cycle(random.sample(ports, len(ports)))


_PORTS = _ports()


def free_port():
    for port in islice(_PORTS, 1000):
        with socket.socket() as probe, suppress(OSError):
            probe.bind(("127.0.0.1", port))
            return port
    raise AssertionError("no port is free")


def accepts(address):
    """Whether something listens on a loopback port or at a socket's path."""
    tcp = isinstance(address, int)
    with socket.socket(socket.AF_INET if tcp else socket.AF_UNIX) as probe:
        return probe.connect_ex(("127.0.0.1", address) if tcp else str(address)) == 0


def sha256_of(path):
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


class Daemons:
    """Processes that are stopped when the test ends."""

    def __init__(self, folder, program=NDNWEAVE):
        self.folder, self.program = folder, program
        self._started = []

    def spawn(self, command, **options):
        log = self.folder / f"daemon-{len(self._started)}.log"
        with log.open("wb") as file:
            process = subprocess.Popen([*map(str, command)], stdout=file, stderr=file, **options)
        process.log = log
        self._started.append(process)
        return process

    def start(self, *arguments, afresh=False):
        """A forked process holds all roles' imports, so memory is measured in one begun afresh."""
        if afresh or not _FORKS or self.program != NDNWEAVE:
            return self.spawn([*self.program, *arguments])
        (log := self.folder / f"daemon-{len(self._started)}.log").touch()
        self._started.append(process := Forked(list(map(str, arguments)), log, log))
        process.log = log
        return process

    def testbed(self, scenario, *options):
        return UpTestbed(self, scenario, options)

    def stop(self):
        for process in self._started[::-1]:
            process.terminate()
            with suppress(subprocess.TimeoutExpired):
                process.wait(20)
            process.kill()
            process.wait()


class UpTestbed:
    def __init__(self, daemons, scenario, options):
        self.out = daemons.folder / "testbed"
        if not isinstance(scenario, str):
            path = daemons.folder / "scenario.json"
            path.write_text(
                json.dumps(scenario if isinstance(scenario, dict) else scenario.to_json())
            )
            scenario = path
        self.process = daemons.start("testbed", "up", scenario, "--out", self.out, *options)
        described = self.out / "testbed.json"
        wait_for(lambda: described.exists() or self.process.poll() is not None, 120)
        assert described.exists(), self.process.log.read_text()
        self.info = json.loads(described.read_text())

    def uri(self, router):
        return self.info["routers"][router]["uri"]

    def pids(self):
        info = self.info
        children = [
            info["broker"],
            *info.get("controllers", {"": info["controller"]}).values(),
            *info["routers"].values(),
            *info["servers"],
        ]
        return [child["pid"] for child in children if child["pid"]]
