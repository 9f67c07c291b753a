"""From a request's path to its components, and to the type of its file."""

import mimetypes
from functools import lru_cache
from urllib.parse import quote_from_bytes, unquote_to_bytes

_PACKED = {"gzip": "application/gzip", "bzip2": "application/x-bzip2", "xz": "application/x-xz"}
_STEPS = frozenset((b"", b".", b".."))


def parts_of(target: str) -> tuple[list[bytes], bool]:
    """The components of a request's target, and whether it ends as a folder's does.

    `..` goes up, but never past the first component, and not when it is escaped: a proxy in front
    may have allowed only one prefix.
    """
    path = target.partition("?")[0].encode(errors="surrogateescape")
    given = path.split(b"/")[1:]
    if _STEPS.isdisjoint(given) and b"%" not in path:
        return given, not given
    parts: list[bytes] = []
    for raw in given:
        if raw == b".." and len(parts) > 1:
            parts.pop()
        elif (part := unquote_to_bytes(raw)) not in (b"", b"."):
            parts.append(part)
    return parts, unquote_to_bytes(given[-1]) in _STEPS


def folder_path(parts: list[bytes]) -> str:
    return "".join(f"/{quote_from_bytes(part, '')}" for part in parts) + "/"


def media_type(file: bytes) -> str:
    """By its last suffix. A compressed file is sent as it is, with no Content-Encoding."""
    stem, _, suffix = file.rpartition(b".")
    return _type_of(suffix if stem.strip(b".") else b"")


@lru_cache(maxsize=1_000)
def _type_of(suffix: bytes) -> str:
    kind, packing = mimetypes.guess_type("/file." + suffix.decode(errors="replace"))
    kind = (_PACKED.get(packing) if packing else kind) or "application/octet-stream"
    return kind + "; charset=utf-8" * kind.startswith("text/")
