"""A publisher's key, and `ndnweave keygen`."""

import base64
import os
import secrets
import sqlite3
from pathlib import Path
from typing import Any

import click
from Cryptodome.PublicKey import ECC
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.serialization import load_der_private_key
from ndn.app_support.security_v2 import self_sign
from ndn.client_conf import default_keychain, read_client_conf
from ndn.encoding import SignatureInfo
from ndn.security import Sha256WithEcdsaSigner

from ndnweave.errors import BadInput, cause_of
from ndnweave.scenario.text import read_text
from ndnweave.trust.anchor import read_certificates
from ndnweave.wire import names
from ndnweave.wire.packets import DATA, NAME, SIGNATURE_INFO, SIGNATURE_VALUE
from ndnweave.wire.tlv import element, elements, header

MAX_SIGNATURE = 1200
"""Bytes of key name and signature that fit beside a manifest segment."""


class Key:
    """A publisher's private key, which signs Data packets."""

    def __init__(self, signer: Any) -> None:
        self._signer, self._ecdsa = signer, None
        if isinstance(signer, Sha256WithEcdsaSigner):  # OpenSSL signs some ninety times as fast
            self._ecdsa = load_der_private_key(signer.key.export_key(format="DER"), None)
        signer.write_signature_info(info := SignatureInfo())
        self._info = element(SIGNATURE_INFO, bytes(info.encode()))
        if len(self._info) + signer.get_signature_value_size() > MAX_SIGNATURE:
            raise BadInput(f"the key's name and signature have more than {MAX_SIGNATURE} bytes")

    @classmethod
    def load(cls, path: Path) -> "Key":
        """A key that `generate` made, with its certificate beside it."""
        certificate = read_certificates(path.with_suffix(".cert"))[0]
        text = read_text(path)
        try:
            signer = Sha256WithEcdsaSigner(certificate.name[:-2], text)
        except (ValueError, IndexError, TypeError):
            raise BadInput(f"{path}: not an ECDSA key in PEM") from None
        public = signer.key.public_key().export_key(format="DER")
        if not signer.key.has_private() or public != bytes(certificate.content):
            raise BadInput(f"{path}: not the private key of {path.with_suffix('.cert')}")
        return cls(signer)

    @classmethod
    def of_identity(cls, identity: str) -> "Key":
        """The default key of an identity in the user's NDN keychain."""
        settings, name = read_client_conf(), element(NAME, names.parse_any(identity))
        try:
            keychain = default_keychain(settings["pib"], settings["tpm"])
            signer = keychain.get_signer({"identity": name})
        except (KeyError, ValueError, OSError, sqlite3.Error):
            raise BadInput(f"the keychain {settings['pib']} has no key for {identity}") from None
        return cls(signer)

    def sign(self, data: bytes) -> bytes:
        """The same Data packet, with this key's signature in place of the one it has."""
        start = header(data, 0)[1]
        ends = [end for kind, _, end in elements(data, start) if kind < SIGNATURE_INFO]
        covered = data[start : ends[-1]] + self._info
        return element(DATA, covered + element(SIGNATURE_VALUE, self._signature(covered)))

    def _signature(self, covered: bytes) -> bytes:
        if isinstance(self._ecdsa, ec.EllipticCurvePrivateKey):
            return self._ecdsa.sign(covered, ec.ECDSA(SHA256()))
        value = bytearray(self._signer.get_signature_value_size())
        return bytes(value[: self._signer.write_signature_value(memoryview(value), [covered])])


def generate(identity: str, path: Path) -> None:
    """Write an ECDSA P-256 key to `path`, and its self-signed certificate beside it."""
    parts = names.parse(identity) + names.generic(b"KEY") + names.generic(secrets.token_bytes(8))
    name, key = element(NAME, parts), ECC.generate(curve="P-256")
    private, public = key.export_key(format="PEM"), key.public_key().export_key(format="DER")
    _, certificate = self_sign(name, public, Sha256WithEcdsaSigner(name, private))
    files = {
        path: (private.encode() + b"\n", 0o600),
        path.with_suffix(".cert"): (base64.encodebytes(certificate), 0o644),
    }
    if taken := [file for file in files if os.path.lexists(file)]:
        raise BadInput(f"{taken[0]} exists, and a key is never replaced")
    for file, (content, mode) in files.items():
        try:
            with open(os.open(file, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "wb") as opened:
                opened.write(content)
        except OSError as error:
            raise BadInput(f"cannot write {file}: {cause_of(error)}") from None


@click.command()
@click.argument("identity")
@click.option("--out", metavar="STEM", required=True, help="Writes STEM.key and STEM.cert.")
def command(identity: str, out: str) -> None:
    """Make a signing key for the NDN name IDENTITY, and its certificate."""
    stem = out.removesuffix(".key")
    generate(identity, Path(f"{stem}.key"))
    click.echo(f"Give {stem}.key to `server --key`, and {stem}.cert to `fetch --trust`.")
