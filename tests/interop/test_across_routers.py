"""Other people's applications, unmodified, across a testbed of three routers."""

import asyncio
import json
import shutil
import subprocess
import sys
from contextlib import AsyncExitStack, asynccontextmanager
from pathlib import Path
from urllib.parse import urlsplit

import pytest
from ndn import app as first_api
from ndn.app_support import nfd_mgmt
from ndn.app_support.segment_fetcher import segment_fetcher
from ndn.app_support.svs import SvsInst
from ndn.appv2 import NDNApp, pass_all
from ndn.security import DigestSha256Signer, KeychainDigest
from ndn.transport.stream_face import TcpFace

from ndnweave import fetch

from rig import peers
from rig.bench import MULTICAST
from rig.processes import Daemons, free_port, wait_for
from rig.scenarios import line

HERE, BIN = Path(__file__).parent, Path(sys.executable).parent
ROUTERS = "edge", "middle", "origin"


@pytest.fixture(scope="module")
def network(tmp_path_factory):
    daemons = Daemons(tmp_path_factory.mktemp("three"))
    try:
        testbed = daemons.testbed(line(*ROUTERS, size=300_000))
        (testbed.file,) = (testbed.out / "contents").iterdir()
        yield testbed
    finally:
        daemons.stop()


def face_to(network, router):
    return TcpFace("127.0.0.1", urlsplit(network.uri(router)).port)


@asynccontextmanager
async def connected(app):
    started = asyncio.Event()

    async def on_start():
        started.set()

    running = asyncio.create_task(app.main_loop(on_start()))
    await started.wait()
    try:
        yield app
    finally:
        app.shutdown()
        await running


def run(*command, env, **options):
    done = subprocess.run(
        [*map(str, command)], env=env, capture_output=True, timeout=120, **options
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize("register_root", [True, False])
@pytest.mark.exhaustive
def test_ndn_python_repo_stores_and_returns_files(network, daemons, tmp_path, register_root):
    def at(router):
        env = peers.environment(tmp_path, network.uri(router))
        return {key: value for key, value in env.items() if not key.endswith(("_PIB", "_TPM"))}

    run(BIN / "pyndnsec", "Init-Pib", env=at("edge"))
    run(BIN / "pyndnsec", "New-Item", "/user", env=at("edge"))
    configuration = {
        "repo_config": {"repo_name": "/repo", "register_root": register_root},
        "db_config": {"db_type": "sqlite3", "sqlite3": {"path": str(tmp_path / "repo.db")}},
        "tcp_bulk_insert": {"addr": "127.0.0.1", "port": free_port(), "register_prefix": False},
        "logging_config": {"level": "INFO"},
    }
    (tmp_path / "repo.conf").write_text(json.dumps(configuration))
    daemons.spawn([BIN / "ndn-python-repo", "-c", tmp_path / "repo.conf"], env=at("origin"))
    wait_for(lambda: b"/repo" in run(BIN / "pynfdc", "Get-Route", env=at("edge")))
    client, stored = (
        (sys.executable, HERE / "repo_client.py"),
        [f"/{register_root}/{n}" for n in "ab"],
    )
    assert run(*client, "put", network.file, *stored, env=at("edge")).split() == [b"38", b"38"]
    for router in ROUTERS:  # so that the repo itself must answer
        asyncio.run(command(network, router, "cs", "erase", name="/"))
    for router, name in zip(("edge", "middle"), stored, strict=True):
        run(*client, "get", tmp_path / router, name, env=at(router))
        assert (tmp_path / router).read_bytes() == network.file.read_bytes()


async def command(network, router, module, verb, **parameters):
    async with connected(NDNApp(face_to(network, router))) as app:
        name = nfd_mgmt.make_command_v2(module, verb, **parameters)
        signer = DigestSha256Signer(for_interest=True)
        _, reply, _ = await app.express(name, pass_all, b"", signer, lifetime=30_000)
    assert nfd_mgmt.parse_response(reply)["status_code"] == 200


async def test_three_svs_peers_converge(network):
    await command(network, "edge", "strategy-choice", "set", name="/chat", strategy=MULTICAST)
    group, news = [], asyncio.Event()
    async with AsyncExitStack() as stack, asyncio.timeout(60):
        for router in ROUTERS:
            app = await stack.enter_async_context(connected(NDNApp(face_to(network, router))))
            signer = DigestSha256Signer(for_interest=True)
            group.append(SvsInst("/chat", f"/{router}", lambda _: news.set(), signer, pass_all, 2))
            group[-1].start(app)
            stack.callback(group[-1].stop)
            assert await app.register("/chat")
        for count, peer in enumerate(group, 1):
            for _ in range(count):
                peer.new_data()
        expected = {peer.self_node_id: count for count, peer in enumerate(group, 1)}
        while any(peer.local_sv != expected for peer in group):
            await news.wait()
            news.clear()


@pytest.fixture
def asked(network, tmp_path):
    """The bare name and the versioned one."""
    fetched = asyncio.run(fetch("/file", tmp_path / "copy", router=network.uri("edge")))
    return "/file", f"/file/v={fetched.version}"


@pytest.mark.parametrize("fresh", [True, False])
async def test_python_ndns_segment_fetcher(network, asked, fresh):
    async with connected(first_api.NDNApp(face_to(network, "edge"), KeychainDigest())) as app:
        for name in asked:
            parts = [part async for part in segment_fetcher(app, name, must_be_fresh=fresh)]
            assert b"".join(parts) == network.file.read_bytes()


def test_pyndntools_after_its_segments_are_cached(network, tmp_path):
    env = peers.environment(tmp_path, network.uri("edge"))
    for copy in ("first", "second"):
        run(BIN / "pyndntools", "fetch-rdrcontent", "/file", "-o", tmp_path / copy, env=env)
        assert (tmp_path / copy).read_bytes() == network.file.read_bytes()


def test_ndn_cxxs_segment_fetcher(network, asked, tmp_path):
    query = ["pkg-config", "--cflags", "--libs", "libndn-cxx"]
    flags = (
        shutil.which("pkg-config") and subprocess.run(query, capture_output=True, text=True).stdout
    )
    if not flags:
        pytest.skip("pkg-config does not find ndn-cxx")
    folders = [f"-Wl,-rpath,{flag[2:]}" for flag in flags.split() if flag.startswith("-L")]
    source, program = HERE / "segment_fetcher.cpp", tmp_path / "fetcher"
    run("c++", "-std=c++17", source, "-o", program, *flags.split(), *folders, env=None)
    env = peers.environment(tmp_path, network.uri("edge"))
    for name in asked:
        for freshness in ("fresh", "any"):
            assert run(program, name, freshness, env=env) == network.file.read_bytes()
