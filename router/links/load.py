"""What a link of known bandwidth has yet to carry, and what that tells fetches."""

from math import exp, inf

from ndnweave.faces.face import Face
from ndnweave.wire.packets import Data, read_metric, write_metric

MARKING_SECONDS, REFUSING_SECONDS = 0.08, 1.5
"""The queues past which Data is marked, and Interests are refused."""
_IDLE_SECONDS, _STARTS_SECONDS = 0.005, 0.2
"""A link with less queued counts as free, and fetches that start this close share it."""


def is_crowded(face: Face, size: int, now: float) -> bool:
    """Count a packet that is sent."""
    queueing, sending = max(0.0, face.busy_until - now), size * face.seconds_per_byte
    face.busy_until = now + queueing + sending
    return queueing > MARKING_SECONDS + 2 * sending


def offer(face: Face, metadata: Data, now: float) -> bytes:
    """The link header that gives a new fetch its first rate, in bytes a second. That is the least
    over its path, if every link's is known and free; fetches that start together share it."""
    rate = read_metric(metadata.path_header)
    if face.neighbour and face.seconds_per_byte and face.busy_until < now + _IDLE_SECONDS:
        face.starts = face.starts * exp((face.started - now) / _STARTS_SECONDS) + 1
        face.started, rate = now, min(rate, 1 / face.seconds_per_byte / face.starts)
    elif face.neighbour or not face.local:
        rate = 0
    return write_metric(rate) if 0 < rate < inf else b""
