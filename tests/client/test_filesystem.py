"""`ndn://`, through fsspec, pandas and xarray."""

import os
import pickle
from random import Random

import fsspec
import numpy as np
import pytest
from fsspec.implementations.local import LocalFileSystem
from fsspec.tests import abstract

from ndnweave import Failure
from ndnweave.client.filesystem import NDNFileSystem

from rig.folders import write
from rig.processes import wait_for
from rig.site import Site, scratch_site

LARGE = Random(0).randbytes(1_000_000)


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    with scratch_site(tmp_path_factory.mktemp("fsspec")) as site:
        site.root = write(site.folder / "files", {"v2/a b%20": b"odd"})
        (site.root / "latest").symlink_to("v2")
        site.serve({"large": LARGE, "empty": b""}, "--settle=0")
        site.options = {"router": site.uri}
        site.fs = fsspec.filesystem("ndn", **site.options)
        yield site


def until_published(site, below):
    def sizes(fs, root):
        found = fs.find(f"{root}/{below}", withdirs=True, detail=True).items()
        return {p[len(str(root)) :]: i["type"] == "file" and i["size"] for p, i in found}

    def is_same():
        try:
            return sizes(site.fs, "/d") == sizes(LocalFileSystem(), site.root)
        except Failure:
            return False

    wait_for(is_same)


@pytest.fixture
def asked(monkeypatch):
    """The bytes of the generations that file systems ask for."""
    from ndnweave.client.filesystem import _Range

    sizes, write = [], _Range.write
    monkeypatch.setattr(
        _Range, "write", lambda it, plain: sizes.append(len(plain)) or write(it, plain)
    )
    return sizes


def test_listings_ranges_and_links(site):
    fs = pickle.loads(pickle.dumps(site.fs))
    assert fs.ls("ndn://d/latest", detail=False) == ["/d/latest/a b%20"]
    assert (fs.cat("ndn:///d/latest/a b%20"), fs.cat("/d/empty")) == (b"odd", b"")
    assert (fs.size("/d/large"), fs.isdir("/"), fs.isdir("/d/latest")) == (len(LARGE), True, True)
    assert fs.modified("/d/large").timestamp() == pytest.approx(
        os.path.getmtime(site.root / "large")
    )
    spans = [(0, 0), (127_999, 256_001), (-5, None), (None, -999_990), (10**7, None), (9, 3)]
    spans += [(n * 997, n * 997 + 10) for n in range(300)]
    found = fs.cat_ranges(["/d/large"] * len(spans), *map(list, zip(*spans, strict=True)))
    assert found == [LARGE[start:end] for start, end in spans]
    for path, error in (("/d/none", FileNotFoundError), ("/d/v2", IsADirectoryError)):
        with pytest.raises(error):
            fs.cat_file(path)
    with pytest.raises(OSError, match="Read-only"):
        fs.open("/d/new", "wb")


def test_an_open_file_never_mixes_versions(site):
    write(site.root, {"swap/f": LARGE})
    until_published(site, "swap")
    with site.fs.open("/d/swap/f") as file:
        assert file.read(10) == LARGE[:10]
        write(site.root, {"swap/f": LARGE[::-1] + b"."})
        until_published(site, "swap")
        with pytest.raises(Failure, match="replaced since it was opened"):
            file.read()


def test_unknown_is_not_absent(daemons, socket_path):
    site = Site(daemons, socket_path)
    server = site.serve({"sub/f": b"f"})
    fs = NDNFileSystem(router=site.uri, timeout=1, skip_instance_cache=True)
    assert (fs.exists("/d/sub/f"), fs.exists("/d/sub/g")) == (True, False)
    for process in (server, site.router):
        process.kill()
        process.wait()
        for call in (fs.cat_file, fs.exists, fs.isfile, fs.isdir, fs.ls, fs.find):
            with pytest.raises(Failure):
                call("/d/never asked for")
        with pytest.raises(Failure):
            fs.get_mapper("/d")["chunk"]


def test_pandas_reads_one_column_of_a_parquet_file(site, asked):
    import pandas as pd

    frame = pd.DataFrame(
        np.random.default_rng(0).random((200_000, 12)), columns=list("abcdefghijkl")
    )
    frame.to_parquet(part := site.folder / "part", use_dictionary=False)
    part.rename(site.root / "v2/t.parquet")
    until_published(site, "v2")
    found = pd.read_parquet("ndn://d/v2/t.parquet", columns=["f"], storage_options=site.options)
    (site.root / "v2/t.parquet").unlink()
    assert found.equals(frame[["f"]])
    assert 1_600_000 < sum(asked) < 1.4 * 1_600_000


def test_xarray_reads_some_chunks_of_a_zarr_store(site, asked):
    import xarray as xr

    data = xr.Dataset({"t": (("y", "x"), np.random.default_rng(0).random((1000, 1000)))})
    data.to_zarr(
        part := site.folder / "store", encoding={"t": {"chunks": (100, 100)}}, zarr_format=2
    )
    part.rename(site.root / "z.zarr")
    until_published(site, "z.zarr")
    found = xr.open_zarr("ndn://d/z.zarr", storage_options=site.options, chunks=None)
    assert found.t[200:400, 100:300].equals(data.t[200:400, 100:300])
    assert 250_000 < sum(asked) < 1.1 * 320_000


class Publishing:
    """Reads through `ndn://`. What fsspec's fixtures write goes to the server's folder."""

    def __init__(self, site):
        self._site = site

    def __getattr__(self, method):
        if method not in ("mkdir", "makedirs", "touch", "pipe", "rm"):
            until_published(self._site, "abstract")
            return getattr(self._site.fs, method)

        def change(path, *arguments, **options):
            local = f"{self._site.root}{path.removeprefix('/d')}"
            getattr(LocalFileSystem(auto_mkdir=True), method)(local, *arguments, **options)

        return change


class TestAsFsspecExpects(abstract.AbstractGetTests, abstract.AbstractFixtures):
    @pytest.fixture
    def fs(self, site):
        return Publishing(site)

    @pytest.fixture
    def fs_path(self):
        return "/d/abstract"
