"""The HTTP gateway, with real clients."""

import asyncio
import http.client
import io
import socket
import sys
import wave
from collections import Counter
from contextlib import ExitStack, closing
from hashlib import sha256
from pathlib import Path
from random import Random
from urllib.parse import urlsplit

import aiohttp
import psutil
import pytest

from ndnweave.coding.layout import Layout
from ndnweave.server.publication import Identity, Publication
from ndnweave.wire import names
from ndnweave.wire.manifest import Manifest

from rig import browser
from rig.brokers import program
from rig.folders import read
from rig.processes import ndnweave, peak_memory, wait_for
from rig.site import Site, ask, run, scratch_site, start_gateway, wheel

LARGE = Random(0).randbytes(40_000_000)
MARKUP = "<img src=x onerror=alert(1)>\"'&\r\n.txt"
TREE = {"a b": b"1", "sub/100%": b"2", "sub/deep/#?": LARGE[:300_000], "empty": b""}
RATE = 44_100


def sound():
    with wave.open(wire := io.BytesIO(), "wb") as file:
        file.setparams((1, 2, RATE, 0, "NONE", ""))
        file.writeframes(LARGE)
    return wire.getvalue()


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    with scratch_site(tmp_path_factory.mktemp("site")) as site:
        site.serve(
            {f"tree/{path}": plain for path, plain in TREE.items()}
            | {"large": LARGE, f"odd/{MARKUP}": b"x", "odd/<i>/a.tar.gz": b"x"}
            | {"wheels/tiny-1.0-py3-none-any.whl": wheel(), "sound.wav": sound()}
            | {"player.html": b'<link rel="icon" href="data:,"><audio src="sound.wav"></audio>'}
        )
        site.gateway = start_gateway(site.daemons, site.uri)
        site.url = site.gateway.url
        yield site


@pytest.mark.parametrize(
    ("asked", "status", "span"),
    [
        ("bytes=0-0", 206, slice(0, 1)),
        ("bytes=127999-256000", 206, slice(127_999, 256_001)),
        ("bytes=39999000-", 206, slice(39_999_000, None)),
        ("bytes=39999000-99999999999", 206, slice(39_999_000, None)),
        ("bytes=-5", 206, slice(-5, None)),
        ("bytes=40000000-", 416, slice(0)),
        ("bytes=-0", 416, slice(0)),
        ("bytes=5-1", 200, slice(None)),
        ("bytes=0-1,40000000-", 206, slice(0, 2)),
        ("bytes=0-,5-6", 200, slice(None)),
    ],
)
def test_ranges(site, asked, status, span):
    response = ask(site.url, "/d/large", Range=asked)
    assert (response.status, response.body == LARGE[span]) == (status, True)
    if status == 206:
        wanted = range(len(LARGE))[span]
        assert response.headers["Content-Range"] == f"bytes {wanted[0]}-{wanted[-1]}/{len(LARGE)}"


def test_head_tags_and_types(site):
    head = ask(site.url, "/d/large", "HEAD")
    assert (head.headers["Content-Length"], head.body) == (str(len(LARGE)), b"")
    tag = head.headers["ETag"]
    assert ask(site.url, "/d/large", If_None_Match=f'"other", {tag}').status == 304
    assert ask(site.url, "/d/large", If_Match='"other"').status == 412
    assert ask(site.url, "/d/large", Range="bytes=0-1", If_Range=tag).status == 206
    assert ask(site.url, "/d/large", "HEAD", Range="bytes=0-1", If_Range='"other"').status == 200
    for path, kind in {
        "large": "application/octet-stream",
        "player.html": "text/html; charset=utf-8",
        "odd/%3Ci%3E/a.tar.gz": "application/gzip",
    }.items():
        headers = ask(site.url, f"/d/{path}", "HEAD").headers
        assert (headers["Content-Type"], headers["Content-Encoding"]) == (kind, None)


