"""Signed manifests, corrupt caches and false neighbours."""

import base64
from datetime import UTC, datetime

import pytest
from Cryptodome.PublicKey import ECC, RSA
from ndn.app_support.security_v2 import derive_cert, self_sign
from ndn.security import Ed25519Signer, KeychainSqlite3, Sha256WithRsaSigner, TpmFile

from ndnweave import BadInput
from ndnweave.control.messages import CorruptionReport, Drop
from ndnweave.controller.rollout.quarantine import GENERATIONS_A_SECOND
from ndnweave.trust import keys
from ndnweave.trust.anchor import load_anchor
from ndnweave.trust.keys import Key
from ndnweave.wire import names
from ndnweave.wire.decoding import decode
from ndnweave.wire.packets import Data, make_data, make_interest
from ndnweave.wire.tlv import element, header

from rig.memory import MemoryFile, MemoryNetwork
from rig.scenarios import line, shrunk
from rig.wires import Probe, feed

FILE = "/demo/f1"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("keys")
    for name in ("honest", "forger"):
        keys.generate("/site", folder / f"{name}.key")
    return folder


def attempt(network, folder):
    client = network.begin("edge", "/file", is_trusted=load_anchor(folder / "honest.cert"))
    network.clock.until(lambda: client.outcome)
    return client


def test_the_trusted_signer_is_accepted(folder):
    network = MemoryNetwork(line("edge", "origin"), sign=Key.load(folder / "honest.key").sign)
    (client,) = network.finish([attempt(network, folder)])
    assert (client.outcome.verified, network.fetch("edge", "/file").outcome.verified) == (
        True,
        False,
    )


@pytest.mark.parametrize("signer", ["forger", None])
def test_another_signer_or_none_is_refused(folder, signer):
    network = MemoryNetwork(
        line("edge", "origin"), sign=signer and Key.load(folder / f"{signer}.key").sign
    )
    client = attempt(network, folder)
    assert str(client.outcome) == "/file: its metadata is not signed by the trusted key"
    assert client.output.getvalue() == b""


@pytest.mark.parametrize("forgery", ["signed by another", "changed", "appended"])
def test_a_forged_manifest_is_refused_and_does_not_linger(folder, forgery):
    scenario = line("edge", "origin", size=1_600_000, chunks=1)  # too long for the metadata
    network = MemoryNetwork(scenario, sign=Key.load(folder / "honest.key").sign)
    false = MemoryFile(bytes(1_600_000), 1).manifest.wire

    def forge(face, wire):
        data = decode(wire)
        if not isinstance(data, Data) or names.MANIFEST not in data.name:
            return wire
        if forgery == "changed":
            return wire.replace(bytes(data.content), false)
        if forgery == "appended":
            return element(6, wire[header(wire, 0)[1] :] + element(21, false[:1000]))  # to fit
        return Key.load(folder / "forger.key").sign(
            make_data(data.name, false, 0, data.final, ours=True)
        )

    network.weather.tamper = forge
    assert (
        str(attempt(network, folder).outcome)
        == "/file: its manifest is not signed by the trusted key"
    )
    network.weather.tamper = None
    network.finish([attempt(network, folder)])


def test_rsa_ed25519_and_keychain_keys(tmp_path, monkeypatch):
    rsa, edwards = RSA.generate(1024), ECC.generate(curve="Ed25519")
    signers = {
        Sha256WithRsaSigner("/a/KEY/1", rsa.export_key("DER")): rsa.public_key().export_key("DER"),
        Ed25519Signer(
            "/a/KEY/1", edwards.export_key(format="DER")
        ): edwards.public_key().export_key(format="DER"),
    }
    cases = [
        (Key(signer), self_sign("/a/KEY/1", public, signer)[1])
        for signer, public in signers.items()
    ]
    KeychainSqlite3.initialize(str(tmp_path / "pib.db"), "tpm-file", str(tmp_path / "tpm"))
    keychain = KeychainSqlite3(str(tmp_path / "pib.db"), TpmFile(str(tmp_path / "tpm")))
    certificate = keychain.touch_identity("/me").default_key().default_cert().data
    monkeypatch.setenv("NDN_CLIENT_PIB", f"pib-sqlite3:{tmp_path}")
    monkeypatch.setenv("NDN_CLIENT_TPM", f"tpm-file:{tmp_path / 'tpm'}")
    plain = make_data(names.parse("/a"), b"some text")
    for key, wire in [*cases, (Key.of_identity("/me"), certificate)]:
        (tmp_path / "c").write_bytes(wire)
        is_trusted, signed = load_anchor(tmp_path / "c"), key.sign(plain)
        assert [is_trusted(w) for w in (signed, signed.replace(b"some", b"more"), plain)] == [
            True,
            False,
            False,
        ]
    with pytest.raises(BadInput, match="no key for /nobody"):
        Key.of_identity("/nobody")


