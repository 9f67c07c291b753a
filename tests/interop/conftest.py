import subprocess
from random import Random

import pytest

from rig import peers
from rig.processes import NDNWEAVE, accepts, wait_for


class Host:
    """One of our routers with no broker, and the means to run tools against it."""

    def __init__(self, daemons, socket, *options):
        self.daemons, self.uri = daemons, f"unix://{socket}"
        self.env = peers.environment(daemons.folder, self.uri)
        self.plain = Random(0).randbytes(300_001)
        self.file = daemons.folder / "files/file"
        self.file.parent.mkdir(exist_ok=True)
        self.file.write_bytes(self.plain)
        self.router = daemons.start("router", "--name=r", *options, "--listen", self.uri)
        wait_for(lambda: accepts(socket))

    def run(self, *command, check=True, env=None):
        command = list(map(str, command))
        done = subprocess.run(command, env=env or self.env, capture_output=True, timeout=60)
        assert not (check and done.returncode), done.stderr
        return done.stdout

    def start(self, *command, env=None):
        with self.file.open("rb") as source:
            return self.daemons.spawn(command, env=env or self.env, stdin=source)

    def serve(self):
        self.daemons.start("server", self.file.parent, "--prefix=/ours", "--router", self.uri)
        wait_for(lambda: b"/ours/file" in self.run(*NDNWEAVE, "ls", "/ours", check=False))


@pytest.fixture
def make_host(daemons, socket_path):
    return lambda *options, name="a": Host(daemons, socket_path.with_name(name), *options)


@pytest.fixture
def host(make_host):
    return make_host()
