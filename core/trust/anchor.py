"""A certificate that a client trusts."""

import base64
import struct
import time
from collections.abc import Callable
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

from Cryptodome.PublicKey import ECC, RSA
from ndn.app_support.security_v2 import parse_certificate
from ndn.encoding import DecodeError, parse_data
from ndn.security.validator import known_key_validator as known

from ndnweave.errors import BadInput, cause_of
from ndnweave.scenario.text import read_text
from ndnweave.wire.packets import DATA

_UNREADABLE = (DecodeError, ValueError, IndexError, TypeError, AttributeError, struct.error)


def read_certificate(path: Path) -> Any:
    """In base64, as `ndnsec cert-dump` prints it, or in binary."""
    try:
        wire = path.read_bytes()
    except OSError as error:
        raise BadInput(f"{path}: {cause_of(error)}") from None
    text = "" if wire[:1] == bytes([DATA]) else read_text(path)
    try:
        body = "".join(line for line in text.splitlines() if not line.startswith("-----"))
        certificate = parse_certificate(base64.b64decode(body) if text else wire)
        period = certificate.signature_info.validity_period
        first, last = (bytes(end).decode() for end in (period.not_before, period.not_after))
        bytes(certificate.content)
    except _UNREADABLE:
        raise BadInput(f"{path}: not an NDN certificate") from None
    if not first <= time.strftime("%Y%m%dT%H%M%S", time.gmtime()) <= last:
        raise BadInput(f"{path}: the certificate is valid only from {first} to {last}")
    return certificate


def load_anchor(path: Path) -> Callable[[bytes], bool]:
    """A function that says whether a Data packet is signed by the certificate's key."""
    public = bytes(read_certificate(path).content)
    try:
        _verifier(public)
    except _UNREADABLE:
        raise BadInput(f"{path}: its key is not ECDSA, Ed25519 or RSA") from None
    return partial(_is_signed, public)


@lru_cache(maxsize=8)
def _verifier(public: bytes) -> Callable[[Any], bool]:
    try:
        key = ECC.import_key(public)
    except ValueError:
        return partial(known.verify_rsa, RSA.import_key(public))
    return partial(known.verify_ed25519 if key.curve == "Ed25519" else known.verify_ecdsa, key)


@lru_cache(maxsize=1024)  # a check takes milliseconds, and manifests come again and again
def _is_signed(public: bytes, wire: bytes) -> bool:
    try:
        _, _, _, signature = parse_data(wire)
        # python-ndn reads on after the signature, where anyone could have added a Content.
        value = bytes(signature.signature_value_buf)
        covered = b"".join(signature.signature_covered_part)
        whole = wire.endswith(value) and len(wire) - len(covered) - len(value) <= 8
        return whole and _verifier(public)(signature)
    except _UNREADABLE:
        return False
