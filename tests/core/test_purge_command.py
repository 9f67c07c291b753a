"""How long `purge` waits for controllers and caches."""

import asyncio

import pytest

from ndnweave.control.messages import ControllerPresence, Purged
from ndnweave.control.observer import Observer
from ndnweave.errors import Failure
from ndnweave.operator import purge


class Watched(Observer):
    """A controller reacts to each repeat of the order, by its number."""

    def __init__(self, react):
        super().__init__()
        self.tries, self._react = 0, react
        self.hear()

    def hear(self, **fields):
        self.on_message(ControllerPresence(**{"session": 1, "alive": True} | fields), 0.0)

    def publish(self, order):
        self.tries += 1
        self._react(self, [Purged(token=order.token, ended=7, published=0)])


@pytest.fixture(autouse=True)
def _quickly(monkeypatch):
    monkeypatch.setattr(purge, "_TRY_SECONDS", 0.001)
    monkeypatch.setattr(purge, "_WAIT_SECONDS", 0.12)


async def test_a_busy_controller_is_waited_for():
    observer = Watched(lambda it, purged: it.tries == 60 and it.hear(purged=purged))
    assert await purge._end_orphans(observer, "/d", wait=False) == 7


@pytest.mark.parametrize(
    ("react", "tries"),
    [
        (lambda it, _: it.tries % 5 or it.hear(), 10),
        (lambda it, _: it.tries == 1 and it.hear(alive=False), 10),
        (lambda it, _: None, 120),
    ],
    ids=["never gets the order", "down", "hung"],
)
async def test_no_other_is_waited_for(react, tries):
    with pytest.raises(Failure, match="no answer"):
        await purge._end_orphans(observer := Watched(react), "/d", wait=False)
    assert observer.tries == tries


async def test_caches_are_waited_for_while_they_make_progress(monkeypatch):
    observer, left = Watched(None), [2, 1, 1]
    observer.hear(outdated=3)

    async def for_ever(condition):
        observer.hear(outdated=left.pop(0))
        await asyncio.Event().wait()

    monkeypatch.setattr(purge, "_WAIT_SECONDS", 0.001)
    monkeypatch.setattr(observer, "until", for_ever)
    with pytest.raises(Failure, match="caches still hold some"):
        await purge._until_dropped(observer)
    assert not left
