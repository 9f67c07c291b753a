"""A site cache as its operator has it: real daemons, the gateway, and the commands."""

import json
from random import Random

import pytest

from rig.edge import Edge
from rig.processes import Daemons, ndnweave, wait_for
from rig.site import ask

KEPT = {"keep/a b": Random(1).randbytes(700_000), "keep/sub/c": b"c", "keep/empty": b""}
SCANNED = {f"scan/{n}": Random(n).randbytes(600_000) for n in range(10)}
HIT, MISS = "ndnweave; hit", "ndnweave; fwd=miss"


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    daemons = Daemons(tmp_path_factory.mktemp("edge"))
    try:
        site = Edge(daemons, 2_000_000, KEPT | SCANNED | {"page": b"old"}, round_trip=0.01)
        site.url = site.gateway("--access-log", site.folder / "access.log")
        yield site
    finally:
        daemons.stop()


def status_of(site, path, *arguments, **headers):
    return ask(site.url, path, *arguments, **headers).getheader("Cache-Status")


def test_each_response_has_its_cache_status_and_its_line_in_the_log(site):
    assert status_of(site, "/d/page") == MISS
    wait_for(lambda: status_of(site, "/d/page") == HIT)
    tag = ask(site.url, "/d/page").getheader("ETag")
    assert (
        status_of(site, "/d/page", "HEAD") == status_of(site, "/d/page", If_None_Match=tag) == HIT
    )
    assert status_of(site, "/d/none") == status_of(site, "/d/") == status_of(site, "/d") == MISS
    (site.root / "page.new").write_bytes(b"newer")
    (site.root / "page.new").rename(site.root / "page")
    wait_for(lambda: ask(site.url, "/d/page", "HEAD").getheader("ETag") not in (tag, None))
    assert ask(site.url, "/d/page?q", User_Agent='a "b" \\\xe9', Referer="r").body == b"newer"
    log = site.folder / "access.log"
    last = wait_for(lambda: "?q" in (text := log.read_text()) and text.splitlines()[-1])
    assert last.endswith(r'] "GET /d/page?q HTTP/1.1" 200 5 "r" "a \x22b\x22 \x5C\xE9"')
    assert [line.split()[8] for line in log.read_text().splitlines() if "/d/none" in line] == [
        "404"
    ]
    done = ndnweave(
        "simulate",
        site.folder / "s.json",
        "--trace",
        log,
        "--strategies=lce",
        "--out",
        site.folder / "out",
    )
    assert done.returncode == 0, done.stderr
    log.rename(log.with_suffix(".1"))
    ask(site.url, "/d/page")
    assert wait_for(lambda: log.exists() and log.read_text()).count("\n") == 1


def test_the_commands_say_what_they_did_or_why_not(site):
    def said(*arguments, status=0):
        done = site.order(*arguments)
        assert done.returncode == status, done.stderr
        return done.stderr if status else done.stdout

    at = "--at=edge"
    assert (
        said("prefetch", "/d/keep", at, "--wait")
        == "prefetched 3 contents (700,001 bytes) at edge\n"
    )
    held = json.loads(said("cached", "/d/keep", "--json"))["routers"]["edge"]
    assert (held["whole"], held["files"]["/d/keep/a%20b"]) == (
        2,
        {"bytes": 700_000, "size": 700_000},
    )
    assert "dropped 2 cached copies (700,001 bytes)" in said("purge", "/d/keep", "--wait")
    assert said("cached", "/d/keep") == "nothing at or under /d/keep is cached\n"
    assert "needs 6,000,000 bytes, and 2,000,000 are free" in said("pin", "/d/scan", at, status=1)
    assert "knows no router 'egde'" in said("pin", "/d", "--at=egde", status=2)
    assert "must start with '/'" in said("unpin", "d", at, status=2)


def test_pinned_files_arrive_after_a_scan_a_kill_and_the_loss_of_the_link(site):
    done = site.order("pin", "/d/keep", "--at=edge", "--wait")
    assert done.stdout == "pinned 3 contents (700,001 bytes) at edge\n", done.stderr
    for name, plain in [*SCANNED.items()] * 2:
        assert ask(site.url, f"/d/{name}").body == plain
    wait_for(lambda: site.disk_bytes() < 1.25 * 2_000_000)  # once the last commit is checkpointed
    site.line.cut()
    site.stop("edge", is_clean=False)
    site.start("edge")
    wait_for(lambda: ask(site.url, "/d/keep/sub/c").status == 200)
    assert {name: ask(site.url, f"/d/{name.replace(' ', '%20')}").body for name in KEPT} == KEPT
    assert "detail=stale" in status_of(site, "/d/keep/sub/c")
    assert "pinned at edge: /d/keep" in site.order("cached", "/d").stdout
    assert site.order("unpin", "/d/keep", "--at=edge").stdout.startswith("unpinned 2 contents")
