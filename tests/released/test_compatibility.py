"""The promise to users of the released versions. `make compatibility` runs these."""

import json
import re
import subprocess
import sys
import tempfile
from dataclasses import replace
from functools import cache
from pathlib import Path
from random import Random

import pytest

import ndnweave
from ndnweave.coding.layout import Layout, default_chunks
from ndnweave.server.publication import Identity
from ndnweave.server.state import ServerState

from rig import peers, release
from rig.faults.disks import symbols_in
from rig.folders import read, write
from rig.processes import NDNWEAVE, free_port, wait_for
from rig.scenarios import line
from rig.site import Site

SIZE, CHUNKS = 1_000_000, 4
FILES = {name: Random(name).randbytes(SIZE) for name in ("file", "unplanned")}
ROLES = "controller", "origin", "edge", "server", "client"


@pytest.fixture(scope="session")
def installed(tmp_path_factory):
    return cache(lambda version: release.install(tmp_path_factory.mktemp("released"), version))


@pytest.fixture(params=release.COMMITS)
def released(installed, request):
    return installed(request.param)


def output(*command, **options):
    done = subprocess.run([*map(str, command)], capture_output=True, timeout=100, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


class Network:
    """client ── edge, with a cache on disk ── origin ── server. `old` names the released ones."""

    def __init__(self, daemons, released, old, protect=None):
        self._daemons, self.folder = daemons, daemons.folder
        self.program = {role: released if role in old else NDNWEAVE for role in ROLES}
        self.url, self.edge, origin = (
            f"{s}://127.0.0.1:{free_port()}" for s in ("mqtt", "tcp", "tcp")
        )
        (files := self.folder / "files").mkdir()
        for name, plain in FILES.items():
            (files / name).write_bytes(plain)
        room = SIZE if protect is None else SIZE * len(FILES)
        scenario = line("edge", "origin", size=SIZE, chunks=CHUNKS, caches={"edge": room})
        contents = tuple(replace(content, protect=protect) for content in scenario.contents)
        scenario = replace(scenario, contents=contents, protect=protect)
        (self.folder / "s.json").write_text(json.dumps(scenario.to_json()))
        output(*released, "keygen", "/lab", "--out", self.folder / "lab")
        daemons.spawn([*self.program["controller"], "broker", "--listen", self.url])
        self.controller = self._start("controller", "controller", self.folder / "s.json")
        self._start("origin", "router", "--name=origin", "--listen", origin)
        key = self.folder / "lab.key"
        self._serving = "server", files, "--prefix=/", "--router", origin, "--key", key
        self.server = self.start_server()
        self.start_edge()

    def _start(self, role, *arguments):
        return self._daemons.spawn([*self.program[role], *arguments, "--broker", self.url])

    def start_server(self, *flags):
        return self._start("server", *self._serving, *flags)

    def start_edge(self, is_planned=True):
        cache = self.folder / "cache"
        self.router = self._start(
            "edge", "router", "--name=edge", "--listen", self.edge, "--cache-dir", cache
        )
        wait_for(
            lambda: re.search(
                "active: [12]" if is_planned else "broker", self.router.log.read_text()
            )
        )

    def fetch(self, name):
        trust = self.folder / "lab.cert"
        options = "--router", self.edge, "--trust", trust, "--timeout=60"
        assert output(*self.program["client"], "fetch", f"/{name}", "-o-", *options) == FILES[name]

    def status(self):
        listed = output(*self.program["client"], "status", "--json", "--broker", self.url)
        return json.loads(listed)["routers"]["edge"]

    def fill_cache(self):
        wait_for(lambda: self.fetch("file") or self.status()["cached"] == {"/file": CHUNKS})


@pytest.mark.parametrize(
    "old",
    [
        ["client"],
        ["edge"],
        ["origin"],
        ["server"],
        ["controller"],
        ["client", "edge", "origin", "server"],
        ["controller", "edge", "origin", "server"],
    ],
    ids="+".join,
)
def test_released_and_new_programs_work_together(daemons, released, old):
    network = Network(daemons, released, old)
    network.fill_cache()
    network.fetch("unplanned")
    tools, copy = f"{sys.prefix}/bin/pyndntools", network.folder / "copy"
    output(
        tools,
        "fetch-rdrcontent",
        "/file",
        "-o",
        copy,
        env=peers.environment(network.folder, network.edge),
    )
    assert copy.read_bytes() == FILES["file"]


def test_a_released_routers_cache_folder_opens_whole(daemons, released):
    network = Network(daemons, released, ["edge"])
    network.fill_cache()
    network.router.terminate()
    assert network.router.wait() == 0
    network.server.terminate()
    network.program["edge"] = NDNWEAVE
    network.start_edge(is_planned=False)
    wait_for(lambda: network.status().get("cached") == {"/file": CHUNKS})
    assert not list(network.folder.glob("cache/*.row"))
    network.start_server()
    wait_for(lambda: "active: 1" in network.router.log.read_text())
    wait_for(lambda: "/file" in network.status()["flows"])
    network.fetch("file")
    fills = [flow for flow in network.status()["flows"]["/file"] if flow["purpose"] == "fill"]
    assert [(fill["allowed"], fill["obtained"]) for fill in fills] == [(CHUNKS, 0)]


@pytest.mark.parametrize("old", [["edge"], ["controller"], ["server"]], ids="+".join)
def test_what_release_0_2_protects_is_served_without_its_server(daemons, installed, old):
    """The cache folder has rows, signed metadata and a listing. Each must open, to serve this."""
    network = Network(daemons, installed("0.2"), old, protect=0)
    wait_for(lambda: network.status().get("cached", {}).get("/file") == CHUNKS)
    cache = network.folder / "cache"
    wait_for(
        lambda: len([*cache.glob("*.description")] if "edge" in old else [*symbols_in(cache)]) >= 3
    )
    for process in (network.server, network.router):
        process.terminate()
        assert process.wait() == 0
    if "controller" in old:  # the router then comes back to a plan that lacks its rows
        wait_for(
            lambda: re.search("(?s)edge is gone.*in force", network.controller.log.read_text())
        )
    network.program["edge"] = NDNWEAVE
    network.start_edge()
    network.fetch("file")
    assert b"unplanned" in output(*NDNWEAVE, "ls", "/", "--router", network.edge)


def test_the_state_of_a_server_of_release_0_2_opens_whole(daemons, installed):
    network, state = Network(daemons, installed("0.2"), ["server"]), daemons.folder / "state"
    network.server.terminate()
    network.server.wait()
    server = network.start_server("--state-dir", state)
    network.fetch("file")
    network.fetch("unplanned")
    server.terminate()
    assert server.wait() == 0
    store = ServerState(state)
    for name, chunks in {"file": CHUNKS, "unplanned": default_chunks(SIZE)}.items():
        file = (network.folder / "files" / name).resolve()
        assert store.claim(bytes(file), Identity.of(file.stat()), Layout(SIZE, chunks))


def flags(program, *command):
    """Each flag of a command and its subcommands, as `--help` lists them."""
    options, _, listed = output(*program, *command, "--help", text=True).partition("Commands:")
    found = {(*command, flag) for flag in re.findall(r"^  (?:-\w, )?(--[\w-]+)", options, re.M)}
    for name in re.findall(r"^  (\w+)", listed, re.M):
        found |= flags(program, *command, name)
    return found


def test_listings_and_copies_of_a_tree_with_links_are_as_in_release_0_2(
    daemons, socket_path, installed
):
    site, programs = Site(daemons, socket_path), (installed("0.2"), NDNWEAVE)
    root = write(site.folder / "files", {"v2/f": b"2", "private": b"p", "tool": b"t"})
    for name, target in {"latest": "v2", "file": "v2/f", "away": "/etc/passwd"}.items():
        (root / name).symlink_to(target)
    for name, mode in {"private": 0o600, "tool": 0o750, "v2": 0o700}.items():
        (root / name).chmod(mode)

    def seen(client, prefix):
        copy, where = Path(tempfile.mkdtemp(dir=site.folder)), ("--router", site.uri)
        listed = output(*client, "ls", prefix, *where).replace(prefix.encode(), b"")
        output(*client, "fetch", "-r", prefix, "-o", copy, *where)
        return listed, read(copy), {path.name: path.lstat().st_mode for path in copy.rglob("*")}

    found = []
    for server, prefix in zip(programs, ("/old", "/new"), strict=True):
        daemons.spawn([*server, "server", root, "--prefix", prefix, "--router", site.uri])
        site.until_listed(4, prefix)
        found += (seen(client, prefix) for client in programs)
    assert found[0][1] == {"v2": None, "v2/f": b"2", "file": b"2", "private": b"p", "tool": b"t"}
    assert found == [found[0]] * 4


def test_every_released_command_flag_and_python_name_is_there(released):
    before = flags(released)
    assert ("testbed", "compare", "--trace") in before
    assert before - flags(NDNWEAVE) == set()
    python = released[: released.index("-m")]
    names = output(*python, "-c", "import ndnweave; print(*ndnweave.__all__)", text=True).split()
    assert [name for name in names if not hasattr(ndnweave, name)] == []
