"""The gateway against RFC 9110: dates, ranges, paths, index files, links, JSON and CORS."""

import email
import json
import os
import time
from email.utils import formatdate
from random import Random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ndnweave.client.gateway.conditions import MOST_RANGES, Validators, choose
from ndnweave.client.gateway.multipart import Multipart
from ndnweave.coding.layout import Layout

from rig import browser
from rig.folders import write
from rig.site import ask, scratch_site, start_gateway

LARGE, THEN = Random(0).randbytes(3_000_000), 1_600_000_000
FILES = {"large": LARGE, "empty": b"", "a:b.txt": b"colon", "s.css": b"*{}", "v2/f": b"2"}
FILES |= {"site/index.html": b"<p>home", "future": b"f", "v2/deep/g": b"g"}
BEFORE, AT, AFTER = (formatdate(THEN + step, usegmt=True) for step in (-1, 0, 1))
ALLOWED = "https://a.example"


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    with scratch_site(tmp_path_factory.mktemp("http")) as site:
        root = write(site.folder / "files", FILES)
        os.utime(root / "large", (THEN + 0.7,) * 2)
        os.utime(root / "future", (time.time() + 10**6,) * 2)
        write(site.folder, {"secret/f": b"secret"})
        links = {"latest": "v2", "again": "latest/deep", "v2/top": "..", "out": "../secret"}
        for name, target in (links | {"loop": "loop"}).items():
            (root / name).symlink_to(target)
        site.daemons.start("server", root, "--prefix=/d", "--router", site.uri)
        site.until_listed(len(FILES))
        site.serve({"f": b"other"}, folder="other", prefix="/e")
        site.url = start_gateway(site.daemons, site.uri).url
        flags = "--index-file=index.html", "--list-links", f"--cors={ALLOWED}"
        site.flagged = start_gateway(site.daemons, site.uri, *flags).url
        yield site


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({"If-Modified-Since": BEFORE}, 206),
        ({"If-Modified-Since": AT}, 304),
        ({"If-Modified-Since": AFTER}, 304),
        ({"If-Modified-Since": "Sunday, 13-Sep-20 12:26:40 GMT"}, 304),
        ({"If-Modified-Since": "Sun Sep 13 12:26:40 2020"}, 304),
        ({"If-Modified-Since": "yesterday"}, 206),
        ({"If-Modified-Since": AT, "If-None-Match": '"other"'}, 206),
        ({"If-Unmodified-Since": BEFORE}, 412),
        ({"If-Unmodified-Since": AT}, 206),
        ({"If-Unmodified-Since": BEFORE, "If-Match": "*"}, 206),
        ({"If-Range": AT}, 206),
        ({"If-Range": AFTER}, 200),
        ({"If-Range": BEFORE}, 200),
    ],
    ids=str,
)
def test_dates(site, headers, status):
    response = ask(site.url, "/d/large", Range="bytes=0-1", **headers)
    assert (response.status, response.headers["Last-Modified"]) == (status, AT)


def test_a_date_is_not_in_the_future_and_is_weak_while_it_is_now(site):
    headers = ask(site.url, "/d/future").headers
    dates = [email.utils.parsedate(headers[key]) for key in ("Last-Modified", "Date")]
    assert dates == sorted(dates)
    soon = int(time.time()) + 1000
    asked = {"Range": "bytes=0-0", "If-Range": formatdate(soon, usegmt=True)}
    assert choose(asked, 5, Validators('"t"', soon), is_head=False)[0] == 200


def test_head_has_no_range_and_an_empty_file_no_suffix(site):
    head = ask(site.url, "/d/large", "HEAD", Range="bytes=0-1")
    assert (head.status, head.headers["Content-Length"]) == (200, str(len(LARGE)))
    asked = "bytes=-5", "bytes=0-", "bytes=-0"
    assert [ask(site.url, "/d/empty", Range=each).status for each in asked] == [200, 416, 416]
    assert ask(site.url, "/d/s.css").headers["Content-Type"] == "text/css; charset=utf-8"


def parts_of(media_type, body):
    message = email.message_from_bytes(f"Content-Type: {media_type}\r\n\r\n".encode() + body)
    assert (message.get_content_type(), message.defects) == ("multipart/byteranges", [])
    return [(part["Content-Range"], part.get_payload()) for part in message.get_payload()]


@given(st.lists(st.tuples(st.integers(0, 29_999), st.integers(1, 20_000)), min_size=2, max_size=6))
def test_parts_come_in_the_order_asked_for(spans):
    text, layout = Random(0).randbytes(15_000).hex(), Layout(30_000, 1)
    ranges = [range(30_000)[start : start + length] for start, length in spans]
    multipart, body = Multipart(ranges, layout, "text/plain"), b""
    while wanted := multipart.next_generations(None if body else 1):
        assert wanted == sorted(set(wanted))
        body += b"".join(multipart.cut(text[n * 8000 :][:8000].encode()) for n in wanted)
    assert len(body) == multipart.length
    expected = [(f"bytes {r[0]}-{r[-1]}/30000", text[r.start : r.stop]) for r in ranges]
    assert parts_of(multipart.media_type, body) == expected


