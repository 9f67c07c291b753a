"""A file that is published as a remote object is, with a paged manifest."""

from hashlib import sha256

from ndnweave.wire.manifest import PagedManifest


class Paged:
    """Stands in for any publication."""

    def __init__(self, whole, max_age=None):
        self._whole, self.max_age = whole, max_age
        self.manifest = PagedManifest(whole.layout, sha256(whole.manifest.wire).digest())
        self.listed_digest = self.manifest.tag

    def __getattr__(self, name):
        return getattr(self._whole, name)

    def page(self, number):
        own = self.manifest.generations_of(number)
        return self._whole.manifest.digest(own.start, len(own)) or None
