"""The deployment's own CA, and the certificates that it gives sites and the broker."""

import secrets
from collections.abc import Iterable
from datetime import UTC, datetime, timedelta
from ipaddress import ip_address

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from ndnweave.trust.sites import site_uri

_LIFE, _AUTHORITY_LIFE = timedelta(days=824), timedelta(days=7305)
"""With the day before it is made, the first is the most that Apple's systems accept."""
_RENEWAL = timedelta(days=120)
"""With less left, a certificate is renewed. That is well before `status` warns."""
_SLACK = timedelta(days=1)
"""For a clock that is behind."""
_PEM = serialization.Encoding.PEM


def new_key() -> str:
    """ECDSA P-256, in PEM."""
    form = serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    return ec.generate_private_key(ec.SECP256R1()).private_bytes(_PEM, *form).decode()


def public_part(key: str) -> str:
    form = serialization.PublicFormat.SubjectPublicKeyInfo
    return _loaded(key).public_key().public_bytes(_PEM, form).decode()


class Authority:
    """A key, and its certificate."""

    def __init__(self, key: str, certificate: str | None = None) -> None:
        """With no certificate, it makes one. Of several, its own is the first."""
        self._key = _loaded(key)
        if certificate:
            self._name = _first(certificate).subject
        else:
            self._name = _name(f"ndnweave CA {secrets.token_hex(4)}")
            usage = x509.KeyUsage(False, False, False, False, False, True, True, False, False)
            extensions = x509.BasicConstraints(True, 0), usage
            certificate = self._sign(self._name, self._key, _AUTHORITY_LIFE, *extensions)
        self.certificate = certificate

    def issue(self, key: str, hosts: Iterable[str], site: str | None = None) -> str:
        """A site's is good for both ends of a link, and for its gateway."""
        uses = [ExtendedKeyUsageOID.SERVER_AUTH] + [ExtendedKeyUsageOID.CLIENT_AUTH] * bool(site)
        subject = _name("ndnweave site" if site else "ndnweave broker")
        extensions = x509.SubjectAlternativeName(_names(hosts, site)), x509.ExtendedKeyUsage(uses)
        return self._sign(subject, _loaded(key), _LIFE, *extensions)

    def _sign(
        self,
        subject: x509.Name,
        key: ec.EllipticCurvePrivateKey,
        life: timedelta,
        *extensions: x509.ExtensionType,
    ) -> str:
        now = datetime.now(UTC)
        builder = (
            x509.CertificateBuilder()
            .issuer_name(self._name)
            .subject_name(subject)
            .public_key(key.public_key())
            .serial_number(x509.random_serial_number())
            .not_valid_before(now - _SLACK)
            .not_valid_after(now + life)
        )
        for extension in (
            x509.SubjectKeyIdentifier.from_public_key(key.public_key()),
            x509.AuthorityKeyIdentifier.from_issuer_public_key(self._key.public_key()),
            *extensions,
        ):
            builder = builder.add_extension(extension, isinstance(extension, x509.BasicConstraints))
        return builder.sign(self._key, hashes.SHA256()).public_bytes(_PEM).decode()


def will_do(certificate: str, hosts: Iterable[str], site: str | None = None) -> bool:
    """Whether it has all these names, and long to live."""
    found = _first(certificate)
    has = set(found.extensions.get_extension_for_class(x509.SubjectAlternativeName).value)
    is_fresh = found.not_valid_after_utc - datetime.now(UTC) > _RENEWAL
    return is_fresh and has.issuperset(_names(hosts, site))


def _names(hosts: Iterable[str], site: str | None) -> list[x509.GeneralName]:
    def name_of(host: str) -> x509.GeneralName:
        try:
            return x509.IPAddress(ip_address(host))
        except ValueError:
            return x509.DNSName(host)

    own = [x509.UniformResourceIdentifier(site_uri(site))] if site else []
    return [*map(name_of, dict.fromkeys(hosts)), *own]


def _name(text: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, text)])


def _first(text: str) -> x509.Certificate:
    return x509.load_pem_x509_certificates(text.encode())[0]


def _loaded(key: str) -> ec.EllipticCurvePrivateKey:
    found = serialization.load_pem_private_key(key.encode(), None)
    if not isinstance(found, ec.EllipticCurvePrivateKey):
        raise ValueError("it is no ECDSA key")
    return found
