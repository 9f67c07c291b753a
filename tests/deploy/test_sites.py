"""Real sites: their supervisor, links across namespaces, and rotation under load."""

import json
import os
import shutil
import signal
import ssl
import subprocess
import sys
import threading
from collections import Counter
from itertools import count
from random import Random

import pytest

from ndnweave.trust.sites import Certificate

from rig.brokers import program
from rig.folders import write
from rig.hosts import hosts
from rig.processes import NDNWEAVE, free_port, is_gone, ndnweave, wait_for
from rig.sites import Deployment, get, hub

pytestmark = pytest.mark.exhaustive


def publishing(folder, prefix, files, **keys):
    write(folder, files)
    return [{"folder": str(folder), "prefix": prefix} | keys]


def test_a_site_restarts_what_dies_follows_its_folder_and_leaves_nothing(tmp_path, daemons):
    (deep := tmp_path / ("deep" * 30)).mkdir()
    lab = {"name": "lab", "publish": publishing(tmp_path / "files", "/f", {"a": b"a", ".b": b"b"})}
    (sites := Deployment(deep, first := hub(), lab | {"controller": "standby"})).write()
    sites.start(daemons)
    url = f"http://{first['gateway']}"
    sites.until_served(f"{url}/f/a")
    assert "another run is using" in ndnweave("site", sites.site("lab")).stderr

    for name, pid in sites.pids("hub").items():
        os.kill(pid, signal.SIGKILL)
        wait_for(lambda name=name, pid=pid: sites.pids("hub")[name] not in (None, pid))
    write(tmp_path / "files", {"c": b"c"})
    sites.until_served(f"{url}/f/c")

    before = {name: sites.pids(name) for name in ("hub", "lab")}
    sites.routers.append({"name": "new", "publish": publishing(tmp_path / "n", "/n", {"a": b"n"})})
    sites.write()
    sites.start(daemons, "new")
    sites.until_served(f"{url}/n/a")
    assert {name: sites.pids(name) for name in before} == before
    assert ndnweave("pin", "/n", "--at=lab", "--wait", cwd=sites.site("lab")).returncode == 0

    (local := sites.site("lab") / "local.toml").write_text('[server."/f"]\ndotfiles = true\n')
    sites.until_served(f"{url}/f/.b")
    assert [n for n, pid in sites.pids("lab").items() if pid != before["lab"][n]] == ["server /f"]
    local.write_text(local.read_text() + "[router]\nstoer = 1\n")
    wait_for(lambda: "unknown key 'stoer'" in sites.status("lab").stdout)
    write(tmp_path / "files", {"d": b"d"})
    sites.until_served(f"{url}/f/d")

    sites.routers.pop()
    sites.write()
    wait_for(lambda: "Not authorized" in sites.status("new").stderr)
    wait_for(lambda: sites.state("new")["links"].get("hub"))
    assert get(f"{url}/f/a")[0] == 200

    pids = [pid for name in sites.processes for pid in sites.pids(name).values()]
    sites.processes["hub"].kill()
    wait_for(lambda: "refused: nothing listens" in sites.status("lab").stderr)
    wait_for(lambda: "from 'lab' to 'hub' is down: refused" in sites.status("lab").stdout)
    for name in ("lab", "new"):
        sites.processes[name].terminate()
        assert sites.processes[name].wait(60) == 0
    wait_for(lambda: all(map(is_gone, pids)))
    assert "is not running" in sites.status("lab").stdout
    assert "Traceback" not in sites.logs()


def test_status_says_that_a_certificate_keeps_a_link_down(tmp_path, daemons):
    (sites := Deployment(tmp_path, hub(), {"name": "lab"})).write()
    (tmp_path / "other").mkdir()
    (other := Deployment(tmp_path / "other", hub(), {"name": "lab"})).write()
    right = (own := sites.site("lab") / "secrets/site.pem").read_text()
    shutil.copy(other.site("lab") / "secrets/site.pem", own)
    sites.start(daemons)
    said = "The link from 'lab' to 'hub' is down: certificate: it refuses this host's"
    wait_for(lambda: said in sites.status("hub").stdout)
    own.write_text(right)
    wait_for(lambda: sites.state("hub")["links"] == {"lab": None})


