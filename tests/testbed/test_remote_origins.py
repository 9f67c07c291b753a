"""A site that publishes nginx or a bucket, with caches, pins and protection at real sites."""

import json
from random import Random

import pytest

from rig.origins import Bucket, Nginx
from rig.processes import ndnweave, wait_for
from rig.sites import Deployment, get, hub

pytestmark = pytest.mark.exhaustive
FILES = {name: Random(name).randbytes(5_000_000) for name in ("read", "pin/a", "pre", "never")}


def deployed(tmp_path, daemons, origin, monkeypatch, **keys):
    for key, value in origin.environment.items():
        monkeypatch.setenv(key, value)
    origin.put(FILES)
    publish = [{"folder": origin.url, "prefix": "/d", "revalidate": 2}]
    sites = Deployment(tmp_path, first := hub(), {"name": "lab", "publish": publish}, **keys)
    sites.write()
    (sites.site("hub") / "local.toml").write_text("[gateway]\ntimeout = 3\n")
    sites.start(daemons)
    return sites, f"http://{first['gateway']}/d"


def status(sites):
    return json.loads(sites.status("hub", "--json").stdout or "{}")


@pytest.mark.parametrize("kind", [Nginx, Bucket])
def test_hits_pins_and_an_outage(tmp_path, daemons, monkeypatch, kind):
    def order(*arguments):
        done = ndnweave(*arguments, cwd=sites.site("hub"))
        assert done.returncode == 0, done.stderr
        return done.stdout

    sites, url = deployed(tmp_path, daemons, origin := kind(daemons), monkeypatch)
    assert sites.until_served(f"{url}/read") == FILES["read"]
    wait_for(lambda: get(f"{url}/read")[2]["Cache-Status"] == "ndnweave; hit")
    origin.put({"read": (replaced := FILES["read"][::-1])})
    wait_for(lambda: get(f"{url}/read")[1] == replaced)
    order("pin", "/d/pin", "--at=hub", "--wait")
    order("prefetch", "/d/pre", "--at=hub", "--wait")
    origin.put({"pin/b": b"later"})
    wait_for(lambda: "/d/pin/b" in order("cached", "/d/pin", "--json"))

    before = origin.relay.received
    assert before < 4.1 * 5_000_000
    server = sites.pids("lab")["server /d"]
    (sites.site("lab") / "local.toml").write_text('[server."/d"]\nmax-files = 99\n')
    wait_for(lambda: sites.pids("lab")["server /d"] not in (None, server))
    wait_for(lambda: "fwd=miss; detail=revalidated" in get(f"{url}/pre")[2]["Cache-Status"])
    assert origin.relay.received - before < 50_000

    origin.stop()
    cached = FILES | {"read": replaced, "pin/b": b"later"}
    for name in cached.keys() - {"never"}:
        wait_for(lambda name=name: "stale" in get(f"{url}/{name}")[2]["Cache-Status"], pause=0.2)
        assert get(f"{url}/{name}")[:2] == (200, cached[name])
    assert [get(f"{url}/{name}")[0] for name in ("never", "absent")] == [503, 503]
    assert "has an outage" in sites.status("hub").stdout
    assert "Traceback" not in sites.logs()


def test_protection_follows_an_origin_that_nobody_reads(tmp_path, daemons, monkeypatch):
    def protects(names):
        found = status(sites)
        return found.get("protected") and found["losses"] == {f"/d/{name}": 1 for name in names}

    sites, url = deployed(tmp_path, daemons, origin := Nginx(daemons), monkeypatch, protect=1)
    wait_for(lambda: protects(FILES), 120)
    origin.delete("never")
    origin.put({"new": b"new"})
    files = {name: FILES[name] for name in ("read", "pin/a", "pre")} | {"new": b"new"}
    wait_for(lambda: protects(files), 120)
    origin.delete(*files)
    wait_for(lambda: status(sites)["orphans"] == len(files))
    sites.processes["lab"].kill()
    for name, plain in files.items():
        assert sites.until_served(f"{url}/{name}") == plain
