"""Holds what servers and caches say of a name against each other. The newer fact wins.

A name is present at a version, deleted, or unknown. A live server's version is the newest fact.
With none, stamps decide: caches keep one with each protected version, and with each tombstone.
Silence is no fact, so nothing here ends a protected content for lack of a server.
"""

from collections.abc import Callable, Collection
from dataclasses import replace

from ndnweave.control.fields import TOMBSTONE, split_version, versioned_name
from ndnweave.controller.state.catalogue import CatalogueEntry, Contents
from ndnweave.controller.state.inventories import CacheRecord
from ndnweave.controller.state.orphans import is_under

IsOwn = Callable[[str], bool]


def judge(contents: Contents, caches: Collection[CacheRecord], is_own: IsOwn, now: float) -> bool:
    """The names that there is news of. Says whether that has changed anything."""
    tombstones, is_protected = contents.tombstones, contents.orphans.is_protected
    before = contents.revision, len(tombstones.outdated)
    fresh = [(key, cache.table.entries[key]) for cache in caches for key in cache.fresh]
    for cache in caches:
        cache.fresh.clear()
    for key, entry in sorted(fresh, key=lambda pair: bool(pair[1].size)):  # tombstones first
        name, version = split_version(key)
        listed = contents.entries.get(name)
        if version == TOMBSTONE:
            tombstones.add(name, entry.stamp)
        if is_protected(name) and (version == TOMBSTONE or entry.is_protected):
            contents.unjudged.add(name)
        elif version != TOMBSTONE and not (listed and listed.version == version):
            is_replaced = listed and listed.servers and (entry.is_protected or is_protected(name))
            is_deleted = name in tombstones.stamps or (not listed and contents.deleted(name))
            if key in tombstones.gone or is_replaced or is_deleted:
                tombstones.end(name, version)
    while contents.unjudged:
        if is_own(name := contents.unjudged.pop()):
            each = (cache.by_name[name] for cache in caches if name in cache.by_name)
            held = [CatalogueEntry(v, e.size, e.chunks, (), e.stamp) for v, e in each]
            listed = contents.entries.get(name)
            if listed and listed.servers:
                _judge_published(contents, name, listed, held, now)
            else:
                _judge_orphan(contents, name, held, now)
    return before != (contents.revision, len(tombstones.outdated))


def _judge_published(
    contents: Contents, name: str, listed: CatalogueEntry, held: list[CatalogueEntry], now: float
) -> None:
    """Other versions end. Its own stamp stays while that is the newest, so no row is touched."""
    tombstones, others = contents.tombstones, [h for h in held if h.version != listed.version]
    stamp = max([listed.stamp, *(h.stamp for h in held if h.version == listed.version)])
    newest = max((other.stamp for other in others), default=0)
    ended = newest if newest < stamp else max(newest, contents.wall(now))
    for other in others:
        tombstones.end(name, other.version, ended)
    if stamp <= (floor := max(tombstones.stamps.get(name, 0), contents.deleted(name))):
        stamp = max(contents.wall(now), floor + 1)
    if stamp != listed.stamp:
        contents.put(name, replace(listed, stamp=stamp), now)


def _judge_orphan(contents: Contents, name: str, held: list[CatalogueEntry], now: float) -> None:
    tombstones, listed, deleted = (
        contents.tombstones,
        contents.entries.get(name),
        contents.deleted(name),
    )

    def has_ended(fact: CatalogueEntry) -> bool:
        if not fact.stamp:
            return bool(deleted) or versioned_name(name, fact.version) in tombstones.gone
        return fact.stamp <= max(deleted, tombstones.stamps.get(name, 0))

    tombstones.add(name, deleted)  # a cache that is away may hold what none of these does
    facts = [listed, *held] if listed else held
    newest = max((f for f in facts if not has_ended(f)), key=lambda f: f.stamp, default=None)
    for fact in facts:
        if newest is None:
            tombstones.end(name, fact.version, max(deleted, fact.stamp))
        elif fact.version != newest.version and (has_ended(fact) or 0 < fact.stamp < newest.stamp):
            tombstones.end(name, fact.version, fact.stamp)
    if newest is None and listed:
        contents.end(name, deleted)
    elif newest and newest != listed:
        tombstones.on_published(name, newest.version)
        contents.put(name, newest, now)


def purge(
    prefix: str, contents: Contents, caches: Collection[CacheRecord], is_own: IsOwn, now: float
) -> tuple[int, int]:
    """End what no server vouches for. Returns how many contents that was, and how many stay."""
    entries, stamp = contents.entries, contents.wall(now)
    listed = [name for name in entries if is_under(name, prefix) and is_own(name)]
    ended = {name for name in listed if not entries[name].servers}
    published = len(listed) - len(ended)
    for name in sorted(ended):
        contents.end(name, stamp)
    for cache in caches:
        for key, entry in cache.table.entries.items():
            name, version = split_version(key)
            if version != TOMBSTONE and is_under(name, prefix) and name not in entries:
                contents.tombstones.end(name, version, max(stamp, entry.stamp))
                ended.add(name)
    contents.forget_servers(prefix)
    return len(ended), published