def test_rotation_under_load_fails_no_fetch(tmp_path, daemons):
    """The cache is small, so most reads cross the link. The largest manifest has segments."""
    files = {f"{n}": Random(n).randbytes(3_000_000 if n else 30_000_000) for n in range(6)}
    files |= {f"small-{n}": Random(n).randbytes(5_000) for n in range(20)}
    first = hub(gateway=f"0.0.0.0:{(port := free_port())}")
    lab = {"name": "lab", "publish": publishing(tmp_path / "files", "/d", files, private=True)}
    (sites := Deployment(tmp_path, first, lab, cache="4MB")).write()
    (sites.site("hub") / "local.toml").write_text(
        f'[gateway]\nlisten = "127.0.0.1:{port}"\ncertificate = "secrets/site.pem"\n'
    )
    sites.start(daemons)
    url, token, ca = f"https://127.0.0.1:{port}/d", sites.token("/d"), sites.site("hub") / "ca.crt"
    for name in files:
        sites.until_served(f"{url}/{name}", token, ca=ca)
    outcomes, is_over, pids = Counter(), threading.Event(), [sites.pids(n) for n in ("hub", "lab")]

    def read(seed):
        rng = Random(seed)
        while not is_over.is_set():
            try:
                status, body, _ = get(f"{url}/{(name := rng.choice(list(files)))}", token, ca)
                outcomes[body == files[name] or (status, body[:200])] += 1
            except Exception as error:
                outcomes[repr(error)] += 1

    def links_made():
        return sites.processes["lab"].log.read_text().count("the link to 'hub' is up")

    def after(*flags, until):
        sites.write(*flags)
        wait_for(until)
        enough = outcomes.total() + 60
        wait_for(lambda: outcomes.total() > enough, 120)

    readers = [threading.Thread(target=read, args=[seed]) for seed in range(4)]
    for thread in readers:
        thread.start()
    try:
        after("--rotate-key", until=lambda: "read secrets/publisher.key again" in sites.logs())
        after("--rotate-site=lab", until=lambda: links_made() == 2)
        after("--rotate-site=hub", until=lambda: links_made() == 3)
        after("--retire", until=lambda: sites.logs().count("read publishers.cert again") == 2)
    finally:
        is_over.set()
        for thread in readers:
            thread.join()
    assert outcomes.keys() == {True}
    assert "is down" not in sites.logs()
    assert [sites.pids(name) for name in ("hub", "lab")] == pids
    (tmp_path / "shown").write_text(ssl.get_server_certificate(("127.0.0.1", port)))
    assert Certificate.read(tmp_path / "shown") == Certificate.read(
        sites.site("hub") / "secrets/site.pem"
    )


_STRANGER = """
import socket, ssl, sys
from ndnweave.wire import names
from ndnweave.wire.packets import make_interest
connection = socket.create_connection((sys.argv[1], 6363), 20)
if sys.argv[2] != "plain":
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    context.load_cert_chain(sys.argv[2]) if sys.argv[2] != "none" else None
    connection = context.wrap_socket(connection)
try:
    name = names.parse("/open/file") + names.METADATA
    connection.sendall(make_interest(name, b"1234", discover=True))
    print(connection.recv(9000))
except (ssl.SSLError, ConnectionError):
    print(b"")
"""