def test_what_is_not_a_file(site):
    for path in ("/nothing", "/d/none/", "/d/../d/large", "/localhost/nfd"):
        assert ask(site.url, path).status == 404, path
    assert ask(site.url, "/d/odd/%3Ci%3E").headers["Location"] == "/d/odd/%3Ci%3E/"
    assert ask(site.url, "/d/large", "PUT").status == 405
    assert ask(site.url, "/d/large", Host="elsewhere.example").status == 403


def test_curl_takes_a_range_and_resumes(site, tmp_path):
    curl, url = [program("curl"), "--disable", "--fail", "--silent"], f"{site.url}/d/large"
    run(*curl, "--range", "0-1234566", "-o", copy := tmp_path / "copy", url)
    assert copy.read_bytes() == LARGE[:1_234_567]
    rest = run(*curl, "--continue-at", "-", "-w", "%{size_download}", "-o", copy, url)
    assert (int(rest), copy.read_bytes() == LARGE) == (len(LARGE) - 1_234_567, True)


def test_wget_copies_a_tree(site, tmp_path):
    options = "--no-config", "-r", "--no-parent", "-nH", "--reject=index.html*"
    run(program("wget"), *options, f"{site.url}/d/tree/", cwd=tmp_path)
    assert read(tmp_path / "d/tree") == read(site.folder / "files/tree")


def test_pip_installs_from_an_index_page(site, tmp_path):
    pip = sys.executable, "-m", "pip", "--isolated", "--disable-pip-version-check", "install"
    run(*pip, "--no-index", "--find-links", f"{site.url}/d/wheels", "--target", tmp_path, "tiny")
    assert (tmp_path / "tiny.py").read_text() == "VERSION = 1.0\n"


def test_chromium_seeks_in_a_media_file_and_shows_names_as_text(site):
    with browser.opened(f"{site.url}/d/") as page:
        page.get_by_text("odd/").click()
        assert page.locator("img, i").count() == 0
        link = page.get_by_text("onerror=alert(1)").get_attribute("href")
        assert ask(site.url, f"/d/odd/{link}").body == b"x"
        ranges = []
        page.on("response", lambda response: ranges.append(response.headers.get("content-range")))
        page.goto(f"{site.url}/d/player.html")
        page.wait_for_function("(audio = document.querySelector('audio')).readyState")
        assert page.evaluate("audio.seekable.end(0)") == pytest.approx(len(LARGE) / 2 / RATE)
        page.evaluate("audio.currentTime = 400")
        page.wait_for_function("!audio.seeking && audio.readyState > 2 && audio.currentTime == 400")
    starts = [int(span.split()[1].split("-")[0]) for span in filter(None, ranges)]
    assert any(0 <= 400 * 2 * RATE - start < 1_000_000 for start in starts), starts


def test_slow_readers_hold_little_and_delay_nobody(site):
    address = urlsplit(site.url)
    with ExitStack() as stack:
        for _ in range(100):
            reader = stack.enter_context(socket.create_connection(("127.0.0.1", address.port), 60))
            reader.sendall(b"GET /d/large HTTP/1.1\r\nHost: localhost\r\n\r\n")
            assert reader.recv(12) == b"HTTP/1.1 200"
        assert ask(site.url, "/d/large").body == LARGE
        assert peak_memory(site.gateway.pid) < 300e6


def test_failures_have_their_status_or_cut_the_response_short(daemons, socket_path):
    site = Site(daemons, socket_path)
    server = site.serve({"large": LARGE})
    ndnweave("keygen", "/lab", "--out", site.folder / "lab")
    wary = start_gateway(daemons, site.uri, "--trust", site.folder / "lab.cert").url
    url = start_gateway(daemons, site.uri, "--timeout=2").url
    assert [ask(wary, path).status for path in ("/d/large", "/d/")] == [502, 502]

    with closing(http.client.HTTPConnection(urlsplit(url).netloc, timeout=60)) as connection:
        connection.request("GET", "/d/large")
        response = connection.getresponse()
        server.kill()
        with pytest.raises((http.client.IncompleteRead, ConnectionResetError)):
            response.read()
    site.router.kill()
    site.router.wait()
    refused = wait_for(lambda: ask(url, "/d/large"))
    assert (refused.status, b"no router" in refused.body) == (503, True)


