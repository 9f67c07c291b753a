"""X.509 certificates: a site's own, what another's says, and why TLS has failed."""

import ssl
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import quote, unquote

from ndnweave.errors import BadInput, cause_of

WARNING_DAYS = 30
"""Before a certificate expires, from when `status` warns."""
_SITE = "urn:ndnweave:site:"
_NOT_YET_VALID, _EXPIRED, _OTHER_HOST = 9, 10, (62, 64)
"""OpenSSL's codes for a certificate that it refuses."""


class Peer(NamedTuple):
    """The other end of a TLS connection."""

    site: str | None
    serial: str
    """Of its certificate."""
    own_serial: str
    """Of the one that this end showed."""


class Certificate(NamedTuple):
    """What matters of the first certificate in a file."""

    site: str | None
    serial: str
    expires: float

    @classmethod
    def read(cls, path: Path) -> "Certificate":
        from cryptography import x509  # slow to import

        try:
            found = x509.load_pem_x509_certificates(path.read_bytes())[0]
        except OSError as error:
            raise BadInput(f"{path}: {cause_of(error)}") from None
        except ValueError:
            raise BadInput(f"{path}: not a certificate in PEM") from None
        extensions = (e.value for e in found.extensions)
        names = (e for e in extensions if isinstance(e, x509.SubjectAlternativeName))
        uris = [uri for e in names for uri in e.get_values_for_type(x509.UniformResourceIdentifier)]
        expires = found.not_valid_after_utc.timestamp()
        return cls(_site_in(uris), serial_text(found.serial_number), expires)


class Credentials:
    """A router's means to make TLS links, on which both ends show a certificate of one CA."""

    def __init__(self, certificate: Path, authority: Path) -> None:
        """`certificate` has the key too, so that one rename replaces both."""
        self.own = Certificate.read(certificate)
        self.accepting = server_context(certificate, None)
        self.accepting.num_tickets = 0  # a resumed session would show no certificate
        self.dialling = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        self.dialling.check_hostname = False  # a site is known by its name, at any address
        _load_chain(self.dialling, certificate, None)
        for context in (self.accepting, self.dialling):
            context.minimum_version, context.verify_mode = ssl.TLSVersion.TLSv1_3, ssl.CERT_REQUIRED
            try:
                context.load_verify_locations(authority)
            except OSError as error:
                raise BadInput(f"{authority}: not a CA certificate ({error.strerror})") from None

    def peer(self, shown: dict[str, Any]) -> Peer:
        """From what `getpeercert` gives."""
        uris = [value for kind, value in shown.get("subjectAltName", ()) if kind == "URI"]
        return Peer(_site_in(uris), serial_text(int(shown["serialNumber"], 16)), self.own.serial)


def server_context(certificate: Path, key: Path | None) -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    _load_chain(context, certificate, key)
    return context


def _load_chain(context: ssl.SSLContext, certificate: Path, key: Path | None) -> None:
    try:
        context.load_cert_chain(certificate, key, password="")  # or OpenSSL would prompt
    except ssl.SSLError:
        files = f"{certificate} and {key} are" if key else f"{certificate} is"
        raise BadInput(f"{files} not a certificate with its unencrypted key, in PEM") from None
    except OSError as error:
        missing = key if key and certificate.exists() else certificate
        raise BadInput(f"{missing}: {cause_of(error)}") from None


def site_uri(site: str) -> str:
    return _SITE + quote(site, safe="")


def serial_text(number: int) -> str:
    return f"{number:040x}"


def _site_in(uris: list[str]) -> str | None:
    return next((unquote(uri[len(_SITE) :]) for uri in uris if uri.startswith(_SITE)), None)


def why_down(error: BaseException) -> str:
    """Why a connection has failed. The first word is its kind: refused, unreachable, certificate,
    clock or closed."""
    if isinstance(error, ssl.SSLCertVerificationError):
        if error.verify_code == _NOT_YET_VALID:
            return "clock: its certificate is not valid yet, so this host's clock is behind"
        if error.verify_code == _EXPIRED:
            return "clock or certificate: by this host's clock, its certificate has expired"
        if error.verify_code in _OTHER_HOST:
            return "certificate: it is for another address"
        return f"certificate: it is not of this deployment ({error.verify_message})"
    if isinstance(error, ssl.SSLError):
        reason = str(error.reason or error)
        if "CERTIFICATE_EXPIRED" in reason:
            return "clock or certificate: by its clock, this host's certificate has expired"
        if "BAD_CERTIFICATE" in reason:
            return (
                "clock or certificate: it refuses this host's certificate, or its clock is behind"
            )
        if "ALERT" in reason:
            return f"certificate: it refuses this host's ({reason.lower().replace('_', ' ')})"
        return "closed: it does not speak TLS"
    if isinstance(error, ConnectionRefusedError):
        return "refused: nothing listens at its address"
    if isinstance(error, ConnectionError):
        return "closed: it has ended the connection"
    return f"unreachable: {cause_of(error) if isinstance(error, OSError) else error}"
