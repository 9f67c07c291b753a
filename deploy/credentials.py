"""Mosquitto's files of accounts and of what each may do."""

import base64
import hashlib
from collections.abc import Iterable, Mapping

from ndnweave.control.messages import Poll, Purge, SignedPolicy
from ndnweave.control.observer import Observer
from ndnweave.control.orders import Order, Question
from ndnweave.control.patches import with_patches
from ndnweave.control.url import DEFAULT_ROOT
from ndnweave.deploy.daemons import Daemon

OBSERVER, OPERATOR = "observer", "operator"
"""The accounts for `ndnweave status`, and for the commands that change what caches hold."""
_ROUNDS = 101
"""As in Mosquitto 2.0. The passwords are random, so they need no stretching."""


def password_file(passwords: Mapping[str, str]) -> str:
    """As `mosquitto_passwd` writes it: PBKDF2 with SHA-512."""
    lines = []
    for user, password in passwords.items():
        salt = hashlib.sha256(password.encode()).digest()[:12]  # so that a rerun changes nothing
        digest = hashlib.pbkdf2_hmac("sha512", password.encode(), salt, _ROUNDS)
        encoded = "$".join(base64.b64encode(part).decode() for part in (salt, digest))
        lines.append(f"{user}:$7${_ROUNDS}${encoded}\n")
    return "".join(lines)


def acl_file(daemons: Iterable[Daemon], operators: Iterable[str]) -> str:
    accounts = [(d.name, d.reads, d.writes) for d in daemons if d.has_account]
    watched = list(Observer().subscriptions)
    asked = [Poll.TOPIC, Question.TOPIC]
    ordered = [*asked, Order.TOPIC, Purge.TOPIC, SignedPolicy.TOPIC]
    accounts += (OBSERVER, watched, asked), *((name, watched, ordered) for name in operators)
    lines = []
    for user, reads, writes in accounts:
        lines += ["", f"user {user}"]
        lines += [
            f"topic read {DEFAULT_ROOT}/{topic}" for topic in dict.fromkeys(with_patches(reads))
        ]
        lines += [f"topic write {DEFAULT_ROOT}/{topic}" for topic in with_patches(writes)]
    return "\n".join(["# Whatever is not listed is refused.", *lines, ""])
