"""The usual tools against a gateway, each through a first copy and an update at the same size."""

import gzip
import hashlib
import os
import sys
from email.utils import formatdate
from urllib.parse import quote

import pytest

from rig.brokers import program
from rig.folders import read, write
from rig.processes import wait_for
from rig.site import ask, run, scratch_site, start_gateway, wheel

TREE = {"a:b.txt": b"1", "sub/100% é": b"1", "sub/same": b"same", "empty": b""}
CHANGED = {"a:b.txt": b"2", "sub/100% é": b"2"}
THEN = 1_600_000_000


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    with scratch_site(tmp_path_factory.mktemp("tools")) as site:
        site.serve({"f": b""}, "--settle=0.05")
        site.log = site.folder / "access.log"
        flags = "--index-file=index.html", "--access-log", site.log
        site.url = start_gateway(site.daemons, site.uri, *flags).url
        yield site


def publish(site, folder, files, when):
    """Returns the folder and its URL."""
    root = write(site.folder / "files" / folder, files)
    for path in files:
        os.utime(root / path, (when, when))

    def is_published(path):
        response = ask(site.url, quote(f"/d/{folder}/{path}"), "HEAD")
        return response.headers["Last-Modified"] == formatdate(when, usegmt=True)

    wait_for(lambda: all(map(is_published, files)))
    return root, f"{site.url}/d/{folder}/"


def test_rclone(site, tmp_path):
    rclone = program("rclone"), "--config", tmp_path / "none", "--cache-dir", tmp_path / "cache"
    for files, when in ((TREE, THEN), (CHANGED, THEN + 60)):
        root, url = publish(site, "rclone", files, when)
        run(*rclone, "sync", "--http-url", url, ":http:", tmp_path / "copy")
        assert read(tmp_path / "copy") == read(root)
    assert (tmp_path / "copy/sub/same").stat().st_mtime == THEN


def test_wget(site, tmp_path):
    wget = program("wget"), "--no-config", "--no-hsts", "--mirror", "-np", "-nH", "--cut-dirs=2"
    for files, when in ((TREE, THEN), (CHANGED, THEN + 60)):
        root, url = publish(site, "wget", files, when)
        run(*wget, "--restrict-file-names=nocontrol", "--reject=index.html*", url, cwd=tmp_path)
        assert read(tmp_path) == read(root)
    wait_for(lambda: '/d/wget/sub/same HTTP/1.1" 304' in site.log.read_text())


def test_curl(site, tmp_path):
    curl = program("curl"), "--disable", "-fsSR", "-w", "%{http_code}", "-z", "copy", "-o", "copy"
    for plain, when in ((b"1", THEN), (b"2", THEN + 60)):
        url = publish(site, "curl", {"f": plain}, when)[1] + "f"
        assert [run(*curl, url, cwd=tmp_path) for _ in range(2)] == [b"200", b"304"]
        assert (tmp_path / "copy").read_bytes() == plain


def test_pip(site, tmp_path):
    pip = sys.executable, "-m", "pip", "--isolated", "--disable-pip-version-check", "install", "-U"
    for version, when in (("1.0", THEN), ("2.0", THEN + 60)):
        file = f"tiny-{version}-py3-none-any.whl"
        page = f'<!DOCTYPE html><a href="../../{file}">{file}</a>'.encode()
        url = publish(site, "pip", {file: wheel(version), "simple/tiny/index.html": page}, when)[1]
        places = "--target", tmp_path / "lib", "--cache-dir", tmp_path / "cache"
        run(
            *pip,
            "--index-url",
            f"{url}simple",
            *places,
            "tiny",
            env={"PIP_CONFIG_FILE": os.devnull},
        )
        assert (tmp_path / "lib/tiny.py").read_text() == f"VERSION = {version}\n"


def flat_repository(version):
    package, file = f"package {version}".encode(), f"tiny_{version}_all.deb"
    index = (
        f"Package: tiny\nVersion: {version}\nArchitecture: all\nFilename: ./{file}\n"
        f"Size: {len(package)}\nSHA256: {hashlib.sha256(package).hexdigest()}\n"
    )
    return {file: package, "Packages.gz": gzip.compress(index.encode(), 0, mtime=0)}


def test_apt(site, tmp_path):
    for folder in ("etc/apt/apt.conf.d", "etc/apt/preferences.d", "var/lib/apt/lists/partial"):
        (tmp_path / folder).mkdir(parents=True)
    settings = f'Dir "{tmp_path}/";\nDir::State::status "{os.devnull}";\nAPT::Sandbox::User "";\n'
    write(tmp_path, {"apt.conf": settings.encode(), "var/cache/apt/archives/partial/.keep": b""})
    apt, own = program("apt-get"), {"env": {"APT_CONFIG": str(tmp_path / "apt.conf")}}
    for version, when in (("1.0", THEN), ("2.0", THEN + 60)):
        url = publish(site, "apt", flat_repository(version), when)[1]
        (tmp_path / "etc/apt/sources.list").write_text(f"deb [trusted=yes] {url} ./\n")
        run(apt, "update", "--error-on=any", **own)
        run(apt, "download", "tiny", cwd=tmp_path, **own)
        assert (tmp_path / f"tiny_{version}_all.deb").read_text() == f"package {version}"
    assert ask(site.url, "/d/apt/./Release").status == 404
