"""What a server answers."""

import os

import pytest

from ndnweave import BadInput
from ndnweave.coding.codec import Decoder, encode, split
from ndnweave.server.index import read_index
from ndnweave.server.responder import Responder
from ndnweave.server.tree import News
from ndnweave.wire import names
from ndnweave.wire.decoding import decode
from ndnweave.wire.packets import make_interest

from rig.folders import Followed

NAME = names.parse("/p/f")
PLAIN = bytes(range(250)) * 80


@pytest.fixture
def root(tmp_path):
    (tmp_path / "f").write_bytes(PLAIN)
    return tmp_path


@pytest.fixture
def ask(root):
    responder = Responder("s")
    responder.update(News(Followed(root).items))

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


def test_a_new_hard_link_or_mode_leaves_a_file_served(root, ask):
    os.link(root / "f", root / "g")
    (root / "f").chmod(0o400)
    assert ask(names.segment(0)) == PLAIN[:8000]


def test_an_index_names_its_missing_file(tmp_path):
    (tmp_path / "i.json").write_text('{"/a": {"file": "gone"}}')
    with pytest.raises(BadInput, match="/a: no such file: gone"):
        read_index(tmp_path / "i.json")
