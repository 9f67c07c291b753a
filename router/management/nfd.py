"""NFD's management protocol, for local applications: who answers what under /localhost/nfd."""

import time
from collections.abc import Callable
from functools import partial

from ndnweave.faces.face import Face
from ndnweave.router.forwarder import Forwarder
from ndnweave.router.links.outgoing import OutgoingFace, Owner
from ndnweave.router.management import datasets, events
from ndnweave.router.management.commands import TableCommands
from ndnweave.router.management.faces import FaceCommands
from ndnweave.router.management.protocol import (
    PARAMETERS,
    RESPONSE,
    STATUS_CODE,
    STATUS_TEXT,
    Parameters,
    Refused,
    answer,
)
from ndnweave.wire import names
from ndnweave.wire.packets import Interest, Reason, make_data
from ndnweave.wire.tlv import Malformed, element, elements, number

_SEGMENT_BYTES = 8000
_LONGEST_DATASET_NAME = 500
_KEPT_SECONDS = 10.0
_KEPT_BYTES = 32 << 20


class Management:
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
        self._version = 0
        self._datasets: dict[bytes, tuple[bytes, float]] = {}
        """Those with several segments, by versioned name, each with the time of its last use."""

    def on_interest(self, face: Face, interest: Interest, now: float) -> None:
        name, reply = interest.name, partial(_reply, face, interest)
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
            dataset = datasets.build(request, argument, self._forwarder, self._started, now)
            if dataset is None or len(name) > _LONGEST_DATASET_NAME:
                raise Refused(501, "Not supported")
        except Malformed as error:
            return reply(Refused(400, f"Malformed command: {error}"))
        except Refused as refusal:
            return reply(refusal)
        self._version = max(self._version + 1, int(time.time() * 1000))
        versioned = names.versioned(name, self._version)
        if len(dataset) > _SEGMENT_BYTES:
            self._keep(versioned, dataset, now)
        return answer(face, interest, _segment(versioned, dataset, 0))

    def expire(self, now: float) -> None:
        kept = self._datasets.items()
        self._datasets = {
            versioned: held for versioned, held in kept if held[1] + _KEPT_SECONDS > now
        }

    def _keep(self, versioned: bytes, dataset: bytes, now: float) -> None:
        self._datasets.pop(versioned, None)
        excess = sum(len(held) for held, _ in self._datasets.values()) - _KEPT_BYTES
        while excess > 0:
            excess -= len(self._datasets.pop(next(iter(self._datasets)))[0])
        self._datasets[versioned] = dataset, now

    def _on_later_segment(self, face: Face, interest: Interest, now: float) -> None:
        dataset, _ = self._datasets.get(interest.prefix, (b"", 0))
        if interest.segment * _SEGMENT_BYTES >= len(dataset):
            return self._forwarder.send_nack(face, interest, Reason.NO_ROUTE)
        self._keep(interest.prefix, dataset, now)
        return answer(face, interest, _segment(interest.prefix, dataset, interest.segment))


def _segment(versioned: bytes, dataset: bytes, index: int) -> bytes:
    final = names.segment(max(0, len(dataset) - 1) // _SEGMENT_BYTES)
    part = dataset[index * _SEGMENT_BYTES : (index + 1) * _SEGMENT_BYTES]
    return make_data(versioned + names.segment(index), part, 1, final)


def _reply(face: Face, interest: Interest, result: bytes | Refused) -> None:
    code, text, body = (
        (result.code, result.text, result.body)
        if isinstance(result, Refused)
        else (200, "OK", result)
    )
    response = number(STATUS_CODE, code) + element(STATUS_TEXT, text.encode())
    response += element(PARAMETERS, body)  # even if empty: python-ndn fails without it
    answer(face, interest, make_data(interest.name, element(RESPONSE, response), 1))
