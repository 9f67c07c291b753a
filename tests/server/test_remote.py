"""A server on nginx and on an S3 server, behind a router with no cache and a gateway."""

import json
import os
import subprocess
from concurrent.futures import ThreadPoolExecutor
from random import Random

import pytest

from ndnweave.deploy import authority
from ndnweave.trust import keys

from rig.folders import read
from rig.origins import Bucket, Nginx, serve
from rig.processes import ndnweave, wait_for
from rig.site import Site, ask, start_gateway

ODD = {
    name: name.encode() * 300
    for name in ("a b", "c+d", "100%", "%41", "ünï/çödé ☃.txt", "q?x=1#y", "a&b;c=d", "<i>'\"")
} | {"empty": b"", "deep/er/large": Random(0).randbytes(2_300_000)}
each_origin = pytest.mark.parametrize(
    "origin", [Nginx, pytest.param(Bucket, marks=pytest.mark.exhaustive)], indirect=True
)


def files_in(folder):
    return {name: plain for name, plain in read(folder).items() if plain is not None}


@pytest.fixture
def origin(request, daemons):
    made = request.param(daemons)
    yield made
    made.relay.close()


@pytest.fixture
def site(daemons, socket_path):
    site = Site(daemons, socket_path)
    site.url = start_gateway(daemons, site.uri).url

    def start(origin, *flags, **options):
        server = serve(daemons, origin, site.uri, *flags, **options)
        wait_for(lambda: site.listed("/"))
        return server

    site.start, site.get = start, lambda name, **headers: ask(site.url, f"/d/{name}", **headers)
    return site


@pytest.mark.parametrize("origin", [Nginx, Bucket], indirect=True)
def test_a_signed_mirror_of_odd_keys_follows_its_origin(origin, site, tmp_path):
    def mirror():
        flags = "--delete", f"--trust={tmp_path}/p.cert"
        done = site.run("fetch", "-r", "/d", "-o", tmp_path / "copy", *flags)
        assert done.returncode == 0, done.stderr
        return done.stderr

    keys.generate("/p", tmp_path / "p.key")
    origin.put(ODD | {".hidden": b"h", "x.tmp": b"t"})
    site.start(origin, "--revalidate=0", f"--key={tmp_path}/p.key", "--exclude=*.tmp")
    assert origin.relay.connections == 0
    assert f"fetched {len(ODD)} files" in mirror()
    assert files_in(tmp_path / "copy") == ODD
    before = origin.relay.received
    assert "fetched 0 files" in mirror()
    assert origin.relay.received - before < 100_000
    origin.put(changed := {"a b": ODD["a b"][::-1], "new/n": b"n"})
    origin.delete("c+d", "deep/er/large")
    assert "fetched 2 files" in mirror()
    assert files_in(tmp_path / "copy").keys() == ODD.keys() - {"c+d", "deep/er/large"} | {"new/n"}
    assert files_in(tmp_path / "copy").items() >= changed.items()
    statuses = [site.get(name).status for name in ("c+d", ".hidden", "x.tmp", "new", "new/", "no/")]
    assert statuses == [404, 404, 404, 301, 200, 404]


def test_a_range_of_5_gb_costs_about_that_range_and_a_restart_reads_nothing(daemons, site):
    (origin := Nginx(daemons)).put({"huge": b""})
    middle, start = Random(0).randbytes(1_000_000), 2_500_000_001
    with open(origin.root / "huge", "r+b") as file:
        file.truncate(5_000_000_000)
        os.pwrite(file.fileno(), middle, start)
    os.utime(origin.root / "huge", (1, 1))
    server = site.start(origin)
    assert site.listed("/d") == [{"name": "/d/huge", "size": 5_000_000_000}]
    tag = site.get("huge", method="HEAD").headers["ETag"]
    assert origin.relay.received < 5_000
    assert site.get("huge", Range=f"bytes={start}-{start + 999_999}").body == middle
    assert (before := origin.relay.received) < 3_000_000
    server.terminate()
    assert server.wait(30) == 0
    site.start(origin)
    assert site.get("huge", method="HEAD").headers["ETag"] == tag
    assert origin.relay.received - before < 5_000


@pytest.mark.exhaustive
@pytest.mark.parametrize("origin", [Nginx, Bucket], indirect=True)
def test_six_readers_share_one_read(origin, site):
    origin.put({"f": (plain := Random(0).randbytes(80_000_000))})
    site.start(origin)
    with ThreadPoolExecutor(6) as pool:
        assert all(pool.map(lambda _: site.get("f").body == plain, range(6)))
    assert origin.relay.received < 1.05 * len(plain)


@each_origin
def test_an_object_that_is_replaced_during_a_read_is_never_spliced(origin, site, tmp_path):
    old, new = (Random(seed).randbytes(9_000_000) for seed in (1, 2))
    origin.put({"f": old})
    site.start(origin)
    first = site.get("f", Range="bytes=0-99")
    origin.put({"f": new})
    done = site.run("fetch", "/d/f", "-o", tmp_path / "copy")
    assert (first.body, done.returncode, (tmp_path / "copy").read_bytes()) == (old[:100], 0, new)
    assert site.get("f", Range="bytes=100-", If_Match=first.headers["ETag"]).status == 412


