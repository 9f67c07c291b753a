from contextlib import suppress
from hashlib import sha256
from random import Random

import pytest
from hypothesis import given
from hypothesis import strategies as st
from ndn import encoding as ndn
from ndn.security import DigestSha256Signer

from ndnweave import BadInput
from ndnweave.coding.layout import Layout
from ndnweave.wire import names, packets
from ndnweave.wire.decoding import decode, scan, scan_in_python
from ndnweave.wire.fragments import MAX_PARTIAL, MIN_MTU, Fragmenter, Reassembler
from ndnweave.wire.manifest import Manifest
from ndnweave.wire.tlv import Malformed, element

components = st.builds(element, st.sampled_from((8, 32, 50, 300)), st.binary(max_size=300))
name_parts = st.lists(components, min_size=1, max_size=6)
nonces = st.binary(min_size=4, max_size=4)


@given(name_parts, nonces, st.integers(1, 2**33), st.booleans())
def test_python_ndn_reads_our_interests(parts, nonce, lifetime, discover):
    wire = packets.make_interest(b"".join(parts), nonce, lifetime / 1000, discover=discover)
    name, parameters, _, _ = ndn.parse_interest(wire)
    assert list(map(bytes, name)) == parts
    assert (parameters.nonce, parameters.lifetime or 4000) == (int.from_bytes(nonce), lifetime)
    assert bool(parameters.can_be_prefix) == bool(parameters.must_be_fresh) == discover


@given(name_parts, nonces, st.integers(0, 2**33), st.booleans(), st.booleans())
def test_we_read_python_ndn_interests_and_nacks(parts, nonce, lifetime, prefix, fresh):
    parameters = ndn.InterestParam(prefix, fresh, int.from_bytes(nonce), lifetime, hop_limit=9)
    wire = bytes(ndn.make_interest(parts, parameters))
    interest = decode(wire)
    assert (interest.name, interest.name[len(interest.prefix) :]) == (b"".join(parts), parts[-1])
    assert (interest.nonce, interest.lifetime) == (nonce, lifetime / 1000)
    assert interest.can_be_prefix == prefix
    nack = decode(bytes(ndn.make_network_nack(wire, 150)))
    assert (nack.reason, nack.interest.wire) == (150, wire)
    assert ndn.parse_lp_packet(packets.make_nack(wire, 50)) == (50, wire)


@given(name_parts, st.binary(min_size=3, max_size=1000))
def test_data_agrees_with_python_ndn(parts, content):
    name = b"".join(parts)
    for wire in (packets.make_data(name, content, 1.5), packets.make_coded(name, content, 2)):
        parsed, _, body, signature = ndn.parse_data(wire)
        assert (b"".join(parsed), body) == (name, content)
        covered = b"".join(signature.signature_covered_part)
        assert signature.signature_value_buf == sha256(covered).digest()
    meta = ndn.MetaInfo(final_block_id=names.segment(7))
    data = decode(bytes(ndn.make_data(parts, meta, content, DigestSha256Signer())))
    assert (data.name, data.content, data.chunks) == (name, content, 0)
    assert data.final == names.segment(7)


def test_damaged_packets_raise_nothing_but_malformed():
    rng = Random(1)
    name = names.coded(names.versioned(names.parse("/a/b"), 5), 1) + names.segment(300)
    interest = packets.make_interest(name, b"1234", 1, discover=True)
    samples = [interest, packets.make_nack(interest, 50), packets.make_coded(name, b"abcd", 2)]
    read = 0
    for _ in range(30_000):
        wire = bytearray(rng.choice(samples))
        for _ in range(rng.randint(1, 3)):
            wire[rng.randrange(len(wire))] = rng.choice(
                (0, 1, 7, 253, 254, 255, rng.randrange(256))
            )
        with suppress(Malformed):
            decode(bytes(wire[: rng.choice((None, None, rng.randrange(len(wire))))]))
            read += 1
    assert 1000 < read < 29_000


