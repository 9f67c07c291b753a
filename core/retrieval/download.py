"""A whole fetch: find the version, get its manifest, get its generations."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from ndnweave.errors import Failure
from ndnweave.retrieval import local
from ndnweave.retrieval.fetcher import Fetcher, Steps
from ndnweave.retrieval.generations import Generations
from ndnweave.retrieval.manifests import Manifests
from ndnweave.retrieval.metadata import announced
from ndnweave.retrieval.pages import take_page
from ndnweave.retrieval.queries import Discovery, IsTrusted, verify
from ndnweave.retrieval.segments import Replaced, Segments, numbered
from ndnweave.retrieval.sink import Sink
from ndnweave.retrieval.task import FetchOptions, Pipeline
from ndnweave.wire import names
from ndnweave.wire.listing import Listed
from ndnweave.wire.local import Run
from ndnweave.wire.manifest import Manifest, PagedManifest, page_name, pages_of
from ndnweave.wire.packets import MAX_PACKET, Data
from ndnweave.wire.published import Form, form_of, modified_in

ABSENT_SECONDS = 2.0
"""How long a name may be refused before it counts as absent: a new file needs a moment."""
_PAGES_ROOM = 32 * MAX_PACKET
"""Each page that its server has yet to make costs it a megabyte from the origin."""
_WORTH_SHARING = 1 << 20
"""A smaller file is not worth a round trip to its server."""


@dataclass(frozen=True)
class Fetched:
    """What a finished fetch got."""

    name: str
    version: int
    size: int
    seconds: float
    repairs: int
    """Symbols asked for in place of ones that were missing, dependent or wrong."""
    verified: bool
    """Whether the publisher was checked against a trusted certificate."""
    resumed: int
    """Bytes that an earlier, interrupted fetch had got."""
    last_known: bool = False
    """Whether no server could be reached, so that the version is the last that caches knew."""
    reused: int = 0
    """Bytes that were taken from the older copy at the output's path."""


def download(
    fetcher: Fetcher,
    manifests: Manifests,
    options: FetchOptions,
    content: bytes,
    sink: Sink,
    **choices: Any,
) -> Steps[Fetched]:
    """`read`, with an account of it."""
    started = fetcher.now
    versioned, repairs = yield from read(fetcher, manifests, options, content, sink, **choices)
    version, seconds = names.request_of(versioned).version or 0, fetcher.now - started
    is_verified = bool(manifests.is_trusted)
    figures = sink.written, seconds, repairs, is_verified, sink.resumed, sink.is_stale
    return Fetched(names.uri(content), version, *figures, sink.reused)


def read(
    fetcher: Fetcher,
    manifests: Manifests,
    options: FetchOptions,
    content: bytes,
    sink: Sink,
    *,
    patience: float = ABSENT_SECONDS,
    listed: Listed | None = None,
    label: str = "",
    may_hit: bool = False,
) -> Steps[tuple[bytes, int]]:
    """The latest version, starting again if that is replaced; or the `listed` one alone. Returns
    its versioned name, and the number of repairs.

    With no `patience`, the first refusal of the name is final. `label` stands for it in errors.
    With `may_hit`, the router's word on the latest version will do, if it knows.
    """
    reading, known = _Reading(fetcher.pipeline, manifests, options, sink), None
    try:
        if listed and not listed.is_paged:  # whose server may not have looked at it since
            versioned = names.versioned(content, listed.version)
            manifest = listed.manifest or (yield from reading.manifest_of(versioned, listed))
            return versioned, (yield from reading.generations(versioned, manifest))
        if may_hit and fetcher.pipeline.has_cache and not options.limit:
            known = yield from local.current(fetcher.pipeline, manifests, content)
        known = known or (yield Discovery(options, content, patience))
        while True:
            try:
                return (yield from reading.version(known))
            except Replaced as replaced:
                known = replaced.args[1]
    except Failure as error:
        raise type(error)(f"{label or names.uri(content)}: {error}", *error.args[1:]) from None


