"""Which prefixes of a deployment are private, and what its public servers must leave out."""

import os
import re
from collections.abc import Collection, Iterable, Iterator
from pathlib import PurePath

from ndnweave.errors import BadInput
from ndnweave.scenario.model import Published, Scenario
from ndnweave.wire import names


def private_prefixes(scenario: Scenario, before: Iterable[str]) -> set[str]:
    """Caches may still hold what is no longer published, so only `private = false` ends one."""
    entries = [(name, entry) for name, site in scenario.sites.items() for entry in site.publish]
    private = {_exact(p) for p in before} - {
        _exact(e.prefix) for _, e in entries if e.private is False
    }
    private |= (now := {_exact(entry.prefix) for _, entry in entries if entry.private})
    for name, entry in (pair for pair in entries if not pair[1].private):
        for above in (p for p in sorted(private) if _name(entry.prefix).startswith(_name(p))):
            mend = "say `private = true`"
            mend += "" if above in now else f", or publish {above} once with `private = false`"
            raise BadInput(f"{name} publishes {entry.prefix}, and {above} is private: {mend}")
    return private


def exclusions(
    entry: Published, beside: Iterable[Published], private: Collection[str]
) -> list[str]:
    """For a public folder: the site's private folders in it, and what would get a private name."""
    if entry.private:
        return []
    top = _name(entry.prefix)
    below = (name[len(top) :] for name in map(_name, sorted(private)) if name.startswith(top))
    patterns = [p for name in below for p in _patterns(map(os.fsdecode, names.values(name)))]
    for other in (other for other in beside if other.private):
        if other.folder == entry.folder:
            raise BadInput(f"{other.folder} is published both as private and as {entry.prefix}")
        patterns += inside(entry.folder, other.folder)
    return list(dict.fromkeys(patterns))


def inside(folder: str, path: str | os.PathLike[str]) -> Iterator[str]:
    """The patterns that leave `path` out of `folder`, if it is in there."""
    if PurePath(path) == PurePath(folder):
        raise BadInput(f"{folder} holds secrets, and cannot be published")
    if PurePath(path).is_relative_to(folder):
        yield from _patterns(PurePath(path).relative_to(folder).parts)


def _patterns(parts: Iterable[str]) -> tuple[str, str]:
    """The second overrules an earlier `!*` for the files inside."""
    path = "".join("/" + re.sub(r"([\\*?\[\] ])", r"\\\1", part) for part in parts)
    return path, f"{path}/**"


def _name(prefix: str) -> bytes:
    return names.parse_any(prefix)


def _exact(prefix: str) -> str:
    return names.exact_uri(_name(prefix))