def test_the_longest_names_and_gev_fit_in_a_packet():
    base = names.versioned(bytes(names.MAX_CONTENT_NAME), 2**52)
    router = names.generic(bytes(names.MAX_ROUTER_NAME + 8))
    for request in (names.GEV + names.generic(bytes(128)), names.SYMBOL + bytes(10) + router):
        name = base + request + names.segment(2**31)
        assert len(packets.make_coded(name, bytes(8128), 128)) <= packets.MAX_PACKET


@given(st.lists(st.binary(min_size=1, max_size=20).filter(lambda b: b.strip(b".")), min_size=1))
def test_any_file_name_survives_as_a_uri(values):
    name = b"".join(map(names.generic, values[:10]))
    assert names.parse(names.uri(name)) == name


def test_spellings_of_one_name():
    spellings = "/a b/ü/k=1", "ndn:/a%20b/%C3%BC/k%3D1/"
    assert {names.canonical(text) for text in spellings} == {"/a%20b/%C3%BC/k%3D1"}


@pytest.mark.parametrize(
    "text", ["", "/", "a/b", "/a//b", "/a/../b", "/a/v=1", "/localhost/x", "/" + "x" * 400]
)
def test_bad_names_are_refused(text):
    with pytest.raises(BadInput, match="name"):
        names.parse(text)


def test_a_manifest_checks_generations_and_its_version_follows_the_bytes():
    def of(plain, chunks):
        return Manifest.of(Layout(len(plain), chunks), [plain])

    manifest = Manifest.decode(of(b"abc", 2).wire)
    assert manifest.matches(0, b"abc")
    assert not manifest.matches(0, b"abd")
    assert manifest.version == of(b"abc", 2).version
    assert len({manifest.version, of(b"abd", 2).version, of(b"abc", 3).version}) == 3


@given(
    st.lists(st.tuples(name_parts, st.binary(max_size=400), st.booleans()), max_size=5), st.data()
)
def test_the_c_scanner_agrees_with_python_ndn_and_with_python(described, draw):
    wires = [
        bytes(
            ndn.make_interest(parts, ndn.InterestParam(flag, not flag, 5, len(content), 3))
            if len(content) % 2
            else ndn.make_data(parts, ndn.MetaInfo(0, len(content)), content, DigestSha256Signer())
        )
        for parts, content, flag in described
    ]
    stream = b"".join(wires)
    cut = draw.draw(st.integers(0, len(stream)))
    found, at = scan(stream[:cut], 0, 99)
    whole, python_at = scan_in_python(stream[:cut], 0, 99)
    assert (whole, at) == (wires[: len(whole)], python_at)
    assert [decode(p) if isinstance(p, bytes) else p for p in found] == list(map(decode, whole))
    for packet, (parts, content, flag) in zip(map(decode, whole), described, strict=False):
        assert packet.name == b"".join(parts)
        if len(content) % 2:
            assert (packet.must_be_fresh, packet.wire[packet.hop_limit_at]) == (not flag, 3)
        else:
            assert (packet.content, packet.freshness) == (content, len(content) / 1000)


@given(st.integers(MIN_MTU, 2000), st.integers(0, 8000), st.booleans(), st.randoms())
def test_fragments_fit_the_mtu_and_reassemble_in_any_order(mtu, size, token, rng):
    wire = packets.on_link(packets.make_data(names.parse("/a"), bytes(size)), b"t" * 32 * token)
    datagrams, reassembler = Fragmenter(mtu, 2**64 - 3).datagrams(wire), Reassembler()
    assert max(map(len, datagrams)) <= mtu
    rng.shuffle(datagrams)
    results = [reassembler.add(datagram, 0) for datagram in datagrams]
    assert results == [None] * (len(datagrams) - 1) + [wire]


def test_reassembly_is_bounded_in_time_and_number():
    fragmenter, reassembler = Fragmenter(200, 0), Reassembler()
    halves = [
        fragmenter.datagrams(packets.make_data(b"", bytes(250))) for _ in range(MAX_PARTIAL + 1)
    ]
    for first, _ in halves:
        reassembler.add(first, 0)
    assert reassembler.add(halves[-1][1], 0) is not None
    assert reassembler.add(halves[-2][1], 1) is None
    assert reassembler.add(halves[0][1], 0) is None
