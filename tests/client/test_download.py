import io
import os

import pytest

from ndnweave import BadInput, Failure
from ndnweave.client.output import open_sink
from ndnweave.wire import names
from ndnweave.wire.decoding import decode
from ndnweave.wire.packets import Data, make_coded

from rig.memory import MemoryNetwork
from rig.scenarios import line


@pytest.fixture
def network():
    return MemoryNetwork(line("edge", "origin", size=200_000, chunks=4))


def tamper(network, change, repairs_too=False):
    """Pass each coded symbol of generation 2 on the link through `change`."""

    def on_packet(face, wire):
        data = decode(wire)
        if not (isinstance(data, Data) and data.chunks and data.name.endswith(names.segment(2))):
            return wire
        if names.CODED in data.name and not repairs_too:
            return wire
        content = change(bytes(data.content))
        return content and make_coded(data.name, content, data.chunks)

    network.weather.tamper = on_packet


def test_a_short_generation_is_repaired(network):
    seen = []
    tamper(network, lambda content: seen.append(content) or seen[0])
    assert network.fetch("edge", "/file").outcome.repairs == 3


def test_symbols_that_never_come_are_replaced(network):
    tamper(network, lambda content: None)
    assert network.fetch("edge", "/file").outcome.repairs == 4


def test_a_generation_with_a_wrong_digest_comes_again_from_the_server(network):
    tamper(network, lambda content: content[:-1] + bytes([content[-1] ^ 1]))
    assert network.fetch("edge", "/file").outcome.repairs == 4


def test_no_wrong_byte_is_written_when_even_repair_is_wrong(network):
    tamper(network, lambda content: content[:-1] + bytes([content[-1] ^ 1]), repairs_too=True)
    client = network.begin("edge", "/file")
    network.clock.until(lambda: client.outcome)
    assert "generation 2 does not match its digest" in str(client.outcome)
    assert client.output.getvalue() == network.files["/file"].data[:64_000]


def test_an_unknown_name_fails_within_five_seconds(network):
    client = network.begin("edge", "/nothing")
    network.clock.until(lambda: client.outcome, limit=4)
    assert str(client.outcome).startswith("/nothing: unknown name")


def test_a_file_is_replaced_only_when_whole(tmp_path):
    target = tmp_path / "out"
    target.write_text("old")
    target.chmod(0o600)

    def write(fail):
        with open_sink(target, None) as sink:
            sink.start(None)
            sink.write(b"new")
            assert target.read_text() == "old"
            if fail:
                raise Failure

    with pytest.raises(Failure):
        write(fail=True)
    assert target.read_text() == "old"
    write(fail=False)
    assert (os.listdir(tmp_path), target.read_text()) == (["out"], "new")
    assert target.stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize("path", [".", "no/such/folder", "new/"])
def test_an_unusable_output_is_bad_input(tmp_path, path):
    with pytest.raises(BadInput, match="cannot write"), open_sink(f"{tmp_path}/{path}", None):
        pass
    with pytest.raises(BadInput, match="cannot write"), open_sink("", None):
        pass


def test_a_callers_own_kind_of_file_is_given_bytes():
    class Text(io.RawIOBase):
        def write(self, plain):
            parts.append(plain.decode())

    parts = []
    with open_sink(Text(), None) as sink:
        sink.write(memoryview(b"from the fast path"))
    assert parts == ["from the fast path"]


def test_a_stream_cannot_start_again_with_another_version():
    with open_sink(io.BytesIO(), None) as sink:
        sink.write(b"old")
        with pytest.raises(Failure, match="new version"):
            sink.start(None)


@pytest.mark.parametrize(
    ("left", "resumed"),
    [
        (lambda whole: whole[:100_000], 96_000),
        (lambda whole: whole[:40_000] + b"?" + whole[40_001:], 168_000),
        (lambda whole: b"another version" * 20_000, 0),
        (lambda whole: whole + b"more", 200_000),
    ],
)
def test_a_fetch_goes_on_from_the_generations_that_still_match(network, left, resumed):
    client = network.begin("edge", "/file")
    client.output.write(left(network.files["/file"].data))
    network.finish([client])
    assert client.outcome.resumed == resumed
    assert network.tallies()["origin", "edge"] == 200_000 - resumed
