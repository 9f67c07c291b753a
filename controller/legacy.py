"""Translates between older releases' messages and today's. Nothing else in it knows of them."""

from collections.abc import Callable, Iterator, Mapping
from itertools import islice

from ndnweave.control.fields import Heartbeat, Message, versioned_name
from ndnweave.control.legacy import MOST_NAMES, Catalogue, Inventory, Offer, Pacer
from ndnweave.control.messages import CacheEntry, Changes, ControllerPresence, Presence, Report
from ndnweave.controller.state.inventories import CacheRecord
from ndnweave.controller.state.view import NetworkView

LEADER_SILENCE = 2.5 * Heartbeat.REPEAT_SECONDS
"""After which a controller of release 0.1, whose presence is its only heartbeat, counts as gone."""


def sends_leads(presence: ControllerPresence) -> bool:
    return presence.term > 0


def as_snapshot(offer: Offer) -> Changes | None:
    """For a server whose pages do not come. It names no prefix, so routers ask for each name."""
    if offer.numbered:
        return None
    contents = {n: (p.modified, p.version, p.size, p.chunks) for n, p in offer.contents.items()}
    header = offer.model_dump(include={"server", "session", "revision", "router"})
    return Changes.model_construct(
        **header, prefixes=[], first=True, complete=True, refused=0, contents=contents
    )


def tombstones_of(page: Changes, left: int, stamp: int) -> Mapping[str, int]:
    """An older server cannot tell a deletion from a lost disk. What it withdraws counts as deleted,
    unless nothing would be `left`."""
    if page.tombstones is not None:
        return page.tombstones
    gone = [name for name, copy in page.contents.items() if copy is None]
    return dict.fromkeys(gone, stamp) if len(gone) < left else {}


def protected_entries(inventory: Inventory) -> dict[str, CacheEntry]:
    return {
        versioned_name(name, held.version): CacheEntry(held.size, held.chunks, held.rows, held.rows)
        for name, held in inventory.contents.items()
    }


def for_other_domains(cache: CacheRecord) -> Inventory | None:
    """They get its rows in pages, if it sends any."""
    whole = cache.whole
    return whole.model_copy(update={"contents": {}}) if whole and cache.table.number else whole


def unprotected_entries(
    presence: Presence, report: Report | None
) -> Iterator[tuple[str, CacheEntry]]:
    """From `spare` and `held`, which name a content, but neither its version nor its layout."""
    held = report.held if report else {}
    for name in presence.spare.keys() | held.keys():
        yield name, CacheEntry(0, 1, held.get(name, ""), "", tuple(presence.spare.get(name, ())))


def acknowledgements(presence: Presence) -> Iterator[tuple[type[Message], None, int]]:
    if not presence.by_prefix:
        yield Catalogue, None, presence.catalogue_revision


class NameList:
    """Reconciles the retained `catalogue`, by which routers of release 0.1 refuse unknown names."""

    def __init__(self, network: NetworkView, send: Callable[..., None]) -> None:
        self._network, self._send = network, send
        self._pacer, self._renamed = Pacer(), 0

    def reconcile(self, now: float) -> bool:
        network, renamed = self._network, self._network.contents.renamed
        self._pacer.on_changes(abs(renamed - self._renamed), now)
        self._renamed, count = renamed, len(network.catalogue)
        is_needed = not all(presence.by_prefix for presence in network.presences.values())
        is_first = network.owners.domain in (None, *network.owners.domains[:1])
        if is_first and self._pacer.is_due(count, now, is_needed=is_needed):
            self._pacer.on_sent(count, now)
            listed = sorted(islice(network.catalogue, MOST_NAMES))
            self._send(Catalogue, now, contents=listed, partial=count > MOST_NAMES)
        return True
