"""The gateway's `sendfile` from a router's extent files."""

import errno
import http.client
import os
from contextlib import closing
from random import Random
from urllib.parse import urlsplit

import aiohttp
import psutil
import pytest
from aiohttp import web

from ndnweave.client.gateway.spans import Span
from ndnweave.daemon.web import handling
from ndnweave.wire.local import FILE_MAGIC, Place

from rig.edge import Edge
from rig.processes import Daemons, wait_for
from rig.site import ask

LARGE, MARK = Random(0).randbytes(20_000_003), b"m" * 16


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    daemons = Daemons(tmp_path_factory.mktemp("edge"))
    try:
        site = Edge(daemons, 10**8, {"large": LARGE})
        site.url = site.gateway()
        yield site
    finally:
        daemons.stop()


def cached(site):
    assert ask(site.url, "/d/large").body == LARGE
    wait_for(lambda: sum(f.stat().st_size for f in site.cache_dir.glob("extents/*")) > len(LARGE))


def open_extents(site):
    opened = psutil.Process(site.running["gateway"].pid).open_files()
    return [file.path for file in opened if "extents" in file.path]


@pytest.mark.parametrize(
    ("first", "last"), [(0, 20_000_002), (5, 5), (127_999, 200_000), (4_000_000, 19_999_999)]
)
def test_ranges_of_a_cached_file(site, first, last):
    cached(site)
    assert ask(site.url, "/d/large", Range=f"bytes={first}-{last}").body == LARGE[first : last + 1]


@pytest.mark.parametrize("stays", [True, False])
def test_a_slow_reader_outlasts_a_purge_and_leaves_no_file_open(site, stays):
    cached(site)
    with closing(http.client.HTTPConnection(urlsplit(site.url).netloc, timeout=60)) as connection:
        connection.request("GET", "/d/large")
        response = connection.getresponse()
        wait_for(lambda: open_extents(site))
        assert site.order("purge", "/d", "--at=edge", "--wait").returncode == 0
        wait_for(lambda: not any(site.cache_dir.glob("extents/*")))
        assert not stays or response.read() == LARGE
        response.close()
    wait_for(lambda: not open_extents(site))
    assert "Traceback" not in site.running["gateway"].log.read_text()


@pytest.mark.parametrize("kind", ["other file", "other mark", "link", "pipe", "none"])
def test_only_the_extent_file_that_the_router_has_read_is_opened(tmp_path, kind):
    (tmp_path / "other file").write_bytes(bytes(16) + MARK + b"secret")
    (tmp_path / "other mark").write_bytes(FILE_MAGIC + bytes(16) + b"secret")
    (tmp_path / "right").write_bytes(FILE_MAGIC + MARK + b"public")
    (tmp_path / "link").symlink_to("right")
    os.mkfifo(tmp_path / "pipe")
    with closing(Span(Place(bytes(tmp_path / "right"), MARK, 32, 6))) as span:
        assert span.read() == b"public"
    with pytest.raises(OSError):  # noqa: PT011
        Span(Place(bytes(tmp_path / kind), MARK, 32, 6))


@pytest.mark.parametrize("has_sendfile", [True, False])
async def test_a_span_follows_what_was_written(tmp_path, monkeypatch, has_sendfile):
    def unsupported(*arguments):
        raise OSError(errno.EINVAL, "")

    async def answer(request):
        response = web.StreamResponse(headers={"Content-Length": "30000000"})
        await response.prepare(request)
        await response.write(LARGE[:10_000_000])
        with closing(Span(Place(bytes(file), MARK, 32, 20_000_000))) as span:
            await span.send(request.transport, response, 30)
        return response

    (file := tmp_path / "1").write_bytes(FILE_MAGIC + MARK + LARGE)
    monkeypatch.setattr(os, "sendfile", os.sendfile if has_sendfile else unsupported)
    async with handling("0", answer) as url, aiohttp.ClientSession() as session:
        assert await (await session.get(url)).read() == LARGE[:10_000_000] + LARGE[:20_000_000]


def test_a_file_that_is_cut_under_a_reader_cuts_the_response_short(site):
    cached(site)
    with closing(http.client.HTTPConnection(urlsplit(site.url).netloc, timeout=60)) as connection:
        connection.request("GET", "/d/large")
        response = connection.getresponse()
        wait_for(lambda: len(open_extents(site)) > 1)
        for file in site.cache_dir.glob("extents/*"):
            os.truncate(file, 0)
        with pytest.raises((http.client.IncompleteRead, ConnectionError)):
            response.read()
    assert ask(site.url, "/d/large").body == LARGE
