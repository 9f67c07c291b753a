"""The fault simulator: it passes, and it would not if a safeguard were missing."""

import pytest

from ndnweave.controller.state.orphans import Orphans
from ndnweave.controller.state.tombstones import Tombstones
from ndnweave.router.cache.records import Row
from ndnweave.router.cache.scrub import Scrubber
from ndnweave.server.source import Source

from rig.faults.run import Broken, simulate

_FIRST_SEEDS, _MORE_SEEDS, _MOST_SEEDS = 6, 200, 400
_LOST_BASE = 6187
"""In this seed, a domain misses the base of another's patches."""
_ROTATIONS = 1249, 2129, 3239
"""The publisher's key is rotated while its server is down, after a purge, and on a full disk."""
_TORN_PAGE = 8761
"""In this seed, a torn page of a cache's index has its keys out of order."""
_WRITTEN_BACK = 9349
"""In this one, a replaced file gets its old bytes back while its server is down."""
_RARE = _LOST_BASE, *_ROTATIONS, _TORN_PAGE, _WRITTEN_BACK


@pytest.mark.parametrize("seed", [*range(_FIRST_SEEDS), *_RARE])
def test_every_promise_is_kept(seed):
    assert "all is repaired" in "".join(simulate(seed))


@pytest.mark.exhaustive
@pytest.mark.parametrize("first", range(_FIRST_SEEDS, _MORE_SEEDS, 48))
def test_every_promise_is_kept_with_more_seeds(first):
    assert all(map(simulate, range(first, first + 48)))


def test_a_seed_always_tells_the_same_story():
    assert simulate(3) == simulate(3) != simulate(4)


def sources_are_not_compared(patch):
    patch.setattr(Source, "changes", lambda self: {})


def what_a_server_lacks_is_deleted(patch):
    deleted = Orphans.deleted

    def all_that_it_lacks(self, lost, settled):
        unprotected = Orphans(self.keep, lambda name: False)
        unprotected.since, unprotected.roots = self.since, self.roots
        return deleted(unprotected, lost, settled)

    patch.setattr(Orphans, "deleted", all_that_it_lacks)


def protected_rows_can_be_evicted(patch):
    patch.setattr(Row, "is_kept", property(lambda row: row.is_planned))


def there_are_no_tombstones(patch):
    patch.setattr(Tombstones, "add", lambda self, name, stamp: None)


def rows_are_not_checked(patch):
    patch.setattr(Scrubber, "_check", lambda self, version: iter([1 << 20]))


@pytest.mark.parametrize(
    ("take_out", "accident", "symptom"),
    [
        (sources_are_not_compared, "unmount", "never deleted"),
        (rows_are_not_checked, "tear", "would not"),
        (what_a_server_lacks_is_deleted, "restore_one", "is lost, though protected"),
        (protected_rows_can_be_evicted, "shrink", "is lost, though protected"),
        (there_are_no_tombstones, "kill_server", "is back"),
    ],
)
@pytest.mark.exhaustive
def test_it_finds_a_fault_whose_fix_is_taken_out(monkeypatch, take_out, accident, symptom):
    def is_found(seed):
        try:
            simulate(seed)
        except Broken as broken:
            first, *story, last = str(broken).splitlines()
            return first == f"seed {seed}" and accident in "".join(story) and symptom in last
        return False

    take_out(monkeypatch)
    seed = next(filter(is_found, range(_MOST_SEEDS)), None)
    assert seed is not None
    monkeypatch.undo()
    simulate(seed)
