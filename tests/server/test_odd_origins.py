"""Origins that misbehave, with the server, a router and the client all in this process."""

import asyncio
import io
import time
from contextlib import AsyncExitStack
from email.utils import formatdate
from random import Random

import pytest

from ndnweave import Failure
from ndnweave.client.connection import Connection
from ndnweave.client.fetch import fetch
from ndnweave.client.output import FileSink
from ndnweave.daemon.lifecycle import keep_ticking
from ndnweave.faces import sockets
from ndnweave.faces.uri import FaceUri
from ndnweave.retrieval.queries import Absent
from ndnweave.router.node import Router
from ndnweave.server import waiting
from ndnweave.server.node import Server
from ndnweave.server.options import Options
from ndnweave.server.remote import index_page
from ndnweave.server.remote.http import HttpStore
from ndnweave.server.remote.origin import RemoteOrigin
from ndnweave.server.remote.s3 import S3Store
from ndnweave.server.remote.store import CannotList, NotFound
from ndnweave.wire import names

from rig.origins import Scripted

PLAIN, OTHER = (Random(seed).randbytes(5_500_000) for seed in (0, 1))


class Rig:
    def __init__(self, folder, uri):
        self.folder, self.uri, self.tasks = folder, uri, []
        self.web = Scripted({"f": PLAIN, "other": b"o"})

    async def start(self, url=None, revalidate=60, buffer=10**9, **options):
        await self.stop()
        self.server = server = Server("s", [names.parse("/d")], Random(0), has_broker=False)
        store, prefix = HttpStore(url or self.web.url), names.parse("/d")
        origin = RemoteOrigin(store, prefix, Options(**options), self.folder, revalidate, buffer)
        server.serve(origin)
        server.update(origin.first_news(), 0)
        watching = origin.watch(lambda news: server.update(news, time.monotonic()))
        works = watching, sockets.stay_connected(self.uri, server), keep_ticking(server.tick, 0.02)
        self.tasks = list(map(asyncio.ensure_future, works))
        while not server.announcer.router:
            await asyncio.sleep(0.005)

    async def stop(self):
        for task in self.tasks:
            task.cancel()
        ended = await asyncio.gather(*self.tasks, return_exceptions=True)
        assert all(isinstance(each, asyncio.CancelledError) for each in ended), ended

    async def read(self, *parts, timeout=30):
        """The bytes, or the kind of failure."""
        name = names.parse("/d") + b"".join(map(names.generic, parts or [b"f"]))
        async with Connection(str(self.uri), None, timeout) as connection:
            sink = FileSink(output := io.BytesIO(), None, rewind=True)
            try:
                await (await connection.reader()).fetch(name, sink, patience=0)
            except Failure as error:
                return type(error)
        return output.getvalue()

    async def until(self, wanted, *parts):
        async with asyncio.timeout(30):
            while await self.read(*parts) != wanted:
                await asyncio.sleep(0.05)

    def gets(self):
        return [headers.get("Range") for method, _, headers in self.web.requests if method == "GET"]


@pytest.fixture
async def rig(tmp_path, socket_path):
    router = Router("r", Random(0))
    async with AsyncExitStack() as stack:
        uri = await stack.enter_async_context(sockets.listen(FaceUri(str(socket_path)), router))
        stack.callback(asyncio.ensure_future(keep_ticking(router.tick)).cancel)
        stack.enter_context((made := Rig(tmp_path, uri)).web)
        stack.push_async_callback(made.stop)
        yield made


def without(*keys, ranges=True):
    def script(request):
        if not ranges:
            del request.headers["Range"]
        status, headers, body = request.usual()
        headers = {key: value for key, value in headers.items() if key not in keys}
        return status, headers, [body] if "Content-Length" in keys else body

    return script


@pytest.mark.parametrize(
    ("script", "again"),
    [
        (without(ranges=False), 0),
        (without("Content-Length", ranges=False), 0),
        (without("ETag", "Last-Modified"), 1),
        (without("ETag", "Last-Modified", "Content-Length", ranges=False), 1),
    ],
    ids=["no ranges", "no length", "no validator", "none of them"],
)
async def test_it_is_read_once_and_with_no_validator_again_at_each_look(rig, script, again):
    rig.web.script = script
    await rig.start(revalidate=0)
    assert (await rig.read(), len(rig.gets())) == (PLAIN, 1)
    assert (await rig.read(), len(rig.gets())) == (PLAIN, 1 + again)
    rig.web.files["f"] = OTHER
    assert await rig.read() == OTHER
    await rig.start()
    assert await rig.read() == OTHER