class _Reading(NamedTuple):
    """The steps after the version is known."""

    pipeline: Pipeline
    manifests: Manifests
    options: FetchOptions
    sink: Sink

    def manifest_of(self, versioned: bytes, listed: Listed) -> Steps[Manifest]:
        """The listing vouches for it. But a cache knows which of its generations a new version
        shares only once that version's metadata has passed it."""
        _, manifests, options, _ = self
        metadata = None
        if listed.size > _WORTH_SHARING and not manifests.find(versioned):
            with suppress(Failure):
                brief = replace(options, timeout=min(options.timeout, ABSENT_SECONDS))
                latest = yield Discovery(brief, names.content_of(versioned), 0)
                metadata = latest if announced(latest) == versioned else None
        return (yield from manifests.get(options, versioned, metadata, listed.digest))

    def version(self, known: Data | local.Current) -> Steps[tuple[bytes, int]]:
        """By its metadata, or by the router's word. Returns its name and the number of repairs."""
        _, manifests, options, sink = self
        sink.is_current, sink.cached = isinstance(known, local.Current), None
        if isinstance(known, local.Current):
            versioned, manifest, sink.modified, run = known
            return versioned, (yield from self.generations(versioned, manifest, run))
        verify(manifests.is_trusted, known, "metadata")
        versioned, sink.is_stale = announced(known), known.no_cache
        if form_of(known) is not Form.METADATA:
            yield _plain(options, versioned, sink, manifests.is_trusted)
            return versioned, 0
        manifest = yield from manifests.get(options, versioned, known)
        sink.modified = modified_in(known)
        return versioned, (yield from self.generations(versioned, manifest))

    def generations(
        self, versioned: bytes, manifest: Manifest, run: Run | None = None
    ) -> Steps[int]:
        """First those that the router has whole. Who trusts only a key hashes those too."""
        pipeline, manifests, options, sink = self
        if isinstance(manifest, PagedManifest):
            yield from self._pages_of_partial(versioned, manifest)
        wanted, repairs = sink.start(manifest), 0
        while wanted:
            if isinstance(wanted, range) and not options.limit and pipeline.has_cache:
                wanted = yield from self._from_cache(versioned, manifest, wanted, run)
            if wanted:
                is_trusted = manifests.is_trusted
                repairs += yield Generations(options, versioned, manifest, sink, wanted, is_trusted)
            wanted = sink.more()
        return repairs

    def _from_cache(
        self, versioned: bytes, manifest: Manifest, wanted: range, run: Run | None
    ) -> Steps[range]:
        """Returns the rest."""
        pipeline, manifests, _, sink = self
        trusts = not manifests.is_trusted
        while part := (
            yield from local.vouched_for(pipeline, manifests, versioned, manifest, wanted)
        ):
            if run and run.generations and not part.start:
                count = local.take(run, 0, part, manifest, sink, trusts=trusts)
            else:
                count = yield from local.runs(pipeline, versioned, manifest, part, sink, trusts)
            wanted = wanted[count:]
            if count < len(part) or not wanted:
                break
        return wanted

    def _pages_of_partial(self, versioned: bytes, manifest: PagedManifest) -> Steps[None]:
        """So that the sink can tell what an earlier fetch has left it."""
        _, manifests, options, sink = self
        held = pages_of(manifest.layout, manifest.layout.generations_of(range(sink.partial_bytes)))
        if lacking := [number for number in held if number not in manifest.pages]:
            yield Segments(
                options,
                versioned,
                lambda index: page_name(versioned, lacking[index]),
                lambda _, page: take_page(manifest, page, manifests.is_trusted),
                len(lacking),
                lambda: _PAGES_ROOM,
            )


def _plain(
    options: FetchOptions, versioned: bytes, sink: Sink, is_trusted: IsTrusted | None
) -> Segments:
    """A listing, or the segments of another producer such as `ndnserve`."""

    def take(index: int, segment: Data) -> None:
        verify(is_trusted, segment, "segment")
        if task.count is not None:
            sink.expect(sink.written + (task.count - index) * len(segment.content))
        sink.write(bytes(segment.content))

    sink.start(None)
    task = Segments(options, versioned, numbered(versioned), take, room=lambda: sink.room)
    return task
