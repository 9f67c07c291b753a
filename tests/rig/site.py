"""One router with no broker, and servers and gateways on it."""

import asyncio
import http.client
import io
import json
import os
import re
import shutil
import subprocess
import tempfile
import zipfile
from contextlib import asynccontextmanager, closing, contextmanager
from pathlib import Path
from random import Random
from urllib.parse import urlsplit

from ndnweave.daemon.lifecycle import keep_ticking
from ndnweave.faces import sockets
from ndnweave.faces.uri import FaceUri
from ndnweave.server.node import Server
from ndnweave.server.tree import News
from ndnweave.wire import names

from rig.folders import write
from rig.processes import Daemons, accepts, ndnweave, wait_for


class Site:
    def __init__(self, daemons, socket):
        self.daemons, self.folder, self.uri = daemons, daemons.folder, f"unix://{socket}"
        self.router = daemons.start("router", "--name=r", "--listen", self.uri)
        wait_for(lambda: accepts(socket))

    def run(self, *arguments, **options):
        return ndnweave(*arguments, "--router", self.uri, **options)

    def listed(self, *arguments):
        done = self.run("ls", "--json", *arguments)
        return json.loads(done.stdout) if done.returncode == 0 else []

    def serve(self, files, *options, folder="files", prefix="/d"):
        """Returns once they are all published."""
        root = write(self.folder / folder, files)
        server = self.daemons.start(
            "server", root, "--prefix", prefix, "--router", self.uri, "--dotfiles", *options
        )
        self.until_listed(len(files), prefix)
        return server

    def until_listed(self, count, prefix="/d"):
        wait_for(lambda: len(self.listed("-r", prefix)) >= count)

    @asynccontextmanager
    async def serving(self, publications):
        """A server of /d in this process, for what no folder could hold. Keys are wire names."""
        server = Server("s", [names.parse("/d")], Random(0), has_broker=False)
        server.update(News(publications), 0)
        works = sockets.stay_connected(FaceUri.parse(self.uri), server), keep_ticking(server.tick)
        tasks = list(map(asyncio.ensure_future, works))
        try:
            await asyncio.to_thread(wait_for, lambda: self.listed("/d"))
            yield server
        finally:
            for task in tasks:
                task.cancel()


@contextmanager
def scratch_site(folder):
    """For a fixture that outlasts one test."""
    daemons, short = Daemons(folder), tempfile.mkdtemp()
    try:
        yield Site(daemons, Path(short) / "face.sock")
    finally:
        daemons.stop()
        shutil.rmtree(short)


def run(*command, **options):
    """Another program, which must succeed, and must use no proxy."""
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    environment |= options.pop("env", {})
    command = list(map(str, command))
    done = subprocess.run(command, capture_output=True, timeout=100, env=environment, **options)
    assert done.returncode == 0, (done.stdout, done.stderr)
    return done.stdout


def wheel(version="1.0"):
    with zipfile.ZipFile(wire := io.BytesIO(), "w") as archive:
        archive.writestr("tiny.py", f"VERSION = {version}\n")
        for name, text in {
            "METADATA": f"Metadata-Version: 2.1\nName: tiny\nVersion: {version}\n",
            "WHEEL": "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n",
            "RECORD": "",
        }.items():
            archive.writestr(f"tiny-{version}.dist-info/{name}", text)
    return wire.getvalue()


def ask(url, path, method="GET", **headers):
    with closing(http.client.HTTPConnection(urlsplit(url).netloc, timeout=60)) as connection:
        connection.request(
            method, path, headers={k.replace("_", "-"): v for k, v in headers.items()}
        )
        response = connection.getresponse()
        response.body = response.read()
        return response


def start_gateway(daemons, router, *options):
    gateway = daemons.start("gateway", "--router", router, "--listen=0", *options, afresh=True)
    gateway.url = wait_for(lambda: re.search(r"^http://\S+\n", gateway.log.read_text(), re.M))[0][
        :-1
    ]
    return gateway
