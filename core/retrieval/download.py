"""A whole fetch: find the version, get its manifest, get its generations."""

from dataclasses import dataclass

from ndnweave.errors import Failure
from ndnweave.retrieval.fetcher import Fetcher, Steps
from ndnweave.retrieval.generations import Generations
from ndnweave.retrieval.manifests import Manifests
from ndnweave.retrieval.metadata import announced
from ndnweave.retrieval.queries import Discovery, IsTrusted, verify
from ndnweave.retrieval.segments import Replaced, Segments, numbered
from ndnweave.retrieval.sink import Sink
from ndnweave.retrieval.task import FetchOptions
from ndnweave.wire import names
from ndnweave.wire.listing import Listed
from ndnweave.wire.packets import Data
from ndnweave.wire.published import Form, form_of

ABSENT_SECONDS = 2.0
"""How long a name may be refused before it counts as absent: a new file needs a moment."""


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


def download(
    fetcher: Fetcher,
    manifests: Manifests,
    options: FetchOptions,
    content: bytes,
    sink: Sink,
    *,
    patience: float = ABSENT_SECONDS,
    listed: Listed | None = None,
    label: str = "",
) -> Steps[Fetched]:
    """Of the latest version, starting again if that is replaced; or of the `listed` one alone.

    With no `patience`, the first refusal of the name is final. `label` stands for it in errors.
    """
    started, is_trusted = fetcher.now, manifests.is_trusted
    try:
        if listed:
            versioned = names.versioned(content, listed.version)
            manifest = listed.manifest or (
                yield from manifests.get(options, versioned, None, listed.digest)
            )
            repairs = yield Generations(options, versioned, manifest, sink)
        else:
            metadata = yield Discovery(options, content, patience)
            while True:
                try:
                    repairs = yield from _announced_version(manifests, options, metadata, sink)
                    break
                except Replaced as replaced:
                    metadata = replaced.args[1]
            versioned = announced(metadata)
    except Failure as error:
        raise type(error)(f"{label or names.uri(content)}: {error}") from None
    version, seconds = names.request_of(versioned).version or 0, fetcher.now - started
    figures = sink.written, seconds, repairs, bool(is_trusted), sink.resumed, sink.is_stale
    return Fetched(names.uri(content), version, *figures)


def _announced_version(
    manifests: Manifests, options: FetchOptions, metadata: Data, sink: Sink
) -> Steps[int]:
    """Returns the number of repairs."""
    verify(manifests.is_trusted, metadata, "metadata")
    versioned, sink.is_stale = announced(metadata), metadata.no_cache
    if form_of(metadata) is not Form.METADATA:
        yield _plain(options, versioned, sink, manifests.is_trusted)
        return 0
    manifest = yield from manifests.get(options, versioned, metadata)
    repairs: int = yield Generations(options, versioned, manifest, sink)
    return repairs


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
