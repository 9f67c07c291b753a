"""One fetch as a state machine: find the version, get the manifest, get the generations."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from random import Random

from ndnweave.client.generations import GenerationStage
from ndnweave.client.output import Sink, WriteFailure
from ndnweave.client.stages import RETRY_DELAY, ManifestStage, SegmentStage, Stage
from ndnweave.client.transport.pipeline import Pipeline, Request, Transport
from ndnweave.errors import Failure, cause_of
from ndnweave.faces.face import Face
from ndnweave.wire import names
from ndnweave.wire.listing import Listed, digest_of
from ndnweave.wire.manifest import Manifest, Manifests
from ndnweave.wire.packets import NAME, Data, Nack, Packet, Reason
from ndnweave.wire.published import Form, form_of, manifest_in
from ndnweave.wire.tlv import Malformed, fields

UNKNOWN_SECONDS = 2.0
"""How long a name may be refused before it counts as unknown: a new file needs a moment."""
LAST_KNOWN = "note: no server could be reached, so this is the last known version, from caches"
_ASLEEP_SECONDS = 0.3
"""A gap between ticks beyond this was the client's own delay, not the network's."""


class Unknown(Failure):
    """No server has the name."""


class Replaced(Failure):
    """The servers have another version than the listed one."""


class Untrusted(Failure):
    """It is not signed by the trusted key."""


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


class Download:
    def __init__(
        self,
        content: bytes,
        sink: Sink,
        timeout: float,
        rng: Random,
        now: float,
        is_trusted: Callable[[bytes], bool] | None = None,
        transport: Transport | None = None,
        *,
        patience: float = UNKNOWN_SECONDS,
        listed: Listed | None = None,
        manifests: Manifests | None = None,
        label: str = "",
    ) -> None:
        """`is_trusted` checks the signature of whatever no manifest or listing vouches for.

        With no `patience`, the first refusal of the discovery is final. `listed` spares the
        discovery, and `manifests` the fetching of those in it. `label` stands for it in errors.
        """
        self._patience, self._listed, self._manifests, self._label = (
            patience,
            listed,
            manifests,
            label,
        )
        self._is_trusted = is_trusted
        self.content = content
        self._sink = sink
        self._timeout = timeout
        self._pipeline = Pipeline(rng, transport or Transport())
        self._discovery = content + names.METADATA
        self._base = b""
        self._stage: Stage | None = None
        self._started = self._progressed = self._ticked = now
        self._refusal: int | None = None
        self._is_unknown = self._is_last_known = False
        self._unknown_since: float | None = None
        self.outcome: Fetched | Failure | None = None
        self.on_outcome: Callable[[], None] = lambda: None
        if listed is None:
            self._discover(now)

    def on_face_up(self, face: Face, now: float) -> None:
        self._pipeline.use(face, now)
        self.resume(now)

    def resume(self, now: float) -> None:
        """Go on, for instance when the sink has room again."""
        if self._pipeline.face:
            self.on_packets(self._pipeline.face, (), now)

    def on_face_down(self, face: Face, now: float) -> None:
        self._pipeline.use(None, now)

    def on_packets(self, face: Face, packets: Sequence[Packet], now: float) -> None:
        try:
            if self._listed and not self._base and not self.outcome:
                self._begin(names.versioned(self.content, self._listed.version), True, now)
            for packet in packets:
                if self.outcome:
                    return
                if type(packet) is Data:
                    self._on_data(packet, now)
                elif type(packet) is Nack:
                    self._on_nack(packet, now)
            if self._stage and self._stage.done and not self.outcome:
                self._advance(self._stage, now)
            if self._stage and not self.outcome:
                self._stage.fill(now)
        except Malformed as error:
            face.on_malformed(error)
        except Failure as error:
            self._fail(str(error), type(error))
        except OSError as error:
            self._fail(f"cannot write the output: {cause_of(error)}", WriteFailure)

    def tick(self, now: float) -> None:
        if self.outcome:
            return
        gap, self._ticked = now - self._ticked, now
        if gap > _ASLEEP_SECONDS:
            self._pipeline.postpone(gap)
            self._progressed = min(now, self._progressed + gap - _ASLEEP_SECONDS)
        if self._stage and self._pipeline.face and not self._pipeline.pending:
            self._progressed = now  # the sink is full, or it waits its turn
            self.resume(now)
        shortage = isinstance(self._stage, GenerationStage) and self._stage.shortage
        if shortage and now - self._progressed > self._timeout / 2:  # caches may have come back
            self._fail(shortage)
            return
        if now - self._progressed > self._timeout:
            self._fail(f"no progress for {self._timeout:g} s: {self._cause_of_stall()}")
            return
        for request in self._pipeline.timed_out(now):
            if request.discover or self._stage is None:
                self._pipeline.express(request, now)
            else:
                self._stage.on_missing(request, False, now)

    def _on_data(self, data: Data, now: float) -> None:
        stage = self._stage
        if stage and (request := self._pipeline.answered(data.name, data.marked, now)):
            if self._is_trusted and isinstance(stage, SegmentStage) and not self._listed:
                self._verify(data, "manifest" if isinstance(stage, ManifestStage) else "segment")
            if stage.on_data(request, data, now):
                self._progressed, self._refusal = now, None
        elif data.name.startswith(self._discovery) and self._pipeline.answered(
            self._discovery, data.marked, now
        ):
            self._verify(data, "metadata")
            self._pipeline.on_offer(data.trail)
            if (base := _announced(data)) != self._base:
                if self._listed:
                    raise Replaced("it is not the version that was listed")
                self._is_last_known = data.no_cache
                self._begin(base, form_of(data) is Form.METADATA, now, manifest_in(data))

    def _verify(self, data: Data, what: str) -> None:
        if self._is_trusted and not self._is_trusted(data.wire):
            raise Untrusted(f"its {what} is not signed by the trusted key")

    def _on_nack(self, nack: Nack, now: float) -> None:
        request = self._pipeline.refused(nack, now)
        if request is None:
            return
        if request.discover and self._stage:
            self._is_unknown = nack.reason == Reason.NO_ROUTE
            return
        self._refusal = nack.reason
        if self._stage is None:
            if nack.reason != Reason.NO_ROUTE:
                self._unknown_since = None
            elif self._unknown_since is None:
                self._unknown_since = now
            if self._unknown_since is not None and now - self._unknown_since >= self._patience:
                raise Unknown("unknown name: no server that the router can reach publishes it")
            if nack.reason == Reason.NONE and not self._patience:
                raise Failure(self._cause_of_stall())
            self._pipeline.express(request, now, RETRY_DELAY)
        elif nack.reason == Reason.CONGESTION:
            self._pipeline.express(request, now, self._pipeline.back_off())
        else:
            self._stage.on_missing(request, True, now)
            if now - self._progressed > 2 * RETRY_DELAY:  # perhaps the file has been replaced
                self._discover(now)

    def _discover(self, now: float) -> None:
        if self._discovery not in self._pipeline.pending:
            self._pipeline.express(Request(self._discovery, discover=True), now)

    def _begin(self, base: bytes, coded: bool, now: float, start: bytes = b"") -> None:
        """`start` is what the metadata has of the manifest."""
        self._pipeline.pending.clear()
        self._base, self._progressed, self._refusal = base, now, None
        sink = self._sink
        known = (
            self._listed.manifest if self._listed else self._manifests and self._manifests.get(base)
        )
        if not coded:
            sink.start(None)
            self._stage = SegmentStage(self._pipeline, base, sink.write, sink.expect, sink)
        elif known:
            self._get_generations(known, now)
        else:
            self._stage = ManifestStage(self._pipeline, base, sink, start)
            if self._stage.done:
                self._advance(self._stage, now)

    def _get_generations(self, manifest: Manifest, now: float) -> None:
        self._stage = GenerationStage(self._pipeline, self._base, manifest, self._sink)
        if self._stage.done:
            self._advance(self._stage, now)

    def _advance(self, finished: Stage, now: float) -> None:
        version = names.request_of(self._base).version or 0
        if isinstance(finished, ManifestStage):
            manifest = finished.manifest(version)
            if self._listed and digest_of(manifest) != self._listed.digest:
                raise Failure("the manifest does not match the listing")
            if self._manifests:
                self._manifests.put(self._base, manifest)
            self._get_generations(manifest, now)
            return
        repairs = finished.repairs if isinstance(finished, GenerationStage) else 0
        name, seconds = names.uri(self.content), now - self._started
        self.outcome = Fetched(
            name,
            version,
            self._sink.written,
            seconds,
            repairs,
            bool(self._is_trusted),
            self._sink.resumed,
            self._is_last_known,
        )
        self.on_outcome()

    def _cause_of_stall(self) -> str:
        if self._pipeline.face is None:
            return "the connection to the router is lost"
        if self._refusal == Reason.NO_ROUTE:
            return "no path to a server is left" + ", or it was withdrawn" * self._is_unknown
        if self._refusal == Reason.CONGESTION:
            return "the network is congested"
        if self._refusal == Reason.NONE:
            return "no path to a server is left, or the controller is down or lacks this router"
        return "Interests go unanswered"

    def _fail(self, cause: str, kind: type[Failure] = Failure) -> None:
        self.outcome = kind(f"{self._label or names.uri(self.content)}: {cause}")
        self.on_outcome()


def _announced(metadata: Data) -> bytes:
    name = fields(bytes(metadata.content)).get(NAME)
    if not name or not fields(name):
        raise Failure("its metadata names no version")
    return name