@each_origin
def test_an_origin_that_suddenly_has_nothing_has_an_outage(origin, site, tmp_path):
    origin.put(files := {f"{n}": b"%d" % n for n in range(10)})
    server = site.start(origin, "--revalidate=0")
    arguments = "fetch", "-r", "/d", "-o", tmp_path / "copy", "--delete"
    assert site.run(*arguments).returncode == 0
    origin.delete(*files)
    assert [site.get(name).status for name in ("3", "never")] == [503, 503]
    origin.put({"0": b"0"})
    wait_for(lambda: site.get("0").status == 200)
    server.terminate()
    server.wait(30)
    site.start(origin, "--revalidate=0")
    assert (site.get("3").status, site.run(*arguments).returncode) == (503, 1)
    assert files_in(tmp_path / "copy") == files
    assert "an outage" in server.log.read_text()
    origin.put(files)
    wait_for(lambda: site.run(*arguments).returncode == 0)


@pytest.mark.parametrize("more", ["", "index none; location ~ /$ { return 404; }"])
def test_an_origin_with_no_index_says_so_and_deletes_nothing(daemons, site, tmp_path, more):
    (origin := Nginx(daemons, more)).put({"in/a": b"a"})
    site.start(origin)
    assert [site.get(name).status for name in ("in/a", "in/b", "in/")] == [200, 404, 403]
    assert site.listed("/d/in/a") == [{"name": "/d/in/a", "size": 1}]
    (tmp_path / "copy").mkdir()
    (tmp_path / "copy/kept").touch()
    for arguments in (["ls", "/d"], ["fetch", "-r", "/d", "-o", tmp_path / "copy", "--delete"]):
        done = site.run(*arguments)
        assert (done.returncode, "origin cannot list" in done.stderr) == (1, True)
    assert files_in(tmp_path / "copy") == {"kept": b""}


def test_an_origin_that_compresses_gives_the_files_themselves(daemons, site):
    more = "autoindex on; autoindex_format json; gzip on; gzip_types *; gzip_static always;"
    origin, text = Nginx(daemons, more), b"some text " * 300_000
    packed = subprocess.run(["gzip"], input=text, capture_output=True, check=True).stdout
    origin.put({"asked": text, "always.gz": packed})
    site.start(origin)
    assert [site.get(name).body for name in ("asked", "always", "always.gz")] == [
        text,
        text,
        packed,
    ]
    assert site.get("always", Range="bytes=2000000-2000003").body == b"some"
    assert len(site.listed("/d")) == 3


def test_https_needs_a_trusted_certificate(daemons, site, tmp_path):
    issuer, key = authority.Authority(authority.new_key()), authority.new_key()
    (tmp_path / "ca").write_text(issuer.certificate)
    (tmp_path / "own").write_text(issuer.issue(key, ["127.0.0.1"]) + key)
    more = f"ssl_certificate {tmp_path}/own; ssl_certificate_key {tmp_path}/own;"
    (origin := Nginx(daemons, more, "ssl")).put({"a": b"a"})
    server = site.start(origin, url=(url := origin.url.replace("http", "https")))
    assert site.get("a").status == 503
    assert "its certificate is not trusted" in server.log.read_text()
    server.terminate()
    server.wait(30)
    site.start(origin, url=f"{url}/a", prefix="/d/one", SSL_CERT_FILE=str(tmp_path / "ca"))
    wait_for(lambda: site.get("one").body == b"a")


@pytest.mark.exhaustive
def test_a_buckets_pages_markers_and_wrong_credentials(daemons, site):
    origin = Bucket(daemons)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(origin.put, ({f"many/{n}": b"x"} for n in range(2_100))))
    origin.put({"marked/": b""})
    server = site.start(origin)
    assert len(site.listed("/d/many")) == 2_100
    assert [
        e["name"] for e in json.loads(site.get("", Accept="application/json").body)["entries"]
    ] == ["many", "marked"]
    assert site.get("marked/").status == 200
    if origin.is_minio:  # moto takes any
        server.terminate()
        server.wait(30)
        server = site.start(origin, AWS_SECRET_ACCESS_KEY="mistaken")
        assert [site.get(name).status for name in ("many/1", "absent", "")] == [503] * 3
        assert "status 403" in server.log.read_text()
        assert "mistaken" not in server.log.read_text()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["http://127.0.0.1:1/"], "needs --state-dir"),
        (["ftp://127.0.0.1/", "--state-dir=s"], "ftp:// is no origin"),
        (["http://u:hush@:80/", "--state-dir=s"], "no host"),
        (["s3://key:hush@bucket", "--state-dir=s"], "in the environment"),
        (["http://127.0.0.1:1/", "--state-dir=s", "--poll"], "--poll is for a folder"),
        (["http://127.0.0.1:1/", "--state-dir=s", "--revalidate=nan"], "--revalidate must be"),
        ([".", "--revalidate=5"], "--revalidate is for a URL"),
    ],
)
def test_wrong_input(tmp_path, arguments, message):
    done = ndnweave("server", *arguments, "--prefix=/d", "--router=unix:///none", cwd=tmp_path)
    assert (done.returncode, message in done.stderr, "hush" in done.stderr) == (2, True, False)
