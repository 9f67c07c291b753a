"""Folders on disk, and a server's view of one with no threads."""

import os

from ndnweave.server.folder import Folder
from ndnweave.server.options import Options
from ndnweave.server.publication import Publication
from ndnweave.server.responder import Responder
from ndnweave.wire import listing, names


def write(root, files):
    for path, plain in files.items():
        (root / path).parent.mkdir(parents=True, exist_ok=True)
        (root / path).write_bytes(plain)
    return root


def switch(link, target):
    """At once, as `ln -sfn` does."""
    (new := link.with_name("next link")).symlink_to(target)
    new.replace(link)


def read(root):
    """Each file's bytes, and None for each folder."""
    return {
        str(p.relative_to(root)): None if p.is_dir() else p.read_bytes() for p in root.rglob("*")
    }


class Followed:
    def __init__(self, root, store=None, work=True, **options):
        self.folder = Folder(root, names.parse("/p"), Options(**{"settle": 0} | options), store)
        self.items, self.history, self.tombstones = {}, [], {}
        self.responder, self.news = Responder("s"), []
        if work:
            self.look()

    def step(self):
        self.folder.work(check_source=True)
        if news := self.folder.take_news():
            self.responder.update(news)
            self.news.append(news)
            self.items |= news.items
            self.history += news.items.items()
            self.tombstones = {n: s for n, s in (self.tombstones | news.tombstones).items() if s}
            self.health = news.health

    def look(self, *paths):
        """Returns what is published once all the work is done."""
        for path in paths:
            self.folder.look(os.fsencode(path))
        self.step()
        while not self.folder.is_idle:
            self.step()
        return self.published

    def listing(self, name):
        return listing.decode(self.responder.tree.listing(names.parse(name)))

    @property
    def published(self):
        return {names.uri(n): p for n, p in self.items.items() if isinstance(p, Publication)}