def test_three_sites_of_which_one_takes_no_connection(tmp_path, daemons):
    """`a-lab` comes first in the alphabet, and has no address. No host name resolves."""
    marker = b"nobody else may read this. "
    private, public = marker * 100_000, Random(0).randbytes(2_000_000)
    hidden = publishing(tmp_path / "private", "/undisclosed", {"blueprint": private}, private=True)
    routers = [
        {"name": "hub", "address": "10.99.0.1"},
        {"name": "edge", "address": "10.99.0.2", "gateway": "0.0.0.0:8443"},
        {"name": "a-lab", "publish": hidden},
    ]
    routers[1]["publish"] = publishing(tmp_path / "public", "/open", {"file": public})
    (sites := Deployment(tmp_path, *routers)).write()
    (tmp_path / "token").write_text(token := sites.token("/undisclosed"))
    (tmp_path / "header").write_text(f"Authorization: Bearer {token}")
    (tmp_path / "other").mkdir()
    (other := Deployment(tmp_path / "other", *routers)).write()
    numbers = count()

    def run(host, *command):
        return subprocess.run(network.command(host, *command), capture_output=True, timeout=100)

    def fetch(site, name):
        output = tmp_path / f"copy-{next(numbers)}"
        flags = f"--site={sites.site(site)}", f"--token-file={tmp_path}/token", "--timeout=90"
        process = daemons.spawn([*NDNWEAVE, "fetch", name, *flags, "-o", output])
        return lambda: process.wait(120) == 0 and output.read_bytes()

    def status(site):
        return run(site, *NDNWEAVE, "status", f"--site={sites.site(site)}")

    with hosts(
        tmp_path, {name: {"volumes": []} for name in ("hub", "edge", "a-lab", "x")}
    ) as network:
        (tmp_path / "etc/hosts").write_text("")
        rules = "table inet f { chain c { type filter hook input priority 0; policy drop; "
        rules += "iif lo accept; ct state established accept; }; }"
        assert run("a-lab", program("nft"), rules).returncode == 0
        dump = program("tcpdump"), "-Z", "root", "-U", "-i", "eth0", "-w", tmp_path / "capture"
        capture = daemons.spawn(network.command("hub", *dump))
        wait_for(lambda: "listening" in capture.log.read_text())
        sites.start(daemons, wrap=network.command)
        wait_for(lambda: sites.state("hub")["links"] == {"edge": None, "a-lab": None}, 120)
        assert wait_for(lambda: fetch("edge", "/undisclosed/blueprint")()) == private
        assert wait_for(lambda: fetch("a-lab", "/open/file")()) == public
        ca, url = sites.site("edge") / "ca.crt", "https://10.99.0.2:8443/undisclosed/blueprint"
        curl = program("curl"), "--noproxy", "*", "-sf", "--cacert", ca, url
        assert run("x", *curl, "-H", f"@{tmp_path}/header").stdout == private
        assert run("x", *curl).stdout == b""

        for shown in (
            "plain",
            "none",
            *(d.site("edge") / "secrets/site.pem" for d in (other, sites)),
        ):
            done = run("x", sys.executable, "-c", _STRANGER, "10.99.0.1", shown)
            assert (done.stdout, done.stderr) == (b"b''\n", b"")

        network.plug("a-lab", False)
        write(tmp_path / "private", {"later": private[1:]})
        write(tmp_path / "public", {"later": public[1:]})
        wait_for(lambda: b"from 'a-lab' to 'hub' is down: unreachable" in status("a-lab").stdout)
        assert b"to 'a-lab' is down" in status("edge").stdout
        assert fetch("edge", "/undisclosed/blueprint")() == private  # from the caches
        network.plug("a-lab", True)
        assert wait_for(lambda: fetch("edge", "/undisclosed/later")(), 120) == private[1:]
        assert wait_for(lambda: fetch("a-lab", "/open/later")(), 120) == public[1:]
        assert all(
            r["alive"]
            for r in json.loads(
                run("hub", *NDNWEAVE, "status", "--json", f"--site={sites.site('hub')}").stdout
            )["routers"].values()
        )
        daemons.stop()
    captured = (tmp_path / "capture").read_bytes()
    assert len(captured) > 2 * len(private) + 2 * len(public)
    for text in (marker, public[:16], b"undisclosed", b"blueprint", b"/open", token[-20:].encode()):
        assert text not in captured
