"""A deployment's policy and its tokens. Both are JWTs that the deployment's token key signs.

The policy says what is private and what is revoked. Anyone may pass it on: the one with the
highest serial number holds.
"""

from functools import cached_property
from pathlib import Path
from typing import Any, Self

from pydantic import ValidationError

from ndnweave.control.fields import Count, Hex, Model, PrefixName
from ndnweave.daemon.watched import Watched
from ndnweave.errors import BadInput
from ndnweave.scenario.text import read_text
from ndnweave.trust.clearance import Clearance
from ndnweave.wire import names
from ndnweave.wire.packets import Reason

_ALGORITHM = "ES256"
_POLICY, _READ = "ndnweave:policy", "ndnweave:read"
"""Audiences, so that neither kind passes for the other."""


class Token(Model):
    """The claims of a token."""

    jti: str
    prefix: PrefixName
    exp: int

    def signed(self, private_key: str) -> str:
        return _sign(self.model_dump() | {"aud": _READ}, private_key)


class Policy(Model):
    """The claims of a policy."""

    serial: Count
    key: str
    """The public token key, in PEM."""
    private: dict[PrefixName, Count] = {}
    """Each with the serial number since which it is private."""
    revoked_tokens: list[str] = []
    revoked_certificates: list[Hex] = []
    former_signers: list[Hex] = []
    """The key locators of publishers' keys that have been rotated out."""
    text: str = ""
    """The JWT itself."""

    @classmethod
    def read(cls, path: Path) -> Self:
        """An operator's file, which is trusted as it stands."""
        if policy := cls.parse(read_text(path).strip()):
            return policy
        raise BadInput(f"{path}: not a policy that `ndnweave deploy` wrote")

    @classmethod
    def watched(cls, path: Path) -> Watched[Self]:
        return Watched([path], lambda: cls.read(path))

    @classmethod
    def parse(cls, text: str, key: str | None = None) -> Self | None:
        """None unless `key` signed it, or with no `key` the one that it names."""
        try:
            key = key or str(_claims(text, _POLICY, None).get("key"))
            return cls.model_validate(_claims(text, _POLICY, key) | {"text": text})
        except ValidationError:
            return None

    def signed(self, private_key: str) -> Self:
        claims = self.model_dump(exclude={"text"}) | {"aud": _POLICY}
        return self.model_copy(update={"text": _sign(claims, private_key)})

    def latest(self, text: str) -> Self:
        """Of this one and another, which may be forged."""
        other = None if text == self.text else self.parse(text, self.key)
        return other if other and other.serial > self.serial else self

    def token(self, text: str) -> Token | None:
        """None unless it is of this deployment. It may have expired, or been revoked."""
        try:
            return Token.model_validate(_claims(text, _READ, self.key))
        except ValidationError:
            return None

    def clearance(self, token: Token | Reason | None, now: float) -> Clearance | None:
        """None if nothing is private. `token` is a reason where the reader gave none, and None
        for a wrong one. `now` is the time of day."""
        if not self.private:
            return None
        if not isinstance(token, Token):
            return Clearance(self._hidden, (), token or Reason.WRONG_TOKEN)
        if token.jti in self._revoked:
            return Clearance(self._hidden, (), Reason.REVOKED_TOKEN)
        if token.exp <= now:
            return Clearance(self._hidden, (), Reason.EXPIRED_TOKEN)
        return Clearance(self._hidden, (names.parse_any(token.prefix),), Reason.OTHER_TOKEN)

    def for_neighbour(self, serial: int) -> Clearance | None:
        """A router gets no name that its own policy does not keep private yet."""
        later = tuple(names.parse_any(p) for p, since in self.private.items() if since > serial)
        return Clearance(later, (), Reason.NONE) if later else None

    @cached_property
    def _hidden(self) -> tuple[bytes, ...]:
        return tuple(map(names.parse_any, self.private))

    @cached_property
    def _revoked(self) -> frozenset[str]:
        return frozenset(self.revoked_tokens)


def _sign(claims: dict[str, Any], private_key: str) -> str:
    import jwt  # most daemons have no policy

    return jwt.encode(claims, private_key, _ALGORITHM)


def _claims(text: str, audience: str, key: str | None) -> dict[str, Any]:
    """Empty if it is malformed or forged. Times are left to whoever has the clock."""
    import jwt

    try:
        if key is None:
            return jwt.decode(text, options={"verify_signature": False})
        return jwt.decode(text, key, [_ALGORITHM], {"verify_exp": False}, audience=audience)
    except (jwt.PyJWTError, ValueError):
        return {}
