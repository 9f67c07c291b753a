"""A token as its holder knows it: text, which is to stay out of logs and command lines."""

import os
import re
from pathlib import Path

from ndnweave.errors import BadInput
from ndnweave.scenario.text import read_text

_FORM = re.compile(r"eyJ[\w-]*\.[\w-]*\.[\w-]*", re.ASCII)
"""Of a JWT, whose header starts with a brace and a quote."""
_SECRET = re.compile(r"eyJ[\w-]*\.[\w.-]*|(?<=[Bb]asic )[\w+/=]{100,}", re.ASCII)
_LONGEST = 4_000
"""Twice one for the longest prefix. It must fit in an Interest."""


def is_token(text: str) -> bool:
    return len(text) <= _LONGEST and bool(_FORM.fullmatch(text))


def redacted(text: str) -> str:
    """Without tokens or their beginnings, also as the passwords of HTTP."""
    return _SECRET.sub("[token]", text) if "eyJ" in text or "asic " in text else text


def chosen(token: str | None = None, file: str | os.PathLike[str] | None = None) -> str | None:
    """The one that is given, or else that of the environment."""
    if token is None and file is None:
        token, file = os.environ.get("NDNWEAVE_TOKEN"), os.environ.get("NDNWEAVE_TOKEN_FILE")
    if not token and file and is_token(os.fspath(file)):
        raise BadInput("give a token in a file or in NDNWEAVE_TOKEN, not in place of a path")
    if not (token or file):
        return None
    if not is_token(text := (token or read_text(Path(file or ""))).strip()):
        raise BadInput(f"{'the token' if token else file}: not what `ndnweave token` prints")
    return text
