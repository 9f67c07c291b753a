"""Passwords, the broker's certificate, and Mosquitto's files for them."""

import base64
import hashlib
import secrets
from collections.abc import Iterable, Mapping
from datetime import UTC, datetime, timedelta

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat

from ndnweave.control.messages import Poll, Purge
from ndnweave.control.observer import Observer
from ndnweave.control.orders import Order, Question
from ndnweave.control.patches import with_patches
from ndnweave.control.url import DEFAULT_ROOT
from ndnweave.deploy.daemons import Daemon

OBSERVER, OPERATOR = "observer", "operator"
"""The accounts for `ndnweave status`, and for the commands that change what caches hold."""
_YEARS = 5
"""Long, since writing the deployment again does not renew the certificates."""
_ROUNDS = 101
"""As in Mosquitto 2.0. The passwords are random, so they need no stretching."""


def password_file(passwords: Mapping[str, str]) -> str:
    """As `mosquitto_passwd` writes it: PBKDF2 with SHA-512."""
    lines = []
    for user, password in passwords.items():
        salt = secrets.token_bytes(12)
        digest = hashlib.pbkdf2_hmac("sha512", password.encode(), salt, _ROUNDS)
        encoded = "$".join(base64.b64encode(part).decode() for part in (salt, digest))
        lines.append(f"{user}:$7${_ROUNDS}${encoded}\n")
    return "".join(lines)


def acl_file(daemons: Iterable[Daemon]) -> str:
    accounts = [(d.name, d.reads, d.writes) for d in daemons if d.has_account]
    watched = list(Observer().subscriptions)
    asked = [Poll.TOPIC, Question.TOPIC]
    accounts += (OBSERVER, watched, asked), (OPERATOR, watched, [*asked, Order.TOPIC, Purge.TOPIC])
    lines = []
    for user, reads, writes in accounts:
        lines += ["", f"user {user}"]
        lines += [
            f"topic read {DEFAULT_ROOT}/{topic}" for topic in dict.fromkeys(with_patches(reads))
        ]
        lines += [f"topic write {DEFAULT_ROOT}/{topic}" for topic in with_patches(writes)]
    return "\n".join(["# Whatever is not listed is refused.", *lines, ""])


def broker_certificates(host: str) -> dict[str, str]:
    """A certificate for the broker, from a CA whose own key is thrown away."""
    authority_key, broker_key = (ec.generate_private_key(ec.SECP256R1()) for _ in range(2))
    now = datetime.now(UTC)

    def issue(
        subject: str, key: ec.EllipticCurvePrivateKey, *extensions: x509.ExtensionType
    ) -> str:
        builder = (
            x509.CertificateBuilder()
            .issuer_name(x509.Name.from_rfc4514_string("CN=ndnweave CA"))
            .subject_name(x509.Name.from_rfc4514_string(f"CN={subject}"))
            .public_key(key.public_key())
            .serial_number(x509.random_serial_number())
            .not_valid_before(now - timedelta(days=1))
            .not_valid_after(now + timedelta(days=365 * _YEARS))
        )
        for extension in (
            x509.SubjectKeyIdentifier.from_public_key(key.public_key()),
            x509.AuthorityKeyIdentifier.from_issuer_public_key(authority_key.public_key()),
            *extensions,
        ):
            builder = builder.add_extension(extension, isinstance(extension, x509.BasicConstraints))
        return builder.sign(authority_key, hashes.SHA256()).public_bytes(Encoding.PEM).decode()

    signs_certificates = x509.KeyUsage(False, False, False, False, False, True, True, False, False)
    hosts = x509.SubjectAlternativeName([x509.DNSName(host), x509.DNSName("localhost")])
    private = broker_key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption())
    is_authority = x509.BasicConstraints(True, 0)
    return {
        "ca.crt": issue("ndnweave CA", authority_key, is_authority, signs_certificates),
        "broker.crt": issue(host, broker_key, hosts),
        "broker.key": private.decode(),
    }