@pytest.mark.exhaustive
async def test_an_object_with_no_ranges_may_be_larger_than_the_buffer(rig):
    rig.web.script, rig.web.files["f"] = without(ranges=False), PLAIN * 14
    await rig.start(buffer=60 << 20)
    assert await rig.read() == PLAIN * 14
    assert len(rig.gets()) == 1


async def test_with_no_head_and_a_weak_tag_ranges_go_by_the_date(rig):
    def script(request):
        status, headers, body = request.usual()
        return (
            (405, {}, b"")
            if request.command == "HEAD"
            else (status, headers | {"ETag": 'W/"1"'}, body)
        )

    rig.web.script = script
    await rig.start()
    assert await rig.read() == PLAIN
    reads = [headers for _, _, headers in rig.web.requests[2:]]
    assert reads
    assert all("If-Unmodified-Since" in h and "If-Match" not in h for h in reads)


async def test_a_date_of_this_second_is_no_validator_yet(rig):
    def script(request):
        dates.append(dates[-1] if dates else formatdate(time.time() + 0.05, usegmt=True))
        return 200, {"Last-Modified": dates[-1]}, b"first" if len(dates) == 1 else b"final"

    dates, rig.web.script = [], script
    await rig.start()
    await asyncio.sleep(1 - time.time() % 1)  # the date and the answer then share their second
    assert await rig.read() == b"final"
    assert [method for method, *_ in rig.web.requests] == ["HEAD", "HEAD", "GET"]


@pytest.mark.parametrize("lie", ["ignores the condition", "keeps its tag"])
async def test_two_versions_are_not_spliced_by_an_origin_that(rig, lie):
    def script(request):
        del request.headers["If-Match"]
        if len(rig.gets()) == 2 and lie == "ignores the condition":
            rig.web.files["f"] = OTHER
        status, headers, body = request.usual()
        return status, headers | ({"ETag": '"same"'} if lie == "keeps its tag" else {}), body

    rig.web.script = script
    await rig.start()
    if lie == "keeps its tag":  # only the digests from before the restart can tell
        assert await rig.read() == PLAIN
        rig.web.files["f"] = OTHER
        await rig.start()
    assert await rig.read() == OTHER


async def test_a_body_that_breaks_off_or_trickles_fails_no_fetch(rig, monkeypatch):
    def trickle(body):
        for start in range(0, len(body), 50_000):
            time.sleep(0.06)
            yield body[start : start + 50_000]

    def script(request):
        status, headers, body = request.usual()
        cut = trickle(body[:1_500_000]) if len(rig.gets()) == 1 else [body]
        return status, headers | {"Content-Length": len(body)}, cut

    monkeypatch.setattr(waiting, "_NEWS_SECONDS", 0.1)
    rig.web.script = script
    await rig.start()
    assert await rig.read(timeout=1) == PLAIN
    assert {"bytes=0-4095999", "bytes=1024000-4095999"} <= set(rig.gets())


@pytest.mark.parametrize("status", [401, 403, 429, 500, 503])
async def test_a_refusal_is_an_outage_and_no_deletion(rig, status):
    await rig.start(revalidate=0)
    assert await rig.read(b"other") == b"o"
    rig.web.script, before = lambda request: (status, {}, b""), len(rig.web.requests)
    assert {await rig.read(b"other") for _ in range(10)} == {Failure}
    assert len(rig.web.requests) - before <= 12
    assert f"status {status}" in rig.server.announcer.health.outage
    assert not rig.server.responder.tombstones
    rig.web.script = lambda request: None
    await rig.until(b"o", b"other")
    assert rig.server.announcer.health.outage is None


async def test_one_forbidden_object_is_no_outage_and_a_404_beside_others_is_a_deletion(rig):
    await rig.start(revalidate=0)
    assert [await rig.read(name) for name in (b"other", b"f")] == [b"o", PLAIN]
    rig.web.script = lambda request: request.path.endswith("secret") and (403, {}, b"")
    del rig.web.files["other"]
    assert [await rig.read(name) for name in (b"secret", b"other")] == [Failure, Absent]
    await rig.start()
    assert list(rig.server.responder.tombstones) == [names.parse("/d/other")]
    assert rig.server.announcer.health.outage is None


