"""Interrupt moderation, as network cards have it: a short pause, so that packets come in batches.

A process that keeps up with its peers is woken for each packet, and waking costs more than
forwarding does. A pause is free while the peers have other work, and slows them when they wait
for us. Which holds cannot be seen from here, so it is measured.
"""

import asyncio
import time
from collections.abc import Callable

PAUSE = 0.0002
"""Seconds: long enough for a batch to gather, and short beside any real link's delay."""
_FULL = 32
"""A turn of the event loop with this many packets needs no pause."""
_EPOCH = 0.004
"""Seconds over which the packet rate is measured: twenty pauses."""
_BUSY = 16
"""Packets in an epoch, below which there is little to save."""
_TRIAL_EVERY = 16
"""Epochs. Trying the worse choice so seldom costs little."""
_TOLERATED = 0.85
"""Pauses go on while they leave this share of the packet rate."""


class Moderator:
    """Runs each epoch with pauses or without, as has proved better, and now and then the other."""

    def __init__(
        self,
        clock: Callable[[], float] = time.monotonic,
        sleep: Callable[[float], None] = time.sleep,
    ) -> None:
        self._clock, self._sleep = clock, sleep
        self._call_soon = asyncio.get_running_loop().call_soon
        self._in_turn = self._in_epoch = self._epochs = 0
        self._started = clock()
        self._pausing = False
        self._rates = {False: 0.0, True: 0.0}

    def on_batch(self, packets: int) -> None:
        self._in_epoch += packets
        if (now := self._clock()) >= self._started + _EPOCH:
            self._end_epoch(now)
        if self._pausing and packets:
            if not self._in_turn:
                self._call_soon(self._end_turn)
            self._in_turn += packets

    def _end_turn(self) -> None:
        if self._in_turn < _FULL:
            self._sleep(PAUSE)
        self._in_turn = 0

    def _end_epoch(self, now: float) -> None:
        rate, rates = self._in_epoch / (now - self._started), self._rates
        self._started, self._in_epoch = now, 0
        if rate * _EPOCH < _BUSY:
            self._pausing = False
            return
        rates[self._pausing] += (rate - rates[self._pausing]) / 4 if rates[self._pausing] else rate
        self._epochs += 1
        is_trial = self._epochs % _TRIAL_EVERY == 1
        self._pausing = (rates[True] >= _TOLERATED * rates[False]) != is_trial
