"""`testbed up` and `fetch`, as real processes."""

import os
import pty
import signal
import socket
import subprocess
import sys
from contextlib import suppress
from random import Random

import numpy
import psutil
import pytest

from rig.processes import (
    NDNWEAVE,
    Daemons,
    free_port,
    is_gone,
    ndnweave,
    peak_memory,
    peak_memory_of,
    sha256_of,
    wait_for,
)
from rig.rounds import rounds
from rig.scenarios import line

SIZES, LONG = [0, 1, 7999, 8000, 8001], 3 * 10**8
"""The last is sparse, and takes long enough to be interrupted."""


def serving(daemons, sizes, sparse=()):
    rng = numpy.random.default_rng(0)
    for size in (sizes := [*sizes, *sparse]):
        with (daemons.folder / str(size)).open("wb") as file:
            for start in range(0, 0 if size in sparse else size, 1 << 20):
                file.write(rng.bytes(min(1 << 20, size - start)))
            file.truncate(size)
    tables = line("edge", "origin", caches={"edge": 70_000_000}).to_json()
    tables["content"] = [{"name": f"/{s}", "file": str(s), "servers": ["origin"]} for s in sizes]
    tables["demand"] = [{"router": "edge", "content": f"/{size}"} for size in sizes]
    return daemons.testbed(tables)


@pytest.fixture(scope="module")
def testbed(tmp_path_factory):
    daemons = Daemons(tmp_path_factory.mktemp("sizes"))
    try:
        yield serving(daemons, SIZES, [LONG])
    finally:
        daemons.stop()


def check_fetch(testbed, size, copy):
    options = "--router", testbed.uri("edge"), "--trust", testbed.info["trust"], "-o", copy
    assert 0 < peak_memory_of("fetch", f"/{size}", *options) < 150e6
    assert sha256_of(copy) == sha256_of(testbed.out.parent / str(size))
    assert 0 < peak_memory(testbed.info["servers"][0]["pid"]) < 150e6


@pytest.mark.parametrize("size", SIZES)
def test_files_come_back_whole(testbed, tmp_path, size):
    check_fetch(testbed, size, tmp_path / "copy")


@pytest.mark.exhaustive
def test_a_gigabyte_comes_back_whole_in_little_memory(daemons, tmp_path):
    check_fetch(serving(daemons, [10**9]), 10**9, tmp_path / "copy")
    for name in ("copy", str(10**9)):
        (tmp_path / name).unlink()


def test_standard_output_and_the_default_router(testbed):
    environment = os.environ | {"NDN_CLIENT_TRANSPORT": testbed.uri("origin")}
    done = ndnweave("fetch", "/8001", "-o", "-", text=False, env=environment)
    assert done.stdout == (testbed.out.parent / "8001").read_bytes()
    assert b"the publisher was not verified" in done.stderr


def test_dev_stdout_is_appended_to_and_a_blocked_fetch_can_be_stopped(testbed, tmp_path):
    command = [*NDNWEAVE, "fetch", "--router", testbed.uri("edge"), "-o", "/dev/stdout"]
    (tmp_path / "f").write_text("kept")
    with (tmp_path / "f").open("ab") as file:
        subprocess.run([*command, "/1"], stdout=file, check=True, preexec_fn=lambda: os.close(0))
    assert (tmp_path / "f").read_bytes() == b"kept" + (testbed.out.parent / "1").read_bytes()
    with subprocess.Popen([*command, f"/{LONG}"], stdout=subprocess.PIPE) as blocked:
        blocked.stdout.read(1)
        blocked.terminate()
        assert blocked.wait(30) == -signal.SIGTERM


def test_a_terminal_shows_progress(testbed, tmp_path):
    screen, terminal = pty.openpty()
    command = [*NDNWEAVE, "fetch", "/8001", "--router", testbed.uri("edge"), "-o", tmp_path / "f"]
    subprocess.run(command, stderr=terminal, check=True, env=os.environ | {"TERM": "xterm"})
    shown = os.read(screen, 1 << 16)
    os.close(screen)
    os.close(terminal)
    assert b"8.0/8.0 kB" in shown


