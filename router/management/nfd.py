"""NFD's management protocol, for local applications: who answers what under /localhost/nfd."""

import time
from collections.abc import Callable
from functools import partial

from cachetools import TTLCache

from ndnweave.faces.face import Face
from ndnweave.router.forwarder import Forwarder
from ndnweave.router.links.outgoing import OutgoingFace, Owner
from ndnweave.router.management import datasets, events, protocol
from ndnweave.router.management.commands import TableCommands
from ndnweave.router.management.faces import FaceCommands
from ndnweave.router.management.protocol import Parameters, Refused, answer
from ndnweave.wire import names
from ndnweave.wire.packets import Interest, Reason, make_data
from ndnweave.wire.tlv import Malformed, element, elements, number

_SEGMENT_BYTES, _LONGEST_DATASET_NAME = 8000, 500
"""Together they fit a packet."""
_KEPT_SECONDS, _KEPT_BYTES = 10.0, 32 << 20
"""Of datasets that are being read: longer than an Interest lives, and several of the largest."""


class Management:
    """Answers the commands and the requests for datasets under /localhost/nfd."""

    def __init__(
        self, forwarder: Forwarder, owner: Owner, dial: Callable[[OutgoingFace], None]
    ) -> None:
        self._forwarder = forwarder
        self._faces = FaceCommands(forwarder.tables.faces, owner, dial)
        tables = TableCommands(forwarder)
        self._commands: dict[str, Callable[[Parameters, Face, float], bytes]] = {
            "rib/register": tables.register,
            "rib/unregister": tables.unregister,
            "strategy-choice/set": tables.set_strategy,
            "strategy-choice/unset": tables.unset_strategy,
            "cs/erase": tables.erase,
            "faces/update": self._faces.update,
            "faces/destroy": self._faces.destroy,
        }
        self.events = events.FaceEvents()
        self._started = time.time()
        self._version, self._now = 0, 0.0
        self._datasets = TTLCache[object, bytes](_KEPT_BYTES, _KEPT_SECONDS, lambda: self._now, len)
        """Those with several segments, by versioned name and by what their reader may see."""

    def on_interest(self, face: Face, interest: Interest, now: float) -> None:
        name, reply, self._now = interest.name, partial(_reply, face, interest), now
        if name.startswith(events.STREAM):
            return self.events.on_interest(face, interest, now)
        if interest.segment >= 0:
            return self._on_later_segment(face, interest, now)
        parts = [name[start:end] for _, start, end in elements(name, len(names.MANAGEMENT))]
        request, argument = b"/".join(parts[:2]).decode(errors="replace"), b"".join(parts[2:3])
        try:
            if request == "faces/create":
                return self._faces.create(Parameters(argument), reply)
            if command := self._commands.get(request):
                return reply(command(Parameters(argument), face, now))
            dataset = datasets.build(request, argument, self._forwarder, face, self._started, now)
            if dataset is None or len(name) > _LONGEST_DATASET_NAME:
                raise Refused(501, "Not supported")
        except Malformed as error:
            return reply(Refused(400, f"Malformed command: {error}"))
        except Refused as refusal:
            return reply(refusal)
        self._version = max(self._version + 1, int(time.time() * 1000))
        versioned = names.versioned(name, self._version)
        if _SEGMENT_BYTES < len(dataset) <= _KEPT_BYTES:
            self._datasets[versioned, face.clearance] = dataset
        return answer(face, interest, _segment(versioned, dataset, 0))

    def expire(self, now: float) -> None:
        self._now = now
        self._datasets.expire()

    def _on_later_segment(self, face: Face, interest: Interest, now: float) -> None:
        dataset = self._datasets.get(key := (interest.prefix, face.clearance), b"")
        if interest.segment * _SEGMENT_BYTES >= len(dataset):
            return self._forwarder.send_nack(face, interest, Reason.NO_ROUTE)
        self._datasets[key] = dataset
        return answer(face, interest, _segment(interest.prefix, dataset, interest.segment))


def _segment(versioned: bytes, dataset: bytes, index: int) -> bytes:
    final = names.segment(max(0, len(dataset) - 1) // _SEGMENT_BYTES)
    part = dataset[index * _SEGMENT_BYTES : (index + 1) * _SEGMENT_BYTES]
    return make_data(versioned + names.segment(index), part, 1, final)


def _reply(face: Face, interest: Interest, result: bytes | Refused) -> None:
    said = result if isinstance(result, Refused) else Refused(200, "OK", result)
    response = number(protocol.STATUS_CODE, said.code)
    response += element(protocol.STATUS_TEXT, said.text.encode())
    response += element(protocol.PARAMETERS, said.body)  # even if empty: python-ndn needs it
    answer(face, interest, make_data(interest.name, element(protocol.RESPONSE, response), 1))