async def test_nothing_is_sent_before_retry_after_is_over(rig):
    times = []
    rig.web.script = lambda r: (
        times.append(time.monotonic()) or (len(times) == 1 and (429, {"Retry-After": 1}, b""))
    )
    await rig.start()
    assert await rig.read(b"other") == b"o"
    assert times[1] - times[0] >= 1
    rig.web.script, before = lambda request: (503, {"Retry-After": 600}, b""), len(rig.web.requests)
    assert [await rig.read(name) for name in (b"a", b"b", b"c")] == [Failure] * 3
    assert len(rig.web.requests) == before + 1


async def test_no_name_leads_outside_the_base(rig):
    await rig.start(dotfiles=True)
    for part in (b"..", b".", b"../x", b"a/../../x", b"..\\x", b"..;", b"a\0", b""):
        assert await rig.read(part, b"x") in (Absent, Failure)
    assert rig.web.requests == []
    for part in (b"%2e%2e", b"?a", b"#a", b"a\r\nHost: b", b"@host"):
        assert await rig.read(part) == Absent
    assert [path for _, path, _ in rig.web.requests] == [
        f"/base/{part}" for part in ("%252e%252e", "%3Fa", "%23a", "a%0D%0AHost%3A%20b", "%40host")
    ]


async def test_credentials_follow_no_redirect_and_reach_no_log(rig, caplog, monkeypatch):
    with Scripted(rig.web.files) as elsewhere:
        moves = {"/base/f": f"{elsewhere.url}/f", "/base/near": "/outside", "/base/loop": "loop"}
        moves |= {"/base/file": "file:///etc/passwd", "/data/k": f"{elsewhere.url}/none"}
        rig.web.script = lambda r: (
            (to := moves.get(r.path.partition("?")[0])) and (307, {"Location": to}, b"")
        )
        await rig.start(rig.web.url.replace("//", "//me:hush@") + "?key=hush")
        got = [await rig.read(name) for name in (b"f", b"near", b"loop", b"file")]
        assert got == [PLAIN, Absent, Failure, Failure]
        given = {path.partition("?")[0]: "Authorization" in h for _, path, h in rig.web.requests}
        assert given == {path: path != "/outside" for path in given}
        for key in ("ACCESS_KEY_ID", "SECRET_ACCESS_KEY", "SESSION_TOKEN"):
            monkeypatch.setenv(f"AWS_{key}", "hush")
        monkeypatch.setenv("AWS_ENDPOINT_URL", rig.web.url.removesuffix("/base"))
        with pytest.raises(NotFound):
            await (bucket := S3Store("s3://data")).stat((b"k",))
        await bucket.close()
        assert "hush" in str(rig.web.requests[-1][2])
        seen = "".join(f"{path}{headers}" for _, path, headers in elsewhere.requests)
    assert ("/none" in seen, "hush" in seen, "Authorization" in seen) == (True, False, False)
    assert "redirects too often" in caplog.text
    assert "hush" not in caplog.text + str(rig.server.announcer.health)


async def test_a_damaged_state_costs_only_reading_and_the_oldest_are_forgotten(rig):
    await rig.start(max_files=1)
    assert [await rig.read(name) for name in (b"other", b"f")] == [b"o", PLAIN]
    responder = rig.server.responder
    assert (list(responder.publications), responder.tombstones) == ([names.parse("/d/f")], {})
    await rig.stop()
    (rig.folder / "origin.sqlite").write_bytes(b"torn" * 5000)
    await rig.start()
    assert await rig.read() == PLAIN


async def test_an_interrupted_fetch_goes_on(rig, tmp_path):
    def progress(written, size):
        if written > 3_000_000:
            raise Failure("interrupted")

    await rig.start()
    with pytest.raises(Failure, match="interrupted"):
        await fetch("/d/f", tmp_path / "copy", router=str(rig.uri), progress=progress)
    fetched = await fetch("/d/f", tmp_path / "copy", router=str(rig.uri))
    assert (fetched.resumed > 3_000_000, (tmp_path / "copy").read_bytes()) == (True, PLAIN)


def test_index_pages():
    def entries(page):
        return index_page.entries_in(page.encode(), "text/html", "http://h/a%20b/")

    links = "../", "?C=N;O=D", "/", "x", "./y%2Bz/", "/a b/&amp;", "http://h/a%20b/x", "//o/a b/w"
    links += "deep/er", "#top", "http://[", "é"
    found = entries("".join(f'<A HREF="{link}">t</A>' for link in links))
    assert [e[:2] for e in found] == [
        (b"x", False),
        (b"y+z", True),
        (b"&", False),
        ("é".encode(), False),
    ]
    assert entries("<title>Index of /a b/</title>") == []
    with pytest.raises(CannotList):
        entries('<title>Welcome</title><a href="http://elsewhere/">')