def test_an_unknown_name_and_an_absent_router_are_told_apart(testbed, tmp_path):
    absent = f"tcp://127.0.0.1:{free_port()}"
    for name, uri, message in (
        ("/nothing", testbed.uri("edge"), "/nothing: unknown name"),
        ("/1", absent, f"no router at {absent}"),
    ):
        done = ndnweave("fetch", name, "--router", uri, "-o", tmp_path / "f")
        assert (done.returncode, done.stderr.count("\n")) == (1, 1)
        assert message in done.stderr
        assert os.listdir(tmp_path) == []


@pytest.mark.parametrize("ending", [signal.SIGTERM, signal.SIGKILL])
def test_an_interrupted_fetch_leaves_only_a_hidden_part(testbed, daemons, tmp_path, ending):
    (folder := tmp_path / "downloads").mkdir()
    arguments = "fetch", f"/{LONG}", "--router", testbed.uri("edge"), "-o", folder / "f"
    client = daemons.start(*arguments)
    wait_for(lambda: any(path.stat().st_size for path in folder.iterdir()))
    client.send_signal(signal.SIGSTOP)
    assert "another fetch is writing" in ndnweave(*arguments).stderr
    client.send_signal(ending)
    client.send_signal(signal.SIGCONT)
    assert client.wait() != 0
    (part,) = folder.iterdir()
    assert part.name.startswith(".f.")
    part.unlink()


def test_junk_costs_only_its_own_face(testbed):
    rng, port = Random(0), int(testbed.uri("edge").rpartition(":")[2])
    with socket.create_connection(("127.0.0.1", port), timeout=30) as junk:
        junk.sendall(
            b"".join(bytes([rng.choice((5, 6, 100)), 9]) + rng.randbytes(9) for _ in range(999))
        )
        junk.sendall(b"\xff" * 10)
        with suppress(ConnectionResetError):
            while junk.recv(1000):
                pass
    assert (
        ndnweave("fetch", "/1", "--router", testbed.uri("edge"), "-o", os.devnull).returncode == 0
    )
    assert " is down" not in (testbed.out / "logs/router-origin.log").read_text()


def test_a_second_testbed_keeps_out_of_the_folder(testbed):
    done = ndnweave("testbed", "up", "crossing", "--out", testbed.out)
    assert (done.returncode, "another run" in done.stderr) == (2, True)
    assert (testbed.out / "testbed.json").exists()


@pytest.mark.parametrize("ending", rounds([signal.SIGKILL, signal.SIGINT, signal.SIGTERM], 1))
def test_a_dead_child_is_reported_and_no_process_stays_behind(daemons, ending):
    testbed = daemons.testbed(line("edge", "origin"))
    parent = psutil.Process(testbed.info["controller"]["pid"]).ppid()
    os.kill(testbed.info["controller"]["pid"], signal.SIGKILL)
    wait_for(lambda: "died by SIGKILL" in testbed.process.log.read_text())
    assert [is_gone(pid) for pid in testbed.pids()] == [False, True, False, False, False]
    done = ndnweave("fetch", "/file", "--router", testbed.uri("edge"), "-o", os.devnull)
    assert done.returncode == 0
    testbed.process.send_signal(ending)
    assert testbed.process.wait(60) == (-9 if ending == signal.SIGKILL else 0)
    wait_for(lambda: all(map(is_gone, testbed.pids())))
    wait_for(lambda: is_gone(parent))


def test_children_show_their_own_commands_and_end_with_their_parent(daemons):
    testbed = daemons.testbed(line("edge", "origin"))
    router = psutil.Process(testbed.info["routers"]["edge"]["pid"])
    assert "ndnweave router --name=edge " in " ".join(router.cmdline())
    if sys.platform == "linux":
        assert not any("scipy" in mapped.path for mapped in router.memory_maps())
    router.parent().kill()
    assert testbed.process.wait(60) == 1
    assert "the parent of the testbed's processes" in testbed.process.log.read_text()
    assert "Traceback" not in testbed.process.log.read_text()
    wait_for(lambda: all(map(is_gone, testbed.pids())))