def test_unusable_keys_and_certificates_are_named(folder, tmp_path):
    key = ECC.generate(curve="Ed25519")
    signer, public = (
        Ed25519Signer("/a/KEY/1", key.export_key(format="DER")),
        key.public_key().export_key(format="DER"),
    )
    expired = derive_cert("/a/KEY/1", "self", public, signer, datetime(2020, 1, 1, tzinfo=UTC), 60)[
        1
    ]
    for content, message in (
        (b"", "not an NDN"),
        (b"words", "not an NDN"),
        (base64.b64encode(expired), "valid only"),
    ):
        (tmp_path / "c").write_bytes(content)
        with pytest.raises(BadInput, match=message):
            load_anchor(tmp_path / "c")
    (tmp_path / "k.key").write_bytes((folder / "forger.key").read_bytes())
    (tmp_path / "k.cert").write_bytes((folder / "honest.cert").read_bytes())
    with pytest.raises(BadInput, match="not the private key"):
        Key.load(tmp_path / "k.key")
    with pytest.raises(BadInput, match="never replaced"):
        keys.generate("/site", folder / "honest.key")
    assert (folder / "honest.key").stat().st_mode & 0o077 == 0


@pytest.mark.parametrize(
    ("name", "cache", "cost"), [("three-caches", "v3", 6), ("butterfly", "b", 34)]
)
@pytest.mark.parametrize("coding", ["deterministic", "random"])
def test_a_corrupt_cache_spoils_no_fetch_and_heals(name, cache, cost, coding):
    network = MemoryNetwork(shrunk(name), coding=coding)
    network.round()
    network.spoil(cache, network.scenario.contents[0].name, (1, 4, 9))
    assert network.round() > 1.1 * cost * 0.08
    network.clock.run(6)
    drops = [message for message in network.broker.log if isinstance(message, Drop)]
    assert {g for drop in drops if drop.router == cache for g in drop.generations} == {1, 4, 9}
    network.round()
    assert network.round() == pytest.approx(cost * 0.08, rel=0.03)


def test_false_complaints_cause_refills_at_a_bounded_rate():
    network = MemoryNetwork(shrunk("three-caches"))
    version = network.files[FILE].manifest.version
    for _ in range(30):
        network.broker.publish(
            CorruptionReport(
                router="v1", content=FILE, version=version, generations=list(range(5000))
            )
        )
        network.clock.run(0.1)
    drops = [message for message in network.broker.log if isinstance(message, Drop)]
    assert {drop.router for drop in drops} == {"v2", "v3"}
    assert (
        sum(len(drop.generations) for drop in drops if drop.router == "v2")
        <= 4 * GENERATIONS_A_SECOND
    )


def test_a_client_cannot_pose_as_a_neighbour():
    network = MemoryNetwork(line("edge", "origin"))
    router = network.routers["origin"]
    link = router.tables.links.faces["edge"]
    for token in (b"", names.generic(b""), names.generic(bytes(16))):
        router.on_face_up(face := Probe(), 0)
        feed(router, face, make_interest(names.HELLO + names.generic(b"edge") + token, b"1234"), 0)
        assert (face.up, face.neighbour, link.up) == (False, None, True)