async def ask_together(url, ranges):
    async def get(session, start, length):
        headers = {"Range": f"bytes={start}-{start + length - 1}"}
        async with session.get(url, headers=headers) as response:
            return response.status, await response.read()

    unlimited, timeout = aiohttp.TCPConnector(limit=0), aiohttp.ClientTimeout(60)
    async with aiohttp.ClientSession(connector=unlimited, timeout=timeout) as session:
        return await asyncio.gather(*(get(session, *span) for span in ranges))


async def test_300_clients_are_all_served_over_one_connection(site):
    starts = [130_000 * (number % 150) for number in range(300)]
    answers = await ask_together(f"{site.url}/d/large", [(start, 200_000) for start in starts])
    assert Counter(status for status, _ in answers) == {206: 300}
    assert [body for _, body in answers] == [LARGE[start:][:200_000] for start in starts]
    faces = [c for c in psutil.Process(site.router.pid).net_connections("unix") if c.laddr]
    assert len(faces) == 3  # the one that listens, the server's and the gateway's


class Huge(Publication):
    """20 GB in which every generation is the same."""

    def __init__(self):
        layout = Layout(20_000_000_000, 16)
        digests = sha256(LARGE[: layout.stride]).digest() * layout.generations
        super().__init__(b"", Identity(0, layout.size, 0, 0, 0), Manifest(layout, digests))

    def read(self, generation):
        return LARGE[: self.layout.stride]


async def test_200_first_readers_of_a_huge_file_share_one_manifest(daemons, socket_path):
    site, asked = Site(daemons, socket_path), Counter()
    gateway = start_gateway(daemons, site.uri)
    async with site.serving({names.parse("/d/huge"): (huge := Huge())}) as server:
        answer = server.responder.answer
        server.responder.answer = lambda interest: asked.update([interest.name]) or answer(interest)
        spans = [(number * 700 * huge.layout.stride + number, 1000) for number in range(200)]
        answers = await ask_together(f"{gateway.url}/d/huge", spans)
    assert answers == [(206, LARGE[number : number + 1000]) for number in range(200)]
    assert peak_memory(gateway.pid) < 200e6
    segments = [times for name, times in asked.items() if names.MANIFEST in name]
    assert len(segments) == 715
    assert sum(segments) < 2 * 715


@pytest.mark.parametrize("host", ["a:b", "a:99999", "localhost:x", "a:-1"])
def test_a_bad_host_header_is_the_clients_mistake(site, host):
    assert [ask(site.url, path, Host=host).status for path in ("/d/large", "/d/")] == [400, 400]


def test_the_docs_way_to_resume_cannot_splice_two_versions(site, tmp_path):
    text = (Path(__file__).parents[2] / "docs/gateway.md").read_text()
    script = text[text.index("url=http") : text.index("pip install --no-index")]
    script = script.replace("http://127.0.0.1:8080/lab/data/", f"{site.url}/d/")
    program("curl")
    tags = []

    def new_tag():
        tag = ask(site.url, "/d/large.tar", "HEAD").getheader("ETag", "").strip('"')
        return tag not in tags and tag

    for plain in (LARGE[:500_000], LARGE[500_000:1_000_000]):
        (site.folder / "files/large.tar").write_bytes(plain)
        tags.append(wait_for(new_tag))  # a GET meanwhile might rightly be cut short
        if len(tags) == 1:  # as a run that was interrupted leaves it
            (tmp_path / f"large.tar.{tags[0]}").write_bytes(plain[:200_000])
            run("sh", "-c", script.replace("curl -f ", "curl -f -D head "), cwd=tmp_path)
            assert " 206 " in (tmp_path / "head").read_text()
            assert (tmp_path / "large.tar").read_bytes() == plain
            (tmp_path / f"large.tar.{tags[0]}").write_bytes(plain[:200_000])
    run("sh", "-c", script, cwd=tmp_path)
    assert (tmp_path / "large.tar").read_bytes() == plain
    assert ask(site.url, "/d/large.tar", If_Match=f'"{tags[0]}"', Range="bytes=9-").status == 412
