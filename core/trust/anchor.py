"""The certificates that a client trusts."""

import base64
import re
import struct
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, padding, rsa
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.serialization import load_der_public_key
from ndn.app_support.security_v2 import parse_certificate
from ndn.encoding import DecodeError, parse_data

from ndnweave.errors import BadInput, cause_of
from ndnweave.scenario.text import read_text
from ndnweave.wire.packets import DATA

TIME_FORMAT = "%Y%m%dT%H%M%S"
_UNREADABLE = (DecodeError, ValueError, IndexError, TypeError, AttributeError, struct.error)

Verify = Callable[[bytes, bytes], None]
"""Takes a signature and what it covers, and raises `InvalidSignature`."""


def read_certificates(path: Path) -> list[Any]:
    """One in binary or in base64, as `ndnsec cert-dump` prints it; or several in base64, with a
    line of dashes between them, as in PEM. Those that are not valid today are left out."""
    try:
        wire = path.read_bytes()
    except OSError as error:
        raise BadInput(f"{path}: {cause_of(error)}") from None
    text = "" if wire[:1] == bytes([DATA]) else read_text(path)
    try:
        blocks = filter(str.strip, re.split(r"(?m)^-----.*$|(?<==)\s*\n(?!=)", text))
        wires = [base64.b64decode(block) for block in blocks] if text else [wire]
        found = [parse_certificate(each) for each in wires]
        periods = list(map(validity, found))
        first, last = periods[0]
        for certificate in found:
            bytes(certificate.content)
    except _UNREADABLE:
        raise BadInput(f"{path}: not an NDN certificate") from None
    now = time.strftime(TIME_FORMAT, time.gmtime())
    if valid := [c for c, (start, end) in zip(found, periods, strict=True) if start <= now <= end]:
        return valid
    raise BadInput(f"{path}: the certificate is valid only from {first} to {last}")


def validity(certificate: Any) -> tuple[str, str]:
    period = certificate.signature_info.validity_period
    return bytes(period.not_before).decode(), bytes(period.not_after).decode()


def load_anchor(*paths: Path) -> Callable[[bytes], bool]:
    """A function that says whether a Data packet is signed by any of the certificates' keys."""
    verifiers = []
    for path in paths:
        for certificate in read_certificates(path):
            try:
                verifiers.append(_verifier(bytes(certificate.content)))
            except (ValueError, UnsupportedAlgorithm):
                raise BadInput(f"{path}: its key is not ECDSA, Ed25519 or RSA") from None
    return lambda wire: any(_is_signed(verify, wire) for verify in verifiers)


def _verifier(public: bytes) -> Verify:
    key = load_der_public_key(public)
    if isinstance(key, ec.EllipticCurvePublicKey):
        return partial(key.verify, signature_algorithm=ec.ECDSA(SHA256()))
    if isinstance(key, rsa.RSAPublicKey):
        return partial(key.verify, padding=padding.PKCS1v15(), algorithm=SHA256())
    if isinstance(key, ed25519.Ed25519PublicKey):
        return key.verify
    raise ValueError


def _is_signed(verify: Verify, wire: bytes) -> bool:
    try:
        _, _, _, signature = parse_data(wire)
        value = bytes(signature.signature_value_buf)
        covered = b"".join(signature.signature_covered_part)
        verify(value, covered)
    except (InvalidSignature, *_UNREADABLE):
        return False
    # python-ndn reads on after the signature, where anyone could have added a Content.
    return wire.endswith(value) and len(wire) - len(covered) - len(value) <= 8
