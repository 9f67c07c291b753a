"""Real processes, with their servers and some routers killed."""

import asyncio
import io
import json
import os
import signal

from ndnweave import fetch

from rig.processes import ndnweave, wait_for
from rig.survival import mesh


def status_of(testbed):
    return json.loads(
        ndnweave("status", "--json", "--broker", testbed.info["broker"]["url"]).stdout
    )


def test_files_and_listings_outlive_the_server_and_two_routers(daemons, tmp_path):
    testbed = daemons.testbed(mesh(5, files=2, told=False))
    (server,), trust = testbed.info["servers"], testbed.info["trust"]
    (testbed.out / "servers/r0/notes.txt").write_text("dropped in later")
    wait_for(lambda: status_of(testbed)["losses"].get("/notes.txt") == 2)
    ndnweave("ls", "/", "--router", testbed.uri("r3"))
    wait_for(lambda: status_of(testbed)["protected"])
    for child in (server, *(testbed.info["routers"][name] for name in ("r1", "r2"))):
        os.kill(child["pid"], signal.SIGKILL)

    files = sorted((testbed.out / "contents").iterdir())
    for router in ("r0", "r4"):
        output = io.BytesIO()
        fetched = asyncio.run(fetch("/d/f0", output, router=testbed.uri(router), trust=trust))
        assert (output.getvalue(), fetched.last_known) == (files[0].read_bytes(), True)
    flags = "--router", testbed.uri("r5"), "--trust", trust
    copied = ndnweave("fetch", "-r", "/", "-o", tmp_path / "copy", *flags)
    assert (copied.returncode, "last known version" in copied.stderr) == (0, True), copied.stderr
    assert (tmp_path / "copy/d/f1").read_bytes() == files[1].read_bytes()
    assert (tmp_path / "copy/notes.txt").read_text() == "dropped in later"
