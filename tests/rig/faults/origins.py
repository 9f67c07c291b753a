"""A server's host: its folder, what its user does there, and the disk below."""

import os
import shutil
from contextlib import contextmanager
from dataclasses import replace
from math import inf
from random import Random

from ndnweave.server.folder import Folder
from ndnweave.server.node import Server
from ndnweave.server.options import Options
from ndnweave.server.publication import Publication
from ndnweave.server.state import ServerState
from ndnweave.server.tree import Missing
from ndnweave.wire import names

from rig.folders import switch

_RESCAN_SECONDS = 5.0


class Origin:
    """Runs the real `Folder`, as `Watch` does but on the simulated clock."""

    def __init__(self, network, router, prefix, home, has_state):
        self.network, self.router, self.prefix = network, router, prefix
        self.root, self._aside = home / "files", home / "aside"
        self._state_dir = home / "state" if has_state else None
        self.root.mkdir(parents=True)
        self._rng = Random(f"releases {network.seed} {router}")
        self._link = home / "current" if self._rng.random() < 0.3 else None
        """If it publishes a link, some of its changes come as releases."""
        switch(self._link, self.root) if self._link else None
        self.files = {}
        """By name: what its user has put on its own disk."""
        self.ever_deleted = set()
        """Only these may get a tombstone."""
        self.is_mounted, self.server, self._has_changed = True, None, False
        self.published = {}
        """By name: the bytes that its server publishes now."""
        self.last_published = {}
        """By name and bytes: until when it did."""
        self.published_since = {}
        """And when it last began to."""

    def path_of(self, name):
        return self.root / name.removeprefix(self.prefix + "/")

    # The user.

    def write(self, name, data, is_noticed=True):
        self.files[name] = data
        with self._perhaps_released():
            self.put(name, is_noticed)

    def put(self, name, is_noticed=True):
        """On whichever disk is there now. Nobody could tell a release that has lost its disk and
        got one file back, all between two looks of the server, from a release of one file."""
        if self.server and not self.is_mounted and self._folder.root != os.fsencode(self.root):
            self._work(self.network.clock.now)
        path, part = self.path_of(name), self.root.with_name("part")
        path.parent.mkdir(parents=True, exist_ok=True)
        part.write_bytes(self.files[name])
        os.utime(part, (self.network.clock.now,) * 2)
        part.rename(path)
        self._notice(path, is_noticed)

    def delete(self, name, is_noticed=True):
        del self.files[name]
        self.ever_deleted.add(name)
        with self._perhaps_released():
            self.path_of(name).unlink()
            self._notice(self.path_of(name), is_noticed)

    @contextmanager
    def _perhaps_released(self):
        """In a copy of the folder, to which the link is then switched. The last is removed."""
        last = self.root
        if self._link and self.is_mounted and self.files and self._rng.random() < 0.5:
            self.root = shutil.copytree(last, last.with_name(f"{self._rng.getrandbits(64):x}"))
        yield
        if self.root != last:
            switch(self._link, self.root)
            shutil.rmtree(last)

    def unmount(self, leaves_folder):
        self.root.rename(self._aside)
        self.is_mounted = False
        if leaves_folder:
            self.root.mkdir()
        for name in self.files:  # a reader or a scan may come upon any of them first
            self._notice(self.path_of(name), self.network.rng.random() < 0.5)

    def mount(self):
        shutil.rmtree(self.root, ignore_errors=True)
        self._aside.rename(self.root)
        self.is_mounted = self._has_changed = True

    # The server.

    def start(self):
        network, prefix = self.network, names.parse(self.prefix)
        self.root.mkdir(exist_ok=True)  # the command refuses to start without it
        if self._state_dir:
            self._state_dir.mkdir(exist_ok=True)
        self._state = self._state_dir and ServerState(self._state_dir)
        options = Options(chunks=network.chunks, settle=0)
        self._folder = Folder(
            self._link or self.root, prefix, options, self._state, network.clock.time
        )
        self.server = server = Server(f"at-{self.router}", [prefix], network.rng)
        server.announcer.on_purge = self._folder.absences.purge
        server.responder.on_unreadable = self._folder.doubt
        self._next_check, self._next_scan, self._is_first = 0.0, inf, True
        self._work(network.clock.now)
        network.clock.every(0.1, self._work, lambda: self.server is server)
        return server

    def kill(self):
        """What it has not saved is lost."""
        if self._state:
            self._state._database.close()
        self.server = None
        self._note({})

    def stands_by(self, name, data):
        """Bytes that a live server has replaced stay ended, until one publishes them again."""
        since = {each: at for (of, each), at in self.published_since.items() if of == name}
        is_replaced = data in since and since[data] < max(since.values())
        return self.files.get(name) == data and not is_replaced

    def lose_state(self):
        if self._state_dir:
            shutil.rmtree(self._state_dir, ignore_errors=True)

    def _notice(self, path, is_noticed):
        self._has_changed = True
        if self.server and is_noticed:
            self._folder.look(os.fsencode(path))

    def _work(self, now):
        folder = self._folder
        if now >= self._next_scan or self._is_first:
            self._next_scan = now + _RESCAN_SECONDS
            folder.rescan()
        if is_due := now >= self._next_check:
            self._next_check = now + 1
        folder.work(check_source=is_due and self._has_changed)  # reading the mounts is dear
        self._has_changed &= not is_due
        while not folder.is_idle:
            folder.work()
        if news := folder.take_news():
            self.network.on_news(self, news)
            items = {name: self._published(item) for name, item in news.items.items()}
            self.server.update(news._replace(items=items), now)
            changed = {names.uri(name): item for name, item in news.items.items()}
            same = {name: data for name, data in self.published.items() if name not in changed}
            fresh = (name for name, item in changed.items() if isinstance(item, Publication))
            self._note(same | {name: self.path_of(name).read_bytes() for name in fresh})
        if self._state and self._is_first:
            self._state.drop_unclaimed()
        if self._state and is_due:
            self._state.save()
        self._is_first = False

    def _published(self, item):
        if isinstance(item, Missing):
            return replace(item, publication=self._published(item.publication))
        return self.network.published_as(item) if isinstance(item, Publication) else item

    def _note(self, published):
        self.last_published |= dict.fromkeys(self.published.items(), self.network.clock.now)
        self.last_published |= dict.fromkeys(published.items(), inf)
        fresh = published.items() - self.published.items()
        self.published_since |= dict.fromkeys(fresh, self.network.clock.now)
        self.published = published
