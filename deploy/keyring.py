"""A deployment's `secrets/`. Each is made once, so that writing it again locks nobody out."""

import json
import secrets
import time
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ndnweave.deploy import authority
from ndnweave.deploy.authority import Authority
from ndnweave.deploy.daemons import host_label
from ndnweave.deploy.files import make_folder, write
from ndnweave.errors import BadInput
from ndnweave.scenario.text import read_text
from ndnweave.site import AUTHORITY, POLICY
from ndnweave.trust import keys
from ndnweave.trust.policy import Policy, Token
from ndnweave.trust.sites import Certificate
from ndnweave.wire.packets import make_data, signer_of

_IDENTITY, _LEDGER = "/ndnweave/publisher", "ledger.json"
_REVOKED_SECONDS = 30 * 86_400
"""After its expiry, a token stays listed and revoked for so long, in case a clock is behind."""


class Keyring:
    """The keys, the passwords, the policy, and a ledger of who was given what."""

    def __init__(self, folder: Path) -> None:
        self._folder = make_folder(folder, 0o700)
        self._ledger: dict[str, Any] = {"format": 1, "broker": None, "sites": {}, "former": []}
        self.tokens: list[Token] = []
        if self._has(_LEDGER):
            with self._reading(_LEDGER):
                self._ledger |= json.loads(self[_LEDGER])
                self.tokens = list(map(Token.model_validate, self._ledger.get("tokens", ())))
        if self._has(POLICY):
            self.policy = Policy.read(folder / POLICY)
            for needed in ("token.key", "ca.key", AUTHORITY):  # new ones would part the sites
                self[needed]
        else:
            self._begin()
        with self._reading("ca.key or ca.crt"):
            self._authority = Authority(self["ca.key"], self[AUTHORITY])
        for stem in ("publisher", "next-publisher"):
            if not self._has(f"{stem}.key"):
                (folder / f"{stem}.cert").unlink(missing_ok=True)
                keys.generate(_IDENTITY, folder / f"{stem}.key")

    def __getitem__(self, name: str) -> str:
        return read_text(self._folder / name)

    @property
    def broker(self) -> str | None:
        """Its URL, where there are sites."""
        url: str | None = self._ledger["broker"]
        return url

    @property
    def publishers(self) -> str:
        """The key in use, the next, and the former ones that are not retired yet."""
        texts = self["publisher.cert"], self["next-publisher.cert"], *self._ledger["former"]
        form = "-----BEGIN NDN CERTIFICATE-----\n{}\n-----END NDN CERTIFICATE-----\n"
        return "".join(form.format(text.strip()) for text in texts)

    def password(self, account: str) -> str:
        if not self._has(name := f"{account}.password"):
            self._put(name, secrets.token_urlsafe(24) + "\n")
        return self[name]

    def certify_broker(self, hosts: Sequence[str], url: str | None) -> None:
        self._ledger["broker"] = url
        with self._reading("broker.crt"):
            if not (self._has("broker.crt") and authority.will_do(self["broker.crt"], hosts)):
                self._put("broker.key", key := authority.new_key())
                self._put("broker.crt", self._authority.issue(key, hosts))

    def certify(self, site: str, hosts: Sequence[str], *, anew: bool) -> str:
        """Its certificate and key. One that it replaces stays good until it is retired."""
        name, given = _pem(site), self._given_to(site)
        with self._reading(name):
            if anew or not (self._has(name) and authority.will_do(self[name], hosts, site)):
                key = authority.new_key()
                self._put(name, self._authority.issue(key, hosts, site) + key)
        if (serial := Certificate.read(self._folder / name).serial) not in given["certificates"]:
            given["certificates"].append(serial)
        return self[name]

    def keep_only(self, accounts: Mapping[str, Collection[str]]) -> list[str]:
        """By site. Returns those that are gone, whose certificates and passwords end."""
        for site, own in accounts.items():
            given = self._given_to(site)
            given["accounts"] = sorted({*given["accounts"], *own})
        for site in (gone := sorted(self._ledger["sites"].keys() - accounts.keys())):
            given = self._ledger["sites"].pop(site)
            self._revoke_certificates(given["certificates"])
            for name in (_pem(site), *(f"{account}.password" for account in given["accounts"])):
                (self._folder / name).unlink(missing_ok=True)
        return gone

    def rotate_key(self) -> None:
        """Readers have trusted the next key since it was made, so sites may change in any order."""
        signer = signer_of(keys.Key.load(self._folder / "publisher.key").sign(make_data(b"", b"")))
        self._ledger["former"].append(self["publisher.cert"])
        self.amend(former_signers=[*self.policy.former_signers, signer.hex()])
        self.save()
        for suffix in ("cert", "key"):
            (self._folder / f"next-publisher.{suffix}").replace(
                self._folder / f"publisher.{suffix}"
            )
        keys.generate(_IDENTITY, self._folder / "next-publisher.key")

    def retire(self) -> None:
        """Ends the trust in all keys and certificates that have been replaced."""
        self._ledger["former"] = []
        for given in self._ledger["sites"].values():
            self._revoke_certificates(given["certificates"][:-1])
            del given["certificates"][:-1]

    def make_private(self, prefixes: Collection[str]) -> None:
        known = self.policy.private
        self.amend(private={p: known.get(p) or self._next_serial() for p in sorted(prefixes)})

    def issue(self, prefix: str, seconds: float) -> str:
        token = Token(jti=secrets.token_hex(8), prefix=prefix, exp=round(time.time() + seconds))
        self.tokens.append(token)
        return self._signed(token)

    def amend(self, **claims: Any) -> None:
        if (changed := self.policy.model_copy(update=claims)) != self.policy:
            serial = max([self._next_serial(), *changed.private.values()])
            self.policy = Policy.model_validate(changed.model_dump() | {"serial": serial})
            with self._reading("token.key"):
                self.policy = self.policy.signed(self["token.key"])

    def save(self) -> None:
        if old := {t.jti for t in self.tokens if t.exp + _REVOKED_SECONDS < time.time()}:
            self.tokens = [token for token in self.tokens if token.jti not in old]
            self.amend(revoked_tokens=[t for t in self.policy.revoked_tokens if t not in old])
        self._put(POLICY, self.policy.text + "\n")
        ledger = self._ledger | {"tokens": [token.model_dump() for token in self.tokens]}
        self._put(_LEDGER, json.dumps(ledger, indent=1) + "\n")
        for path in filter(Path.is_file, self._folder.iterdir()):
            path.chmod(0o600)

    def _begin(self) -> None:
        """Earlier releases threw their CA's key away. That CA stays trusted, for the broker."""
        if not self._has("ca.key"):
            before = self[AUTHORITY] if self._has(AUTHORITY) else ""
            self._put(AUTHORITY, Authority(key := authority.new_key()).certificate + before)
            self._put("ca.key", key)
        if not self._has("token.key"):
            self._put("token.key", authority.new_key())
        with self._reading("token.key"):
            first = Policy(serial=int(time.time()), key=authority.public_part(self["token.key"]))
            self.policy = first.signed(self["token.key"])

    def _signed(self, token: Token) -> str:
        with self._reading("token.key"):
            return token.signed(self["token.key"])

    def _next_serial(self) -> int:
        """The time, so that a folder from a backup still makes later policies than the sites'."""
        return max(self.policy.serial + 1, int(time.time()))

    def _revoke_certificates(self, serials: Sequence[str]) -> None:
        self.amend(revoked_certificates=sorted({*self.policy.revoked_certificates, *serials}))

    def _given_to(self, site: str) -> dict[str, list[str]]:
        sites: dict[str, dict[str, list[str]]] = self._ledger["sites"]
        return sites.setdefault(site, {"accounts": [], "certificates": []})

    def _has(self, name: str) -> bool:
        return (self._folder / name).exists()

    def _put(self, name: str, text: str) -> None:
        write(self._folder / name, text, 0o600)

    @contextmanager
    def _reading(self, name: str) -> Iterator[None]:
        try:
            yield
        except BadInput:
            raise
        except (ValueError, TypeError):
            raise BadInput(f"{self._folder}: {name} is damaged; restore it from a backup") from None


def _pem(site: str) -> str:
    return f"site-{host_label(site)}.pem"
