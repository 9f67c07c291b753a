"""An update moves only what has changed, to a cache and to a local copy."""

import io
import os
import shutil
from random import Random

import pytest

from ndnweave.client.output import FileSink
from ndnweave.client.reuse import LocalCopies, manifest_of

from rig.edge import Edge
from rig.folders import read, switch, write
from rig.memory import MemoryFile
from rig.processes import ndnweave, wait_for
from rig.rounds import rounds
from rig.site import Site, ask


def edit(root):
    with (root / "big").open("r+b") as file:
        file.seek(1_000_000)
        file.write(b"edited")


def append(root):
    with (root / "big").open("ab") as file:
        file.write(b"more" * 1000)


def rotate(root):
    append(root)
    (root / "big").rename(root / "big.1")
    write(root, {"big": b"a new log"})


def move(root):
    (root / "sub").mkdir()
    (root / "big.1").rename(root / "sub/renamed")


def copy(root):
    shutil.copy(root / "sub/renamed", root / "copied")


def swap(root):
    for old, new in (("big", "aside"), ("copied", "big"), ("aside", "copied")):
        (root / old).rename(root / new)


CHANGES = edit, append, rotate, move, copy, swap


@pytest.mark.parametrize(
    "reader", rounds(["cache, by fetch -r", "mirror", "cache, by the gateway"], 1)
)
@pytest.mark.parametrize("size", rounds([10_000_000, 100_000_000], 1))
def test_each_change_moves_under_five_percent(daemons, size, reader):
    capacity = 0 if reader == "mirror" else 4 * size
    site = Edge(daemons, capacity, {"big": Random(0).randbytes(size)})
    url, output = site.gateway(), daemons.folder / "copy"

    def crossed():
        faces = site.status()["routers"]["edge"]["faces"]
        return sum(face["counters"]["in_bytes"] for face in faces if face["neighbour"])

    def is_in_step():
        files = {path: plain for path, plain in read(site.root).items() if plain}
        if "gateway" in reader:
            return all(ask(url, f"/d/{path}").body == plain for path, plain in files.items())
        shutil.rmtree(output, ignore_errors=True) if capacity else None
        ndnweave("fetch", "-r", "--delete", "/d", "-o", output, "--router", site.uri)
        return read(output) == read(site.root)

    wait_for(is_in_step)
    before = crossed()
    assert before > size
    for change in CHANGES:
        change(site.root)
        wait_for(is_in_step)
        after = crossed()
        print(f"{change.__name__}: {after - before:,} bytes")
        assert after - before < 0.05 * size, change.__name__
        before = after


def test_two_large_files_that_swap_names_are_not_fetched(daemons, socket_path):
    site, one, other = Site(daemons, socket_path), *(Random(n).randbytes(n << 20) for n in (2, 3))
    site.serve({"a": one, "b": other})
    output = write(site.folder / "copy", {"a": other, "b": one})
    assert "2 files (0 bytes)" in site.run("fetch", "-r", "/d", "-o", output).stderr
    assert read(output) == {"a": one, "b": other}


def test_several_ranges_of_a_cached_file_are_a_hit(daemons):
    plain = Random(0).randbytes(2_000_000)
    url = Edge(daemons, 10**8, {"big": plain}).gateway()

    def status():
        response = ask(url, "/d/big", Range="bytes=0-9,1500000-1500009")
        assert plain[:10] in response.body
        assert plain[1_500_000:1_500_010] in response.body
        return response.headers["Cache-Status"]

    assert "miss" in status()
    wait_for(lambda: "partial" in status())
    wait_for(lambda: ask(url, "/d/big") and status() == "ndnweave; hit")


def test_a_last_known_release_does_not_replace_another_in_a_copy(daemons):
    files, output = {"VERSION": b"1"}, daemons.folder / "copy"
    switch(daemons.folder / "files", write(daemons.folder / "v1", files))
    site = Edge(daemons, 10**8, files)

    def mirror(router, to=output):
        return ndnweave("fetch", "-r", "/d", "-o", to, "--router", router)

    assert mirror(site.uri).returncode == 0
    os.utime(write(daemons.folder / "v2", {"VERSION": b"2"}) / "VERSION", (0, 0))
    switch(site.root, "v2")
    wait_for(lambda: mirror(site.origin) and read(output) == {"VERSION": b"2"})
    site.stop("server")
    wait_for(lambda: "not the release that this copy has" in mirror(site.uri).stderr)
    assert read(output) == {"VERSION": b"2"}


def test_one_file_over_an_older_copy(daemons, socket_path):
    site, plain = Site(daemons, socket_path), Random(0).randbytes(3_000_000)
    site.serve({"big": plain})
    older = write(site.folder, {"older": b"x" + plain[1:2_000_000] + b"longer" * 10**6}) / "older"
    done = site.run("fetch", "/d/big", "-o", older)
    assert (older.read_bytes() == plain, "took 1,792,000 bytes" in done.stderr) == (True, True)


def test_a_source_that_has_changed_since_it_was_read_gives_nothing_wrong(tmp_path):
    new, source = MemoryFile(Random(0).randbytes(40_000), chunks=1), tmp_path / "source"
    source.write_bytes(new.read(3) + new.read(1) + new.read(0))
    copies = LocalCopies([(source, manifest_of(source, 1)), (tmp_path / "none", None)])
    source.write_bytes(new.read(3) + bytes(8000) + new.read(0))
    sink = FileSink(file := io.BytesIO(bytes(16_000) + new.read(2)), None, rewind=True)
    copies.give(sink, new.manifest)
    assert sink.start(new.manifest) == [1, 4]
    for generation in (1, 4):
        sink.write(new.read(generation))
    assert (file.getvalue() == new.data, sink.resumed, sink.reused) == (True, 8000, 16_000)