@pytest.mark.parametrize(
    "spans",
    [
        [(2_000_000, 2_300_000), (5, 9), (127_990, 128_010), (0, 0)],
        [(2_900 * n, 2_900 * n + 9) for n in range(MOST_RANGES)],
    ],
    ids=["in any order", "the most"],
)
def test_several_ranges(site, spans):
    asked = "bytes=" + ", ".join(f"{first}-{last}" for first, last in spans)
    response = ask(site.url, "/d/large", Range=asked)
    boundary = response.headers.get_param("boundary").encode()
    first, *parts, end = response.body.split(b"\r\n--" + boundary)
    assert (response.status, first, end) == (206, b"", b"--\r\n")
    assert [part.partition(b"\r\n\r\n")[2] for part in parts] == [
        LARGE[a : b + 1] for a, b in spans
    ]
    more = ",0-0" * (MOST_RANGES + 1 - len(spans))
    assert ask(site.url, "/d/large", Range=asked + more).status == 200


@pytest.mark.parametrize(
    ("path", "body"),
    [
        *((path, b"2") for path in ("/d/./v2/f", "//d//v2/f", "/d/v2/%2e/f", "/d/v2/deep/../f")),
        *((path, b"2") for path in ("/d/latest/f", "/d/v2/top/latest/top/v2/f?x=/..")),
        ("/d/./a:b.txt", b"colon"),
        ("/d/again/g", b"g"),
    ],
)
def test_paths_that_lead_to_a_file(site, path, body):
    assert ask(site.url, path).body == body


@pytest.mark.parametrize(
    "path",
    [
        *("/d/../e/f", "/d/v2/../../e/f", "/../d/large", "/d/v2/%2e%2e/large", "/d/..%2fe/f"),
        *("/d/out/f", "/d/out/", "/d/loop/f", "/d/latest/none", "/d/large/."),
    ],
)
def test_paths_that_lead_nowhere(site, path):
    assert ask(site.url, path).status == 404


def test_a_link_to_a_folder_is_a_folder_and_is_crawled_only_when_asked(site):
    assert ask(site.url, "//d/latest?a=%20").headers["Location"] == "/d/latest/?a=%20"
    assert b'href="deep/"' in ask(site.url, "/d/latest/").body
    plain, flagged = (ask(url, "/d/").body.decode() for url in (site.url, site.flagged))
    assert ("latest → v2" in plain, 'href="latest' in plain) == (True, False)
    assert 'href="latest/"' in flagged
    assert "cannot be served: 2" in plain
    assert b'href="top' not in ask(site.flagged, "/d/v2/").body


def test_an_index_file_is_served_only_with_its_flag(site):
    assert ask(site.flagged, "/d/site/").body == b"<p>home"
    assert ask(site.flagged, "/d/site").status == 301
    for url, path in ((site.url, "/d/site/"), (site.flagged, "/d/v2/")):
        assert b"Index of" in ask(url, path).body
    assert ask(site.flagged, "/d/none/").status == 404


def test_a_listing_as_json(site):
    response = ask(site.flagged, "/d/", Accept="application/json, text/plain, */*")
    listing = json.loads(response.body)
    entries = {entry.pop("name"): entry for entry in listing.pop("entries")}
    assert (listing, response.headers["Vary"]) == (
        {"complete": True, "left_out": 2},
        "Accept, Origin",
    )
    tag = ask(site.url, "/d/large", "HEAD").headers["ETag"]
    file = {
        "href": "large",
        "type": "file",
        "size": len(LARGE),
        "modified": THEN + 0.7,
        "etag": tag,
    }
    assert (entries["large"], entries["v2"]) == (file, {"href": "v2/", "type": "folder"})
    assert (entries["latest"]["target"], entries["a:b.txt"]["href"]) == ("v2", "a%3Ab.txt")
    assert b"index.html" in ask(site.flagged, "/d/site/", Accept="application/json").body
    assert b"Index of" in ask(site.url, "/d/", Accept="text/html, application/json;q=0.9").body


def test_cors_is_for_the_origins_that_are_named(site):
    def allowed(url, path, origin, method="GET"):
        return ask(url, path, method, Origin=origin).headers["Access-Control-Allow-Origin"]

    for path in ("/d/large", "/d/", "/d/none"):
        assert allowed(site.flagged, path, ALLOWED) == ALLOWED
    assert allowed(site.flagged, "/d/large", ALLOWED, "OPTIONS") == ALLOWED
    assert allowed(site.flagged, "/d/s.css", "https://b.example") is None
    assert allowed(site.url, "/d/s.css", ALLOWED) is None
    assert ask(site.url, "/d/s.css", "OPTIONS").status == 405


@pytest.mark.exhaustive
def test_a_browser_reads_a_range_from_another_origin(site):
    script = """url => fetch(url, {headers: {Range: 'bytes=-2', 'If-Match': '*'}})
        .then(response => response.headers.get('Content-Range'), () => 'refused')"""
    url = start_gateway(site.daemons, site.uri, f"--cors={site.flagged}").url
    with browser.opened(f"{site.flagged}/d/site/", is_strict=False) as page:
        found = [page.evaluate(script, f"{each}/d/s.css") for each in (url, site.url)]
    assert found == ["bytes 1-2/3", "refused"]


@pytest.mark.parametrize("flag", ["--cors=a.example", "--cors=https://a/b", "--index-file=a/b"])
def test_wrong_flags_are_refused(site, flag):
    done = site.run("gateway", "--listen=0", flag, timeout=30)
    assert (done.returncode, flag.partition("=")[0] in done.stderr) == (2, True)
