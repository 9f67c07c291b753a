import os

import pytest

from ndnweave import BadInput
from ndnweave.coding.codec import Decoder, encode, split
from ndnweave.server import folder as folder_module
from ndnweave.server.folder import Folder
from ndnweave.server.index import read_index
from ndnweave.server.responder import Responder
from ndnweave.wire import names
from ndnweave.wire.decoding import decode
from ndnweave.wire.packets import make_interest

NAME = names.parse("/p/f")
PLAIN = bytes(range(250)) * 80


@pytest.fixture
def root(tmp_path, monkeypatch):
    monkeypatch.setattr(folder_module, "SETTLE_SECONDS", 0)
    (tmp_path / "root").mkdir()
    (tmp_path / "root/f").write_bytes(PLAIN)
    return tmp_path / "root"


def folder(root):
    return Folder(root, names.parse("/p"), {}, None)


@pytest.fixture
def ask(root):
    responder = Responder()
    responder.publications = folder(root).scan({})

    def ask(suffix):
        wire = responder.answer(decode(make_interest(ask.base + suffix, b"1234")))
        return wire and bytes(decode(wire).content)

    ask.base = names.versioned(NAME, responder.publications[NAME].manifest.version)
    return ask


def test_a_chunk_for_a_given_gev(ask):
    suffix = names.GEV + names.generic(b"\1\2\3") + names.segment(0)
    assert ask(suffix) == encode(b"\1\2\3", split(PLAIN, 3))


def test_random_chunks_decode_and_each_name_means_one_thing(ask):
    decoder = Decoder(3)
    for seed in range(5):
        suffix = names.RANDOM + names.generic(bytes([seed])) + names.segment(0)
        assert ask(suffix) == ask(suffix)
        decoder.add(ask(suffix))
    assert decoder.decode()[: len(PLAIN)] == PLAIN


@pytest.mark.parametrize(
    "suffix",
    [
        names.GEV + names.generic(b"\1\2") + names.segment(0),
        names.coded(b"", 0) + names.segment(1),
        names.coded(b"", 0),
        names.MANIFEST + names.segment(1),
    ],
)
def test_what_does_not_exist_gets_no_data(ask, suffix):
    assert ask(suffix) is None


def test_a_changed_file_is_never_served_as_the_old_version(root, ask):
    (root / "f").write_bytes(PLAIN[::-1])
    os.utime(root / "f", (1, 1))
    assert ask(names.coded(b"", 0) + names.segment(0)) is None


def test_what_a_folder_publishes(root):
    (root / "sub").mkdir()
    (root / "sub/a b+#").write_text("x")
    (root / ".hidden").write_text("x")
    (root.parent / "secret").write_text("x")
    (root / "inside").symlink_to(root / "f")
    (root / "outside").symlink_to(root.parent / "secret")
    (root / "above").symlink_to(root.parent)
    os.mkfifo(root / "pipe")
    published = set(map(names.uri, folder(root).scan({})))
    assert published == {"/p/f", "/p/inside", "/p/sub/a%20b%2B%23"}


def test_only_changed_files_are_read_again(root):
    watched = folder(root)
    first = watched.scan({})[NAME]
    assert watched.scan({})[NAME] is first
    assert watched.scan({NAME: 7})[NAME].layout.chunks == 7


def test_an_index_names_its_missing_file(tmp_path):
    (tmp_path / "i.json").write_text('{"/a": {"file": "gone"}}')
    with pytest.raises(BadInput, match="/a: no such file: gone"):
        read_index(tmp_path / "i.json")
